"""The trace of a series."""

import numpy as np

from csslm.history.layout import Fact
from csslm.history.tracks import Tracks
from csslm.monitor.incidents import Verdicts
from csslm.monitor.series.reasons import usual_band
from csslm.monitor.series.run import Seen
from csslm.monitor.tracing import Trace


class Tracer:
    """Keeps the extremes of so many rows at a time, so that no spike is lost."""

    def __init__(self, tracks: Tracks, rows_a_point: int) -> None:
        self._tracks, self._step, self._pieces = tracks, rows_a_point, list[Trace]()

    def see(self, seen: Seen, verdicts: Verdicts) -> None:
        moments, facts = seen.rows.times.moments, seen.derived.facts
        starts, (low, high) = np.arange(0, len(moments), self._step), usual_band(self._tracks, facts)
        amounts = facts[Fact.AMOUNT]
        lows, highs = (np.fmin.reduceat(own, starts, -1) for own in (amounts, low)), (verdicts.scores, amounts, high)
        (least, low), (scores, most, high) = lows, (np.fmax.reduceat(own, starts, -1) for own in highs)
        self._pieces.append(Trace(moments[starts], scores, verdicts.thresholds[starts], least, most, low, high))

    def trace(self) -> Trace:
        fields = [np.concatenate(own, axis=-1) for own in zip(*self._pieces, strict=True)]
        order = np.argsort(fields[0], kind="stable")
        return Trace(*(own[..., order] for own in fields))
