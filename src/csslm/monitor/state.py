"""All that a monitor remembers. It is never changed in place."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from csslm.history.table import Table
from csslm.monitor.ingest import clocks

#: The tables of every monitor: each stream's clock and used alarm budget, and each expected entity's deadline.
STREAMS, DEADLINES = "streams", "deadlines"
#: Once there has been a budget: how much of it each entity's incidents had used, and at what elapsed time.
INCIDENT_BUDGETS = "incident debts"
RECOVERED, ACCEPTED, RETIRED = ENDINGS = ("recovered", "accepted", "retired")
NORMAL, ANOMALY = ANSWERS = ("normal", "anomaly")
# A column is listed if it has this share of the first one's blame.
_OF_THE_FIRST = 0.1


class Incident(NamedTuple):
    """The fault's first and latest moments, its rows and their highest score, and its worst alarm's severity."""

    #: One that is not yet worth reporting has zero. What goes on of one that a person accepted has minus its id.
    id: int
    #: Its entity's id, and the label by which a table lists that.
    owner: int
    entity: str
    start: float
    end: float
    rows: int = 0
    peak: float = -np.inf
    worst: float = -np.inf
    reason: str = ""
    #: The score that was last announced, the rows since any showed it, and the elapsed time at which it lapses.
    announced: float = -np.inf
    quiet: int = 0
    expires: float = np.inf
    is_silence: bool = False
    is_open: bool = True
    group: int = 0
    ending: str = ""
    answer: str = ""
    #: Its highest severity, each column's total blame, and the greatest size of each `Sign.key`.
    severity: float = -np.inf
    blame: Mapping[str, float] = {}
    reach: Mapping[str, float] = {}
    #: The mean size of its rows. Then the rows since its end, and their evidence that it goes on.
    size: float = 0.0
    idle: int = 0
    slack: float = 0.0

    @property
    def columns(self) -> list[str]:
        """Those that are to blame, the most first."""
        ranked = sorted(self.blame, key=self.blame.__getitem__, reverse=True)
        return [name for name in ranked if name and self.blame[name] >= _OF_THE_FIRST * self.blame[ranked[0]]]


class Mute(NamedTuple):
    """A stretch of time, and the values of some keys. Without any it covers all entities."""

    start: float
    end: float
    keys: Mapping[str, str]


class State(NamedTuple):
    """The incidents, their ids, the mutes and the streams outlive a model. The scorer's tables belong to one fit."""

    tables: dict[str, Table]
    #: Those that are under way, whether they have been reported or not.
    incidents: list[Incident]
    last_id: int
    #: The time that the streams' ordinary waits add up to, and the stream of the latest row.
    elapsed: float
    last_stream: int = 0
    #: The latest that have ended, and those that were answered, by id.
    past: Sequence[Incident] = ()
    mutes: Sequence[Mute] = ()

    def changed(self, tables: dict[str, Table]) -> "State":
        return State(self.tables | tables, *self[1:])

    @property
    def open_incidents(self) -> list[Incident]:
        return [incident for incident in self.incidents if incident.id > 0]

    @property
    def last(self) -> float:
        """The moment at which the history ends."""
        return float(self.tables[STREAMS].select().rows[:, clocks.ClockSlot.LAST].max())
