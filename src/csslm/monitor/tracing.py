"""What a timeline shows: each number with its usual band, the score and the threshold, in few points."""

from typing import NamedTuple, Protocol

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.verdicts import Verdicts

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

    @classmethod
    def of(cls, moments: Floats, scores: Floats, thresholds: Floats, bands: Floats, rows_a_point: int) -> "Trace":
        amounts, low, high = bands
        return cls(moments, scores, thresholds, amounts, amounts, low, high).thinned(rows_a_point)

    def thinned(self, step: int) -> "Trace":
        """Make one point of so many, which keeps their extremes."""
        starts = np.arange(0, len(self.moments), step)
        least, low = (np.fmin.reduceat(values, starts, -1) for values in (self.least, self.low))
        scores, most, high = (np.fmax.reduceat(values, starts, -1) for values in (self.scores, self.most, self.high))
        return Trace(self.moments[starts], scores, self.thresholds[starts], least, most, low, high)

    def take(self, points: slice | Ints) -> "Trace":
        return Trace(*(array[..., points] for array in self))


class Observer(Protocol):
    def observe(self, rows: Rows, verdicts: Verdicts, bands: Floats) -> None:
        """Be shown some judged rows, with their `Evidence.bands`."""


class Tracer:
    """Keeps the extremes of so many rows at a time, so that no spike is lost. Its bands are those of one `key`."""

    def __init__(self, rows_a_point: int, key: int = 0) -> None:
        self._key, self._step, self._pieces = key, rows_a_point, list[Trace]()

    def observe(self, rows: Rows, verdicts: Verdicts, bands: Floats) -> None:
        self.see(verdicts, bands[self._key])

    def see(self, verdicts: Verdicts, bands: Floats) -> None:
        self._pieces.append(Trace.of(verdicts.moments, verdicts.scores, verdicts.thresholds, bands, self._step))

    def trace(self) -> Trace:
        fields = [np.concatenate(pieces, axis=-1) for pieces in zip(*self._pieces, strict=True)]
        return Trace(*fields).take(np.argsort(fields[0], kind="stable"))
