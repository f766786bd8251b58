"""A working set: some rows and their part of the dual, and the choice of a block among them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, Rows, take_rows
from csslm.kernels.functions import Kernel
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.selection import places_of
from csslm.problem.quantiles import level

#: A block that cannot hold the free rows and this many more takes the worst violators alone.
LEAST_ROOM = 128
_FEWEST_LEVELS, _GOLDEN = 20, (5**0.5 - 1) / 2


@dataclass
class WorkingSet:
    """Rows and their part of the dual, in the notation of `smo`. The first `normal` rows are normal."""

    rows: Rows
    normal: int
    x: Floats
    lower: Floats
    upper: Floats
    gradient: Floats
    slack: float
    rate: float
    #: About how far off the gradient may be.
    error: float
    #: Whether the rows were picked from a larger working set.
    is_part: bool = False

    def free(self) -> Bools:
        return (self.lower < self.x) & (self.x < self.upper)

    def typical_pull(self) -> float:
        """Return about what a free row adds to its own gradient, under a kernel with k(x, x) = 1."""
        return self.rate * float(np.abs(self.x[self.free()]).mean())

    @contextmanager
    def narrowed(self, chosen: Ints, kernel: Kernel | None = None) -> Iterator["WorkingSet"]:
        """Lend a copy of some rows, given in ascending order, and take back its multipliers.

        The gradient is corrected for them only if there is a `kernel`.
        """
        x, lower, upper, gradient = (vector[chosen] for vector in (self.x, self.lower, self.upper, self.gradient))
        normal = int(np.searchsorted(chosen, self.normal))
        part = WorkingSet(
            take_rows(self.rows, chosen), normal, x, lower, upper, gradient, self.slack, self.rate, self.error, True
        )
        try:
            yield part
        finally:
            self.slack = part.slack
            if kernel:
                self.assign(kernel, chosen, part.x)
            else:
                self.x[chosen] = part.x

    def assign(self, kernel: Kernel, chosen: Ints, x: Floats) -> None:
        """Give some rows new multipliers, and correct every row's gradient."""
        change = x - self.x[chosen]
        moved = np.flatnonzero(change)
        self.x[chosen] = x
        move = take_rows(self.rows, chosen[moved]), self.rate * change[moved]
        self.gradient -= kernel.product_within(self.rows, *move, self.error)

    def _movable(self) -> tuple[Floats, Floats]:
        """Return the gradient of the rows that can rise, and of those that can fall. Others never win a comparison."""
        rising = np.where(self.x < self.upper, self.gradient, -np.inf)
        return rising, np.where(self.x > self.lower, self.gradient, np.inf)

    def violation(self) -> float:
        """Return the largest difference in d² that a feasible pair could profit from."""
        rising, falling = self._movable()
        if self.slack > 0 or self.normal == len(self.x):
            return float(rising.max() - falling.min())
        among_anomalies = rising[self.normal :].max() - falling[self.normal :].min()
        return float(max(rising[: self.normal].max(initial=-np.inf) - falling.min(), among_anomalies))

    def contestants(self) -> Ints:
        """List the rows that are in some violating pair."""
        rising, falling = self._movable()
        top, bottom = np.full(len(self.x), rising.max()), np.full(len(self.x), falling.min())
        if self.slack == 0:
            top[: self.normal] = rising[: self.normal].max(initial=-np.inf)
            bottom[self.normal :] = falling[self.normal :].min(initial=np.inf)
        return np.flatnonzero((rising >= bottom) | (falling <= top))

    def violators(self) -> Bools:
        """Mark the rows at a bound that lie on the wrong side of their class's free rows, or whose class has none."""
        free = self.free()
        wrong = ~free & (self.lower < self.upper)
        for part in (slice(self.normal), slice(self.normal, None)):
            if free[part].any():
                outside = self.gradient[part] > self.gradient[part][free[part]].mean()
                wrong[part] &= outside == (self.x[part] < self.upper[part])
        return wrong

    def choose(self, size: int, most: int) -> Ints:
        """Pick a block of about `size` rows. If all rows are hardly more, and at most `most`, pick them all."""
        if len(self.x) <= min(1.5 * size, most):
            return np.arange(len(self.x))
        return choose_block(self.x, self.lower, self.upper, self.gradient, self.normal, size)


