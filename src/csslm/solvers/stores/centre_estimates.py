"""Cheap surrogates for a centre a under the RBF or Laplacian kernel, each with a proven bound on its error.

For any â, |⟨Φ(x), a − â⟩| ≤ ‖a − â‖, since ‖Φ(x)‖ = 1. Here â is a's projection on some of its own rows, or a itself,
and it is evaluated in single precision where that is possible. The bound is computed from â as it came out, so it
does not matter how well the projection was solved.

A normal row needs only a lower bound on its product with a, which `groups` gives more cheaply.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Expansion, Floats, Rows, dot
from csslm.kernels.centre import Centre
from csslm.kernels.functions import CompiledKernel
from csslm.kernels.sums import in_float32
from csslm.kernels.sums.groups import grouped
from csslm.solvers import cholesky

# It keeps the coefficients small, and with them the allowance for rounding.
_RIDGE = 1e-6


def rounding(vector: Expansion) -> float:
    """Bound the error of float64 in a product with this vector: the sums over rows and columns, and the exponential."""
    return EPSILON * (sum(vector.rows.shape) + 16) * float(np.abs(vector.coef).sum())


def norm(kernel: CompiledKernel, vector: Expansion) -> float:
    """Bound what adding a vector can change in any product, as the kernel is stored."""
    mass, size = float(vector.coef.sum()), float(np.abs(vector.coef).sum())
    square = dot(vector.coef, kernel.product(vector.rows, *vector)) + mass**2
    return math.sqrt(max(square, 0.0) + 2 * size * rounding(vector)) + abs(mass) + rounding(vector)


class Estimate(NamedTuple):
    """A vector â whose products with any row are within `error` of a centre's."""

    kernel: CompiledKernel
    vector: Expansion
    error: float
    in_single: bool
    #: Whether its products may be any amount too low, so that it tells nothing of an anomaly.
    is_lower_bound: bool = False

    @classmethod
    def of(cls, kernel: CompiledKernel, vector: Expansion, error: float = 0.0) -> "Estimate":
        return cls(kernel, vector, error + rounding(vector), in_float32.suits(kernel.formula, vector.rows))

    @property
    def cost(self) -> float:
        """A row's cost, in exact kernel values."""
        return len(self.vector.coef) * (in_float32.COST if self.in_single else 1.0)

    def products(self, X: Rows) -> tuple[Floats, Floats]:
        """Return the products with â as the kernel is stored, and the most that each may be off."""
        products, errors = self.kernel.rough_product(X, *self.vector)
        return products, errors + self.error

    def gradient(self, X: Rows) -> tuple[Floats, Floats]:
        """Return k(x, x) − 2⟨Φ(x), a⟩ in the same way. Unlike a's, the coefficients of â need not sum to one."""
        products, errors = self.products(X)
        return 2.0 * (1.0 - self.vector.coef.sum() - products), 2.0 * errors


def lower_bound(kernel: CompiledKernel, centre: Centre, count: int) -> Estimate:
    """Bound a dense RBF centre from below, with its normal rows in so many groups."""
    rows, coef, error = grouped(np.ascontiguousarray(centre.rows), centre.coef, kernel.formula.gamma, count)
    return Estimate.of(kernel, Expansion(rows, coef), error)._replace(is_lower_bound=True)


def projection(kernel: CompiledKernel, centre: Centre, noise: float, count: int) -> Estimate:
    """Project a centre on `count` of its rows. `noise` bounds the rounding in the products that gave its constant."""
    landmarks = centre.rows[np.arange(count) * len(centre.coef) // count]
    pull = kernel.product(landmarks, centre.rows, centre.coef) + centre.coef.sum()
    matrix = np.ascontiguousarray(kernel.matrix(landmarks, landmarks))
    matrix += 1.0
    matrix.flat[:: count + 1] += _RIDGE
    coef = cholesky.solve(matrix, pull)
    assert coef is not None
    vector = Expansion(landmarks, coef)

    norm_squared = dot(coef, kernel.product(landmarks, *vector)) + coef.sum() ** 2
    square = centre.constant + centre.coef.sum() ** 2 - 2.0 * dot(coef, pull) + norm_squared
    size = float(np.abs(coef).sum() + np.abs(centre.coef).sum())
    allowance = 4 * size * (noise + rounding(vector) + rounding(Expansion(centre.rows, centre.coef)))
    return Estimate.of(kernel, vector, math.sqrt(max(square, 0.0) + allowance))


def projection_cost(centre: Centre, count: int) -> float:
    """Estimate what `projection` costs, in exact kernel values."""
    return count * (len(centre.coef) + 12.0 * count + count**2 / 50) + 1e6
