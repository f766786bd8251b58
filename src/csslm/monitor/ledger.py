"""The times of the rows that were lately reported as parts of incidents.

A result has no column of times, so that it can be put beside its table. To list its incidents, its rows are found again
here, by their incident and their score. Nothing here bears on a verdict, and none of it is saved.
"""

from collections import deque
from collections.abc import Collection

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.monitor import incidents
from csslm.monitor.columns import Watched
from csslm.monitor.incidents import Incident, Verdicts
from csslm.monitor.register import Silence

_MOST_ROWS, _MOST_CALLS = 2_000_000, 20_000
_KEY = ["incident", "score"]


class Ledger:
    def __init__(self) -> None:
        self._calls: deque[tuple[Floats, list[str]]] = deque()
        self._rows = 0
        #: Each silence by its id and start: the reason of the row that noticed it, itself, and whether it has ended.
        self._silences: dict[tuple[int, float], tuple[str, Incident, bool]] = {}

    def enter(self, verdicts: Verdicts, silences: list[Silence], still_open: Collection[int]) -> None:
        """`still_open` are incidents that these rows leave open, and that the monitor's own state will not show."""
        for incident, remark in silences:
            earlier = self._silences.pop(name := incident[:2], (remark,))[0]
            self._silences[name] = remark or earlier, incident, not remark
        while len(self._silences) > _MOST_CALLS:
            del self._silences[next(iter(self._silences))]
        if not len(rows := np.flatnonzero(verdicts.incidents)):
            return
        numbers = verdicts.incidents[rows]
        marks = verdicts.warm[rows], np.isin(numbers, list(still_open))
        figures = np.array([numbers, verdicts.scores[rows], verdicts.moments[rows], *marks])
        self._calls.append((figures, verdicts.entities[rows].tolist()))
        self._rows += len(rows)
        while len(self._calls) > 1 and (self._rows > _MOST_ROWS or len(self._calls) > _MOST_CALLS):
            self._rows -= len(self._calls.popleft()[1])

    def listed(self, found: pl.DataFrame, still_open: Collection[int], watched: Watched) -> pl.DataFrame:
        """Return the incidents among some verdicts. `still_open` are those that are open in the monitor's state."""
        entries = np.concatenate([np.empty((5, 0)), *(own for own, _ in self._calls)], axis=1)
        entities = pl.Series([name for _, own in self._calls for name in own], dtype=pl.String)
        known = pl.DataFrame(dict(zip([*_KEY, "moment", "warm", "open", "entity"], [*entries, entities], strict=True)))
        remarks = set(found["reason"].cast(pl.String).unique()) - {""}
        silences = [(own, has_ended) for remark, own, has_ended in self._silences.values() if remark in remarks]
        found = found.cast(dict.fromkeys(_KEY, pl.Float64)).drop_nulls(_KEY).drop_nans(_KEY)
        if (lost := found.join(known, _KEY, "anti")).height:
            raise ValueError(
                f"This monitor does not know when incident {lost['incident'][0]:.0f} was. Pass what its own score or "
                "update lately returned, with the scores unchanged. A loaded monitor knows only what it has since."
            )
        rows = known.unique([*_KEY, "moment"], keep="last").join(found.unique(_KEY), _KEY).sort("moment")
        verdicts = Verdicts.blank(rows.height)._replace(
            moments=rows["moment"].to_numpy(),
            scores=rows["score"].to_numpy(),
            flagged=rows["anomaly"].to_numpy() > 0,
            warm=rows["warm"].to_numpy() > 0,
            incidents=rows["incident"].cast(pl.Int64).to_numpy(),
            reasons=np.array(rows["reason"].fill_null("").to_list(), object),
            entities=np.array(rows["entity"].to_list(), object),
        )
        listed = incidents.merged([*(own for own, _ in silences), *incidents.summaries(verdicts)])
        last = {own.number: not has_ended for own, has_ended in silences} | dict(rows["incident", "open"].iter_rows())
        return incidents.table(listed, [own.number in still_open or last[own.number] > 0 for own in listed], watched)
