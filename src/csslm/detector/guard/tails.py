"""How surprising a value is, far out on one side of its distribution.

A surprisal is minus the logarithm of a tail probability. It is linear between knots, and goes on past the last. The
knots are where the tail starts, the farthest value in training, and the `_BEYOND` shares of the range past that.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Cube, Matrix, Out

# A tail that stops dead, as a uniform one does, is still given this share of the range as its length.
_SHORTEST = 1 / 25
# Training values past a gap of this many tail lengths are taken for errors themselves, up to this share of them.
_GAP, _MOST_ERRORS = 6.0, 0.05
_BEYOND = (0.75, 1.0, 2.0)
KNOTS = 2 + len(_BEYOND)
_HUGE = 1e150


class Knots(NamedTuple):
    places: tuple[float, ...]
    surprisals: tuple[float, ...]


@dataclass(frozen=True)
class Tails:
    """The knots of some checks, by check, side and knot. The first side is the high one, and the second is negated."""

    places: Floats
    surprisals: Floats

    def at(self, values: Floats) -> tuple[Floats, Bools]:
        """Return the surprisal by row and check, and whether it is on the high side. Between the tails it is −∞.

        `values` may have more columns than there are checks.
        """
        found, high = np.empty((len(values), len(self.places))), np.empty((len(values), len(self.places)), bool)
        _interpolate(
            np.ascontiguousarray(values),
            np.ascontiguousarray(self.places),
            np.ascontiguousarray(self.surprisals),
            found,
            high,
        )
        return found, high


@compiled
def _interpolate(
    values: Matrix[Floats],
    places: Cube[Floats],
    surprisals: Cube[Floats],
    found: Out[Matrix[Floats]],
    high: Out[Matrix[Bools]],
) -> None:
    tops, bottoms = empty(len(places), np.float64), empty(len(places), np.float64)
    for check in range(len(places)):
        tops[check], bottoms[check] = places[check, 0, 0], -places[check, 1, 0]
    for row in range(len(values)):
        for check in range(len(places)):
            found[row, check], high[row, check] = -np.inf, values[row, check] > tops[check]
        for check in range(len(places)):
            if high[row, check] or values[row, check] < bottoms[check]:
                found[row, check] = surprisal(values[row, check], places, surprisals, check)


@inlined
def surprisal(value: float, places: Floats, surprisals: Floats, check: int) -> float:
    """Return one value's surprisal, which is −∞ between the tails."""
    side = int(not value > places[check, 0, 0])
    value, knot = (1 - 2 * side) * value, 0
    if not value > places[check, side, 0]:
        return -np.inf
    value = min(value, _HUGE)
    while knot < KNOTS - 2 and value > places[check, side, knot + 1]:
        knot += 1
    start, low = places[check, side, knot], surprisals[check, side, knot]
    run, rise = places[check, side, knot + 1] - start, surprisals[check, side, knot + 1] - low
    return float(low + rise * (value - start) / max(run, 1 / _HUGE))


#: The knots of a side that is never to blame.
NOTHING = Knots((2 * _HUGE,) * KNOTS, (0.0,) * KNOTS)


def sound_limit(ascending: Floats) -> float:
    """Return the largest value that is not cut off from the bulk by a gap, as a gross error in training would be."""
    count = len(ascending)
    median = ascending[count // 2]
    above = count - int(np.searchsorted(ascending, median, side="right"))
    # On each side of a sparse column, few values differ from the median, and they show how long its tail is.
    most = min(int(_MOST_ERRORS * count) + 1, above // 4)
    last = np.arange(count - 1 - most, count - 1)
    if above < 20 or len(np.unique(ascending[: count - most])) < 10:
        return float(ascending[-1])
    size = min(round(2 * math.sqrt(count)), above - most)
    near, far = ascending[last - size] - median, ascending[last] - median
    # A tail that has stretched by some factor so far may well jump by a like one, so a heavy tail needs a wider gap.
    stretch = np.clip(far / np.maximum(near, 1 / _HUGE), 2.0, 30.0)
    gaps = ascending[last + 1] - ascending[last]
    wide = (gaps > _GAP * (far - near) / math.log(size)) & (gaps > 0.35 * stretch * far)
    return float(ascending[last[wide.argmax()]] if wide.any() else ascending[-1])


def sound(values: Floats, trusted: Bools) -> Bools:
    """Mark the finite values that are no gross errors themselves. Those that are trusted never are."""
    finite = np.isfinite(values)
    if not finite.any():
        return finite
    ascending = np.sort(values[finite])
    high = max(sound_limit(ascending), values.max(where=finite & trusted, initial=-np.inf))
    low = min(-sound_limit(-ascending[::-1]), values.min(where=finite & trusted, initial=np.inf))
    return finite & (values >= low) & (values <= high)


def of_varying(ascending: Floats, vouched: float, least_range: float, gross: float) -> Knots:
    """Fit an exponential tail to the largest values, long enough to reach the largest of all.

    Nothing up to `vouched` is surprising. A value a whole range beyond the largest has at least the surprisal `gross`.
    """
    count, edge = len(ascending), float(ascending[-1])
    width = max(edge - float(ascending[0]), least_range)
    start = float(ascending[-min(max(round(math.sqrt(count)), 5), count)])
    from_start, at_edge = (count - int(np.searchsorted(ascending, value)) for value in (start, edge))
    beyond = ascending[ascending > start]
    # Where values come in steps, the next step is no great surprisal.
    steps = np.diff(np.unique(ascending[-max(from_start + 1, 2) :]))
    length = max(
        float((beyond - start).mean()) if len(beyond) else 0.0,
        (edge - start) / math.log(max(from_start / at_edge, math.e)),
        0.5 * float(steps.min()) if len(steps) else 0.0,
        _SHORTEST * width,
    )
    first = math.log(count / from_start)
    if vouched > start:
        start, first = vouched, min(first, math.log(16))
    second = min(first + (edge - start) / length, max(math.log(count / at_edge), first))
    lift = max(gross - second - width / length, 0.0)
    far = (second + share * width / length + lift * (share >= 1) for share in _BEYOND)
    return Knots((start, edge, *(edge + share * width for share in _BEYOND)), (first, second, *far))


def of_constant(value: float, unit: float, first: float, gross: float) -> Knots:
    """Give any change the surprisal `first`, and one of `unit` at least `gross`. Rounding to float32 is no change."""
    start = value + 1e-6 * abs(value)
    return Knots((start,) * (KNOTS - 1) + (start + unit,), (first,) * (KNOTS - 1) + (max(first, gross) + 1.0,))
