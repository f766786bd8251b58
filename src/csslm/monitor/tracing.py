"""What a timeline shows: each number with its usual band, the score and the threshold, in few points."""

from typing import NamedTuple

import numpy as np

from csslm.history.layout import Fact
from csslm.history.tracks import Tracks
from csslm.kernels.arrays import Floats
from csslm.monitor.incidents import Verdicts
from csslm.monitor.reasons import usual_band
from csslm.monitor.run import Seen

#: About as many as a wide plot can show.
POINTS = 1500


class Trace(NamedTuple):
    """A point stands for some rows that follow one another. The last four have a row for each number."""

    moments: Floats
    scores: Floats
    thresholds: Floats
    least: Floats
    most: Floats
    low: Floats
    high: Floats

    def take(self, points: slice) -> "Trace":
        return Trace(*(own[..., points] for own in self))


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

    def trace(self) -> Trace | None:
        if not self._pieces:
            return None
        fields = [np.concatenate(own, axis=-1) for own in zip(*self._pieces, strict=True)]
        order = np.argsort(fields[0], kind="stable")
        return Trace(*(own[..., order] for own in fields))
