"""Kernel values between dense rows, a register tile at a time.

The right-hand rows are transposed into panels of `LANES` rows. Four left-hand rows meet one panel in
registers, where the column sum, the exponential and the coefficient are applied without touching memory.
Distances are sums of squared differences, not ‖x‖² + ‖z‖² − 2x·z, so nothing cancels. A row's result does not
depend on which rows come with it.
"""

from typing import Any

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined, linked
from csslm.kernels.machine.memory import aligned_empty, empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, fma, load, magnitude, not_unrolled, padded, splat, store, total
from csslm.kernels.sums.formulas import LAPLACIAN, POLY, RBF, Formula, kernel_values

# This many left-hand rows reuse a panel while it is in the first-level cache.
_TILE_ROWS = 32


class DenseColumns:
    """Right-hand rows, laid out for `evaluate`."""

    def __init__(self, Z: Floats) -> None:
        self.width = padded(Z.shape[0])
        self.work_per_row = self.width * (Z.shape[1] + 16.0)
        self._panels = panels_of(Z)

    def evaluate(self, X: Floats, start: int, stop: int, formula: Formula, coef: Floats, out: Floats) -> None:
        """Write Σⱼ coefⱼ k(xᵢ, zⱼ) for a range of rows or, with no `coef`, the rows of the matrix itself."""
        # Numba is slow to find the type of a named tuple, so the formula goes in pieces.
        _evaluate(np.ascontiguousarray(X), start, stop, self._panels, *formula, coef, out)


def panels_of(Z: Floats) -> Floats:
    """Transpose each `LANES` rows, so that a column of theirs is one vector. The last row fills its panel."""
    panels = aligned_empty(padded(len(Z)) * Z.shape[1])
    transpose(np.ascontiguousarray(Z), panels)
    return panels


@usual(Job.SOLVING, Job.SCORING, Job.MONITORING)
@compiled
def transpose(Z: Matrix[Floats], panels: Out[Floats]) -> None:
    """Like `panels_of`, into a given array."""
    rows, columns = Z.shape
    for row in range(len(panels) // columns):
        source = min(row, rows - 1)
        offset = row // LANES * LANES * columns + row % LANES
        for column in range(columns):
            panels[offset + column * LANES] = Z[source, column]


@usual(Job.SOLVING_SMALL)
@linked
def product(X: Matrix[Floats], Z: Matrix[Floats], coef: Floats, formula: Formula) -> Floats:
    """Return Σⱼ coefⱼ k(xᵢ, zⱼ) on one thread, for compiled code. Z must have a row."""
    width = -(-len(Z) // LANES) * LANES
    panels = empty(width * Z.shape[1], np.float64)
    weights = zeros(width, np.float64)
    out = empty(len(X), np.float64)
    transpose(Z, panels)
    for row in range(len(Z)):
        weights[row] = coef[row]
    _evaluate(X, 0, len(X), panels, formula.kind, formula.gamma, formula.coef0, formula.degree, weights, out)
    return out


@inlined
def column_sums(
    X: Floats, first: int, last: int, panels: Floats, offset: int, kind: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Sum over columns for four rows against one panel. Rows past `last` repeat it."""
    i0 = first
    i1 = min(first + 1, last)
    i2 = min(first + 2, last)
    i3 = min(first + 3, last)
    s0 = s1 = s2 = s3 = splat(0.0)
    if kind == POLY:
        for column in range(X.shape[1]):
            z = load(panels, offset + column * LANES)
            s0, s1 = fma(z, X[i0, column], s0), fma(z, X[i1, column], s1)
            s2, s3 = fma(z, X[i2, column], s2), fma(z, X[i3, column], s3)
    elif kind == LAPLACIAN:
        for column in range(X.shape[1]):
            z = load(panels, offset + column * LANES)
            s0, s1 = s0 + magnitude(z - X[i0, column]), s1 + magnitude(z - X[i1, column])
            s2, s3 = s2 + magnitude(z - X[i2, column]), s3 + magnitude(z - X[i3, column])
            not_unrolled()
    else:
        for column in range(X.shape[1]):
            z = load(panels, offset + column * LANES)
            step = z - X[i0, column]
            s0 = fma(step, step, s0)
            step = z - X[i1, column]
            s1 = fma(step, step, s1)
            step = z - X[i2, column]
            s2 = fma(step, step, s2)
            step = z - X[i3, column]
            s3 = fma(step, step, s3)
            not_unrolled()
    return s0, s1, s2, s3


@inlined
def _tiles(
    X: Floats, start: int, stop: int, panels: Floats, formula: Formula, coef: Floats, scratch: Floats, out: Floats
) -> None:
    width = len(panels) // X.shape[1]
    for top in range(start, stop, _TILE_ROWS):
        rows = min(_TILE_ROWS, stop - top)
        fill(scratch, 0.0)
        for left in range(0, width, LANES):
            for row in range(0, rows, 4):
                s0, s1, s2, s3 = column_sums(X, top + row, stop - 1, panels, left * X.shape[1], formula.kind)
                if len(coef):
                    weights, place = load(coef, left), row * LANES
                    accumulate(scratch, place, kernel_values(s0, formula), weights)
                    accumulate(scratch, place + LANES, kernel_values(s1, formula), weights)
                    accumulate(scratch, place + 2 * LANES, kernel_values(s2, formula), weights)
                    accumulate(scratch, place + 3 * LANES, kernel_values(s3, formula), weights)
                else:
                    store(out, (top + row) * width + left, kernel_values(s0, formula))
                    store(out, min(top + row + 1, stop - 1) * width + left, kernel_values(s1, formula))
                    store(out, min(top + row + 2, stop - 1) * width + left, kernel_values(s2, formula))
                    store(out, min(top + row + 3, stop - 1) * width + left, kernel_values(s3, formula))
        if len(coef):
            for row in range(rows):
                out[top + row] = total(load(scratch, row * LANES))


@inlined
def store_rows(out: Any, place: int, stride: int, rows: tuple[Vector, Vector, Vector, Vector]) -> None:
    """Write a vector into each of four rows that lie `stride` apart."""
    store(out, place, rows[0])
    store(out, place + stride, rows[1])
    store(out, place + 2 * stride, rows[2])
    store(out, place + 3 * stride, rows[3])


@inlined
def accumulate(totals: Floats, place: int, values: Vector, weights: Vector) -> None:
    """Add values·weights to a vector in memory."""
    store(totals, place, fma(values, weights, load(totals, place)))


@usual(Job.SOLVING, Job.SCORING)
@compiled
def _evaluate(
    X: Matrix[Floats],
    start: int,
    stop: int,
    panels: Floats,
    kind: int,
    gamma: float,
    coef0: float,
    degree: int,
    coef: Floats,
    out: Out[Floats],
) -> None:
    scratch = empty(_TILE_ROWS * LANES, np.float64)
    if kind == RBF:
        # With the kind a constant, this copy of the loop has no branches and is a quarter faster.
        _tiles(X, start, stop, panels, Formula(RBF, gamma, 0.0, 0), coef, scratch, out)
    else:
        _tiles(X, start, stop, panels, Formula(kind, gamma, coef0, degree), coef, scratch, out)
