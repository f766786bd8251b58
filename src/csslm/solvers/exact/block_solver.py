"""The dual over a working set of rows, with every other multiplier held, solved a block at a time.

A round picks the free rows and the worst violators, solves that `block` by SMO and Newton's method in turn, and
corrects the working set's gradient for the multipliers that changed. Where many rows are free, `descent_rounds`
takes the round instead.
"""

from collections.abc import Generator, Iterator

import numpy as np

from csslm.kernels.arrays import Ints
from csslm.kernels.checks import not_semidefinite
from csslm.kernels.functions import Kernel, bounded
from csslm.solvers.exact.alternation import MOST_TURNS, solve_block
from csslm.solvers.exact.block import Block, BlockMaker, Source
from csslm.solvers.exact.descent_rounds import LENIENCE, Descent
from csslm.solvers.exact.newton import FIRST_RIDGE, LAST_RIDGE
from csslm.solvers.exact.working_set import WorkingSet

# A block has a share of the working set's rows, within these limits.
_BLOCK_ROWS, _BLOCK_SHARE = (256, 1024), 24
# One whose matrix is computed on demand always has the most, or the whole of a working set of up to so many rows.
_MOST_WHOLE = 2048
# It grows to hold the free rows, up to a matrix of 128 MB.
_MOST_BLOCK_ROWS = 4096
#: A larger working set is solved a part at a time, so that a round need not touch all of its rows.
MOST_DIRECT_ROWS = 40_000
_NESTING = 6
# Rows are dropped if that may save so many kernel values a round, and if it leaves at most this share of them.
_LEAST_SHRUNK, _MOST_KEPT = 1e6, 0.7
# A round need only cut the violation by this factor: its neighbours will move next.
_ROUND_FACTOR = 0.1
# Multiply-adds in one compiled call, which bounds the wait for Ctrl-C.
_WORK_PER_CALL = 2e9
# Rounds without a new least violation, after which descent gives way to SMO, and after which rounding is taken to
# be in the way.
_DESCENT_PATIENCE, _PATIENCE = 8, 30


class BlockSolver:
    """Improves working sets, and keeps the memory that their rounds share."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._ridge = FIRST_RIDGE
        self._blocks = BlockMaker(kernel)
        self._descent = Descent(sharp) if (sharp := bounded(kernel)) else None

    def measure(self, work: WorkingSet) -> None:
        """Set the gradient of a working set that has every row, nearly all of them free, under a sharp kernel."""
        if not (self._descent and self._descent.measure(work)):
            work.gradient = -self._kernel.product_within(work.rows, work.rows, work.rate * work.x, work.error)

    def rounds(self, work: WorkingSet, precision: float, least: float = np.inf) -> Generator[float, None, None]:
        """Change `work` in place until no pair violates by `precision`. Yield each round's first violation.

        Rows that have left the contest are dropped on the way. Their gradient goes stale, and the caller has to check
        them. `least` is the least violation of any earlier round.
        """
        idle, lenience, solved, has_moved = 0, 1.0, False, False
        while idle < _PATIENCE and not solved and (violation := work.violation()) > lenience * precision:
            free = int(np.count_nonzero(work.free()))
            may_shrink = has_moved and (len(work.x) - 2 * free) * max(free, 100) > _LEAST_SHRUNK
            if may_shrink and len(kept := work.contestants()) < _MOST_KEPT * len(work.x):
                with work.narrowed(kept) as part:
                    yield from self.rounds(part, precision, least)
                return
            gain, lenience, has_moved = violation / least, 1.0, True
            least, idle = (violation, 0) if violation < least else (least, idle + 1)
            enough = max(0.5 * precision, _ROUND_FACTOR * violation)
            descends = self._descent is not None and idle < _DESCENT_PATIENCE and self._descent.suits(work, free)
            if len(work.x) > max(MOST_DIRECT_ROWS, 2 * _NESTING * free * descends):
                yield from self._rounds_on_part(work, free, enough)
                continue
            if self._descent and descends:
                solved, lenience = self._descent.take_round(work, violation, gain, precision), LENIENCE
            else:
                chosen = work.choose(_grown(self._block_rows(work), free, _MOST_BLOCK_ROWS), _MOST_BLOCK_ROWS)
                solved = len(chosen) == len(work.x)
                self._solve(work, chosen, 0.5 * precision if solved else enough)
            yield violation

    def _block_rows(self, work: WorkingSet) -> int:
        if self._blocks.is_lazy(work):
            return len(work.x) if len(work.x) <= _MOST_WHOLE else _BLOCK_ROWS[1]
        return min(max(len(work.x) // _BLOCK_SHARE, _BLOCK_ROWS[0]), _BLOCK_ROWS[1])

    def _rounds_on_part(self, work: WorkingSet, free: int, precision: float) -> Iterator[float]:
        """Treat some rows as a working set of their own, and correct the others' gradient once at the end."""
        size = len(work.x) // _NESTING
        with work.narrowed(work.choose(_grown(size, free, 3 * size), 3 * size), self._kernel) as part:
            yield from self.rounds(part, precision)

    def _solve(self, work: WorkingSet, chosen: Ints, precision: float) -> None:
        block, source, places = self._blocks.gather(work, chosen)
        block, work.slack = self.solve_block(block, source, work.slack, precision)
        if len(chosen) == len(work.x):
            work.x, work.gradient = block.x[places], block.gradient[places]
        else:
            work.assign(self._kernel, chosen, block.x[places])

    def solve_block(self, block: Block, source: Source, slack: float, precision: float) -> tuple[Block, float]:
        """Improve a block in place. Return it, with a larger matrix if it needed one, and the slack."""
        turns = 0
        while turns < MOST_TURNS:
            effort = solve_block(block, source, slack, self._ridge, precision, _WORK_PER_CALL)
            slack, self._ridge, turns = effort.slack, effort.ridge, turns + effort.turns
            if self._ridge > LAST_RIDGE:
                raise not_semidefinite("its matrix on the support vectors has a clearly negative eigenvalue")
            if effort.is_solved:
                break
            block = self._blocks.enlarged(block) if effort.is_full else block
        return block, slack


def _grown(size: int, free: int, most: int) -> int:
    """Make room in a block for the free rows, and for others beside them."""
    return min(max(size, free + max(size // 2, min(free, 256), free // 3)), most)
