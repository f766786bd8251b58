"""Sharp RBF and Laplacian kernels, most of whose values are negligible. Tiles that are proved far away are skipped.

A product skips only values below 2⁻⁵⁶. Kernels are stored less one, and float64 rounds such a k − 1 to −1 anyway, so
what is neglected lies within the rounding that a certificate allows for. Computed or skipped, such a value adds an
exact zero, and so a row's result does not depend on which rows come with it.
"""

import math

import numpy as np

from csslm.kernels.arrays import Floats, Ints, Rows
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix
from csslm.kernels.machine.simd import LANES, bits_at_most, load, lowest_bit, minimum, splat, store, total
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.dense import accumulate, column_sums
from csslm.kernels.sums.formulas import LAPLACIAN, RBF, Formula, kernel_values
from csslm.kernels.sums.kd_tiles import TILE, Tiles, sums_to_boxes

UNSEEN = 2.0**-56
_FEWEST_ROWS = 8 * TILE
_PROBES = 512


def share_above(formula: Formula, rows: Floats, least: float) -> float:
    """Estimate the share of pairs of rows whose kernel value is above `least`."""
    return _share_within(np.ascontiguousarray(rows), formula.kind, reach_of(formula, least))


def suits(formula: Formula, Z: Rows, least: float = UNSEEN, most_share: float = 0.5) -> bool:
    """Tell whether a product with these rows gains from skipping."""
    if formula.kind > LAPLACIAN or not isinstance(Z, np.ndarray) or len(Z) < _FEWEST_ROWS:
        return False
    return share_above(formula, Z, least) < most_share


def reach_of(formula: Formula, least: float) -> float:
    """Return the sum over columns at which the kernel has fallen to `least`."""
    return min(-math.log(least) / max(formula.gamma, 1e-300), 1e300)


class SharpProduct:
    """Right-hand rows in tiles, with their coefficients."""

    def __init__(self, formula: Formula, Z: Floats, coef: Floats, least: float = UNSEEN) -> None:
        """Kernel values below `least` may be left out."""
        self._reach = reach_of(formula, least)
        self._formula = formula
        self._tiles = Tiles.of(Z)
        self._mass = float(coef.sum())
        self._coef = np.append(coef[self._tiles.order], np.zeros(-len(Z) % TILE))
        self._work_per_row = len(Z) * (Z.shape[1] + 16.0) * (share_above(formula, Z, least) + 0.1)

    def __call__(self, X: Floats, n_jobs: int | None) -> Floats:
        """Return Σⱼ coefⱼ (k(xᵢ, zⱼ) − 1)."""
        turns, out = self._tiles.homes(X).argsort(), np.empty(len(X))
        settings = (*self._tiles[1:4], *self._formula[:2], self._reach, self._coef)

        def task(start: int, stop: int) -> None:
            out[turns[start:stop]] = _product(X.take(turns[start:stop], axis=0), *settings) - self._mass

        over_rows(task, len(X), self._work_per_row, n_jobs)
        return out


@usual(Job.SOLVING)
@compiled
def _share_within(rows: Matrix[Floats], kind: int, reach: float) -> float:
    within = 0
    for probe in range(_PROBES):
        one, sums = probe * 7919 % len(rows), 0.0
        other = (one + 1 + probe * 104729 % max(len(rows) - 1, 1)) % len(rows)
        for column in range(rows.shape[1]):
            step = abs(rows[one, column] - rows[other, column])
            sums += step if kind == LAPLACIAN else step * step
        within += sums <= reach
    return within / _PROBES


@inlined
def tiles_within(X: Floats, top: int, lows: Floats, highs: Floats, kind: int, reach: float, near: Ints) -> int:
    """List the tiles that any of four rows may reach, in order. Return how many there are."""
    count = 0
    for box in range(0, len(near), LANES):
        bits = 0
        for row in range(top, min(top + 4, len(X))):
            bits |= bits_at_most(sums_to_boxes(X, row, lows, highs, box, kind), reach)
        bits &= (1 << min(LANES, len(near) - box)) - 1
        while bits:
            near[count] = box + lowest_bit(bits)
            count = count + 1
            bits = bits & bits - 1
    return count


@compiled
def _product(
    X: Matrix[Floats], panels: Floats, lows: Floats, highs: Floats, kind: int, gamma: float, reach: float, coef: Floats
) -> Floats:
    out, near, totals = empty(len(X), np.float64), empty(len(coef) // TILE, np.int64), empty(4 * LANES, np.float64)
    if kind == RBF:
        _sums(X, panels, lows, highs, Formula(RBF, gamma, 0.0, 0), reach, coef, near, totals, out)
    else:
        _sums(X, panels, lows, highs, Formula(LAPLACIAN, gamma, 0.0, 0), reach, coef, near, totals, out)
    return out


@inlined
def _sums(
    X: Floats,
    panels: Floats,
    lows: Floats,
    highs: Floats,
    formula: Formula,
    reach: float,
    coef: Floats,
    near: Ints,
    totals: Floats,
    out: Floats,
) -> None:
    for top in range(0, len(X), 4):
        for place in range(0, 4 * LANES, LANES):
            store(totals, place, splat(0.0))
        for turn in range(tiles_within(X, top, lows, highs, formula.kind, reach, near)):
            for left in range(near[turn] * TILE, (near[turn] + 1) * TILE, LANES):
                s0, s1, s2, s3 = column_sums(X, top, len(X) - 1, panels, left * X.shape[1], formula.kind)
                if bits_at_most(minimum(minimum(s0, s1), minimum(s2, s3)), reach):
                    weights = load(coef, left)
                    accumulate(totals, 0, kernel_values(s0, formula) + 1.0, weights)
                    accumulate(totals, LANES, kernel_values(s1, formula) + 1.0, weights)
                    accumulate(totals, 2 * LANES, kernel_values(s2, formula) + 1.0, weights)
                    accumulate(totals, 3 * LANES, kernel_values(s3, formula) + 1.0, weights)
        for row in range(min(4, len(X) - top)):
            out[top + row] = total(load(totals, row * LANES))
