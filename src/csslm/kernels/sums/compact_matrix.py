"""An RBF or Laplacian kernel matrix in sixteen bits a value, without its smallest values.

The rows are put in a spatial order, in which a row's neighbours come in runs. Each row keeps only those strips of
`STRIP` columns that hold a value worth keeping. That is small like a sparse matrix, and quick like a dense one. Its
size sets its speed: a matrix that outgrows the processor's cache is read several times as slowly.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from csslm.kernels.arrays import Floats, Ints, Singles, Words
from csslm.kernels.machine.elementary import LOG2_E
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import aligned_empty, empty, fill, reserve, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, address, bits_at_most, call, if_greater, minimum, repeated
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.dense import column_sums
from csslm.kernels.sums.formulas import LAPLACIAN, Formula
from csslm.kernels.sums.in_float32 import powers_of_two
from csslm.kernels.sums.kd_tiles import TILE, Tiles
from csslm.kernels.sums.near_pairs import NearPairs
from csslm.kernels.sums.tile_skipping import reach_of, tiles_within

STRIP = 16
#: What a kernel value of one is stored as.
UNIT = 65535
_SINGLES, _STORED = ir.VectorType(ir.FloatType(), STRIP), ir.VectorType(ir.IntType(16), STRIP)


class Strips(NamedTuple):
    """Row i has the strips from starts[i] to stops[i]. Each has the number of its first column, and its values."""

    starts: Out[Ints]
    stops: Out[Ints]
    columns: Out[Words]
    values: Out[NDArray[np.uint16]]


class StripMaker:
    """Makes one matrix after another in the same memory. Only the part that they fill is ever touched."""

    def __init__(self, formula: Formula, n_jobs: int | None, most_values: int) -> None:
        self._formula, self._n_jobs, self._most_strips = formula, n_jobs, most_values // STRIP
        self._columns, self._values = np.empty(0, np.int32), np.empty(0, np.uint16)

    def matrix(self, rows: Floats, least: float, pairs: NearPairs | None = None) -> tuple[Strips, Ints] | None:
        """Return the values above `least` and the place that each row had, or None if they are too many.

        `pairs` has those values, if they are known.
        """
        count = len(rows)
        whole = (count + STRIP) ** 2 // STRIP
        if min(whole, self._most_strips) > len(self._columns):
            size = min(2 * whole, self._most_strips)
            self._columns, self._values = np.empty(size, np.int32), aligned_empty(size * STRIP // 4).view(np.uint16)
        made = Strips(np.empty(count, np.int64), np.empty(count, np.int64), self._columns, self._values)
        if pairs := pairs or NearPairs.of(self._formula, rows, least, self._n_jobs):
            return (made, pairs.order) if _fill_from_pairs(*pairs[1:], least, made) else None

        tiles, used = Tiles.of(rows), np.zeros(1, np.int64)
        ordered, reach = rows.take(tiles.order, axis=0), reach_of(self._formula, least)

        def task(start: int, stop: int) -> None:
            _fill(ordered, start, stop, *tiles[1:4], *self._formula[:2], reach, used, made)

        over_rows(task, count, count * (rows.shape[1] + 16.0), self._n_jobs)
        return (made, tiles.order) if used[0] <= len(self._columns) else None


@intrinsic
def _store_powers(typing: Any, values: Any, place: Any, powers: Any) -> Any:
    """Store a vector's powers of two, as whole numbers of 1/`UNIT`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        singles = builder.fptrunc(given[2], ir.VectorType(ir.FloatType(), LANES))
        words, stored = (ir.VectorType(ir.IntType(bits), LANES) for bits in (32, 16))
        unit, half = (ir.Constant(singles.type, [term] * LANES) for term in (float(UNIT), 0.5))
        scaled = call(builder, "fmuladd", powers_of_two(builder, singles), unit, half)
        whole = builder.trunc(builder.fptosi(scaled, words), stored)
        builder.store(whole, address(context, builder, values, given[:2], stored), align=2)
        return context.get_dummy_value()

    return types.void(values, types.intp, powers), generate


@intrinsic
def _copy(typing: Any, target: Any, place: Any, values: Any, source: Any) -> Any:
    """Copy a strip."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        strip = builder.load(address(context, builder, values, given[2:], _STORED), align=2, typ=_STORED)
        builder.store(strip, address(context, builder, target, given[:2], _STORED), align=2)
        return context.get_dummy_value()

    return types.void(target, types.intp, values, types.intp), generate


@intrinsic
def _add(typing: Any, singles: Any, place: Any, values: Any, source: Any, factor: Any) -> Any:
    """Add a multiple of a strip."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        target = address(context, builder, singles, given[:2], _SINGLES)
        strip = builder.load(address(context, builder, values, given[2:4], _STORED), align=2, typ=_STORED)
        strip = builder.sitofp(builder.zext(strip, ir.VectorType(ir.IntType(32), STRIP)), _SINGLES)
        before = builder.load(target, align=4, typ=_SINGLES)
        builder.store(call(builder, "fmuladd", strip, repeated(builder, given[4], _SINGLES), before), target, align=4)
        return context.get_dummy_value()

    return types.void(singles, types.intp, values, types.intp, types.float32), generate


