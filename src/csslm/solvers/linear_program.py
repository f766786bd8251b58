"""The border μ = m/ℓ, where the quadratic term vanishes and a linear program is left.

Its dual asks for multipliers 0 ≤ α ≤ bw on the anomalies with Σα = m and Σ αΦ = Σ_normal wΦ, and minimises
Σ α k(x, x). So the problem is bounded only if the normal mean lies in the anomalies' reduced convex hull. The
constraint is written in coordinates on the anomalies' affine hull, found by pivoted Cholesky, and HiGHS's
multipliers for it are the centre. That centre need not be the only optimal one.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import linprog

from csslm.kernels.arrays import Floats, Ints, Rows, dot
from csslm.kernels.centre import Centre
from csslm.kernels.checks import check_finite
from csslm.kernels.functions import Kernel
from csslm.problem.certificate import dual_objective
from csslm.problem.regimes import SAME, IllPosedError, Parameters
from csslm.problem.sample import Sample
from csslm.solvers.solution import Point, Solution, conclude
from csslm.solvers.stores.memory_store import MemoryStore

# A squared distance from the affine hull below this share of the kernel's size is rounding.
_FLAT = 1e-13


def solve(sample: Sample, kernel: Kernel, parameters: Parameters, tol: float) -> Solution:
    """Solve the linear regime, or raise `IllPosedError` if it is unbounded."""
    support: Ints
    if kernel.strictly_definite:
        # Every row is at distance 1 from the origin of feature space, which makes the origin optimal.
        alpha, support = _matching_multipliers(sample, parameters), np.empty(0, np.int64)
        centre = Centre(sample.rows[:0], np.empty(0), 1.0)
    else:
        alpha, support, coef = _solve_in_hull(sample, kernel, parameters)
        centre = Centre.of(kernel, sample.rows[support], coef)

    distances = centre.distances(kernel, sample.rows)
    x = np.concatenate([sample.weights[: sample.normal], -alpha])
    dual = dual_objective(x, distances, parameters)
    point = Point.of(MemoryStore(sample, kernel).listing, x, distances, parameters, dual, tol)
    return conclude(point, centre, support, parameters, 1)


def _unbounded(parameters: Parameters) -> IllPosedError:
    return IllPosedError(
        f"mu={parameters.mu:.6g} equals m/(m + n), and there the objective is unbounded unless the mean of the "
        "normal rows is an average of anomalies in feature space. For this data and kernel it is not, so the "
        f"admissible range is 0 <= mu < {parameters.m / parameters.total:.6g}. Lower mu."
    )


def _matching_multipliers(sample: Sample, parameters: Parameters) -> Floats:
    """With independent features, each normal row has to be cancelled by the same row among the anomalies."""
    # A key's top bit is its class, and the rest identifies the row.
    distinct, position = np.unique(sample.keys << np.uint64(1), return_inverse=True)
    needed, offered = np.zeros((2, len(distinct)))
    needed[position[: sample.normal]] = sample.weights[: sample.normal]
    offered[position[sample.normal :]] = parameters.b * sample.weights[sample.normal :]
    if (needed > offered * (1 + SAME)).any():
        raise _unbounded(parameters)
    return np.minimum(needed, offered)[position[sample.normal :]]


def _solve_in_hull(sample: Sample, kernel: Kernel, parameters: Parameters) -> tuple[Floats, Ints, Floats]:
    """Return the anomalies' multipliers, and the centre as positions in the sample and their coefficients."""
    normal = sample.normal
    anomalies, weights = sample.rows[normal:], sample.weights[:normal] / parameters.m
    mean = Centre.of(kernel, sample.rows[:normal], weights)
    to_mean = mean.distances(kernel, anomalies)
    base = int(np.argmin(to_mean))
    size = max(float(to_mean.max()), float(np.abs(kernel.diagonal(anomalies)).max()))
    coordinates, pivots, lengths = _affine_coordinates(kernel, anomalies, base, _FLAT * size)

    triangle = coordinates[pivots]
    along = 0.5 * (to_mean[base] + lengths[pivots] - to_mean[pivots])
    target = solve_triangular(triangle, along, lower=True) if len(pivots) else along
    if to_mean[base] - dot(target, target) > 1e3 * _FLAT * size:
        raise _unbounded(parameters)

    # Each constraint is scaled to unit size, and α to sum to one, so that HiGHS's tolerances are relative.
    units, cost_unit = np.abs(coordinates).max(axis=0), float(lengths.max()) or 1.0
    bounds = parameters.b * sample.weights[normal:]
    result = linprog(
        lengths / cost_unit,
        A_eq=np.vstack([(coordinates / units).T, np.ones(len(lengths))]),
        b_eq=np.append(target / units, 1.0),
        bounds=np.column_stack([np.zeros_like(bounds), bounds / parameters.m]),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if result.status == 2:
        raise _unbounded(parameters)
    if result.status != 0:
        raise ValueError(
            f"The linear program for mu = m/(m + n) is too ill-conditioned to solve ({result.message}). "
            "Lower mu, or scale the columns."
        )
    offset = 0.5 * cost_unit * result.eqlin.marginals[:-1] / units
    coef = solve_triangular(triangle.T, offset, lower=False) if len(pivots) else offset
    positions, coef = normal + np.append(pivots, base), np.append(coef, 1.0 - coef.sum())
    order = np.argsort(positions)
    order = order[coef[order] != 0]
    full = result.x >= bounds / parameters.m
    alpha = np.where(full, bounds, np.maximum(result.x, 0.0) * parameters.m)
    return alpha, positions[order], coef[order]


def _affine_coordinates(kernel: Kernel, rows: Rows, base: int, flat: float) -> tuple[Floats, Ints, Floats]:
    """Return orthonormal coordinates of Φ(rows) − Φ(rows[base]), the rows that span them, and their lengths²."""
    diagonal = kernel.diagonal(rows)

    def distances_to(row: int) -> Floats:
        return diagonal + diagonal[row] - 2.0 * kernel.matrix(rows[row : row + 1], rows)[0]

    lengths = distances_to(base)
    check_finite(lengths)
    remaining = lengths.copy()
    axes = np.empty((16, len(lengths)))
    pivots: list[int] = []
    while len(pivots) < len(lengths) - 1 and remaining.max() > flat:
        pivot, rank = int(np.argmax(remaining)), len(pivots)
        if rank == len(axes):
            axes = np.vstack([axes, np.empty_like(axes)])
        products = 0.5 * (lengths + lengths[pivot] - distances_to(pivot))
        axes[rank] = (products - axes[:rank, pivot] @ axes[:rank]) / np.sqrt(remaining[pivot])
        remaining -= axes[rank] ** 2
        remaining[pivot] = 0.0
        pivots.append(pivot)
    return axes[: len(pivots)].T, np.array(pivots, np.int64), lengths
