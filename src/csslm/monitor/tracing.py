"""What a timeline shows: each number with its usual band, the score and the threshold, in few points."""

from typing import NamedTuple

from csslm.kernels.arrays import Floats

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
