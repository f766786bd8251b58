"""The entities whose rows keep coming, and how often."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csslm.history.cadence import Cadence
from csslm.history.clock import Times
from csslm.history.entities.keys import Entity, grouped
from csslm.history.table import Sheet
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.ingest.clocks import RUN

# Other entities' clocks may be a little ahead, so they wait twice as long as the entity's own next row would.
_PATIENCE = 2.0


class Expected(NamedTuple):
    """An entity whose rows kept coming in training."""

    entity: Entity
    cadence: Cadence


class Roster:
    """Many cadences as arrays, by place. Any entity that is not expected has the place −1, and the `other` cadence."""

    def __init__(self, expected: list[Expected], other: Cadence) -> None:
        self.entities = [entity for entity, _ in expected]
        self._cadences = [*(cadence for _, cadence in expected), other]
        ids = np.array([entity.id for entity in self.entities], np.int64)
        self.by_id = np.argsort(ids)
        self.ids = ids[self.by_id]
        self.steps, self.allowed, self.regular, self._has_timetable = (
            np.array(field)
            for field in zip(
                *((each.step, each.allowed, each.regular, len(each.due) > 0) for each in self._cadences), strict=True
            )
        )
        self.leaps = self.steps * np.maximum(self.allowed, RUN)

    def places(self, ids: Ints) -> Ints:
        if len(self.ids) == 1:
            return (ids == self.ids) - 1
        places, found = Sheet(self.ids, np.empty(0)).find(ids)
        return np.where(found, self.by_id.take(places, mode="clip"), -1)

    def rows_due(self, places: Ints, local: Floats, waits: Floats) -> Floats:
        """Return how many rows fell due in the wait before each."""
        due = waits / self.steps[places]
        for cadence, rows in self._timetabled(places):
            due[rows] = cadence.rows_due(local[rows], waits[rows])
        return due

    def patience(self, places: Ints, times: Times) -> Floats:
        """Return how long after each row its entity counts as silent."""
        waits = _PATIENCE * self.allowed[places] * self.steps[places]
        for cadence, rows in self._timetabled(places):
            waits[rows] = cadence.patience(times.local[rows], _PATIENCE)
        return waits

    def _timetabled(self, places: Ints) -> Iterator[tuple[Cadence, Ints]]:
        if len(rows := self._has_timetable[places].nonzero()[0]):
            yield from ((self._cadences[place], rows[some]) for place, some in grouped(places[rows]).items())
