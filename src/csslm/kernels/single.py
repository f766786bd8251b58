"""The RBF kernel's product in single precision, with a proven bound on its error.

The exponent is one dot product: with g = γ log₂e, it is (x, 1, −g‖x‖²)·(2gz, −g‖z‖², 1), measured from the middle of
the rows z. Rounding moves it by at most η g(‖x‖ + ‖z‖)², where η = (columns + 6)·2⁻²⁴. With t = γ‖x − z‖², and as
‖z‖ ≤ ‖x‖ + ‖x − z‖, a kernel value is then off by at most e⁻ᵗ(exp(8ηγ‖x‖² + 2ηt) − 1). For every t that is below
exp(η(8γ‖x‖² + 1)) − 1. The polynomial for 2ˣ, the coefficients and the sums add less than `_OTHER_ERRORS`.

A `Vector` serves here as 2·`LANES` float32 values.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from csslm.kernels.arrays import Floats, Rows, read_only
from csslm.kernels.elementary import LOG2_E
from csslm.kernels.formulas import RBF, Formula
from csslm.kernels.jit import compiled
from csslm.kernels.simd import LANES, aligned, aligned_empty, call, load, repeated, splat, store, total
from csslm.kernels.threads import over_rows

#: Its time as a share of the exact product's.
COST = 0.4

_WIDTH = 2 * LANES
_SINGLES, _INDEX = ir.VectorType(ir.FloatType(), _WIDTH), ir.IntType(32)
_TILE_ROWS = 32
# A float32 sum takes this many terms before it joins a float64 one.
_SUMMED = 32
# The Chebyshev interpolant of 2ᶠ on [−½, ½], highest power first. Its relative error is below 4e-6.
_POLYNOMIAL = (0.00966636837, 0.0559219755, 0.240223497, 0.693121016, 1.0)
_OTHER_ERRORS, _MOST_ERROR = 8e-6, 0.003


def suits(formula: Formula, Z: Rows) -> bool:
    """Tell whether the rows fit float32, and whether the kernel varies among them by much more than the error."""
    if formula.kind != RBF or not isinstance(Z, np.ndarray) or len(Z) < _WIDTH:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        steps = Z - Z[0]
        squares = formula.gamma * np.einsum("ij,ij->i", steps, steps)
    return bool(squares.max() < 1e25 and np.count_nonzero(squares > 0.03) > len(Z) / 2)


def product(gamma: float, X: Floats, Z: Floats, coef: Floats, n_jobs: int | None) -> tuple[Floats, Floats]:
    """Return Σⱼ coefⱼ exp(−γ‖xᵢ − zⱼ‖²), and the most that each may be off. That is infinite for a very far row."""
    probes = Z[:: len(Z) // 32 + 1]
    origin, size = np.sort(probes, axis=0)[len(probes) // 2], float(np.abs(coef).sum()) or 1.0
    width, scale = -(-len(Z) // _WIDTH) * _WIDTH, (gamma * LOG2_E) ** 0.5
    panels, weights = aligned_empty(width * (Z.shape[1] + 2) // 2).view(np.float32), np.zeros(width, np.float32)
    _lay_out(read_only(Z), origin, scale, panels)
    weights[: len(Z)] = coef / size
    X, sums, errors = read_only(X), np.empty(len(X)), np.empty(len(X))

    def task(start: int, stop: int) -> None:
        _sums(X[start:stop], origin, scale, panels, weights, sums[start:stop], errors[start:stop])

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
def _as_doubles(typing: Any, singles: Any) -> Any:
    """Add the two halves, in float64."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        own, lanes = builder.bitcast(given[0], _SINGLES), ir.VectorType(_INDEX, LANES)
        halves = (ir.Constant(lanes, list(range(first, first + LANES))) for first in (0, LANES))
        return builder.fadd(*(builder.fpext(builder.shuffle_vector(own, own, half), given[0].type) for half in halves))

    return singles(singles), generate


@compiled
def _lay_out(Z: Floats, origin: Floats, scale: float, panels: Any) -> None:
    columns = Z.shape[1]
    for row in range(len(panels) // (columns + 2)):
        place, square = row // _WIDTH * _WIDTH * (columns + 2) + row % _WIDTH, 0.0
        for column in range(columns):
            value = scale * (Z[min(row, len(Z) - 1), column] - origin[column])
            panels[place + column * _WIDTH], square = 2.0 * value, square + value * value
        panels[place + columns * _WIDTH], panels[place + (columns + 1) * _WIDTH] = -square, 1.0


@compiled
def _sums(X: Floats, origin: Floats, scale: float, panels: Any, weights: Any, out: Floats, errors: Floats) -> None:
    columns, eta = X.shape[1], (X.shape[1] + 6) * 2.0**-24
    tile, partial = np.zeros((_TILE_ROWS, columns + 2), np.float32), aligned(_TILE_ROWS * LANES)
    for top in range(0, len(X), _TILE_ROWS):
        rows = min(_TILE_ROWS, len(X) - top)
        for row in range(rows):
            square = 0.0
            for column in range(columns):
                value = scale * (X[top + row, column] - origin[column])
                tile[row, column], square = value, square + value * value
            tile[row, columns], tile[row, columns + 1], out[top + row] = 1.0, -square, 0.0
            error = eta * (8.0 * square / LOG2_E + 1.0) + _OTHER_ERRORS
            errors[top + row] = error * (1.0 + error) if error < _MOST_ERROR else np.inf
            if not error < _MOST_ERROR:
                tile[row] = 0.0
        for first in range(0, len(weights), _SUMMED * _WIDTH):
            partial[:] = 0.0
            for left in range(first, min(first + _SUMMED * _WIDTH, len(weights)), _WIDTH):
                for row in range(0, rows, 4):
                    s0 = s1 = s2 = s3 = splat(0.0)
                    for column in range(columns + 2):
                        z = load(panels, left * (columns + 2) + column * _WIDTH)
                        s0, s1 = _add_multiple(s0, z, tile[row, column]), _add_multiple(s1, z, tile[row + 1, column])
                        s2 = _add_multiple(s2, z, tile[row + 2, column])
                        s3 = _add_multiple(s3, z, tile[row + 3, column])
                    own, place = load(weights, left), row * LANES
                    store(partial, place, _add_powers(load(partial, place), s0, own))
                    store(partial, place + LANES, _add_powers(load(partial, place + LANES), s1, own))
                    store(partial, place + 2 * LANES, _add_powers(load(partial, place + 2 * LANES), s2, own))
                    store(partial, place + 3 * LANES, _add_powers(load(partial, place + 3 * LANES), s3, own))
            for row in range(rows):
                out[top + row] += total(_as_doubles(load(partial, row * LANES)))
