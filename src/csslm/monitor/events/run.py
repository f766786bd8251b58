"""Judge events in order, and take in labels."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from csslm.history.entities import recurrences
from csslm.history.entities.habits import Memory
from csslm.history.entities.labels import Marked
from csslm.history.entities.store import LAST
from csslm.history.entities.whose import NOBODY
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor import arrivals
from csslm.monitor.arrivals import Arrival
from csslm.monitor.columns import Rows
from csslm.monitor.events import inputs
from csslm.monitor.events.alarms import Alarming, Debts
from csslm.monitor.events.reasons import Reasons
from csslm.monitor.events.watcher import Events, EventState
from csslm.monitor.incidents import Verdicts
from csslm.monitor.judging import AGAIN, EARLIER, LATE, Judging
from csslm.monitor.limits import Limits
from csslm.monitor.register import still_silent
from csslm.partitions.workers import Workers

UNSEEN = "not seen"
NO_LABELS = (
    "This monitor keeps no history of labels, so nothing has changed. For that, fit it with keys, labelled anomalies "
    "and a label delay."
)
_STEP_CELLS = 8_000_000


def steps(count: int, width: int) -> Iterable[slice]:
    """Cut rows into stretches whose views take little memory, and yet are worth a merge of the stores."""
    step = max(_STEP_CELLS // width, 1024)
    return (slice(top, top + step) for top in range(0, count, step))


class _Course:
    """A history that rows move on: the monitor's own, or that of rows from before its end."""

    def __init__(self, memory: Memory, debts: Debts, limits: Limits) -> None:
        self.memory, self.alarming = memory, Alarming(debts, limits)


class EventRun(Judging):
    """A row that comes late is judged with what is known by then, and remembered. One that was sent before is not.

    If the run `looks_back`, rows from before the history's end are judged as a history of their own.
    """

    def __init__(self, events: Events, state: EventState, limits: Limits, looks_back: bool, workers: Workers) -> None:
        ahead.prepare([Job.ENTITIES, Job.SCORING], workers.n_jobs)
        super().__init__(events, state.last)
        self._events, self._limits, self._workers = events, limits, workers
        self._arrivals, self._register, self._silent = state.arrivals.copy(), state.register, state.silent
        self._own = _Course(state.memory, state.debts, limits)
        self._past = _Course(events.habits.start(), Debts(), limits) if looks_back else None

    @property
    def state(self) -> EventState:
        debts, silent = self._own.alarming.debts(self._arrivals.last), still_silent(self._silent, self.silences)
        return EventState(self._own.memory, self._arrivals, debts, self._register, silent)

    def _steps(self, rows: Rows) -> Iterable[slice]:
        return steps(len(rows.times.moments), len(self._events.inputs))

    def tell(self, rows: Rows, may_retract: bool = True) -> None:
        """Take the labels of rows that came before."""
        whose = self._events.whose(rows)
        marked = Marked(rows.times.moments, whose.hashes, whose.anomalous.astype(np.float64))
        if (timed := ~np.isnan(marked.moments)).any():
            given = marked.take(timed), self._arrivals.last, may_retract
            self._own.memory, unseen = self._events.habits.told(self._own.memory, *given)
            self.counts[UNSEEN] += int(unseen.sum()) * may_retract
        self.counts[UNSEEN] += int((~timed).sum())

    def in_order(self, rows: Rows) -> Verdicts:
        rows, training = self._timed(rows, self._arrivals.last), self._events.training
        kinds, waits = arrivals.sort_out(rows, self._arrivals, training.last - training.first, training.has_copies)
        moments, whose = rows.times.moments, self._events.whose(rows)
        clock = np.where(kinds == Arrival.NEW, moments, moments - np.minimum(waits, 0.0))
        is_unseen = (kinds != Arrival.NEW) & (kinds != Arrival.AGAIN) & self._is_unseen(moments, whose.hashes, kinds)
        earlier = (kinds != Arrival.NEW) & ~is_unseen & (moments <= self._end) & (self._past is not None)
        late = is_unseen | (~earlier & (kinds == Arrival.LATE))
        again, verdicts = (kinds != Arrival.NEW) & ~earlier & ~late, Verdicts.blank(len(moments))
        self.counts.update({EARLIER: int(earlier.sum()), LATE: int(late.sum()), AGAIN: int(again.sum())})
        if self._past is not None and earlier.any():
            self._judge(self._past, rows, np.flatnonzero(earlier), earlier, moments, verdicts)
        # A row that is sent again as an anomaly tells its label, to the rows after it.
        tells = again & whose.anomalous & (self._events.habits.delay is not None)
        cuts = np.flatnonzero(again[:-1] & ~again[1:] & tells.any()) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(moments)]):
            if len(own := start + np.flatnonzero(~earlier[start:stop])):
                self._judge(self._own, rows, own, ~again, clock, verdicts)
            if tells[start:stop].any():
                self.tell(rows.take(start + np.flatnonzero(tells[start:stop])), may_retract=False)
        verdicts.reasons[late] = ["; ".join(filter(None, [own, LATE])) for own in verdicts.reasons[late]]
        verdicts.reasons[again] = AGAIN

        given = rows.times, whose.hashes * ~(earlier | again), verdicts, self._events.watched.clock
        self._register, ids, silences = self._events.roster.moved_on(self._register, *given)
        self.silences += silences
        for course in filter(None, (self._own, self._past)):
            course.alarming.renumber(ids)
        return verdicts

    def _is_unseen(self, moments: Floats, hashes: Ints, kinds: Ints) -> Bools:
        """However old a row is, it is new to the history if it is later than all of one of its entities' rows."""
        found, rows, habits = np.zeros(len(moments), bool), np.flatnonzero(kinds != Arrival.NEW), self._events.habits
        for store, own, habit in zip(self._own.memory.stores, hashes[:, rows], habits.keys, strict=True):
            memories = store.get(own)
            is_later = (memories[:, recurrences.ROWS] == 0) | (memories[:, LAST] < moments[rows])
            found[rows] |= is_later & (own != NOBODY) & habit.repeats
        return found & (moments >= max(self._events.training.first, self._arrivals.last - habits.horizon))

    def _judge(self, course: _Course, rows: Rows, places: Ints, counted: Bools, clock: Floats, out: Verdicts) -> None:
        events, n_jobs, whole = self._events, self._workers.n_jobs, len(places) == len(counted)
        own, now = rows if whole else rows.take(places), np.maximum.accumulate(clock[places])
        given = inputs.happenings(own), counted[places], now, self._workers
        derived, course.memory = events.habits.advance(course.memory, *given)
        columns = events.columns(own, derived)
        scores = events.detector.scores_of(columns, n_jobs)
        out.moments[places], out.scores[places] = own.times.moments, scores
        out.p_values[places], out.thresholds[places] = events.calibration.p_values(scores), self._limits.threshold
        reasons = Reasons(events, own, derived, columns, n_jobs)
        course.alarming.raise_on(out, places[counted[places]], lambda some: reasons.of(np.searchsorted(places, some)))

    def _treatment(self, kind: str) -> str:
        own = {
            LATE: "came after a later one. Such rows are judged with what is known by then, and remembered.",
            UNSEEN: "could not be found in the history by time and keys, so nothing was learnt from the label.",
        }
        return own.get(kind) or super()._treatment(kind)
