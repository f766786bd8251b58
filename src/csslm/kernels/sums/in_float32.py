"""The RBF kernel's product in single precision, with a proven bound on its error.

The exponent is one dot product: with g = γ log₂e, it is −g‖x‖² − g‖z‖² + x·2gz, measured from the middle of the
rows z. Rounding moves it by at most η g(‖x‖ + ‖z‖)², where η = (columns + 6)·2⁻²⁴. With t = γ‖x − z‖², and as
‖z‖ ≤ ‖x‖ + ‖x − z‖, a kernel value k = e⁻ᵗ is then off by a factor of at most exp(a + 2ηt), where a is 8ηγ‖x‖² and
`_OTHER_ERRORS` for the polynomial, the coefficients and the sums. As e⁻ᵗ(exp(2ηt) − 1) < η for every t, the error is
below (eᵃ − 1)k + eᵃη. The terms of each sign are summed apart, which gives Σ|coef|k at no cost.

A `Vector` serves here as 2·`LANES` float32 values.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from csslm.kernels.arrays import Floats, Rows, Singles
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.elementary import LOG2_E
from csslm.kernels.machine.jit import compiled, compiled_sums, helper, inlined
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, call, load, repeated, store, total
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.formulas import RBF, Formula

#: Its time as a share of the exact product's.
COST = 0.4

#: The float32 values in a `Vector`.
WIDTH = 2 * LANES
_SINGLES, _INDEX = ir.VectorType(ir.FloatType(), WIDTH), ir.IntType(32)
_TILE_ROWS, _PROBES = 32, 32
# A float32 sum takes this many terms before it joins a float64 one.
_SUMMED = 32
# The Chebyshev interpolant of 2ᶠ on [−½, ½], highest power first. Its relative error is below 4e-6.
_POLYNOMIAL = (0.00966636837, 0.0559219755, 0.240223497, 0.693121016, 1.0)
_OTHER_ERRORS, _MOST_ERROR = 8e-6, 0.003


class Layout(NamedTuple):
    """Right-hand rows, as `sums` reads them. Those with a negative coefficient come before `split`."""

    origin: Floats
    scale: float
    panels: Singles
    #: The coefficients over `size`, which is the sum of their magnitudes.
    weights: Singles
    size: float
    split: int


def suits(formula: Formula, Z: Rows) -> bool:
    """Tell whether a product with these rows can be had in float32."""
    return formula.kind == RBF and isinstance(Z, np.ndarray) and can_resolve(np.ascontiguousarray(Z), formula.gamma)


@usual(Job.SOLVING_SMALL, Job.LEARNING_WITH_LABELS)
@compiled_sums
def can_resolve(Z: Matrix[Floats], gamma: float) -> bool:
    """Tell whether the rows fit float32, and whether the kernel varies among them by much more than the error."""
    apart, fits = 0, len(Z) >= WIDTH
    for row in range(len(Z)):
        square = 0.0
        for column in range(Z.shape[1]):
            square += (Z[row, column] - Z[0, column]) ** 2
        apart, fits = apart + (gamma * square > 0.03), fits & (gamma * square < 1e25)
    return fits and 2 * apart > len(Z)


def product(gamma: float, X: Floats, Z: Floats, coef: Floats, n_jobs: int | None) -> tuple[Floats, Floats]:
    """Return Σⱼ coefⱼ exp(−γ‖xᵢ − zⱼ‖²), and the most that each may be off. That is infinite for a very far row."""
    layout = lay_out(np.ascontiguousarray(Z), np.ascontiguousarray(coef), gamma)
    X, products, errors = np.ascontiguousarray(X), np.empty(len(X)), np.empty(len(X))

    def task(start: int, stop: int) -> None:
        sums(X[start:stop], *layout, products[start:stop], errors[start:stop])

    over_rows(task, len(X), COST * len(layout.weights) * (Z.shape[1] + 16.0), n_jobs)
    return products, errors


def powers_of_two(builder: Any, exponent: Any) -> Any:
    """Emit 2ˣ for a float32 vector of any length. Below −60, x is taken for −60."""
    count = exponent.type.count
    bits = ir.VectorType(_INDEX, count)

    def all_of(value: float) -> Any:
        return ir.Constant(exponent.type, [float(np.float32(value))] * count)

    exponent = builder.select(builder.fcmp_ordered(">", exponent, all_of(-60)), exponent, all_of(-60))
    rounded = builder.fadd(exponent, all_of(1.5 * 2**23))
    fraction = builder.fsub(exponent, builder.fsub(rounded, all_of(1.5 * 2**23)))
    value = all_of(_POLYNOMIAL[0])
    for term in _POLYNOMIAL[1:]:
        value = call(builder, "fmuladd", value, fraction, all_of(term))
    whole = builder.shl(builder.bitcast(rounded, bits), ir.Constant(bits, [23] * count))
    return builder.bitcast(builder.add(builder.bitcast(value, bits), whole), exponent.type)


@intrinsic
def _add(typing: Any, values: Any, term: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        added = builder.fadd(builder.bitcast(given[0], _SINGLES), repeated(builder, given[1], _SINGLES))
        return builder.bitcast(added, given[0].type)

    return values(values, types.float32), generate


@intrinsic
def _add_multiple(typing: Any, sums: Any, values: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        before, vector = (builder.bitcast(value, _SINGLES) for value in given[:2])
        return builder.bitcast(
            call(builder, "fmuladd", vector, repeated(builder, given[2], _SINGLES), before), given[0].type
        )

    return sums(sums, values, types.float32), generate


@intrinsic
def _add_powers(typing: Any, sums: Any, exponents: Any, weights: Any) -> Any:
    """Return sums + weights·2^exponents."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        before, exponent, weight = (builder.bitcast(value, _SINGLES) for value in given)
        return builder.bitcast(
            call(builder, "fmuladd", powers_of_two(builder, exponent), weight, before), given[0].type
        )

    return sums(sums, exponents, weights), generate


