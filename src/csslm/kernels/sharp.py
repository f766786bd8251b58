"""Sharp RBF and Laplacian kernels, most of whose values are negligible. Tiles that are proved far away are skipped.

A product skips only values below 2⁻⁵⁶. Kernels are stored less one, and float64 rounds such a k − 1 to −1 anyway, so
what is neglected lies within the rounding that a certificate allows for. Computed or skipped, such a value adds an
exact zero, and so a row's result does not depend on which rows come with it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, read_only
from csslm.kernels.dense import accumulate, column_sums
from csslm.kernels.formulas import LAPLACIAN, Formula, kernel_values
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.simd import LANES, aligned, bits_at_most, load, lowest_bit, minimum, splat, store, total
from csslm.kernels.spatial import TILE, Tiles, sums_to_boxes
from csslm.kernels.threads import over_rows

_UNSEEN = 2.0**-56
_FEWEST_ROWS = 8 * TILE
_PROBES = 512


def share_above(formula: Formula, rows: Floats, least: float) -> float:
    """Estimate the share of pairs of rows whose kernel value is above `least`."""
    return _share_within(read_only(rows), formula.kind, _reach(formula, least))


def suits(formula: Formula, Z: Floats) -> bool:
    """Tell whether a product with these rows gains from skipping."""
    return formula.kind <= LAPLACIAN and len(Z) >= _FEWEST_ROWS and share_above(formula, Z, _UNSEEN) < 0.5


def _reach(formula: Formula, least: float) -> float:
    """Return the sum over columns at which the kernel has fallen to `least`."""
    return min(-math.log(least) / max(formula.gamma, 1e-300), 1e300)


class SharpProduct:
    """Right-hand rows in tiles, with their coefficients."""

    def __init__(self, formula: Formula, Z: Floats, coef: Floats) -> None:
        self._formula, self._tiles, self._mass = formula, Tiles.of(Z), float(coef.sum())
        self._coef = np.append(coef[self._tiles.order], np.zeros(-len(Z) % TILE))
        self._work_per_row = len(Z) * (Z.shape[1] + 16.0) * (share_above(formula, Z, _UNSEEN) + 0.1)

    def __call__(self, X: Floats, n_jobs: int | None) -> Floats:
        """Return Σⱼ coefⱼ (k(xᵢ, zⱼ) − 1)."""
        turns, out = self._tiles.homes(X).argsort(), np.empty(len(X))
        settings = (*self._tiles[1:4], *self._formula[:2], _reach(self._formula, _UNSEEN), self._coef)

        def task(start: int, stop: int) -> None:
            out[turns[start:stop]] = _product(X.take(turns[start:stop], axis=0), *settings) - self._mass

        over_rows(task, len(X), self._work_per_row, n_jobs)
        return out


class Graph(NamedTuple):
    """A kernel matrix's larger values, row by row in single precision, for at most 65,536 rows."""

    starts: Ints
    columns: Any
    values: Any


def graph(formula: Formula, rows: Floats, least: float, n_jobs: int | None) -> tuple[Graph, Ints]:
    """Return the values above `least` among the rows in a spatial order, and the place that each row had."""
    tiles = Tiles.of(rows)
    ordered, pieces = rows.take(tiles.order, axis=0), {}

    def task(start: int, stop: int) -> None:
        for top in range(start, stop, 256):
            own = ordered[top : min(top + 256, stop)]
            pieces[top] = _entries(own, *tiles[1:4], *formula[:2], _reach(formula, least))

    over_rows(task, len(rows), len(rows) * (rows.shape[1] + 16.0), n_jobs)
    counts, columns, values = map(np.concatenate, zip(*(pieces[top] for top in sorted(pieces)), strict=True))
    return Graph(np.append(0, counts.cumsum()), columns, values), tiles.order


@compiled
def _share_within(rows: Floats, kind: int, reach: float) -> float:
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
def _within_reach(X: Floats, top: int, lows: Floats, highs: Floats, kind: int, reach: float, near: Ints) -> int:
    """List the tiles that any of four rows may reach, in order. Return how many there are."""
    count = 0
    for box in range(0, len(near), LANES):
        bits = 0
        for row in range(top, min(top + 4, len(X))):
            bits |= bits_at_most(sums_to_boxes(X, row, lows, highs, box, kind), reach)
        bits &= (1 << min(LANES, len(near) - box)) - 1
        while bits:
            near[count], count, bits = box + lowest_bit(bits), count + 1, bits & bits - 1
    return count


@compiled
def _product(
    X: Floats, panels: Floats, lows: Floats, highs: Floats, kind: int, gamma: float, reach: float, coef: Floats
) -> Floats:
    out, near, totals = np.empty(len(X)), np.empty(len(coef) // TILE, np.int64), aligned(4 * LANES)
    formula = Formula(min(kind, LAPLACIAN), gamma, 0.0, 0)
    for top in range(0, len(X), 4):
        totals[:] = 0.0
        for turn in range(_within_reach(X, top, lows, highs, kind, reach, near)):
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
    return out


@compiled
def _entries(
    X: Floats, panels: Floats, lows: Floats, highs: Floats, kind: int, gamma: float, reach: float
) -> tuple[Ints, Any, Any]:
    width, formula = len(panels) // X.shape[1], Formula(min(kind, LAPLACIAN), gamma, 0.0, 0)
    near, sums, kept = np.empty(width // TILE, np.int64), aligned(4 * width), aligned(width + LANES)
    counts, columns = np.zeros(len(X), np.int64), np.empty(len(X) * width, np.uint16)
    values, size = np.empty(len(X) * width, np.float32), 0
    for top in range(0, len(X), 4):
        tiles = _within_reach(X, top, lows, highs, kind, reach, near)
        for place in range(0, tiles * TILE, LANES):
            left = near[place // TILE] * TILE + place % TILE
            s0, s1, s2, s3 = column_sums(X, top, len(X) - 1, panels, left * X.shape[1], formula.kind)
            store(sums, place, s0)
            store(sums, place + width, s1)
            store(sums, place + 2 * width, s2)
            store(sums, place + 3 * width, s3)
        for row in range(min(4, len(X) - top)):
            count = 0
            for turn in range(tiles):
                bits, first = 0, row * width + turn * TILE
                for lane in range(0, TILE, LANES):
                    bits |= bits_at_most(load(sums, first + lane), reach) << lane
                while bits:
                    lane, bits = lowest_bit(bits), bits & bits - 1
                    columns[np.uintp(size + count)] = near[turn] * TILE + lane
                    kept[np.uintp(count)] = sums[np.uintp(first + lane)]
                    count += 1
            store(kept, count, splat(0.0))
            for place in range(0, count, LANES):
                store(kept, place, kernel_values(load(kept, place), formula) + 1.0)
            for place in range(count):
                values[np.uintp(size + place)] = kept[place]
            counts[top + row], size = count, size + count
    return counts, columns[:size].copy(), values[:size].copy()
