"""Judge rows from a state on, and arrive at the next state."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from csslm.history import ordering
from csslm.history.clock import Times
from csslm.history.series import Pace
from csslm.history.tracks import Derived
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor import alarms, arrivals, incidents
from csslm.monitor.alarms import Limits
from csslm.monitor.arrivals import Arrival
from csslm.monitor.columns import Rows
from csslm.monitor.incidents import Verdicts
from csslm.monitor.judge import Channels, Evidence
from csslm.monitor.reasons import Reasons
from csslm.monitor.watcher import Memory, State, Watcher
from csslm.partitions.parts import LocalParts

NO_TIME, _LATE, _AGAIN = "no readable time, so not judged", "came late", "sent before, or too late to tell"
_EARLIER = "earlier"
_STEP_CELLS = 160_000


class Seen(NamedTuple):
    """Some rows of one series, and all that was made of them."""

    rows: Rows
    derived: Derived
    waits: Floats
    evidence: Evidence
    channels: Channels


def seen(watcher: Watcher, memory: Memory, rows: Rows, pace: Pace, n_jobs: int | None) -> Seen:
    """Take in the next rows of a series."""
    local, cadence, (waits, steps, turns) = rows.times.local, watcher.cadence, pace
    derived = watcher.tracks.advance(memory.tracks, rows.numbers, local, steps, turns, n_jobs)
    evidence, silences = watcher.judge.evidence(derived, rows.codes, n_jobs), cadence.silences(local, waits)
    given = derived, silences, watcher.tracks.traits, watcher.scale, memory.smoothed
    return Seen(rows, derived, waits, evidence, watcher.judge.channels(evidence, *given))


def in_steps(count: int, columns: int) -> Iterator[slice]:
    """Cut rows into stretches whose derived columns take little memory."""
    step = max(_STEP_CELLS // max(columns, 1), 64)
    return (slice(top, top + step) for top in range(0, count, step))


class Run:
    """The given state is left as it is.

    Rows that are not after the history's end change nothing. If the run `looks_back`, they are judged as a series of
    their own. Otherwise they join no incident, and only those that are known not to have come before can alarm.
    """

    def __init__(self, watcher: Watcher, state: State, limits: Limits, looks_back: bool, n_jobs: int | None) -> None:
        ahead.prepare([Job.MONITORING, Job.SCORING], n_jobs)
        self._watcher, self._limits, self._looks_back, self._n_jobs = watcher, limits, looks_back, n_jobs
        self._memory, self._arrivals, self._incident = state.memory.copy(), state.arrivals.copy(), state.incident
        self._end = state.arrivals.last
        # The series of earlier rows, and its last moment.
        self._past: tuple[Memory, float] | None = None
        self._counts: Counter[str] = Counter()
        #: Is shown every stretch of rows that has been judged.
        self.observer: Callable[[Seen, Verdicts], None] | None = None

    @property
    def state(self) -> State:
        return State(self._memory, self._arrivals, self._incident)

    def judge(self, parts: Iterable[Rows], as_they_came: bool = False) -> Verdicts:
        """Judge a table in time order, or as a stream would have it, and return the verdicts in its own order."""
        held = parts if isinstance(parts, LocalParts) else LocalParts(parts)
        times = [np.array(part.times.moments) for part in held]
        if not times:
            return Verdicts.blank(0)
        moments = np.concatenate(times)
        order = np.flatnonzero(moments == moments) if as_they_came else ordering.time_order(moments)
        verdicts, done = Verdicts.blank(len(moments)), 0
        verdicts.reasons[:] = NO_TIME
        self._counts[NO_TIME] += len(verdicts.scores) - len(order)
        for rows in ordering.in_order(held, np.array(list(map(len, times))), order, Rows.joined):
            for own in in_steps(len(rows.times.moments), len(rows.numbers)):
                found = self._in_order(rows.take(own))
                verdicts.put(order[done : (done := done + len(found.scores))], found)
        return verdicts

    def judge_one(self, row: Rows) -> Verdicts:
        """Like `judge`, without its cost in sorting."""
        return self.judge([row]) if np.isnan(row.times.moments[0]) else self._in_order(row)

    def _in_order(self, rows: Rows) -> Verdicts:
        training, count = self._watcher.training, len(rows.times.moments)
        if self._watcher.watched.time is None:
            numbers = np.arange(count, dtype=np.float64) + (self._arrivals.last + 1.0)
            rows = rows._replace(times=Times(numbers, numbers))
        kinds, waits = arrivals.sort_out(rows, self._arrivals, training.last - training.first, training.has_copies)
        if not kinds.any():
            return self._of_new(rows, waits)
        verdicts, is_new = Verdicts.blank(count), kinds == Arrival.NEW
        earlier = ~is_new & self._looks_back & (rows.times.moments <= self._end)
        late, again = ~earlier & (kinds == Arrival.LATE), ~earlier & (kinds > Arrival.LATE)
        self._counts.update({_EARLIER: int(earlier.sum()), _LATE: int(late.sum()), _AGAIN: int(again.sum())})
        if earlier.any():
            verdicts.put(earlier, self._of_earlier(rows.take(earlier), kinds[earlier]))
        if (old := again & (kinds == Arrival.OLD)).any():
            verdicts.put(old, self._apart(rows.take(old)))
        for row in np.flatnonzero((late | again) & ~old).tolist():
            verdicts.put([row], self._apart(rows.take([row])))
        verdicts.reasons[late] = ["; ".join(filter(None, [own, _LATE])) for own in verdicts.reasons[late]]
        verdicts.reasons[again], verdicts.flagged[again] = _AGAIN, False
        if is_new.any():
            verdicts.put(is_new, self._of_new(rows.take(is_new), waits[is_new]))
        return verdicts

    def _of_new(self, rows: Rows, waits: Floats) -> Verdicts:
        verdicts = self._verdicts(self._memory, rows, Pace.after(waits, self._watcher.cadence))
        if number := self._memory.alarms.open_incident:
            pieces = [*filter(None, [self._incident]), *incidents.summaries(verdicts)]
            (self._incident,) = incidents.merged(own for own in pieces if own.number == number)
        else:
            self._incident = None
        return verdicts

    def _of_earlier(self, rows: Rows, kinds: Ints) -> Verdicts:
        """The waits before rows that came late are no silences, since other rows filled them."""
        memory, last = self._past or (self._watcher.start(self._memory if kinds[0] == Arrival.LATE else None), np.nan)
        self._past, pace = (memory, rows.times.moments[-1]), Pace.of(rows.times.moments, last, self._watcher.cadence)
        memory.alarms.number_after(self._memory.alarms)
        verdicts = self._verdicts(memory, rows, pace._replace(waits=pace.waits * (kinds != Arrival.LATE)))
        self._memory.alarms.number_after(memory.alarms)
        return verdicts

    def _apart(self, rows: Rows) -> Verdicts:
        pace = Pace.after(
            np.abs(Pace.of(rows.times.moments, np.nan, self._watcher.cadence).waits), self._watcher.cadence
        )
        verdicts = self._verdicts(self._watcher.start(self._memory), rows, pace._replace(waits=0.0 * pace.waits))
        verdicts.incidents[:], verdicts.warm[:] = 0, False
        return verdicts

    def _verdicts(self, memory: Memory, rows: Rows, pace: Pace) -> Verdicts:
        found = seen(self._watcher, memory, rows, pace, self._n_jobs)
        flagged, numbers, warm, thresholds, channels = alarms.raised(found.channels, self._limits, memory.alarms)
        scores, blamed, reasons = found.channels.scores, np.full(len(flagged), -1), np.full(len(flagged), "", object)
        if flagged.any():
            explained = Reasons(self._watcher, rows, found.derived, found.waits, self._n_jobs)
            blamed[flagged], reasons[flagged] = explained.of(np.flatnonzero(flagged), channels, found.channels.levels)
        p_values = self._watcher.calibration.p_values(scores)
        verdicts = Verdicts(rows.times.moments, scores, p_values, thresholds, flagged, numbers, warm, blamed, reasons)
        if self.observer is not None:
            self.observer(found, verdicts)
        return verdicts

    def notes(self) -> list[str]:
        """Tell of the rows that were not judged in the usual way."""
        if not self._counts or not (counts := +self._counts):
            return []
        end = self._watcher.watched.clock.written(self._end)
        treatments = {
            NO_TIME: "had no readable time. Such rows get no score, and leave the history as it is.",
            _LATE: "came after a later one. Such rows are judged by themselves, and join no incident and no history.",
            _AGAIN: "had been sent before, or came too late to tell. Such rows never alarm, and change nothing.",
            _EARLIER: f"came no later than the history's end, {end}. Such rows are judged as a series of their own. "
            "If the monitor was fitted to them, they look more usual than they are: scan with a time is for that.",
        }
        return [f"{count:,} row{'s' * (count > 1)} {treatments[kind]}" for kind, count in counts.items()]
