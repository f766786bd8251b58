"""Weighted quantiles, by selection and without a sort."""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper, helper_sums
from csslm.kernels.machine.memory import empty

# Values are summed in runs, and the runs with compensation, so that the error does not grow with their number.
_RUN, _SHORT_RUN = 1024, 128


@helper_sums
def _plain_sum(values: Floats) -> float:
    total = 0.0
    for place in range(len(values)):
        total += values[place]
    return total


@helper
def careful_sum(values: Floats) -> float:
    """Add values to within a few units in the last place."""
    total = lost = 0.0
    for top in range(0, len(values), _SHORT_RUN):
        more = _plain_sum(values[top : top + _SHORT_RUN]) - lost
        total, lost = total + more, (total + more - total) - more
    return total


@helper_sums
def _weights_from(values: Floats, weights: Floats, pivot: float) -> tuple[float, float]:
    above = equal = 0.0
    for place in range(len(values)):
        above += weights[place] * (values[place] > pivot)
        equal += weights[place] * (values[place] == pivot)
    return above, equal


@usual(Job.SOLVING)
@compiled
def level(values: Floats, weights: Floats, mass: float) -> tuple[float, float]:
    """Return the largest value with at least `mass` of weight at or above it, and that weight.

    If all the weight is less, they are −∞ and ∞. No value may be NaN.
    """
    kept_values, kept_weights = empty(len(values), np.float64), empty(len(values), np.float64)
    count, passed, found, reached, state = len(values), 0.0, -np.inf, np.inf, 0
    while count:
        state = (state * 48271 + 11) % 2147483647
        a = values[state % count]
        b = values[(state + count // 3) % count]
        c = values[(state + count // 2) % count]
        pivot = max(min(a, b), min(max(a, b), c))
        above = equal = lost_above = lost_equal = 0.0
        for top in range(0, count, _RUN):
            stop = min(top + _RUN, count)
            more, same = _weights_from(values[top:stop], weights[top:stop], pivot)
            more, same = more - lost_above, same - lost_equal
            lost_above, lost_equal = (above + more - above) - more, (equal + same - equal) - same
            above, equal = above + more, equal + same
        # The pivot serves until a larger value is found that does.
        if passed + above + equal >= mass:
            found, reached = pivot, passed + above + equal
            if passed + above < mass:
                break
            side = 1.0
        else:
            passed, side = passed + above + equal, -1.0
        size = np.uintp(0)
        for place in range(count):
            value = values[place]
            kept_values[size], kept_weights[size] = value, weights[place]
            size += np.uintp(side * value > side * pivot)
        values, weights, count = kept_values, kept_weights, int(np.int64(size))
    return found, reached
