"""Where a column's sound values end.

The middle of the column is taken as sound. It grows outwards, and stops on each side at the first gap that its own
tail cannot explain. So errors never widen the range that they are judged by, however many of them agree.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats

#: At most this share of the values on one side can be errors.
MOST_ERRORS = 0.16
# Gaps are in units of the sound range. A gross one needs less proof, and a sure one in a column's own cells none.
_GAPS, _GROSS, _SURE = np.geomspace(0.35, 1000.0, 120), 0.7, 4.0
# What is computed from a few rows is erratic, so its gap must also be so many ranges, divided by the rows.
_ERRATIC = 50.0
# Too few rows or distinct values show no tail, and then only a gap this wide counts.
_LEAST_ROWS, _LEAST_DISTINCT, _OVERWHELMING = 12, 5, 20.0
# The false alarms that a table may expect: by itself, for each value cut off, and at a gross gap for each row.
_PER_TABLE, _PER_VALUE, _PER_ROW = 0.05, 0.04, 0.003

# A tail is generalised Pareto. These are the shapes and scales that are averaged over, and two priors on the shape.
_SHAPES = np.array([-0.3, -0.15, 0.001, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.4])[:, None, None]
_SCALES = np.exp(np.linspace(-4.0, 2.0, 19))[None, :, None]
_OPEN_MINDED, _LIGHT = (0.0, 0.15), (-0.1, 0.1)
_MOST_EXCESSES = 48


class GapStandard(NamedTuple):
    """How much proof a gap needs."""

    #: How many tails are tested in the table, and how many of its rows each value stands for.
    tails: int
    rows_per_value: float
    #: Whether a gross gap needs less proof. That suits cells, but not what is computed from them.
    of_cells: bool
    #: No gap this narrow counts.
    least_gap: float = 0.0


class Limits(NamedTuple):
    """Values beyond `low` and `high` are errors. The sound values seen lie from `least` to `most`."""

    low: float
    high: float
    least: float
    most: float

    def excess(self, values: Floats) -> Floats:
        """Return how many sound ranges each value that is too high lies above the sound ones, and otherwise zero."""
        return np.where(values > self.high, (values - self.most) / ((self.most - self.least) or 1.0), 0.0)


def limits(values: Floats, standard: GapStandard) -> Limits:
    """Find the limits of some values, among which NaN is a blank. A constant has none."""
    ascending = np.sort(values[np.isfinite(values)])
    distinct, starts = np.unique(ascending, return_index=True)
    if len(distinct) < 2:
        return Limits(-np.inf, np.inf, *(distinct[[0, 0]] if len(distinct) else (0.0, 0.0)))
    starts = np.append(starts, len(ascending))
    gaps = np.diff(distinct)
    doubtful = int(MOST_ERRORS * len(ascending)) + 1
    high = int(np.searchsorted(distinct, ascending[-1 - doubtful]))
    low = min(int(np.searchsorted(distinct, ascending[doubtful])), high)
    wide = np.flatnonzero(gaps >= _GAPS[0] * (distinct[high] - distinct[low]))
    # The places at which each side may stop, the innermost last.
    lows, highs = [0, *(wide[wide < low] + 1)], [len(distinct) - 1, *wide[wide >= high][::-1]]

    def allowed(sign: int) -> float:
        first, last = starts[lows[-1]], starts[highs[-1] + 1]
        beyond = len(ascending) - last if sign > 0 else first
        sound = (sign * ascending[first:last])[::sign]
        return max(float(gaps.min()) + _widest_gap(sound, max(beyond, 1), len(ascending), standard), standard.least_gap)

    while True:
        sides = [(gaps[highs[-1]], 1)] if len(highs) > 1 else []
        sides += [(gaps[lows[-1] - 1], -1)] if len(lows) > 1 else []
        least, most = distinct[lows[-1]], distinct[highs[-1]]
        crossed = (sign for gap, sign in sorted(sides) if gap < _GAPS[0] * (most - least) or gap <= allowed(sign))
        if (sign := next(crossed, None)) is None:
            return Limits(least - allowed(-1), most + allowed(1), least, most)
        (highs if sign > 0 else lows).pop()


def _widest_gap(sound: Floats, beyond: int, count: int, standard: GapStandard) -> float:
    """Return the widest gap above these ascending values that chance could leave before `beyond` more."""
    width = sound[-1] - sound[0]
    # A column that is nearly always one value has not shown its range in a stray value or two.
    if width == 0 or 12 * np.count_nonzero(sound != sound[len(sound) // 2]) < beyond:
        return math.inf
    if count < _LEAST_ROWS or np.count_nonzero(np.diff(sound)) + 1 < _LEAST_DISTINCT:
        return _OVERWHELMING * width if standard.of_cells else math.inf
    open_minded, light = (standard.tails * excess for excess in _expected_beyond((sound - sound[-1]) / width))
    proved = open_minded <= _PER_TABLE / standard.rows_per_value + _PER_VALUE * beyond
    if standard.of_cells:
        errors = proved | ((light <= _PER_ROW * count) & (_GAPS >= _GROSS)) | (_GAPS >= _SURE)
    else:
        errors = proved & (max(_GROSS, _ERRATIC / count) <= _GAPS)
    return float(width * _GAPS[errors.argmax() if errors.any() else -1])


def _expected_beyond(sound: Floats) -> list[Floats]:
    """Under each prior, count the values that a like sample would have beyond each of the gaps. `sound` ends at 0."""
    size = min(len(sound) // 2, max(round(4 * math.sqrt(len(sound))), 10))
    start = min(sound[-size - 1], sound[sound < 0][-1])
    excesses = sound[-size:][sound[-size:] > start] - start
    # Values that come in steps stand for the middles of their steps.
    half_step = np.diff(np.unique(np.append(excesses, 0.0))).min() / 2
    count, unit = len(excesses), (excesses - half_step).mean()
    some = excesses[((np.arange(_MOST_EXCESSES) + 0.5) * count / _MOST_EXCESSES).astype(int)]

    def base(values: Floats) -> Floats:
        return np.maximum(1 + _SHAPES * ((values - half_step) / unit) / _SCALES, 1e-9)

    densities = -(1 / _SHAPES + 1) * np.log(base(some if count > _MOST_EXCESSES else excesses)) - np.log(_SCALES)
    # No real tail follows the formula so closely that more values than this should count.
    likelihood = densities.mean(axis=2, keepdims=True) * min(count, 60)
    survival, found = np.exp(-np.log(base(_GAPS - start)) / _SHAPES), []
    for mean, deviation in (_OPEN_MINDED, _LIGHT):
        posterior = likelihood - 0.5 * ((_SHAPES - mean) / deviation) ** 2
        weights = np.exp(posterior - posterior.max())
        found.append(count * (weights * survival).sum(axis=(0, 1)) / weights.sum())
    return found