@intrinsic
def _prefetch(typing: Any, array: Any, place: Any) -> Any:
    """Start fetching from memory. The place may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer, word = address(context, builder, array, given, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind), [pointer, *map(word, (0, 3, 1))]
        )
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@inlined
def subtract_row(target: Any, matrix: Strips, row: int, factor: float, coming: int) -> None:
    """Subtract a multiple of a row from float32 values that are padded to whole strips, and fetch the `coming` row."""
    start = matrix.starts[np.uintp(row)]
    ahead = matrix.starts[np.uintp(coming)]
    factor = factor * (-1 / UNIT)
    for strip in range(start, matrix.stops[np.uintp(row)]):
        _prefetch(matrix.values, (strip - start + ahead) * STRIP)
        _add(target, matrix.columns[np.uintp(strip)], matrix.values, strip * STRIP, factor)
    for line in range(4):
        _prefetch(matrix.columns, ahead + 16 * line)


@compiled
def product(matrix: Strips, coef: Floats) -> Singles:
    """Multiply the matrix by a vector, in float32."""
    out = zeros(len(coef) + STRIP, np.float32)
    for row in range(len(coef)):
        subtract_row(out, matrix, row, -coef[row], min(row + 2, len(coef) - 1))
    return out[: len(coef)]


@inlined
def _stage(staged: Ints, place: int, sums: Vector, gamma: float, reach: float) -> int:
    """Store the kernel values, and return a bit for each that is not negligible."""
    _store_powers(staged, place, if_greater(sums, reach, -64.0, sums * (-gamma * LOG2_E)))
    return bits_at_most(sums, reach)


@compiled
def _fill(
    X: Matrix[Floats],
    start: int,
    stop: int,
    panels: Floats,
    lows: Floats,
    highs: Floats,
    kind: int,
    gamma: float,
    reach: float,
    used: Out[Ints],
    out: Strips,
) -> None:
    """Compute four rows at a time, and give each as many of the unused strips as it needs."""
    kind, tiles = min(kind, LAPLACIAN), -(-len(X) // TILE)
    near, bits = empty(tiles, np.int64), empty((tiles, 4), np.int64)
    staged, kept = empty(4 * tiles * TILE, np.uint16), empty(tiles * TILE // STRIP + 1, np.int64)
    for top in range(start, stop, 4):
        count = tiles_within(X, top, lows, highs, kind, reach, near)
        for turn in range(count):
            b0 = b1 = b2 = b3 = 0
            for lane in range(0, TILE, LANES):
                s0, s1, s2, s3 = column_sums(X, top, len(X) - 1, panels, (near[turn] * TILE + lane) * X.shape[1], kind)
                if bits_at_most(minimum(minimum(s0, s1), minimum(s2, s3)), reach):
                    place = 4 * turn * TILE + lane
                    b0 |= _stage(staged, place, s0, gamma, reach) << lane
                    b1 |= _stage(staged, place + TILE, s1, gamma, reach) << lane
                    b2 |= _stage(staged, place + 2 * TILE, s2, gamma, reach) << lane
                    b3 |= _stage(staged, place + 3 * TILE, s3, gamma, reach) << lane
                elif LANES < STRIP:
                    for row in range(4):
                        fill(staged[(4 * turn + row) * TILE + lane :][:LANES], 0)
            bits[turn, 0], bits[turn, 1], bits[turn, 2], bits[turn, 3] = b0, b1, b2, b3
        for row in range(min(4, stop - top)):
            strips = 0
            for turn in range(count):
                for lane in range(0, TILE, STRIP):
                    kept[np.uintp(strips)] = turn * TILE + lane
                    strips += bits[turn, row] >> lane & (1 << STRIP) - 1 != 0
            first = reserve(used, strips)
            if first + strips > len(out.columns):
                return
            out.starts[top + row], out.stops[top + row] = first, first + strips
            for strip in range(strips):
                turn, lane = divmod(kept[strip], TILE)
                out.columns[np.uintp(first + strip)] = near[np.uintp(turn)] * TILE + lane
                _copy(out.values, (first + strip) * STRIP, staged, (4 * turn + row) * TILE + lane)


@compiled
def _fill_from_pairs(starts: Ints, stops: Ints, columns: Words, values: Floats, least: float, out: Strips) -> bool:
    """Count each row's strips, and then fill them if there is room. Either way a row's values come in order."""
    latest = empty(len(starts), np.int64)
    fill(out.stops, 0)
    for writes in (False, True):
        fill(latest, -1)
        for row in range(len(starts)):
            _enter(out, latest, row, row, 1.0, writes)
            for place in range(np.uintp(starts[row]), np.uintp(stops[row])):
                if values[place] > least:
                    _enter(out, latest, row, columns[place], values[place], writes)
                    _enter(out, latest, columns[place], row, values[place], writes)
        if not writes:
            used = 0
            for row in range(len(starts)):
                out.starts[row], out.stops[row], used = used, used, used + out.stops[row]
            if used > len(out.columns):
                return False
            fill(out.values[: used * STRIP], 0)
    return True


@inlined
def _enter(out: Strips, latest: Ints, row: Any, column: Any, value: float, writes: bool) -> None:
    row, first = np.uintp(row), np.int64(column) & -STRIP
    out.stops[row] += latest[row] != first
    latest[row] = first
    if writes:
        strip = out.stops[row] - 1
        out.columns[np.uintp(strip)] = first
        out.values[np.uintp(strip * STRIP + column - first)] = np.uint16(value * UNIT + 0.5)
