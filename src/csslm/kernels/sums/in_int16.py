"""Distances between rows that are rounded to sixteen-bit whole numbers, for finding candidates that are then measured.

An x86 processor multiplies and adds two pairs of such numbers in the time of one float32 pair. With the rows within
32,767 steps of an origin, −‖x − z‖²/2 = x·z − ‖x‖²/2 − ‖z‖²/2 fits 32 bits, and nothing is lost when its terms cancel.
So the distances are exact for slightly shifted rows.

A `Vector` serves here as 2·`LANES` words of 32 bits.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from csslm.kernels.arrays import Bools, Floats, Words
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled_sums, inlined
from csslm.kernels.machine.memory import aligned_empty, empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import Vector, load, not_unrolled, repeated
from csslm.kernels.sums.in_float32 import WIDTH

WORDS = ir.VectorType(ir.IntType(32), WIDTH)
#: How far the grid reaches from its origin.
STEPS = 32_700


class Grid(NamedTuple):
    """The points that rows are rounded to. They reach a little beyond the right-hand rows."""

    origin: Floats
    step: float

    def rounded(self, X: Floats, multiple: int) -> tuple[Words, Bools]:
        """Return each row as pairs of numbers and −‖x‖²/2, filled up to a `multiple`, and the rows out of reach."""
        out = np.zeros((-(-len(X) // multiple) * multiple, (X.shape[1] + 3) // 2), np.int32)
        return out, _round(np.ascontiguousarray(X), self.origin, 1 / self.step, out.view(np.int16), out)


def work_per_row(rows: Words) -> float:
    """Estimate the cost of meeting these rounded rows, in multiply-adds of float64."""
    return 0.4 * len(rows) * (rows.shape[1] + 16.0)


def panels_of(rows: Words) -> Words:
    """Transpose each `WIDTH` rounded rows."""
    panels = aligned_empty(rows.size // 2).view(np.int32)
    panels.reshape(-1, rows.shape[1], WIDTH)[:] = rows.reshape(-1, WIDTH, rows.shape[1]).transpose(0, 2, 1)
    return panels


@usual(Job.SCORING)
@compiled_sums
def _round(
    X: Matrix[Floats], origin: Floats, scale: float, numbers: Out[Matrix[NDArray[np.int16]]], words: Out[Matrix[Words]]
) -> Bools:
    far = empty(len(X), np.bool_)
    for row in range(len(X)):
        square = 0.0
        for column in range(X.shape[1]):
            value = np.rint(min(max(scale * (X[row, column] - origin[column]), -32767.0), 32767.0))
            numbers[row, column], square = value, square + value * value
        far[row], words[row, -1] = square > STEPS**2, -np.ceil(0.5 * min(square, STEPS**2))
    return far


@intrinsic
def _add(typing: Any, words: Any, term: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        sums = builder.add(builder.bitcast(given[0], WORDS), repeated(builder, given[1], WORDS))
        return builder.bitcast(sums, given[0].type)

    return words(words, types.int32), generate


@intrinsic
def _add_products(typing: Any, sums: Any, pairs: Any, pair: Any) -> Any:
    """Add each pair's dot product with one pair. LLVM knows this pattern for an instruction."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        halves, wide = (ir.VectorType(ir.IntType(bits), 2 * WIDTH) for bits in (16, 32))
        sides = given[1], repeated(builder, given[2], WORDS)
        products = builder.mul(*(builder.sext(builder.bitcast(side, halves), wide) for side in sides))
        picks = (ir.Constant(WORDS, list(range(first, 2 * WIDTH, 2))) for first in (0, 1))
        both = builder.add(*(builder.shuffle_vector(products, products, pick) for pick in picks))
        return builder.bitcast(builder.add(builder.bitcast(given[0], WORDS), both), given[0].type)

    return sums(sums, pairs, types.int32), generate


@intrinsic
def bits_above(typing: Any, words: Any, limit: Any) -> Any:
    """Return a bit for each word that is above the limit."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        above = builder.icmp_signed(">", builder.bitcast(given[0], WORDS), repeated(builder, given[1], WORDS))
        return builder.zext(builder.bitcast(above, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(words, types.int32), generate


@inlined
def closeness(X: Words, top: int, panels: Words, left: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Return −‖x − z‖²/2 in steps, less at most one, between four rows and a panel."""
    pairs, place = X.shape[1] - 1, left * X.shape[1]
    z = load(panels, place + pairs * WIDTH)
    s0, s1 = _add(z, X[top, pairs]), _add(z, X[top + 1, pairs])
    s2, s3 = _add(z, X[top + 2, pairs]), _add(z, X[top + 3, pairs])
    for pair in range(pairs):
        z = load(panels, place + pair * WIDTH)
        s0, s1 = _add_products(s0, z, X[top, pair]), _add_products(s1, z, X[top + 1, pair])
        s2, s3 = _add_products(s2, z, X[top + 2, pair]), _add_products(s3, z, X[top + 3, pair])
        not_unrolled()
    return s0, s1, s2, s3
