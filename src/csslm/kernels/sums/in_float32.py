"""The RBF kernel's product in single precision, with a proven bound on its error.

The exponent is one dot product: with g = γ log₂e, it is −g‖x‖² − g‖z‖² + x·2gz, measured from the middle of the
rows z. Rounding moves it by at most η g(‖x‖ + ‖z‖)², where η = (columns + 6)·2⁻²⁴. With t = γ‖x − z‖², and as
‖z‖ ≤ ‖x‖ + ‖x − z‖, a kernel value k = e⁻ᵗ is then off by a factor of at most exp(a + 2ηt), where a is 8ηγ‖x‖² and
`_OTHER_ERRORS` for the polynomial, the coefficients and the sums. As e⁻ᵗ(exp(2ηt) − 1) < η for every t, the error is
below (eᵃ − 1)k + eᵃη. The terms of each sign are summed apart, which gives Σ|coef|k at no cost.

A `Vector` serves here as 2·`LANES` float32 values.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from csslm.kernels.arrays import Floats, Rows, Singles
from csslm.kernels.machine.elementary import LOG2_E
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import aligned_empty, empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, call, load, repeated, store, total
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.formulas import RBF, Formula

#: Its time as a share of the exact product's.
COST = 0.4

#: The float32 values in a `Vector`.
WIDTH = 2 * LANES
_SINGLES, _INDEX = ir.VectorType(ir.FloatType(), WIDTH), ir.IntType(32)
_TILE_ROWS = 32
# A float32 sum takes this many terms before it joins a float64 one.
_SUMMED = 32
# The Chebyshev interpolant of 2ᶠ on [−½, ½], highest power first. Its relative error is below 4e-6.
_POLYNOMIAL = (0.00966636837, 0.0559219755, 0.240223497, 0.693121016, 1.0)
_OTHER_ERRORS, _MOST_ERROR = 8e-6, 0.003


def suits(formula: Formula, Z: Rows) -> bool:
    """Tell whether the rows fit float32, and whether the kernel varies among them by much more than the error."""
    if formula.kind != RBF or not isinstance(Z, np.ndarray) or len(Z) < WIDTH:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        steps = Z - Z[0]
        squares = formula.gamma * np.einsum("ij,ij->i", steps, steps)
    return bool(squares.max() < 1e25 and np.count_nonzero(squares > 0.03) > len(Z) / 2)


def product(gamma: float, X: Floats, Z: Floats, coef: Floats, n_jobs: int | None) -> tuple[Floats, Floats]:
    """Return Σⱼ coefⱼ exp(−γ‖xᵢ − zⱼ‖²), and the most that each may be off. That is infinite for a very far row."""
    probes = Z[:: len(Z) // 32 + 1]
    origin, size = np.sort(probes, axis=0)[len(probes) // 2], float(np.abs(coef).sum()) or 1.0
    coef, scale = coef / size, (gamma * LOG2_E) ** 0.5
    negative = int(np.count_nonzero(coef < 0))
    split, rest = (-(-count // WIDTH) * WIDTH for count in (negative, len(Z) - negative))
    width = split + rest
    panels, weights = aligned_empty(width * (Z.shape[1] + 1) // 2).view(np.float32), np.zeros(width, np.float32)
    _lay_out(np.ascontiguousarray(Z), coef, origin, scale, split, panels, weights)
    X, sums, errors = np.ascontiguousarray(X), np.empty(len(X)), np.empty(len(X))

    def task(start: int, stop: int) -> None:
        _sums(X[start:stop], origin, scale, panels, weights, split, sums[start:stop], errors[start:stop])

    over_rows(task, len(X), COST * width * (Z.shape[1] + 16.0), n_jobs)
    return size * sums, size * errors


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
        sums = builder.fadd(builder.bitcast(given[0], _SINGLES), repeated(builder, given[1], _SINGLES))
        return builder.bitcast(sums, given[0].type)

    return values(values, types.float32), generate


@intrinsic
def _add_multiple(typing: Any, sums: Any, values: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        before, own = (builder.bitcast(value, _SINGLES) for value in given[:2])
        return builder.bitcast(
            call(builder, "fmuladd", own, repeated(builder, given[2], _SINGLES), before), given[0].type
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
def as_doubles(typing: Any, singles: Any) -> Any:
    """Add the two halves, in float64."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        own, lanes = builder.bitcast(given[0], _SINGLES), ir.VectorType(_INDEX, LANES)
        halves = (ir.Constant(lanes, list(range(first, first + LANES))) for first in (0, LANES))
        return builder.fadd(*(builder.fpext(builder.shuffle_vector(own, own, half), given[0].type) for half in halves))

    return singles(singles), generate


@inlined
def add_terms(partial: Floats, row: int, exponents: tuple[Vector, ...], weights: Vector) -> None:
    """Add weights·2^exponents to the sums of four rows."""
    place = row * LANES
    store(partial, place, _add_powers(load(partial, place), exponents[0], weights))
    store(partial, place + LANES, _add_powers(load(partial, place + LANES), exponents[1], weights))
    store(partial, place + 2 * LANES, _add_powers(load(partial, place + 2 * LANES), exponents[2], weights))
    store(partial, place + 3 * LANES, _add_powers(load(partial, place + 3 * LANES), exponents[3], weights))


@compiled
def _lay_out(
    Z: Matrix[Floats],
    coef: Floats,
    origin: Floats,
    scale: float,
    split: int,
    panels: Out[Singles],
    weights: Out[Singles],
) -> None:
    """Transpose the rows, those with a negative coefficient before `split`. Spare places have no weight."""
    columns, negative, positive = Z.shape[1], 0, split
    fill(panels, 0.0)
    for row in range(len(Z)):
        slot = negative if coef[row] < 0 else positive
        negative, positive = negative + (slot < split), positive + (slot >= split)
        place, square = slot // WIDTH * WIDTH * (columns + 1) + slot % WIDTH, 0.0
        for column in range(columns):
            value = scale * (Z[row, column] - origin[column])
            panels[np.uintp(place + column * WIDTH)], square = 2.0 * value, square + value * value
        panels[place + columns * WIDTH], weights[slot] = -square, coef[row]


@compiled
def _sums(
    X: Matrix[Floats],
    origin: Floats,
    scale: float,
    panels: Singles,
    weights: Singles,
    split: int,
    out: Out[Floats],
    errors: Out[Floats],
) -> None:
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
            shares[row], errors[top + row] = 1.01 * (8.0 * eta * square / LOG2_E + _OTHER_ERRORS), 1.01 * eta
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
                    add_terms(partial, row, (s0, s1, s2, s3), load(weights, left))
            for row in range(rows):
                own = total(as_doubles(load(partial, row * LANES)))
                out[top + row] += own
                errors[top + row] += shares[row] * abs(own)
