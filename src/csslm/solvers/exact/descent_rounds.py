"""Rounds of coordinate descent on a working set with many free rows, under the RBF or Laplacian kernel.

A block's matrix lacks its smallest values, so a round only comes near the block's optimum. The working set's gradient
is then corrected by the true kernel, and the next round goes on from there. How many epochs a round took tells how well
the problem is conditioned, and that sets the next block's size, how much its matrix may lack, and whether a very small
tolerance is left to `proximal` steps.
"""

import math
import weakref

import numpy as np

from csslm.kernels.arrays import Ints, take_rows
from csslm.kernels.functions import CompiledKernel, PairedKernel
from csslm.kernels.sums.compact_matrix import STRIP, StripMaker, Strips, product
from csslm.kernels.sums.tile_skipping import share_above
from csslm.solvers.exact import coordinate_descent, proximal
from csslm.solvers.exact.working_set import LEAST_ROOM, WorkingSet

#: Its violation is spread evenly over the rows, so this multiple of what SMO aims at gives as small a gap.
LENIENCE = 3.0
#: Kernel values below the first figure are always left out, and those below the second if descent is easy.
NEGLIGIBLE, SMALL = 1e-5, 1e-3
# Epochs for each tenfold fall in the violation, up to which descent is quick, and up to which it is easy.
_QUICK, _EASY = 8, 25
# The free rows from which descent beats Newton's method, if it is easy and if it is not.
_FEWEST_FREE = 300, 500
# Beside the free rows a block has room for so many others, or a share as many, or if descent is quick a multiple.
_USUAL_ROOM, _ROOM_SHARE, _MOST_GROWTH = 500, 0.25, 2
# Rounding can make an ill-conditioned matrix indefinite. With so many free rows, descent then goes on with this ridge.
_TOO_MANY_FOR_NEWTON, _RIDGE = 2500, 5e-5
# As shares of a free row's own pull: the precision that sixteen bits resolve, and the violation from which `proximal`
# steps may take over if more is wanted.
_FINEST, _NEARLY_DONE = 1e-5, 1e-2
# While the violation is so many times the precision, they are then likely to.
_FAR = 2000
# A whole matrix of more than so many rows lacks its small values too, if each row has more neighbours than this.
_MOST_DENSE, _MOST_NEIGHBOURS = 4000, 700
# 256 MB.
_MOST_VALUES = 1 << 27
# The share of its violation that a round leaves: at least, at most if descent is easy and if not, and if it is whole.
_LEAST_FACTOR, _MOST_FACTOR, _WHOLE_FACTOR = 0.03, (0.15, 0.3), 1e-4


