"""A lower bound on an RBF product, from groups of its right-hand rows.

By Jensen's inequality, rows z with positive coefficients β, which have the sum W, the mean c and the variance v, give

    Σβ exp(−γ‖x − z‖²)  ≥  W exp(−γ Σβ‖x − z‖²/W)  =  W exp(−γv) k(x, c)

So one row stands for a group. The bound is tight where v is small, and the groups are therefore made by bisecting
k-means: the one with the greatest Wv is cut in two, again and again.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats, Ints
from csslm.kernels.machine.jit import compiled, helper, helper_sums
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix

#: The rows for each group, and the fewest rows in all, at which the bound pays.
GROUP_ROWS, LEAST_GROUPED = 8, 200


class Grouped(NamedTuple):
    """Rows and coefficients whose product with any row exceeds the true one by at most `error`."""

    rows: Matrix[Floats]
    coef: Floats
    error: float


@compiled
def grouped(Z: Matrix[Floats], coef: Floats, gamma: float, most: int) -> Grouped:
    """Merge the rows with a positive coefficient, of which there must be one, into at most so many. Keep the others."""
    order = empty(len(Z), np.int64)
    positive = 0
    last = len(Z)
    for row in range(len(Z)):
        positive, last = positive + (coef[row] > 0), last - (coef[row] <= 0)
        order[positive - 1 if coef[row] > 0 else last] = row
    rows = empty((most + len(Z) - positive, Z.shape[1]), np.float64)
    weights, spreads = empty(len(rows), np.float64), empty(most, np.float64)
    starts, stops, farthest = zeros(most, np.int64), zeros(most, np.int64), zeros(most, np.int64)
    axes, stops[0], count = empty((2, Z.shape[1]), np.float64), positive, 1
    weights[0], spreads[0], farthest[0] = _describe(Z, coef, order[:positive], rows[0])
    for _ in range(1, most):
        widest = 0
        for group in range(count):
            widest = group if spreads[group] > spreads[widest] else widest
        members = order[starts[widest] : stops[widest]]
        cut = _bisect(Z, members, rows[widest], Z[farthest[widest]], axes[0], axes[1])
        if not 0 < cut < len(members):
            break
        starts[count], stops[count], stops[widest] = starts[widest] + cut, stops[widest], starts[widest] + cut
        for group in (widest, count):
            members = order[starts[group] : stops[group]]
            weights[group], spreads[group], farthest[group] = _describe(Z, coef, members, rows[group])
        count += 1

    error = 0.0
    for group in range(count):
        square = 0.0
        for column in range(Z.shape[1]):
            square += rows[group, column] ** 2
        # Rounding moves a mean, along which the kernel's slope is below √γ, and it changes W and v.
        variance, terms = spreads[group] / weights[group], stops[group] - starts[group] + Z.shape[1] + 8
        error += 4 * terms * EPSILON * weights[group] * (1 + math.sqrt(gamma * (square + variance)))
        weights[group] *= math.exp(-gamma * variance)
    for row in order[positive:]:
        for column in range(Z.shape[1]):
            rows[count, column] = Z[row, column]
        weights[count], count = coef[row], count + 1
    return Grouped(rows[:count], weights[:count], error)


@helper_sums
def _describe(Z: Floats, coef: Floats, members: Ints, mean: Floats) -> tuple[float, float, int]:
    """Write a group's mean. Return W, Wv and the row that is farthest from the mean."""
    weight = spread = most = 0.0
    fill(mean, 0.0)
    for row in members:
        weight += coef[row]
    for row in members:
        values, share = Z[row], coef[row] / weight
        for column in range(len(mean)):
            mean[column] += share * values[column]
    farthest = members[0]
    for row in members:
        values, square = Z[row], 0.0
        for column in range(len(mean)):
            square += (values[column] - mean[column]) ** 2
        spread = spread + coef[row] * square
        farthest = row if square > most else farthest
        most = max(square, most)
    return weight, spread, farthest


@helper_sums
def _along(values: Floats, mean: Floats, axis: Floats) -> float:
    total = 0.0
    for column in range(len(mean)):
        total += (values[column] - mean[column]) * axis[column]
    return total


@helper
def _bisect(Z: Floats, members: Ints, mean: Floats, farthest: Floats, first: Floats, second: Floats) -> int:
    """Bring the rows on one side of the mean to the front, and count them.

    The axis points to the farthest row at first, and then to the mean of the rows on that side.
    """
    for column in range(len(mean)):
        first[column], second[column] = farthest[column] - mean[column], 0.0
    for row in members:
        values, is_ahead = Z[row], 1.0 * (_along(Z[row], mean, first) > 0)
        for column in range(len(mean)):
            second[column] += is_ahead * (values[column] - mean[column])
    cut = 0
    for place in range(len(members)):
        row = members[place]
        members[place], members[cut] = members[cut], row
        cut += _along(Z[row], mean, second) > 0
    return cut
