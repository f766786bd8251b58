"""The dual over a working set of rows, with every other multiplier held, solved a block at a time.

A round picks the free rows and the worst violators, forms their kernel matrix, solves that block by SMO and
Newton's method in turn, and corrects the working set's gradient for the multipliers that changed.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, Rows
from csslm.kernels.checks import check_finite
from csslm.kernels.functions import CompiledKernel, Kernel
from csslm.kernels.simd import aligned_empty, padded
from csslm.kernels.strips import StripMaker
from csslm.solvers import coordinates
from csslm.solvers.newton import Newton, factor_work
from csslm.solvers.smo import Block, take_steps

BLOCK_ROWS = 256
# A block grows to hold the free rows, up to a matrix of 128 MB.
_MOST_BLOCK_ROWS = 4096
# A larger working set is solved a part at a time, so that a round need not touch all of its rows.
MOST_DIRECT_ROWS, _NESTING = 40_000, 6
# A round need only cut the violation by this factor: its neighbours will move next.
_ROUND_FACTOR = 0.03
_FEWEST_STEPS = 24
# A Newton walk stops at this multiple of the work that SMO has put into the block.
_LONGEST_WALK = 8.0
_STEPS_PER_CALL = 20_000
_TURNS_PER_BLOCK = 400
# Rounds without a new least violation, after which rounding is taken to be in the way.
_PATIENCE = 30
_SPARSE_PATIENCE, _FEWEST_FREE, _GROW, _ROOM, _MOST_VALUES = 8, 500, 0.25, 300, 1 << 26
_WHOLE_FACTOR, _FACTOR = 0.0003, 0.03
_LENIENCE, _ADAPT, _MOST_FACTOR, _PER, _MOST_GROW = 3.0, 0.5, 0.3, 8, 2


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
    #: The violation that is good enough in the end.
    precision: float


class BlockSolver:
    """Improves working sets, and keeps the memory that their rounds share."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._newton = Newton()
        self._buffer = np.empty(0)
        self.has_descended = self._quick = False
        self._strips = None
        if isinstance(kernel, CompiledKernel) and kernel.strictly_definite:
            self._strips = StripMaker(kernel.formula, kernel.n_jobs)

    def rounds(self, work: WorkingSet, precision: float) -> Generator[float, None, None]:
        """Change `work` in place until no pair violates by `precision`. Yield each round's first violation."""
        least, idle, factor, descended = np.inf, 0, _FACTOR, False
        while idle < _PATIENCE:
            violation = _violation(work)
            if not violation > precision * (_LENIENCE if descended else 1.0):
                return
            factor = min(max(_ADAPT * violation / least, _FACTOR), _MOST_FACTOR)
            least, idle = (violation, 0) if violation < least else (least, idle + 1)
            enough = max(0.5 * precision, _ROUND_FACTOR * violation)
            if len(work.x) > MOST_DIRECT_ROWS:
                yield from self._rounds_on_part(work, _choose(work, len(work.x) // _NESTING), enough)
                continue
            if descended := idle < _SPARSE_PATIENCE and self._may_descend(work):
                over = self._descend(work, violation, factor, 0.8 * _LENIENCE * precision)
                yield violation
                if over:
                    return
                continue
            chosen = _choose(work, min(max(BLOCK_ROWS, len(work.x) // 12), 4 * BLOCK_ROWS), _MOST_BLOCK_ROWS)
            whole = len(chosen) == len(work.x)
            self._solve(work, chosen, 0.5 * precision if whole else enough)
            yield violation
            if whole:
                return

    def _rounds_on_part(self, work: WorkingSet, chosen: Ints, precision: float) -> Iterator[float]:
        """Treat some rows as a working set of their own, and correct the others' gradient once at the end."""
        x, lower, upper, gradient = (vector[chosen] for vector in (work.x, work.lower, work.upper, work.gradient))
        part = WorkingSet(
            work.rows[chosen],
            int(np.searchsorted(chosen, work.normal)),
            x,
            lower,
            upper,
            gradient,
            work.slack,
            work.rate,
            work.precision,
        )
        try:
            yield from self.rounds(part, precision)
        finally:
            work.slack = part.slack
            self._apply(work, chosen, part.x)

    def _may_descend(self, work: WorkingSet) -> bool:
        if self._strips is None or not isinstance(work.rows, np.ndarray):
            return False
        return bool(np.count_nonzero((work.lower < work.x) & (work.x < work.upper)) >= _FEWEST_FREE)

    def _descend(self, work: WorkingSet, violation: float, factor: float, precision: float) -> bool:
        """Take a round of coordinate descent, and tell whether it has solved the whole working set."""
        assert self._strips
        free = (work.lower < work.x) & (work.x < work.upper)
        count = int(np.count_nonzero(free))
        size = count + max(min(_violators(work, free), _MOST_GROW * count) if self._quick else 0, int(_GROW * count), _ROOM)
        while not (made := self._strips.matrix(work.rows[chosen := _choose(work, size, size)], _MOST_VALUES)):
            size = 2 * len(chosen) // 3
        matrix, order = made
        chosen, whole, self.has_descended = chosen[order], len(chosen) == len(work.x), True
        gradient = (work.gradient[chosen] - work.gradient[chosen[0]]) / work.rate
        rows = coordinates.Rows(work.x[chosen], work.lower[chosen], work.upper[chosen], gradient, chosen >= work.normal)
        enough = max(precision, (_WHOLE_FACTOR if whole else factor) * violation)
        work.slack, reached = coordinates.descend(matrix, rows, work.slack, enough / work.rate)
        self._quick = bool(reached and reached < _PER)
        if not reached:
            self._strips = None
        if over := whole and bool(reached) and enough == precision:
            work.x[chosen] = rows.x
        else:
            self._apply(work, chosen, rows.x)
        return over

    def _apply(self, work: WorkingSet, chosen: Ints, x: Floats) -> None:
        change = x - work.x[chosen]
        moved = np.flatnonzero(change)
        work.x[chosen] = x
        move = work.rows[chosen[moved]], work.rate * change[moved]
        work.gradient -= self._kernel.product_within(work.rows, *move, work.precision)

    def _solve(self, work: WorkingSet, chosen: Ints, precision: float) -> None:
        block, places = self._gather(work, chosen)
        size = len(block.x)
        step_work = 25.0 * (size + 256)
        steps, owed, spent = _FEWEST_STEPS, 0.0, 0.0
        for _ in range(_TURNS_PER_BLOCK):
            work.slack, violation, free = take_steps(block, work.slack, precision, steps, _STEPS_PER_CALL)
            if not violation > precision:
                break
            # Newton's method gets as much time as SMO's zigzags, so the worse of the two at most doubles it.
            owed -= min(steps, _STEPS_PER_CALL) * step_work
            spent += min(steps, _STEPS_PER_CALL) * step_work
            if owed + factor_work(free, size) <= 0:
                work.slack, owed = self._newton.walk(block, work.slack, _LONGEST_WALK * spent)
                owed -= factor_work(free, size)
            steps = max(_FEWEST_STEPS, int((owed + factor_work(free, size)) / step_work) + 1)

        if len(chosen) == len(work.x):
            work.x, work.gradient = block.x[places], block.gradient[places]
        else:
            self._apply(work, chosen, block.x[places])

    def _gather(self, work: WorkingSet, chosen: Ints) -> tuple[Block, Ints]:
        """Build the block, and give the chosen rows' places in it. Padding repeats a row and cannot move."""
        normal = int(np.searchsorted(chosen, work.normal))
        split = padded(normal)
        size = split + padded(len(chosen) - normal)
        places = np.arange(len(chosen))
        places[normal:] += split - normal
        index = np.full(size, chosen[0])
        index[places] = chosen

        if len(self._buffer) < size * size:
            self._buffer = aligned_empty(size * size)
        rows = work.rows[index]
        matrix = np.ascontiguousarray(self._kernel.matrix(rows, rows, self._buffer))
        diagonal, gradient, x, lower, upper = state = aligned_empty(5 * size).reshape(5, size)
        state[2:] = 0.0
        diagonal[:], gradient[:] = matrix.diagonal(), work.gradient[index]
        check_finite(state[:2])
        x[places], lower[places], upper[places] = work.x[chosen], work.lower[chosen], work.upper[chosen]
        return Block(matrix, diagonal, gradient, x, lower, upper, split, work.rate), places


def _violation(work: WorkingSet) -> float:
    """Return the largest difference in d² that a feasible pair could profit from."""
    rising = np.where(work.x < work.upper, work.gradient, -np.inf)
    falling = np.where(work.x > work.lower, work.gradient, np.inf)
    if work.slack > 0 or work.normal == len(work.x):
        return float(rising.max() - falling.min())
    among_anomalies = rising[work.normal :].max() - falling[work.normal :].min()
    return float(max(rising[: work.normal].max(initial=-np.inf) - falling.min(), among_anomalies))


def _violators(work: WorkingSet, free: Bools) -> int:
    """Count the rows at a bound that are on the wrong side of their class's free rows."""
    count = 0
    for part in (slice(work.normal), slice(work.normal, None)):
        if free[part].any():
            gradient = work.gradient[part]
            excess = gradient - gradient[free[part]].mean()
            wrong = np.where(excess > 0, work.x[part] < work.upper[part], work.x[part] > work.lower[part])
            count += int(np.count_nonzero(wrong & ~free[part]))
    return count


def _choose(work: WorkingSet, least: int, most: int | None = None) -> Ints:
    """Pick the free rows and, from each class, the farthest that can rise and the nearest that can fall."""
    rises, falls = work.x < work.upper, work.x > work.lower
    free = rises & falls
    count = int(np.count_nonzero(free))
    most = most or 3 * least
    size = min(max(least, count + max(least // 2, count // 3)), most)
    if len(work.x) <= min(1.5 * size, most):
        return np.arange(len(work.x))
    chosen = free if count <= size - BLOCK_ROWS // 2 else np.zeros_like(free)
    room = size - int(np.count_nonzero(chosen))

    queues = [
        (start + np.flatnonzero(movable[start:stop] & ~chosen[start:stop]), sign)
        for start, stop in ((0, work.normal), (work.normal, len(work.x)))
        for movable, sign in ((rises, -1.0), (falls, 1.0))
    ]
    for done, (queue, sign) in enumerate(sorted(queues, key=lambda entry: len(entry[0]))):
        share = room // (len(queues) - done)
        if len(queue) > share:
            queue = queue[np.argpartition(sign * work.gradient[queue], share)[:share]]
        chosen[queue] = True
        room -= len(queue)
    return np.flatnonzero(chosen)
