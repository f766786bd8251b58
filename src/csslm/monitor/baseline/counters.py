"""Tell a counter from a measurement."""

from typing import NamedTuple

import numpy as np

from csslm.history.clock import DAY, HOUR, MINUTE, WEEK
from csslm.kernels.arrays import Floats
from csslm.monitor.baseline.layout import MONTHLY

_LEAST_RISES = 30
# A fall is a restart if it ends within so many large rises of zero.
_RISES_AT_A_RESTART = 10
# A reset is regular if there were so many, and this share of the falls and of the times when one was due agree.
_LEAST_RESETS, _AGREEING = 3, 0.8


class Counter(NamedTuple):
    """The two traits of that name."""

    counts: int = 0
    restart: float = 0.0


def recognise(values: Floats, steps: Floats) -> Counter:
    """A counter never falls, but for a few restarts that undo much of what it has counted."""
    rises, before, after = np.diff(values), values[:-1], values[1:]
    up, down = rises > 0, rises < 0
    if up.sum() < max(_LEAST_RISES, 15 * down.sum()) or np.nanmin(values) < 0:
        return Counter()
    usual = np.quantile(rises[up], 0.99)
    if down.any() and np.mean((after[down] < before[down] / 2) | (after[down] <= 2 * usual)) < 0.8:
        return Counter()
    # Unless the steps tell otherwise, a longer wait has more to count.
    by_row, by_time = (np.std(np.log(amounts)) for amounts in (rises[up], rises[up] / np.maximum(steps[1:][up], 0.5)))
    return Counter(1 + bool(by_time <= by_row + 0.01), max(_RISES_AT_A_RESTART * usual, *(1.5 * after[down])[-5:], 0.0))


def regular_reset(values: Floats, local: Floats, months: Floats) -> tuple[float, float]:
    """Return the time between a counter's resets and when in that they come, or zeros if they keep to no calendar."""
    falls, could_fall = np.diff(values) < 0, (values[:-1] > 0) & (values[1:] == values[1:])
    best, found = _AGREEING, (0.0, 0.0)
    for cycle in (HOUR, DAY, WEEK, MONTHLY) if falls.sum() >= _LEAST_RESETS else ():
        starts = local[1:][falls] % abs(cycle) // (15 * MINUTE) * (15 * MINUTE)
        for start in np.unique(starts[:: len(starts) // 8 + 1]).tolist():
            is_due = (np.diff(months if cycle == MONTHLY else (local - start) // cycle) != 0) & could_fall
            if (agreement := (is_due & falls).sum() / (is_due | falls).sum()) > best:
                best, found = agreement, (cycle, start)
    return found
