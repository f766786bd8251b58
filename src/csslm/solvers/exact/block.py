"""A block: the few rows of a working set that SMO and Newton's method move, with rows of their kernel matrix.

Most rows of a block never move. So under a built-in kernel on narrow, dense rows, a row of the matrix is computed
only when it is first needed, and a block can be large at little cost. Any other matrix is computed whole.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, take_rows
from csslm.kernels.checks import check_finite
from csslm.kernels.functions import CompiledKernel, Kernel
from csslm.kernels.machine.jit import helper, inlined
from csslm.kernels.machine.memory import aligned_empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, padded, store
from csslm.kernels.sums.dense import column_sums, panels_of
from csslm.kernels.sums.formulas import Formula, kernel_values
from csslm.solvers.exact.working_set import WorkingSet

# Wider rows do not stay in the cache, and are then many times as slow to take one at a time.
_MOST_COLUMNS = 128
_FIRST_ROOM = 320


class Block(NamedTuple):
    """A block's state. Normal rows come before `split`, and both classes fill whole vectors."""

    #: Row i of the kernel matrix is matrix[slots[i]], unless that slot is −1. Every free row has one.
    matrix: Out[Matrix[Floats]]
    #: After the rows' slots comes the first that is unused.
    slots: Out[Ints]
    diagonal: Floats
    gradient: Out[Floats]
    x: Out[Floats]
    lower: Floats
    upper: Floats
    split: int
    #: 2/N: how fast the gradient falls per unit of x and of kernel value.
    rate: float


class Source(NamedTuple):
    """What the missing rows of a matrix are computed from: the rows, their panels, and the parts of a `Formula`."""

    rows: Matrix[Floats] = np.empty((0, 0))
    panels: Floats = np.empty(0)
    kind: int = 0
    gamma: float = 0.0
    coef0: float = 0.0
    degree: int = 0


class BlockMaker:
    """Makes one block after another in the same memory."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._buffer = kernel, np.empty(0)

    def is_lazy(self, work: WorkingSet) -> bool:
        """Tell whether rows of the matrix are computed on demand."""
        is_narrow = isinstance(work.rows, np.ndarray) and work.rows.shape[-1] <= _MOST_COLUMNS
        return is_narrow and isinstance(self._kernel, CompiledKernel)

    def gather(self, work: WorkingSet, chosen: Ints, whole: bool = False) -> tuple[Block, Source, Ints]:
        """Build the block, and give the chosen rows' places in it. Padding repeats a row and cannot move.

        With `whole`, the matrix is computed at once.
        """
        normal = int(np.searchsorted(chosen, work.normal))
        split = padded(normal)
        size = split + padded(len(chosen) - normal)
        places = np.arange(len(chosen))
        places[normal:] += split - normal
        index = np.full(size, chosen[0])
        index[places] = chosen

        diagonal, gradient, x, lower, upper = state = aligned_empty(5 * size).reshape(5, size)
        state[2:], gradient[:] = 0.0, work.gradient[index]
        x[places], lower[places], upper[places] = work.x[chosen], work.lower[chosen], work.upper[chosen]

        kernel = self._kernel
        rows = take_rows(work.rows, index)
        slots = np.arange(size + 1)
        if isinstance(kernel, CompiledKernel) and self.is_lazy(work) and not whole:
            source, free = Source(rows, panels_of(rows), *kernel.formula), np.flatnonzero((lower < x) & (x < upper))
            matrix = self._matrix(len(free) + _FIRST_ROOM, size)
            if len(free):
                kernel.matrix(rows[free], rows, self._buffer)
            slots[:size] = -1
            slots[size] = len(free)
            diagonal[:] = kernel.diagonal(rows)
            slots[free] = np.arange(len(free))
        else:
            source, matrix = Source(), np.ascontiguousarray(kernel.matrix(rows, rows, self._matrix(size, size).ravel()))
            diagonal[:] = matrix.diagonal()
        check_finite(state[:2])
        return Block(matrix, slots, diagonal, gradient, x, lower, upper, split, work.rate), source, places

    def enlarged(self, block: Block) -> Block:
        """Return the block with room for more rows of its matrix."""
        matrix = self._matrix(3 * len(block.matrix), len(block.x))
        matrix[: len(block.matrix)] = block.matrix
        return block._replace(matrix=matrix)

    def _matrix(self, rows: int, size: int) -> Floats:
        """Return room for at least so many rows of a block's matrix, or for all of them."""
        if len(self._buffer) < min(rows, size) * size:
            self._buffer = aligned_empty(min(rows, size) * size)
        return self._buffer[: min(len(self._buffer) // size, size) * size].reshape(-1, size)


@inlined
def is_full(matrix: Floats, slots: Ints) -> bool:
    """Tell whether a step might need more rows of the matrix than there is room for."""
    return bool(len(matrix) < min(slots[-1] + 2, matrix.shape[1]))


@inlined
def slot_of(block: Block, source: Source, row: int) -> int:
    """Return where a row of the matrix is, after computing it if need be."""
    if block.slots[row] < 0:
        block.slots[row], block.slots[-1] = block.slots[-1], block.slots[-1] + 1
        _compute(source, row, block.matrix[block.slots[row]])
    return int(block.slots[row])


@helper
def _compute(source: Source, row: int, out: Floats) -> None:
    formula = Formula(source.kind, source.gamma, source.coef0, source.degree)
    for left in range(0, len(out), LANES):
        sums = column_sums(source.rows, row, row, source.panels, left * source.rows.shape[1], formula.kind)[0]
        store(out, left, kernel_values(sums, formula))
