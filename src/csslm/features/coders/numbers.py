"""The coder of numbers and booleans."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from csslm.features.coders.common import Blanks, Marks, Scaling
from csslm.kernels.arrays import Floats
from csslm.tables.cells.columns import Cells, as_floats

# A flag that is set counts for no more units than this, however seldom it is.
_MOST_FLAG = 3.0


@dataclass(frozen=True)
class Ranks:
    """Some scaled values, ascending, the normal scores of their ranks, and the share of the feature that those make."""

    values: Floats
    scores: Floats
    share: float

    @classmethod
    def fit(cls, z: Floats, share: float) -> "Ranks":
        # Values that all but coincide would make a cliff.
        ascending, normal = np.sort(z.round(12)), NormalDist()
        values = np.unique(
            np.quantile(ascending, [0, *map(normal.cdf, np.linspace(-3.2, 3.2, 65)), 1], method="nearest")
        )
        middles = np.searchsorted(ascending, values) + np.searchsorted(ascending, values, side="right") + 1
        scores = np.array([normal.inv_cdf(middle / (2 * len(z) + 2)) for middle in middles])
        return cls(values, scores - np.interp(0.0, values, scores), share)


@dataclass(frozen=True)
class Number:
    """Numbers and booleans. A `scale` of zero marks a column that was constant."""

    centre: float
    scale: float
    #: Where the tails turn logarithmic, or None if they do not.
    knee: float | None
    blanks: Blanks
    ranks: Ranks | None = None
    #: 1 if only high values are bad, and −1 if only low ones are.
    side: int = 0

    @classmethod
    def fit(cls, values: Cells, marks: Marks, scaling: Scaling) -> "Number":
        numbers = as_floats(values)
        blanks, finite = Blanks.fit(np.isnan(numbers)), np.isfinite(numbers)
        known = numbers[finite] if finite.any() else np.zeros(1)
        normal = finite & ~marks.anomalous
        usual = numbers[normal] if normal.any() else known
        low, centre, high = np.quantile(usual / 4, [scaling.tail, 0.5, 1 - scaling.tail]) * 4
        if scaling.method == "none":
            return cls(float(centre), 1.0, None, blanks)
        deviation = _deviation(usual, centre) or _deviation(known, centre)
        if scaling.method == "standard":
            return cls(float(centre), deviation, None, blanks)
        least, most = float(usual.min()), float(usual.max())
        if least < most and np.isin(usual, (least, most)).all():
            return cls(float(centre), max(deviation, most / _MOST_FLAG - least / _MOST_FLAG), scaling.knee, blanks)
        deviations = 2 * NormalDist().inv_cdf(1 - scaling.tail)
        scale = float(high / deviations - low / deviations) or deviation
        with np.errstate(over="ignore"):
            ranks = (
                Ranks.fit(np.clip((usual - centre) / scale, -1e9, 1e9), scaling.ranks)
                if scaling.ranks and least < most
                else None
            )
        return cls(float(centre), scale, scaling.knee, blanks, ranks)

    @property
    def width(self) -> int:
        return bool(self.scale) + bool(self.blanks.height)

    def read(self, values: Cells) -> Floats:
        return as_floats(values)


def _deviation(numbers: Floats, centre: float) -> float:
    offsets = numbers / 2 - centre / 2
    size = float(np.abs(offsets).max())
    return 2 * size * float((offsets / size).std()) if size else 0.0
