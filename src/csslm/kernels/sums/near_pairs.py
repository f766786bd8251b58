"""The RBF kernel's matrix as a list of its values above some limit, for rows that have few neighbours.

With many columns, boxes prove little and a row's neighbours are scattered, so whole tiles of values are wasted work.
Here each pair of rows is looked at once, in sixteen bits (`in_int16`) and with a margin for that rounding. Only the
pairs that pass are measured, in float64.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, Words
from csslm.kernels.machine.elementary import LOG2_E, exp2_minus_one
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, fill, reserve, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, fma, load, lowest_bit, maximum, padded, splat, store, total
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums import in_int16
from csslm.kernels.sums.formulas import RBF, Formula
from csslm.kernels.sums.in_float32 import WIDTH
from csslm.kernels.sums.in_int16 import STEPS, Grid, bits_above, closeness
from csslm.kernels.sums.kd_tiles import kd_order
from csslm.kernels.sums.tile_skipping import reach_of, share_above

# A word has a bit for each row of a tile.
_TILE = 64
# It pays with up to so many neighbours for each column. The most pairs take 190 MB.
_NEIGHBOURS_A_COLUMN, _MOST_PAIRS = 40, 1 << 24
_FEWEST_ROWS, _FEWEST_COLUMNS = 1024, 5


class NearPairs(NamedTuple):
    """Row i of a spatial order is near to the later rows `columns[starts[i]:stops[i]]`, which ascend."""

    #: The place that each row had.
    order: Ints
    starts: Out[Ints]
    stops: Out[Ints]
    columns: Out[Words]
    values: Out[Floats]

    @classmethod
    def of(cls, formula: Formula, rows: Floats, least: float, n_jobs: int | None) -> "NearPairs | None":
        """Find every value above `least`, and a few more. Give None if they are too many for that to pay."""
        count, width = rows.shape
        if formula.kind != RBF or count < _FEWEST_ROWS or width < _FEWEST_COLUMNS:
            return None
        if share_above(formula, rows, least) * count > _NEIGHBOURS_A_COLUMN * width:
            return None
        order = kd_order(rows, _TILE)[0]
        whole = np.zeros((count, padded(width)))
        whole[:, :width] = ordered = rows.take(order, axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            steps = ordered - (origin := ordered.mean(axis=0))
            step = 1.01 * float(np.einsum("ij,ij->i", steps, steps).max()) ** 0.5 / STEPS
        # Rounding moves the distance between two rows by at most √columns steps.
        reach, margin = reach_of(formula, least) ** 0.5, width**0.5 + 1.0
        if not 1e-140 < step < 0.1 * reach / margin:
            return None
        rounded, far = Grid(origin, step).rounded(ordered, _TILE)
        if far.any():
            return None
        limit = int(max(-0.5 * min(reach / step + margin, 1e6) ** 2 - 2.0, -(2**31)))
        tops = np.arange(0, count, _TILE)
        lows, highs = np.minimum.reduceat(whole, tops), np.maximum.reduceat(whole, tops)
        room = min(_NEIGHBOURS_A_COLUMN * width * count, _MOST_PAIRS)
        found = cls(
            order, np.empty(count, np.int64), np.empty(count, np.int64), np.empty(room, np.int32), np.empty(room)
        )
        panels, used = in_int16.panels_of(rounded), np.zeros(1, np.int64)

        def task(start: int, stop: int) -> None:
            _search(
                whole, rounded, panels, start, stop, lows, highs, 1.001 * reach**2, limit, formula.gamma, used, found
            )

        over_rows(task, len(tops), _TILE * in_int16.work_per_row(rounded) / 4, n_jobs)
        return found if used[0] <= room else None

    def product(self, coef: Floats) -> Floats:
        """Multiply the matrix by a vector. Both it and the result are in the rows' first order."""
        out = np.empty(len(coef))
        out[self.order] = _product(*self[1:], coef[self.order])
        return out


@inlined
def _square_between_boxes(lows: Floats, highs: Floats, one: int, other: int) -> float:
    sums, width = splat(0.0), lows.shape[1]
    for column in range(0, width, LANES):
        below = load(lows, one * width + column) - load(highs, other * width + column)
        above = load(lows, other * width + column) - load(highs, one * width + column)
        step = maximum(maximum(below, above), 0.0)
        sums = fma(step, step, sums)
    return float(total(sums))


@inlined
def _write_values(X: Floats, row: int, others: Words, gamma: float, values: Floats) -> None:
    """`values` has room for whole vectors."""
    width = X.shape[1]
    for place in range(len(others)):
        sums = splat(0.0)
        for column in range(0, width, LANES):
            step = load(X, others[place] * width + column) - load(X, row * width + column)
            sums = fma(step, step, sums)
        values[place] = total(sums)
    for place in range(0, len(others), LANES):
        store(values, place, exp2_minus_one(load(values, place) * (-gamma * LOG2_E)) + 1.0)


@compiled
def _search(
    X: Matrix[Floats],
    rounded: Matrix[Words],
    panels: Words,
    first_tile: int,
    last_tile: int,
    lows: Matrix[Floats],
    highs: Matrix[Floats],
    reach: float,
    limit: int,
    gamma: float,
    used: Out[Ints],
    out: NearPairs,
) -> None:
    """Give each row of some tiles as many of the unused places as it needs."""
    _, starts, stops, columns, values = out
    near, others, counts = empty(len(lows), np.int64), empty((4, len(rounded)), np.int32), empty(4, np.int64)
    measured, above = zeros(len(rounded), np.float64), np.int32(limit)
    for tile in range(first_tile, last_tile):
        reached = 0
        for other in range(tile, len(lows)):
            near[np.uintp(reached)] = other
            reached += _square_between_boxes(lows, highs, tile, other) <= reach
        for top in range(tile * _TILE, min((tile + 1) * _TILE, len(X)), 4):
            fill(counts, 0)
            for other in near[:reached]:
                b0 = b1 = b2 = b3 = 0
                for lane in range(0, _TILE, WIDTH):
                    s0, s1, s2, s3 = closeness(rounded, top, panels, other * _TILE + lane)
                    b0, b1 = b0 | bits_above(s0, above) << lane, b1 | bits_above(s1, above) << lane
                    b2, b3 = b2 | bits_above(s2, above) << lane, b3 | bits_above(s3, above) << lane
                if b0 | b1 | b2 | b3:
                    for turn, bits in enumerate((b0, b1, b2, b3)):
                        count = counts[turn]
                        while bits:
                            others[turn, np.uintp(count)] = column = other * _TILE + lowest_bit(bits)
                            count, bits = count + ((top + turn < column) & (column < len(X))), bits & bits - 1
                        counts[turn] = count
            for turn in range(min(4, len(X) - top)):
                start = reserve(used, counts[turn])
                if start + counts[turn] > len(columns):
                    return
                starts[top + turn], stops[top + turn] = start, start + counts[turn]
                _write_values(X, top + turn, others[turn, : counts[turn]], gamma, measured)
                for place in range(counts[turn]):
                    columns[np.uintp(start + place)] = others[turn, place]
                    values[np.uintp(start + place)] = measured[place]


@compiled
def _product(starts: Ints, stops: Ints, columns: Words, values: Floats, coef: Floats) -> Floats:
    out = zeros(len(coef), np.float64)
    for row in range(len(coef)):
        pull = coef[row]
        for place in range(np.uintp(starts[row]), np.uintp(stops[row])):
            column = np.uintp(columns[place])
            pull, out[column] = pull + values[place] * coef[column], out[column] + values[place] * coef[row]
        out[row] += pull
    return out