@usual(Job.SOLVING_SMALL)
@compiled
def choose_block(x: Floats, lower: Floats, upper: Floats, gradient: Floats, normal: int, size: int) -> Ints:
    """Pick the free rows and, from each class, the farthest that can rise and the nearest that can fall."""
    free = 0
    for row in range(len(x)):
        free += (lower[row] < x[row]) & (x[row] < upper[row])
    keeps_free = free <= size - LEAST_ROOM
    chosen, room = zeros(len(x), np.bool_), size - free * keeps_free
    # The queues: normal rows that can rise, those that can fall, and the same for the anomalies.
    queues, lengths = empty((4, len(x) + 1), np.int64), zeros(4, np.int64)
    for side, (start, stop) in enumerate(((0, normal), (normal, len(x)))):
        rising = falling = 0
        for row in range(start, stop):
            rises, falls = x[row] < upper[row], x[row] > lower[row]
            chosen[row] = is_kept = rises & falls & keeps_free
            queues[2 * side, np.uintp(rising)] = queues[2 * side + 1, np.uintp(falling)] = row
            rising, falling = rising + (rises & ~is_kept), falling + (falls & ~is_kept)
        lengths[2 * side], lengths[2 * side + 1] = rising, falling
    merit, ones = empty(len(x), np.float64), empty(len(x), np.float64)
    fill(ones, 1.0)
    for left in range(4, 0, -1):
        turn = 0
        for other in range(4):
            turn = other if lengths[other] < lengths[turn] else turn
        queue, share = queues[turn, : min(lengths[turn], len(x))], room // left
        start, stop = (0, normal) if turn < 2 else (normal, len(x))
        sign, cut = 1.0 - 2.0 * (turn % 2), -np.inf
        _rank(queue, gradient, sign, _crowded_level(x, lower, upper, gradient, start, stop), merit)
        ties = share
        if len(queue) > share:
            cut = level(merit[: len(queue)], ones[: len(queue)], share)[0]
            for place in range(len(queue)):
                ties -= merit[place] > cut
        for place in range(len(queue)):
            if merit[place] > cut or (merit[place] == cut and ties > 0):
                chosen[queue[place]], ties = True, ties - (merit[place] == cut)
        room, lengths[turn] = room - min(len(queue), share), len(x) + 1
    return places_of(chosen)


@helper
def _crowded_level(x: Floats, lower: Floats, upper: Floats, gradient: Floats, start: int, stop: int) -> float:
    """Return the mean gradient of a class's free rows if its support vectors are mostly free, and otherwise NaN."""
    free, support, total = 0, 0, 0.0
    for row in range(start, stop):
        support += x[row] != 0
        if (lower[row] < x[row]) & (x[row] < upper[row]):
            free, total = free + 1, total + gradient[row]
    return total / free if free >= max(_FEWEST_LEVELS, support / 4) else np.nan


@helper
def _rank(queue: Ints, gradient: Floats, sign: float, crowded_level: float, merit: Floats) -> None:
    """Write the merit of some rows of one class.

    Where its support vectors are mostly free, the worst violators crowd round a few peaks, each of which one row would
    level. A random factor then spreads the choice. The rows' order is as good as random.
    """
    is_crowded = not math.isnan(crowded_level)
    for place in range(len(queue)):
        row = np.uintp(queue[place])
        merit[place] = sign * (gradient[row] - crowded_level if is_crowded else gradient[row])
        if is_crowded and merit[place] > 0:
            turns = row * _GOLDEN
            merit[place] /= math.sqrt(turns - np.floor(turns) + 0.01)
