"""Judge rows from a state on, and arrive at the next state. Each kind of monitor says how, for rows in order."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from csslm.history import ordering
from csslm.history.clock import Times
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted, Remembered
from csslm.monitor.incidents import Verdicts
from csslm.monitor.register import Silence
from csslm.partitions.parts import LocalParts

NO_TIME, LATE, AGAIN = "no readable time, so not judged", "came late", "sent before, or too late to tell"
EARLIER = "earlier"
_STEP_CELLS, _MOST_NAMED = 160_000, 5


def in_steps(count: int, columns: int) -> Iterator[slice]:
    """Cut rows into stretches whose derived columns take little memory."""
    step = max(_STEP_CELLS // max(columns, 1), 64)
    return (slice(top, top + step) for top in range(0, count, step))


class Judging(ABC):
    """The given state is left as it is."""

    def __init__(self, fitted: Fitted, end: float) -> None:
        self._fitted, self._end = fitted, end
        #: How many rows had each treatment but the usual one, and the entities that fell silent or came back.
        self.counts: Counter[str] = Counter()
        self.silences: list[Silence] = []

    @property
    @abstractmethod
    def state(self) -> Remembered: ...

    @abstractmethod
    def in_order(self, rows: Rows) -> Verdicts:
        """Judge rows that have a time, in the order given."""

    def _steps(self, rows: Rows) -> Iterable[slice]:
        return in_steps(len(rows.times.moments), len(rows.numbers))

    def _timed(self, rows: Rows, last: float) -> Rows:
        """Without a column of times, rows are numbered on from the last."""
        if self._fitted.watched.time is not None:
            return rows
        numbers = np.arange(len(rows.times.moments), dtype=np.float64) + (last + 1.0)
        return rows._replace(times=Times(numbers, numbers))

    def judge(
        self, parts: Iterable[Rows], as_they_came: bool = False, report: Callable[[int], object] = bool
    ) -> Verdicts:
        """Judge a table in time order, or as a stream would have it, and return the verdicts in its own order.

        `report` is told how many rows are done.
        """
        held = parts if isinstance(parts, LocalParts) else LocalParts(parts)
        times = [np.array(part.times.moments) for part in held]
        if not times:
            return Verdicts.blank(0)
        moments = np.concatenate(times)
        order = np.flatnonzero(moments == moments) if as_they_came else ordering.time_order(moments)
        verdicts, done = Verdicts.blank(len(moments)), 0
        verdicts.reasons[:] = NO_TIME
        self.counts[NO_TIME] += len(verdicts.scores) - len(order)
        for rows in ordering.in_order(held, np.array(list(map(len, times))), order, Rows.joined):
            for own in self._steps(rows):
                found = self.in_order(rows.take(own))
                verdicts.put(order[done : (done := done + len(found.scores))], found)
                report(done)
        return verdicts

    def in_steps(self, rows: Rows) -> Verdicts:
        """Like `in_order`, for any number of rows."""
        found = [self.in_order(rows.take(own)) for own in self._steps(rows)]
        return found[0] if len(found) == 1 else Verdicts.joined(found)

    def judge_one(self, row: Rows) -> Verdicts:
        """Like `judge`, without its cost in sorting."""
        return self.judge([row]) if np.isnan(row.times.moments[0]) else self.in_order(row)

    def notes(self) -> list[str]:
        """Tell of the rows that were not judged in the usual way, and of the entities that fell silent."""
        if not self.counts and not self.silences:
            return []
        notes = [f"{count:,} row{'s' * (count > 1)} {self._treatment(kind)}" for kind, count in (+self.counts).items()]
        silent = [f"Incident {own.incident.number}: {own.incident.reason}." for own in self.silences if own.remark]
        more = [f"{len(silent) - _MOST_NAMED:,} more fell silent. The incidents list them."]
        return notes + silent[:_MOST_NAMED] + more * (len(silent) > _MOST_NAMED)

    def _treatment(self, kind: str) -> str:
        end = self._fitted.watched.clock.written(self._end)
        return {
            NO_TIME: "had no readable time. Such rows get no score, and leave the history as it is.",
            LATE: "came after a later one. Such rows are judged by themselves, and join no incident and no history.",
            AGAIN: "had been sent before, or came too late to tell. Such rows never alarm, and change nothing.",
            EARLIER: f"came no later than the history's end, {end}. Such rows are judged as a series of their own. "
            "If the monitor was fitted to them, they look more usual than they are: scan with a time is for that.",
        }[kind]
