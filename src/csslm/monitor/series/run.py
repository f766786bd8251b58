"""Judge the rows of one series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from csslm.history.series import Pace
from csslm.history.tracks import Derived
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor import arrivals, incidents
from csslm.monitor.arrivals import Arrival
from csslm.monitor.columns import Rows
from csslm.monitor.incidents import Verdicts
from csslm.monitor.judging import AGAIN, EARLIER, LATE, Judging
from csslm.monitor.limits import Limits
from csslm.monitor.series import alarms
from csslm.monitor.series.judge import Channels, Evidence
from csslm.monitor.series.reasons import Reasons
from csslm.monitor.series.watcher import Memory, State, Watcher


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


class Run(Judging):
    """Rows that are not after the history's end change nothing. If the run `looks_back`, they are judged as a series of
    their own. Otherwise they join no incident, and only those that are known not to have come before can alarm.
    """

    def __init__(self, watcher: Watcher, state: State, limits: Limits, looks_back: bool, n_jobs: int | None) -> None:
        ahead.prepare([Job.MONITORING, Job.SCORING], n_jobs)
        self.watcher, self._limits, self._looks_back, self._n_jobs = watcher, limits, looks_back, n_jobs
        self._memory, self._arrivals, self._incident = state.memory.copy(), state.arrivals.copy(), state.incident
        super().__init__(watcher, state.last)
        # The series of earlier rows, and its last moment.
        self._past: tuple[Memory, float] | None = None
        #: Is shown every stretch of rows that has been judged.
        self.observer: Callable[[Seen, Verdicts], None] | None = None

    @property
    def state(self) -> State:
        return State(self._memory, self._arrivals, self._incident)

    def in_order(self, rows: Rows) -> Verdicts:
        training, count = self.watcher.training, len(rows.times.moments)
        rows = self._timed(rows, self._arrivals.last)
        kinds, waits = arrivals.sort_out(rows, self._arrivals, training.last - training.first, training.has_copies)
        if not kinds.any():
            return self._of_new(rows, waits)
        verdicts, is_new = Verdicts.blank(count), kinds == Arrival.NEW
        earlier = ~is_new & self._looks_back & (rows.times.moments <= self._end)
        late, again = ~earlier & (kinds == Arrival.LATE), ~earlier & (kinds > Arrival.LATE)
        self.counts.update({EARLIER: int(earlier.sum()), LATE: int(late.sum()), AGAIN: int(again.sum())})
        if earlier.any():
            verdicts.put(earlier, self._of_earlier(rows.take(earlier), kinds[earlier]))
        if (old := again & (kinds == Arrival.OLD)).any():
            verdicts.put(old, self._apart(rows.take(old)))
        for row in np.flatnonzero((late | again) & ~old).tolist():
            verdicts.put([row], self._apart(rows.take([row])))
        verdicts.reasons[late] = ["; ".join(filter(None, [own, LATE])) for own in verdicts.reasons[late]]
        verdicts.reasons[again], verdicts.flagged[again] = AGAIN, False
        if is_new.any():
            verdicts.put(is_new, self._of_new(rows.take(is_new), waits[is_new]))
        return verdicts

    def _of_new(self, rows: Rows, waits: Floats) -> Verdicts:
        verdicts = self._verdicts(self._memory, rows, Pace.after(waits, self.watcher.cadence))
        if number := self._memory.alarms.open_incident:
            pieces = [*filter(None, [self._incident]), *incidents.summaries(verdicts)]
            (self._incident,) = incidents.merged(own for own in pieces if own.number == number)
        else:
            self._incident = None
        return verdicts

    def _of_earlier(self, rows: Rows, kinds: Ints) -> Verdicts:
        """The waits before rows that came late are no silences, since other rows filled them."""
        memory, last = self._past or (self.watcher.start(self._memory if kinds[0] == Arrival.LATE else None), np.nan)
        self._past, pace = (memory, rows.times.moments[-1]), Pace.of(rows.times.moments, last, self.watcher.cadence)
        memory.alarms.number_after(self._memory.alarms)
        verdicts = self._verdicts(memory, rows, pace._replace(waits=pace.waits * (kinds != Arrival.LATE)))
        self._memory.alarms.number_after(memory.alarms)
        return verdicts

    def _apart(self, rows: Rows) -> Verdicts:
        pace = Pace.after(np.abs(Pace.of(rows.times.moments, np.nan, self.watcher.cadence).waits), self.watcher.cadence)
        verdicts = self._verdicts(self.watcher.start(self._memory), rows, pace._replace(waits=0.0 * pace.waits))
        verdicts.incidents[:], verdicts.warm[:] = 0, False
        return verdicts

    def _verdicts(self, memory: Memory, rows: Rows, pace: Pace) -> Verdicts:
        found = seen(self.watcher, memory, rows, pace, self._n_jobs)
        flagged, numbers, warm, thresholds, channels = alarms.raised(found.channels, self._limits, memory.alarms)
        scores, blamed, reasons = found.channels.scores, np.full(len(flagged), -1), np.full(len(flagged), "", object)
        if flagged.any():
            explained = Reasons(self.watcher, rows, found.derived, found.waits, self._n_jobs)
            blamed[flagged], reasons[flagged] = explained.of(np.flatnonzero(flagged), channels, found.channels.levels)
        p_values = self.watcher.calibration.p_values(scores)
        words = reasons, np.full(len(flagged), "", object)
        verdicts = Verdicts(rows.times.moments, scores, p_values, thresholds, flagged, numbers, warm, blamed, *words)
        if self.observer is not None:
            self.observer(found, verdicts)
        return verdicts
