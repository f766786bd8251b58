"""Linear equations in the RBF or Laplacian kernel's matrix plus a ridge, where most of its values are negligible.

A breadth-first order (Cuthill and McKee, 1969) brings the other values into a band along the diagonal, and Cholesky's
factor stays within that band. Any subset of the rows keeps the order.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import aligned_empty, empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import (
    LANES,
    bits_at_most,
    fma,
    load,
    lowest_bit,
    not_unrolled,
    padded,
    store,
    total,
)
from csslm.kernels.sums.dense import column_sums, panels_of, store_rows
from csslm.kernels.sums.formulas import LAPLACIAN, Formula, kernel_values
from csslm.kernels.sums.tile_skipping import reach_of

#: Kernel values below this may be left out. The ridge has to be well above it.
LEFT_OUT = 1e-9
# A row that only fills up a panel gets this ridge, and so has no part in the result.
_SILENCED = 1e200


class Band(NamedTuple):
    """Places of rows, in an order in which the neighbours of the i-th all come before `ends[i]`, which ascends."""

    order: Ints
    ends: Ints

    @classmethod
    def of(cls, formula: Formula, rows: Floats) -> "Band":
        outermost = np.argsort(-np.abs(rows - rows.mean(axis=0)).sum(axis=1))
        rows = rows.take(outermost, axis=0)
        order, ends = _breadth_first(rows, panels_of(rows), formula.kind, reach_of(formula, LEFT_OUT))
        return cls(outermost[order], ends)

    def among(self, kept: Bools) -> "Band":
        """Keep the rows that are marked, by their places."""
        kept = kept[self.order]
        return Band(self.order[kept], np.cumsum(kept, dtype=np.int64)[self.ends[kept] - 1])

    def widths(self) -> Floats:
        return self.ends - np.arange(len(self.ends), dtype=float)


class BandSolver:
    """Solves one system after another in the same memory.

    The factor R is stored in panels of `LANES` columns, each from the first row that reaches it down to the diagonal.
    Its entry (a, b) lies at origins[b // LANES] + a·LANES + b % LANES.
    """

    def __init__(self, formula: Formula) -> None:
        self._formula, self._factor = formula, np.empty(0)

    def solve(self, rows: Floats, band: Band, ridges: Floats, sides: Floats) -> Floats | None:
        """Return (K + ridges)⁻¹ times each of `sides`, all in the band's order, or None if rounding forbids it."""
        size, spare = padded(len(ridges)), -len(ridges) % LANES
        lefts = np.arange(0, size, LANES)
        firsts = np.searchsorted(band.ends, lefts, side="right") // 4 * 4
        lengths = (lefts + LANES - firsts) * LANES
        origins = np.cumsum(lengths) - lengths - firsts * LANES
        if len(self._factor) < lengths.sum():
            self._factor = aligned_empty(lengths.sum() * 5 // 4)
        rows, ridges = rows.take(band.order, axis=0), np.append(ridges, np.full(spare, _SILENCED))
        if not _factorise(rows, panels_of(rows), *self._formula[:2], ridges, firsts, origins, self._factor):
            return None
        solved = np.pad(sides, ((0, 0), (0, spare)))
        for values in solved:
            _substitute(self._factor, firsts, origins, values)
        return solved[:, : size - spare]


@compiled
def _breadth_first(X: Matrix[Floats], panels: Floats, kind: int, reach: float) -> tuple[Ints, Ints]:
    """Each search starts from the first row that none has reached."""
    order, ends, waiting = empty(len(X), np.int64), empty(len(X), np.int64), empty(-(-len(X) // LANES), np.int64)
    for panel in range(len(waiting)):
        waiting[panel] = (1 << min(LANES, len(X) - panel * LANES)) - 1
    count = first = 0
    for turn in range(len(X)):
        if turn == count:
            while not waiting[first]:
                first += 1
            order[count], count = first * LANES + lowest_bit(waiting[first]), count + 1
            waiting[first] &= waiting[first] - 1
        row = order[turn]
        for panel in range(first, len(waiting)):
            if waiting[panel]:
                sums = column_sums(X, row, row, panels, panel * LANES * X.shape[1], min(kind, LAPLACIAN))[0]
                bits = bits_at_most(sums, reach) & waiting[panel]
                waiting[panel] -= bits
                while bits:
                    order[count] = panel * LANES + lowest_bit(bits)
                    count = count + 1
                    bits = bits & bits - 1
        ends[turn] = count
    return order, ends


@compiled
def _factorise(
    X: Matrix[Floats],
    panels: Floats,
    kind: int,
    gamma: float,
    ridges: Floats,
    firsts: Ints,
    origins: Ints,
    R: Out[Floats],
) -> bool:
    """Compute R, with RᵀR = K + ridges, four rows at a time. Return False at a pivot that is too small."""
    formula, last = Formula(min(kind, LAPLACIAN), gamma, 0.0, 0), len(X) - 1
    corner = empty((4, 4), np.float64)
    for top in range(0, len(ridges), 4):
        diagonal = origins[top // LANES] + top % LANES
        for panel in range(top // LANES, len(firsts)):
            if firsts[panel] > top:
                break
            s0, s1, s2, s3 = column_sums(X, min(top, last), last, panels, panel * LANES * X.shape[1], formula.kind)
            s0, s1 = -1.0 - kernel_values(s0, formula), -1.0 - kernel_values(s1, formula)
            s2, s3 = -1.0 - kernel_values(s2, formula), -1.0 - kernel_values(s3, formula)
            origin = origins[panel]
            for k in range(firsts[panel] * LANES, top * LANES, LANES):
                above, place = load(R, origin + k), np.uintp(diagonal + k)
                s0, s1 = fma(above, R[place], s0), fma(above, R[place + np.uintp(1)], s1)
                s2, s3 = fma(above, R[place + np.uintp(2)], s2), fma(above, R[place + np.uintp(3)], s3)
                not_unrolled()
            place = origin + top * LANES
            s0 = 0.0 - s0
            s1 = 0.0 - s1
            s2 = 0.0 - s2
            s3 = 0.0 - s3
            if panel == top // LANES:
                store_rows(R, place, LANES, (s0, s1, s2, s3))
                if not _corner(R, diagonal + top * LANES, ridges[top : top + 4], corner):
                    return False
            s0 = s0 * corner[0, 0]
            s1 = fma(s0, -corner[0, 1], s1) * corner[1, 1]
            s2 = fma(s1, -corner[1, 2], fma(s0, -corner[0, 2], s2)) * corner[2, 2]
            s3 = fma(s2, -corner[2, 3], fma(s1, -corner[1, 3], fma(s0, -corner[0, 3], s3))) * corner[3, 3]
            store_rows(R, place, LANES, (s0, s1, s2, s3))
        for a in range(4):
            R[diagonal + (top + a) * LANES + a] = 1.0 / corner[a, a]
    return True


@inlined
def _corner(R: Floats, place: int, ridges: Floats, out: Floats) -> bool:
    """Factorise four rows and columns on the diagonal. Its values are written as their reciprocals."""
    for a in range(4):
        for b in range(a, 4):
            value = R[place + a * LANES + b] + ridges[a] * (a == b)
            for k in range(a):
                value -= out[k, a] * out[k, b]
            if a == b and not value > 0.5 * ridges[a]:
                return False
            out[a, b] = 1.0 / np.sqrt(value) if a == b else value * out[a, a]
    return True


@compiled
def _substitute(R: Floats, firsts: Ints, origins: Ints, values: Out[Floats]) -> None:
    """Replace the values by R⁻¹R⁻ᵀ·values."""
    for panel in range(len(firsts)):
        left, origin = panel * LANES, origins[panel]
        vector = load(values, left)
        for a in range(firsts[panel], left):
            vector = fma(load(R, origin + a * LANES), -values[np.uintp(a)], vector)
        store(values, left, vector)
        for b in range(LANES):
            for a in range(left, left + b):
                values[left + b] -= R[origin + a * LANES + b] * values[a]
            values[left + b] /= R[origin + (left + b) * LANES + b]
    for panel in range(len(firsts) - 1, -1, -1):
        left, origin = panel * LANES, origins[panel]
        for a in range(left + LANES - 1, left - 1, -1):
            for b in range(a - left + 1, LANES):
                values[a] -= R[origin + a * LANES + b] * values[left + b]
            values[a] /= R[origin + a * LANES + a - left]
        vector = load(values, left)
        for a in range(firsts[panel], left):
            values[np.uintp(a)] -= total(load(R, origin + a * LANES) * vector)
