"""Kernel values between sparse rows, at a cost that does not grow with the number of columns.

The right-hand rows are indexed by column, so a left-hand row visits only the entries that share a column with
it. A distance is then the two rows' sizes less what they share. Where that would cancel, as under a large
common offset, the pair is summed again difference by difference.
"""

import numpy as np
from scipy import sparse

from csslm.kernels.arrays import Floats, Ints, Rows
from csslm.kernels.machine.jit import compiled, helper, inlined
from csslm.kernels.machine.memory import empty, fill
from csslm.kernels.machine.signatures import Out
from csslm.kernels.machine.simd import LANES, fma, load, padded, splat, store, total
from csslm.kernels.sums.formulas import LAPLACIAN, POLY, Formula, kernel_values

# A distance below this share of the rows' sizes has lost three digits.
_CANCELLED = 1e-3

_Compressed = tuple[Ints, Ints, Floats]


def compressed(matrix: Rows, start: int = 0, stop: int | None = None) -> _Compressed:
    """Return a range of rows as pointers, indices and values, in the one set of types that is compiled."""
    pointers = matrix.indptr[start : None if stop is None else stop + 1].astype(np.int64)
    entries = slice(pointers[0], pointers[-1])
    return pointers - pointers[0], matrix.indices[entries].astype(np.int64), np.ascontiguousarray(matrix.data[entries])


class SparseColumns:
    """Right-hand rows, laid out for `evaluate`."""

    def __init__(self, Z: Rows, kind: int) -> None:
        self.width = padded(Z.shape[0])
        self.work_per_row = 60.0 * (self.width + Z.nnz / 4)
        self._by_row = compressed(Z)
        self._used, positions = np.unique(self._by_row[1], return_inverse=True)
        narrow = sparse.csr_array((Z.data, positions, Z.indptr), shape=(Z.shape[0], len(self._used)))
        self._by_column = compressed(narrow.tocsc())
        self._sizes = np.asarray((abs(narrow) if kind == LAPLACIAN else narrow.power(2)).sum(axis=1)).ravel()

    def evaluate(self, X: Rows, start: int, stop: int, formula: Formula, coef: Floats, out: Floats) -> None:
        """Write Σⱼ coefⱼ k(xᵢ, zⱼ) for a range of rows or, with no `coef`, the rows of the matrix itself."""
        rows = compressed(X, start, stop)
        target = out[start if len(coef) else start * self.width :]
        _evaluate(rows, self._by_row, self._by_column, self._used, self._sizes, formula, coef, target)


@inlined
def _size(value: float, kind: int) -> float:
    return abs(value) if kind == LAPLACIAN else value * value


@helper
def _distance(X: _Compressed, row: int, Z: _Compressed, other: int, kind: int) -> float:
    """Sum one pair's differences by merging their sorted columns."""
    x = X[0][row]
    x_end = X[0][row + 1]
    z = Z[0][other]
    z_end = Z[0][other + 1]
    distance = 0.0
    while x < x_end or z < z_end:
        in_x = x < x_end and (z == z_end or X[1][x] <= Z[1][z])
        in_z = z < z_end and (x == x_end or Z[1][z] <= X[1][x])
        distance += _size((X[2][x] if in_x else 0.0) - (Z[2][z] if in_z else 0.0), kind)
        x += in_x
        z += in_z
    return distance


@compiled
def _evaluate(
    X: _Compressed,
    by_row: _Compressed,
    by_column: _Compressed,
    used: Ints,
    sizes: Floats,
    formula: Formula,
    coef: Floats,
    out: Out[Floats],
) -> None:
    pointers, columns, values = X
    starts, holders, held = by_column
    width = -(-len(sizes) // LANES) * LANES
    sums = empty(width, np.float64)
    for row in range(len(pointers) - 1):
        fill(sums, 0.0)
        size = 0.0
        place = 0
        for entry in range(pointers[row], pointers[row + 1]):
            x = values[entry]
            size += _size(x, formula.kind)
            beyond = len(used)
            while place < beyond:
                middle = (place + beyond) // 2
                if used[middle] < columns[entry]:
                    place = middle + 1
                else:
                    beyond = middle
            if place == len(used) or used[place] != columns[entry]:
                continue
            if formula.kind == LAPLACIAN:
                for k in range(starts[place], starts[place + 1]):
                    sums[np.uintp(holders[k])] += 0.5 * (abs(x) + abs(held[k]) - abs(x - held[k]))
            else:
                for k in range(starts[place], starts[place + 1]):
                    sums[np.uintp(holders[k])] += x * held[k]
        if formula.kind != POLY:
            for other in range(len(sizes)):
                both = size + sizes[other]
                sums[other] = both - 2.0 * sums[other]
                if not sums[other] >= _CANCELLED * both:
                    sums[other] = _distance(X, row, by_row, other, formula.kind)
        if len(coef):
            running = splat(0.0)
            for left in range(0, width, LANES):
                running = fma(kernel_values(load(sums, left), formula), load(coef, left), running)
            out[row] = total(running)
        else:
            for left in range(0, width, LANES):
                store(out, row * width + left, kernel_values(load(sums, left), formula))
