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
_STEP_CELLS = 160_000


class Seen(NamedTuple):
    """Some rows of one series, and all that was made of them."""

    rows: Rows
    derived: Derived
    waits: Floats
    evidence: Evidence
    channels: Channels


def seen(watcher: Watcher, memory: Memory, rows: Rows, last: float, n_jobs: int | None, is_whole: bool = True) -> Seen:
    """Take in rows that follow the moment `last`, or NaN. A series that is not whole has no silences."""
    (moments, local), cadence = rows.times, watcher.cadence
    waits, steps, turns = Pace.of(moments, last, cadence)
    derived = watcher.tracks.advance(memory.tracks, rows.numbers, local, steps, turns)
    evidence, silences = watcher.judge.evidence(derived, rows.codes, n_jobs), cadence.silences(local, waits * is_whole)
    given = derived.facts, silences, watcher.tracks.traits, watcher.scale, memory.smoothed
    return Seen(rows, derived, waits, evidence, watcher.judge.channels(evidence, *given))


def in_steps(count: int, columns: int) -> Iterator[slice]:
    """Cut rows into stretches whose derived columns take little memory."""
    step = max(_STEP_CELLS // max(columns, 1), 64)
    return (slice(top, top + step) for top in range(0, count, step))


class Run:
    """The given state is left as it is.

    Rows that are not after the history's end change nothing. They are judged apart, as a series of their own. If the
    run `looks_back`, that series has alarms and incidents like any other. Otherwise it has no incidents, and only rows
    that are known to be new to the monitor can alarm.
    """

    def __init__(self, watcher: Watcher, state: State, limits: Limits, looks_back: bool, n_jobs: int | None) -> None:
        ahead.prepare([Job.MONITORING, Job.SCORING], n_jobs)
        self._watcher, self._limits, self._looks_back, self._n_jobs = watcher, limits, looks_back, n_jobs
        self._memory, self._arrivals, self._incident = state.memory.copy(), state.arrivals.copy(), state.incident
        self._end = state.arrivals.last
        # The series of earlier rows: its memory, its last moment, and whether it is whole.
        self._past: tuple[Memory, float, bool] | None = None
        self._counts: Counter[str] = Counter()
        #: Is shown every stretch of rows that has been judged.
        self.observer: Callable[[Seen, Verdicts], None] | None = None

    @property
    def state(self) -> State:
        return State(self._memory, self._arrivals, self._incident)

    def judge(self, parts: Iterable[Rows]) -> Verdicts:
        """Judge a table in time order, and return the verdicts in its own order."""
        held = LocalParts(parts)
        times = [np.array(part.times.moments) for part in held]
        if self._watcher.watched.time is None:
            order = np.arange(sum(map(len, times)))
        elif len(times) == len(times[0]) == 1 and times[0][0] == times[0][0]:
            return self._in_order(held[0])
        else:
            order = ordering.time_order(np.concatenate(times))
        verdicts, done = Verdicts.blank(sum(map(len, times))), 0
        verdicts.reasons[:] = NO_TIME
        self._counts[NO_TIME] += len(verdicts.scores) - len(order)
        for rows in ordering.in_order(held, np.array(list(map(len, times))), order, Rows.joined):
            for own in in_steps(len(rows.times.moments), len(rows.numbers)):
                found = self._in_order(rows.take(own))
                verdicts.put(order[done : (done := done + len(found.scores))], found)
        return verdicts

    def _in_order(self, rows: Rows) -> Verdicts:
        training, count = self._watcher.training, len(rows.times.moments)
        if self._watcher.watched.time is None:
            rows = rows._replace(times=Times(*[self._arrivals.last + 1.0 + np.arange(count)] * 2))
        kinds, last = arrivals.sort_out(rows, self._arrivals, training.last - training.first, training.has_copies)
        if not kinds.any():
            return self._of_new(rows, last)
        verdicts, is_new = Verdicts.blank(count), kinds == Arrival.NEW
        verdicts.put(~is_new, self._of_earlier(rows.take(~is_new), kinds[~is_new]))
        if is_new.any():
            verdicts.put(is_new, self._of_new(rows.take(is_new), last))
        return verdicts

    def _of_new(self, rows: Rows, last: float) -> Verdicts:
        verdicts = self._verdicts(self._memory, rows, last, True)
        if number := self._memory.alarms.open_incident:
            pieces = [*filter(None, [self._incident]), *incidents.summaries(verdicts)]
            (self._incident,) = incidents.merged(own for own in pieces if own.number == number)
        else:
            self._incident = None
        return verdicts

    def _of_earlier(self, rows: Rows, kinds: Ints) -> Verdicts:
        if self._past is None:
            start = self._watcher.start(None if kinds[0] == Arrival.OLD else self._memory)
            self._past = start, np.nan, self._looks_back and kinds[0] != Arrival.LATE
        memory, last, is_whole = self._past
        self._past = memory, rows.times.moments[-1], is_whole
        replayed = self._looks_back & (rows.times.moments <= self._end)
        memory.alarms.number_after(self._memory.alarms)
        verdicts = self._verdicts(memory, rows, last, is_whole)
        if replayed.any():
            self._memory.alarms.number_after(memory.alarms)

        late, again = ~replayed & (kinds == Arrival.LATE), ~replayed & (kinds != Arrival.LATE)
        verdicts.incidents[~replayed], verdicts.warm[~replayed], verdicts.flagged[again] = 0, False, False
        verdicts.reasons[late] = [f"{own}; {_LATE}" if own else _LATE for own in verdicts.reasons[late]]
        verdicts.reasons[again] = _AGAIN
        self._counts.update({"earlier": int(replayed.sum()), _LATE: int(late.sum()), _AGAIN: int(again.sum())})
        return verdicts

    def _verdicts(self, memory: Memory, rows: Rows, last: float, is_whole: bool) -> Verdicts:
        found = seen(self._watcher, memory, rows, last, self._n_jobs, is_whole)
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
        if not (counts := +self._counts):
            return []
        end = self._watcher.watched.clock.written(self._end)
        treatments = {
            NO_TIME: "had no readable time. Such rows get no score, and leave the history as it is.",
            _LATE: "came after a later one. Such rows are judged by themselves, and join no incident and no history.",
            _AGAIN: "had been sent before, or came too late to tell. Such rows never alarm, and change nothing.",
            "earlier": f"came no later than the history's end, {end}. Such rows are judged as a series of their own. "
            "If the monitor was fitted to them, they look more usual than they are: scan with a time is for that.",
        }
        return [f"{count:,} row{'s' * (count > 1)} {treatments[kind]}" for kind, count in counts.items()]
