"""A working set: some rows and their part of the dual, and the choice of a block among them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, Rows, take_rows
from csslm.kernels.functions import Kernel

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
        """Pick the free rows and, from each class, the farthest that can rise and the nearest that can fall.

        If all rows are hardly more than `size`, and at most `most`, pick them all.
        """
        if len(self.x) <= min(1.5 * size, most):
            return np.arange(len(self.x))
        rises, falls = self.x < self.upper, self.x > self.lower
        chosen = rises & falls
        if np.count_nonzero(chosen) > size - LEAST_ROOM:
            chosen[:] = False
        room = size - int(np.count_nonzero(chosen))

        queues = [
            (start + np.flatnonzero(movable[start:stop] & ~chosen[start:stop]), sign)
            for start, stop in ((0, self.normal), (self.normal, len(self.x)))
            for movable, sign in ((rises, -1.0), (falls, 1.0))
        ]
        for done, (queue, sign) in enumerate(sorted(queues, key=lambda entry: len(entry[0]))):
            share = room // (len(queues) - done)
            if len(queue) > share:
                queue = queue[np.argpartition(self._merit(queue, sign), share)[:share]]
            chosen[queue] = True
            room -= len(queue)
        return np.flatnonzero(chosen)

    def _merit(self, queue: Ints, sign: float) -> Floats:
        """Rank some rows of one class, the best first.

        Where a class's support vectors are mostly free, the worst violators crowd round a few peaks, each of which one
        row would level. A random factor then spreads the choice. The rows' order is as good as random.
        """
        own = slice(self.normal) if queue[0] < self.normal else slice(self.normal, None)
        merit, levels = sign * self.gradient[queue], self.gradient[own][self.free()[own]]
        if len(levels) < max(_FEWEST_LEVELS, np.count_nonzero(self.x[own] != 0) / 4):
            return merit
        merit -= sign * levels.mean()
        return np.where(merit < 0, merit / np.sqrt(queue * _GOLDEN % 1.0 + 0.01), merit)