@intrinsic
def _as_doubles(typing: Any, singles: Any) -> Any:
    """Add the two halves, in float64."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vector, lanes = builder.bitcast(given[0], _SINGLES), ir.VectorType(_INDEX, LANES)
        halves = (ir.Constant(lanes, list(range(first, first + LANES))) for first in (0, LANES))
        return builder.fadd(
            *(builder.fpext(builder.shuffle_vector(vector, vector, half), given[0].type) for half in halves)
        )

    return singles(singles), generate


@inlined
def _add_terms(partial: Floats, row: int, exponents: tuple[Vector, ...], weights: Vector) -> None:
    """Add weights·2^exponents to the sums of four rows."""
    place = row * LANES
    store(partial, place, _add_powers(load(partial, place), exponents[0], weights))
    store(partial, place + LANES, _add_powers(load(partial, place + LANES), exponents[1], weights))
    store(partial, place + 2 * LANES, _add_powers(load(partial, place + 2 * LANES), exponents[2], weights))
    store(partial, place + 3 * LANES, _add_powers(load(partial, place + 3 * LANES), exponents[3], weights))


@helper
def _middle(Z: Floats, column: int, ordered: Floats) -> float:
    """Return a column's median among a few rows."""
    count = 0
    for row in range(0, len(Z), len(Z) // len(ordered) + 1):
        place, count = count, count + 1
        while place and ordered[place - 1] > Z[row, column]:
            ordered[place], place = ordered[place - 1], place - 1
        ordered[place] = Z[row, column]
    return float(ordered[count // 2])


@compiled
def lay_out(Z: Matrix[Floats], coef: Floats, gamma: float) -> Layout:
    """Transpose the rows. Spare places have no weight."""
    columns, scale, size, below_zero = Z.shape[1], math.sqrt(gamma * LOG2_E), 0.0, 0
    for row in range(len(Z)):
        size, below_zero = size + abs(coef[row]), below_zero + (coef[row] < 0)
    size, split = size if size else 1.0, -(-below_zero // WIDTH) * WIDTH
    width = split - (below_zero - len(Z)) // WIDTH * WIDTH
    origin, scratch = empty(columns, np.float64), empty(_PROBES, np.float64)
    for column in range(columns):
        origin[column] = _middle(Z, column, scratch)
    panels, weights = zeros(width * (columns + 1), np.float32), zeros(width, np.float32)
    negative, positive = 0, split
    for row in range(len(Z)):
        slot = negative if coef[row] < 0 else positive
        negative, positive = negative + (slot < split), positive + (slot >= split)
        place, square = slot // WIDTH * WIDTH * (columns + 1) + slot % WIDTH, 0.0
        for column in range(columns):
            value = scale * (Z[row, column] - origin[column])
            panels[np.uintp(place + column * WIDTH)], square = 2.0 * value, square + value * value
        panels[place + columns * WIDTH], weights[slot] = -square, coef[row] / size
    return Layout(origin, scale, panels, weights, size, split)


@compiled
def sums(
    X: Matrix[Floats],
    origin: Floats,
    scale: float,
    panels: Singles,
    weights: Singles,
    size: float,
    split: int,
    out: Out[Floats],
    errors: Out[Floats],
) -> None:
    """Write what `product` returns, given the parts of a `Layout`."""
    columns, eta = X.shape[1], (X.shape[1] + 6) * 2.0**-24
    tile, partial = zeros((_TILE_ROWS, columns + 1), np.float32), empty(_TILE_ROWS * LANES, np.float64)
    shares = empty(_TILE_ROWS, np.float64)
    for top in range(0, len(X), _TILE_ROWS):
        rows = min(_TILE_ROWS, len(X) - top)
        for row in range(rows):
            square = 0.0
            for column in range(columns):
                value = scale * (X[top + row, column] - origin[column])
                tile[row, column], square = value, square + value * value
            tile[row, columns], out[top + row] = -square, 0.0
            # Up to `_MOST_ERROR`, one percent covers the terms of second order.
            shares[row], errors[top + row] = 1.01 * (8.0 * eta * square / LOG2_E + _OTHER_ERRORS), 1.01 * eta * size
            if not shares[row] + eta < _MOST_ERROR:
                tile[row], shares[row], errors[top + row] = 0.0, 0.0, np.inf
        last = 0
        while last < len(weights):
            first, last = last, min(last + _SUMMED * WIDTH, split if last < split else len(weights))
            fill(partial, 0.0)
            for left in range(first, last, WIDTH):
                for row in range(0, rows, 4):
                    z = load(panels, left * (columns + 1) + columns * WIDTH)
                    s0, s1 = _add(z, tile[row, columns]), _add(z, tile[row + 1, columns])
                    s2, s3 = _add(z, tile[row + 2, columns]), _add(z, tile[row + 3, columns])
                    for column in range(columns):
                        z = load(panels, left * (columns + 1) + column * WIDTH)
                        s0, s1 = _add_multiple(s0, z, tile[row, column]), _add_multiple(s1, z, tile[row + 1, column])
                        s2 = _add_multiple(s2, z, tile[row + 2, column])
                        s3 = _add_multiple(s3, z, tile[row + 3, column])
                    _add_terms(partial, row, (s0, s1, s2, s3), load(weights, left))
            for row in range(rows):
                part = size * total(_as_doubles(load(partial, row * LANES)))
                out[top + row] += part
                errors[top + row] += shares[row] * abs(part)
