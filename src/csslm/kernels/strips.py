"""An RBF or Laplacian kernel matrix in single precision, without its smallest values.

The rows are put in a spatial order, in which a row's neighbours come in runs. Each row keeps only those strips of
`STRIP` columns that hold a value worth keeping. That is small like a sparse matrix, and quick like a dense one.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.dense import column_sums
from csslm.kernels.formulas import LAPLACIAN, Formula, kernel_values
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.sharp import reach_of, tiles_within
from csslm.kernels.simd import (
    LANES,
    Vector,
    address,
    aligned,
    aligned_empty,
    bits_at_most,
    if_greater,
    minimum,
    repeated,
    store,
)
from csslm.kernels.spatial import TILE, Tiles
from csslm.kernels.threads import in_steps, thread_count

STRIP = 16
_SINGLES, _DOUBLES = ir.VectorType(ir.FloatType(), STRIP), ir.VectorType(ir.DoubleType(), STRIP)


class Strips(NamedTuple):
    """Row i has the strips from starts[i] to stops[i]. Each has the number of its first column, and its values."""

    starts: Ints
    stops: Ints
    columns: Ints
    values: Any


class StripMaker:
    """Makes one matrix after another in the same memory."""

    def __init__(self, formula: Formula, n_jobs: int | None) -> None:
        self._formula, self._n_jobs = formula, n_jobs
        self._columns, self._values = np.empty(0, np.int32), np.empty(0, np.float32)

    def matrix(self, rows: Floats, least: float, most_values: int) -> tuple[Strips, Ints] | None:
        """Return the values above `least` and the place that each row had, or None if that might take too many."""
        tiles = Tiles.of(rows)
        ordered, kind, reach = rows.take(tiles.order, axis=0), self._formula.kind, reach_of(self._formula, least)
        room = _room(ordered, tiles.lows, tiles.highs, kind, reach)
        if (size := int(room.sum())) * STRIP > most_values:
            return None
        if size > len(self._columns):
            size = min(2 * size, most_values // STRIP)
            self._columns, self._values = np.empty(size, np.int32), aligned_empty(size * STRIP // 2).view(np.float32)
        made = Strips(room.cumsum() - room, np.empty_like(room), self._columns, self._values)

        def task(start: int, stop: int) -> None:
            _fill(ordered, start, stop, *tiles[1:4], kind, self._formula.gamma, reach, made)

        in_steps(task, len(rows), 128, thread_count(self._n_jobs) if room.sum() > 20_000 else 1)
        return made, tiles.order


@intrinsic
def _narrow(typing: Any, singles: Any, place: Any, doubles: Any, source: Any) -> Any:
    """Copy a strip to single precision."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        wide = builder.load(address(context, builder, doubles, given[2:], _DOUBLES), align=8, typ=_DOUBLES)
        builder.store(builder.fptrunc(wide, _SINGLES), address(context, builder, singles, given[:2], _SINGLES), align=4)
        return context.get_dummy_value()

    return types.void(singles, types.intp, doubles, types.intp), generate


@intrinsic
def _subtract(typing: Any, doubles: Any, place: Any, singles: Any, source: Any, factor: Any) -> Any:
    """Subtract a multiple of a strip."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        target = address(context, builder, doubles, given[:2], _DOUBLES)
        own = builder.load(address(context, builder, singles, given[2:4], _SINGLES), align=4, typ=_SINGLES)
        taken = builder.fmul(builder.fpext(own, _DOUBLES), repeated(builder, given[4], _DOUBLES))
        builder.store(builder.fsub(builder.load(target, align=8, typ=_DOUBLES), taken), target, align=8)
        return context.get_dummy_value()

    return types.void(doubles, types.intp, singles, types.intp, types.float64), generate


@intrinsic
def _prefetch(typing: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer, word = address(context, builder, array, given, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind), [pointer, *map(word, (0, 3, 1))]
        )
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@inlined
def expect_row(matrix: Strips, row: int) -> None:
    """Start fetching a row from memory."""
    _prefetch(matrix.columns, matrix.starts[row])
    for strip in range(matrix.starts[row], min(matrix.stops[row], matrix.starts[row] + 12)):
        _prefetch(matrix.values, strip * STRIP)


@inlined
def subtract_row(target: Floats, matrix: Strips, row: int, factor: float) -> None:
    """Subtract a multiple of a row from a vector, which must be padded to whole strips."""
    for strip in range(matrix.starts[row], matrix.stops[row]):
        _subtract(target, matrix.columns[np.uintp(strip)], matrix.values, strip * STRIP, factor)


@compiled
def _room(X: Floats, lows: Floats, highs: Floats, kind: int, reach: float) -> Ints:
    """Return the most strips that each row may need."""
    room, near = np.empty(len(X), np.int64), np.empty(-(-len(X) // TILE), np.int64)
    for top in range(0, len(X), 4):
        room[top : top + 4] = tiles_within(X, top, lows, highs, kind, reach, near) * (TILE // STRIP)
    return room


@inlined
def _keep(values: Floats, place: int, sums: Vector, formula: Formula, reach: float) -> int:
    """Store the kernel values, and return a bit for each that is not negligible."""
    store(values, place, if_greater(sums, reach, 0.0, kernel_values(sums, formula) + 1.0))
    return bits_at_most(sums, reach)


@compiled
def _fill(
    X: Floats,
    start: int,
    stop: int,
    panels: Floats,
    lows: Floats,
    highs: Floats,
    kind: int,
    gamma: float,
    reach: float,
    out: Strips,
) -> None:
    formula, near = Formula(min(kind, LAPLACIAN), gamma, 0.0, 0), np.empty(-(-len(X) // TILE), np.int64)
    values, bits = aligned(4 * TILE), np.empty(4, np.int64)
    out.stops[start:stop] = out.starts[start:stop]
    for top in range(start, stop, 4):
        for turn in range(tiles_within(X, top, lows, highs, kind, reach, near)):
            first, bits[:] = near[turn] * TILE, 0
            for lane in range(0, TILE, LANES):
                s0, s1, s2, s3 = column_sums(X, top, len(X) - 1, panels, (first + lane) * X.shape[1], formula.kind)
                if LANES < TILE or bits_at_most(minimum(minimum(s0, s1), minimum(s2, s3)), reach):
                    bits[0] |= _keep(values, lane, s0, formula, reach) << lane
                    bits[1] |= _keep(values, TILE + lane, s1, formula, reach) << lane
                    bits[2] |= _keep(values, 2 * TILE + lane, s2, formula, reach) << lane
                    bits[3] |= _keep(values, 3 * TILE + lane, s3, formula, reach) << lane
            for row in range(min(4, len(X) - top)):
                for lane in range(0, TILE, STRIP):
                    if bits[row] >> lane & (1 << STRIP) - 1:
                        strip = out.stops[top + row]
                        out.columns[strip], out.stops[top + row] = first + lane, strip + 1
                        _narrow(out.values, strip * STRIP, values, row * TILE + lane)
