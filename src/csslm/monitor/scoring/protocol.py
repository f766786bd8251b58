"""What the engine asks of a model: the stage that turns rows which have their place in time into evidence."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeAlias

import numpy as np

from csslm.history.entities.keys import Entity
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.explain.signs import Signs
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import ClockSlot
from csslm.monitor.long_form import frames
from csslm.monitor.state import STREAMS, State
from csslm.monitor.verdicts import Verdicts

Tables: TypeAlias = dict[str, Table]


class Blame(NamedTuple):
    """Whose incident a row belongs to, and how long that lasts without another such row."""

    entity: Entity
    lasts: float
    #: Where there are no `Signs`, a word for what is unusual, and by how much if that can be told.
    cause: str = ""
    size: float = 0.0


class Evidence(NamedTuple):
    """Verdicts without their incidents, the blame for each row that is above its threshold, and the changed tables."""

    verdicts: Verdicts
    blames: dict[int, Blame]
    tables: Tables
    #: If they are wanted, for each key: each number as it is plotted, and the ends of its usual, by column and row.
    bands: Floats | None
    signs: Signs | None = None


class Scorer(ABC):
    """It keeps all that it remembers in tables of the state, which the engine stores without looking inside."""

    #: About how many rows to score at a time.
    step_rows: int

    @abstractmethod
    def score(self, tables: Tables, rows: Rows, arrivals: Arrivals, wants_bands: bool) -> Evidence:
        """Judge rows in order, and charge their alarms to the budgets in `arrivals`, as `alerting.budget` says."""

    @abstractmethod
    def blank(self, source: Tables) -> Tables:
        """Return the tables of a history without rows, and with what has been learnt in the `source`."""

    def rehearsing(self) -> AbstractContextManager[bool]:
        """Rows that are scored within this are judged with hindsight when they come again. It tells if they can be."""
        return nullcontext(False)

    def restarted(self, tables: Tables, streams: Ints, source: Tables) -> Tables:
        """Return the tables that change if some streams begin again with only what has settled in the `source`."""
        return {}

    def vouched(self, tables: Tables, rows: Rows) -> Bools:
        """Mark the rows that the scorer knows that it has not seen."""
        return np.zeros(len(rows.times.moments), bool)

    def forget(self, tables: Tables, streams: Ints) -> Tables:
        """Return the tables that change when some streams are dropped."""
        return {}

    def without_idle_newcomers(self, model: Fitted, state: State) -> State:
        streams, earliest = state.tables[STREAMS], state.elapsed - model.forgets_after
        idle = streams.select(lambda rows: rows[:, ClockSlot.HEARD] < earliest).keys
        if not len(idle := idle[model.roster.places(idle) < 0]):
            return state
        others = {name: state.tables[name].without(idle) for name in (STREAMS, frames.TABLE) if name in state.tables}
        return state.changed(others | self.forget(state.tables, idle))

    def accept(self, tables: Tables, stream: int, columns: list[str]) -> Tables:
        """Return the tables that change if a stream's next readings of some columns are to be their new level."""
        return {}

    def tell(self, tables: Tables, rows: Rows) -> tuple[Tables, int]:
        """Take the labels of rows that came before. Also count those that were not found."""
        raise NotImplementedError
