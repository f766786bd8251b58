"""How `small` measures its rows: exactly if they may matter, and otherwise by the cheapest proof that they do not.

The support vectors and the anomalies are always measured. Their best r is a floor, since more normal rows can only
raise it. A normal row that is proved to lie below the floor adds nothing to the certificate (see `screening`).
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import helper, linked
from csslm.kernels.machine.memory import empty, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.selection import places_of, rows_at
from csslm.kernels.sums import dense, in_float32
from csslm.kernels.sums.formulas import RBF, Formula
from csslm.kernels.sums.groups import GROUP_ROWS, LEAST_GROUPED, grouped
from csslm.problem.quantiles import careful_sum
from csslm.problem.radii import Radii, best_radii
from csslm.problem.regimes import Prices

# The number of kernel values from which float32 pays.
_LEAST_ESTIMATED = 20_000
# Far more than the rounding of float64 in a d², for each unit of the coefficients' magnitudes.
_SPARE = 1e-10


class Problem(NamedTuple):
    """Rows, of which the first `normal` are normal, with the upper bound on each α."""

    rows: Matrix[Floats]
    bounds: Floats
    normal: int
    formula: Formula
    prices: Prices


@usual(Job.SOLVING_SMALL)
@linked
def centre_of(rows: Matrix[Floats], x: Floats, net: float) -> tuple[Ints, Matrix[Floats], Floats]:
    """Return the support vectors' places, their rows and their coefficients."""
    is_support = empty(len(x), np.bool_)
    for row in range(len(x)):
        is_support[row] = x[row] != 0
    support = places_of(is_support)
    coef = empty(len(support), np.float64)
    for place in range(len(support)):
        coef[place] = x[support[place]] / net
    return support, rows_at(rows, support), coef


@helper
def _can_estimate(rows: int, Z: Floats, formula: Formula) -> bool:
    return formula.kind == RBF and rows * len(Z) > _LEAST_ESTIMATED and in_float32.can_resolve(Z, formula.gamma)


@usual(Job.SOLVING_SMALL)
@linked
def products_with(
    X: Matrix[Floats], Z: Matrix[Floats], coef: Floats, formula: Formula, is_rough: bool
) -> tuple[Floats, Floats]:
    """Return the products with a centre as the kernel is stored, and the most that float32 adds to each one's error."""
    if is_rough and _can_estimate(len(X), Z, formula):
        products, errors = empty(len(X), np.float64), empty(len(X), np.float64)
        origin, scale, panels, weights, size, split = in_float32.lay_out(Z, coef, formula.gamma)
        in_float32.sums(X, origin, scale, panels, weights, size, split, products, errors)
        mass = careful_sum(coef)
        for row in range(len(X)):
            if errors[row] < np.inf:
                products[row] -= mass
            else:
                products[row], errors[row] = dense.product(X[row : row + 1], Z, coef, formula)[0], 0.0
        return products, errors
    return dense.product(X, Z, coef, formula), zeros(len(X), np.float64)


@usual(Job.SOLVING_SMALL)
@linked
def radii_among(problem: Problem, distances: Floats, listed: Ints) -> tuple[Radii, Floats, Floats, int]:
    """Return the best radii for some rows alone, and their distances, their bounds and the number that are normal."""
    values = empty(len(listed), np.float64)
    bounds = empty(len(listed), np.float64)
    normal = 0
    for place, row in enumerate(listed):
        values[place], bounds[place], normal = distances[row], problem.bounds[row], normal + (row < problem.normal)
    return best_radii(values, bounds, normal, problem.prices), values, bounds, normal


@usual(Job.SOLVING_SMALL)
@linked
def sweep(problem: Problem, x: Floats, is_rough: bool, distances: Out[Floats], is_listed: Out[Bools]) -> float:
    """Write each row's d², and return the centre's constant. A row that is not listed gets some lower value."""
    rows, _, normal, formula, prices = problem
    _, Z, coef = centre_of(rows, x, prices.net_mass)
    has_estimates = len(rows) > 2 * len(Z) and _can_estimate(len(rows), Z, formula)
    for row in range(len(rows)):
        is_listed[row] = (x[row] != 0) | (row >= normal) | (not has_estimates)
    listed = places_of(is_listed)
    products, constant = products_with(rows_at(rows, listed), Z, coef, formula, is_rough)[0], 0.0
    for place, row in enumerate(listed):
        constant += x[row] / prices.net_mass * products[place]
    _write(distances, listed, constant, products)
    if has_estimates:
        unproved = _unproved(problem, Z, coef, constant, distances, is_listed)
        _write(distances, unproved, constant, products_with(rows_at(rows, unproved), Z, coef, formula, is_rough)[0])
    return constant


@helper
def _write(distances: Floats, places: Ints, constant: float, products: Floats) -> None:
    for place, row in enumerate(places):
        distances[row] = max(constant - 2.0 * products[place], 0.0)


@linked
def _unproved(
    problem: Problem, Z: Matrix[Floats], coef: Floats, constant: float, distances: Out[Floats], is_listed: Out[Bools]
) -> Ints:
    """Try groups and then float32 on the rows that are not listed. List and return those that are left in doubt."""
    rows, formula, spare = problem.rows, problem.formula, 0.0
    for value in coef:
        spare += _SPARE * abs(value)
    floor = radii_among(problem, distances, places_of(is_listed))[0].inner.low - spare
    in_doubt = empty(len(rows), np.bool_)
    for row in range(len(rows)):
        in_doubt[row] = not is_listed[row]
    if len(Z) >= LEAST_GROUPED:
        means, weights, error = grouped(Z, coef, formula.gamma, len(Z) // GROUP_ROWS)
        products, errors = products_with(rows, means, weights, formula, True)
        shift = constant + 2.0 * (careful_sum(coef) - careful_sum(weights) + error)
        for row in range(len(rows)):
            most = shift - 2.0 * (products[row] - errors[row])
            if in_doubt[row] & (most < floor):
                # Halved, the bound keeps its order, and does not pass for a row near the sphere.
                in_doubt[row], distances[row] = False, 0.5 * most

    unproved = places_of(in_doubt)
    products, errors = products_with(rows_at(rows, unproved), Z, coef, formula, True)
    for place, row in enumerate(unproved):
        distances[row] = max(constant - 2.0 * (products[place] + errors[place]), 0.0)
        is_listed[row] = distances[row] + 4.0 * errors[place] >= floor
    floor = radii_among(problem, distances, places_of(is_listed))[0].inner.low - spare
    for place, row in enumerate(unproved):
        in_doubt[row] = is_listed[row] = distances[row] + 4.0 * errors[place] >= floor
        distances[row] += 2.0 * errors[place]
    return places_of(in_doubt)