class Descent:
    """Takes the rounds, and remembers how the last one went."""

    def __init__(self, kernel: CompiledKernel) -> None:
        self._kernel, self._maker = kernel, StripMaker(kernel.formula, kernel.n_jobs, _MOST_VALUES)
        self._pace, self._ridge, self._most_rows = 0.0, 0.0, _MOST_VALUES
        self._last_effort, self._may_turn = (0.0, 0.0), True
        self._last: tuple[weakref.ref[WorkingSet], float, Strips, Ints] | None = None

    def suits(self, work: WorkingSet, free: int) -> bool:
        """Tell whether to descend. Once it has run out of epochs for good, the rest is left to Newton's method."""
        return self._pace < np.inf and isinstance(work.rows, np.ndarray) and free >= _FEWEST_FREE[self._pace >= _EASY]

    def measure(self, work: WorkingSet) -> bool:
        """Set the gradient of a working set with every row from its whole matrix, which the first round needs anyway.

        Return False if that is too large.
        """
        if not self._is_sparse(work):
            return False
        pairs = self._kernel.pairs if isinstance(self._kernel, PairedKernel) else None
        if not (made := self._maker.matrix(work.rows, NEGLIGIBLE, pairs)):
            return False
        self._last = weakref.ref(work), NEGLIGIBLE, *made
        work.gradient[made[1]] = -work.rate * product(made[0], work.x[made[1]])
        return True

    def take_round(self, work: WorkingSet, violation: float, gain: float, precision: float) -> bool:
        """Improve `work`, and tell whether that should suffice, in which case its gradient is left for a sweep.

        `gain` is the share of the violation that the last round left. There is no use in aiming far below that.
        """
        pace, width = self._last_effort
        is_beyond = pace >= _EASY and max(precision / _FINEST, violation / _NEARLY_DONE) < work.typical_pull()
        # Here descent's epochs grow like the square root of the factor by which the violation has to fall.
        if is_beyond and self._may_turn and pace * (violation / precision) ** 0.5 > proximal.epochs_worth(width):
            self._may_turn = proximal.solve(self._kernel, work, precision)
            return self._may_turn and not work.is_part
        matrix, chosen, least = self._block(work)
        whole = len(chosen) == len(work.x) and least == NEGLIGIBLE and not work.is_part
        factor = _WHOLE_FACTOR if whole else min(max(0.5 * gain, _LEAST_FACTOR), _MOST_FACTOR[self._pace >= _EASY])
        if is_beyond and violation > _FAR * precision:
            factor = _MOST_FACTOR[1]  # A short round tells the pace at little cost.
        enough = max(0.8 * LENIENCE * precision, factor * violation)

        gradient = (work.gradient[chosen] - work.gradient[chosen[0]]) / work.rate
        rows = coordinate_descent.Rows(
            work.x[chosen], work.lower[chosen], work.upper[chosen], gradient, chosen >= work.normal
        )
        work.slack, epochs = coordinate_descent.descend(matrix, rows, work.slack, enough / work.rate, self._ridge)
        pace = (epochs or 1000) / max(math.log10(violation / enough), 0.7)
        width = STRIP * float((matrix.stops - matrix.starts).mean()) * np.count_nonzero(work.free()) / len(chosen)
        self._last_effort = pace, width
        if epochs is None and least == NEGLIGIBLE:
            retries = not self._ridge and np.count_nonzero(work.free()) > _TOO_MANY_FOR_NEWTON
            self._pace, self._ridge = (_EASY, _RIDGE) if retries else (np.inf, 0.0)
        elif self._pace < _EASY:
            self._pace = pace
        is_last = whole or (pace < _EASY and gain > 0 and max(gain, _LEAST_FACTOR) * violation < 2 * precision)
        if is_last:
            work.x[chosen] = rows.x
        else:
            work.assign(self._kernel, chosen, rows.x)
        return is_last

    def _is_sparse(self, work: WorkingSet) -> bool:
        return share_above(self._kernel.formula, work.rows, NEGLIGIBLE) * len(work.x) < _MOST_NEIGHBOURS

    def _block(self, work: WorkingSet) -> tuple[Strips, Ints, float]:
        """Return a block's matrix, its rows, and the least value kept. The last block serves while it is fit to."""
        free, violators = work.free(), work.violators()
        count, wrong = int(np.count_nonzero(free)), int(np.count_nonzero(violators))
        room = max(int(_ROOM_SHARE * count), _USUAL_ROOM, min(wrong, _MOST_GROWTH * count) * (self._pace < _QUICK))
        size = count + min(room, 2 * wrong + LEAST_ROOM)
        is_partial = size < len(work.x) or work.is_part or (len(work.x) > _MOST_DENSE and not self._is_sparse(work))
        least = SMALL if self._pace < _EASY and is_partial else NEGLIGIBLE
        if self._last and self._last[0]() is work and self._last[1] <= least:
            _, kept, matrix, chosen = self._last
            if len(chosen) < 1.3 * size and np.count_nonzero((free | violators)[chosen]) == count + wrong:
                return matrix, chosen, kept
        size = min(size, self._most_rows)
        while not (made := self._maker.matrix(take_rows(work.rows, chosen := work.choose(size, size)), least)):
            size = self._most_rows = 3 * len(chosen) // 4
        self._last = weakref.ref(work), least, made[0], chosen[made[1]]
        return *self._last[2:], least
