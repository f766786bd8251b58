"""What is wrong for its time in one table, with no model beforehand.

A monitor is fitted to the table, which finds and leaves out its gross stretches. Each block is then judged by the
watcher that never saw it. As in a scan without time, only what is gross is flagged, so a sound table has no alarms.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.history.layout import Fact, Trait, View
from csslm.history.series import Pace
from csslm.kernels.arrays import Bools, Floats
from csslm.monitor import learning, run
from csslm.monitor.incidents import Verdicts
from csslm.monitor.judge import COLUMNS, GROSS, KNOWN, RARE, SILENCE, UNUSUAL
from csslm.monitor.reasons import Reasons
from csslm.monitor.run import NO_TIME, Seen
from csslm.monitor.timeline import Timeline
from csslm.monitor.watcher import Watcher

# A view is odd from this many standard deviations on. A row is grossly unusual so far above all held-out ones.
_ODD, _BEYOND = 3.0, 1.5
_ECHO_ROWS = 2


class Stretch(NamedTuple):
    """Some rows, the watcher that judged them, and the verdicts. Only the flagged rows have reasons."""

    watcher: Watcher
    seen: Seen
    verdicts: Verdicts


class Scan:
    def __init__(self, timeline: Timeline, settings: DetectorSettings) -> None:
        self._timeline, self._n_jobs = timeline, settings.n_jobs
        self._fit = learning.fit_monitor(timeline, replace(settings, clean=False, false_alarm_rate=0.05))
        self.watcher, self.schema, self.needed = self._fit.watcher, timeline.schema, self._fit.watcher.needed
        self.notes = [own for own in self.watcher.notes if learning.LEFT_OUT not in own]
        #: Every flagged row scores above this, and no other does.
        self.threshold = max(GROSS, self._fit.most_unusual + _BEYOND)

    def stretches(self) -> Iterator[Stretch]:
        """Judge all the rows in time order."""
        memory, last = self.watcher.start(), np.nan
        earlier = np.zeros((_ECHO_ROWS, len(self.watcher.watched.numbers)), bool)
        for rows, places in learning.stretches(self._timeline, self._fit.blocks):
            watcher = self._fit.without[self._fit.blocks[places.start]]
            pace, last = Pace.of(rows.times.moments, last, watcher.cadence), rows.times.moments[-1]
            seen = run.seen(watcher, memory, rows, pace, self._n_jobs)
            flagged, earlier = self._flagged(seen, earlier)
            levels, known = seen.channels.levels, self._timeline.anomalous[places]
            verdicts = Verdicts.blank(len(flagged))._replace(moments=rows.times.moments, flagged=flagged | known)
            verdicts.thresholds[:], verdicts.scores[:] = (
                self.threshold,
                self._scores(levels.max(axis=1), flagged | known),
            )
            if flagged.any():
                explained = Reasons(watcher, rows, seen.derived, seen.waits, self._n_jobs)
                found = explained.of(np.flatnonzero(flagged), levels.argmax(axis=1), levels)
                verdicts.blamed[flagged], verdicts.reasons[flagged] = found
            verdicts.reasons[known] = "labelled as an anomaly"
            yield Stretch(watcher, seen, verdicts)

    def placed(self, stretches: Iterator[Stretch]) -> Verdicts:
        """Return the verdicts in the table's own order. A row without a time is flagged for that."""
        verdicts, done = Verdicts.blank(self._timeline.table_rows), 0
        verdicts.scores[:], verdicts.flagged[:], verdicts.reasons[:] = self.threshold + 1.0, True, NO_TIME
        for _, _, own in stretches:
            verdicts.put(self._timeline.positions[done : (done := done + len(own.scores))], own)
        return verdicts

    def _flagged(self, seen: Seen, earlier: Bools) -> tuple[Bools, Bools]:
        """Mark the rows that are wrong themselves, and not just after one that is. Also mark the last ones' cells."""
        levels, (views, facts), count = seen.channels.levels, seen.derived, earlier.shape[1]
        gross = levels[:, COLUMNS:] > GROSS
        cells = np.concatenate([earlier, gross[:, :count]])
        follows = np.any([cells[back:][: len(gross)] for back in range(_ECHO_ROWS)], axis=0)
        allowed = self.watcher.tracks.traits[:, [Trait.REPEATS, Trait.BLANKS]].min(axis=1, keepdims=True)
        is_odd = (
            (np.abs(views[:, View.LEVEL]) > _ODD * self.watcher.tracks.scales[:, View.LEVEL, 2:3])
            | (facts[Fact.RUN] > allowed)
        ).T
        # The return from a spike is as surprising as the spike. A broken relation, though, goes on being broken.
        gross[:, :count] &= is_odd | ~follows | self._is_related(seen)
        unusual = (levels[:, [UNUSUAL, KNOWN]].max(axis=1) > self.threshold) & ~seen.channels.fading
        if count:
            unusual &= np.take_along_axis(is_odd, (views**2).sum(axis=1).argmax(axis=0)[:, None], 1)[:, 0]
        return gross.any(axis=1) | (levels[:, SILENCE] > RARE) | unusual, cells[-_ECHO_ROWS:]

    def _is_related(self, seen: Seen) -> Bools:
        """Mark the cells whose surprise against the forecast is slight, so that it cannot be what makes them gross."""
        return (np.abs(seen.derived.facts[Fact.SURPRISE]) < _ODD).T

    def _scores(self, levels: Floats, flagged: Bools) -> Floats:
        """Keep the order within the flagged rows and within the others, and put the threshold between them."""
        softly = np.logaddexp(0.0, np.where(flagged, 1.0, -1.0) * (levels - self.threshold))
        return self.threshold + np.where(flagged, softly, -softly)
