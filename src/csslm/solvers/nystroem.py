"""The linear-time solver: the same convex problem, with the centre restricted to the span of landmarks.

The restricted problem's dual is (D) with the projected kernel in its quadratic term and the true k(x, x) in its
linear term, so the exact solver solves it to `tol`. A sweep then costs rows × landmarks kernel values, a fit
takes a few sweeps, and no matrix of rows × landmarks is ever held.

The landmarks should span the optimal centre, not the data. So they are drawn from the support vectors of an
exact fit to a small sample: by pivoted Cholesky, each pivot being the row that most reduces what the span
misses of that fit's centre.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from csslm.kernels.arrays import EPSILON, Floats, Ints, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.checks import check_finite
from csslm.kernels.functions import Kernel
from csslm.kernels.nystroem import NystroemKernel
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers import exact
from csslm.solvers.solution import Settings, Solution
from csslm.solvers.stores.memory_store import MemoryStore
from csslm.solvers.stores.row_store import RowStore

# A row nearer to the span than this share of its squared norm would add more rounding than direction.
_FLAT = 1e-8
_MOST_PILOT_ROWS = 40_000
_CANDIDATES_PER_LANDMARK = 4
_MOST_CANDIDATES = 4096


def pilot_rows(parameters: Parameters, components: int) -> int:
    """Return how large a sample is likely to give enough support vectors to choose from."""
    share = parameters.nu + parameters.mu * (1 + 1 / parameters.b)
    wanted = _CANDIDATES_PER_LANDMARK * components
    return max(wanted, min(int(wanted / share), _MOST_PILOT_ROWS))


def choose_landmarks(
    pilot: Sample, kernel: Kernel, parameters: Parameters, components: int, n_jobs: int | None
) -> tuple[NystroemKernel, Ints]:
    """Return the restricted kernel, and its landmarks' positions in the pilot sample."""
    rough = exact.solve(MemoryStore(pilot, kernel), parameters, Settings(1e-2, max_iter=30))
    idle = np.ones(len(pilot), bool)
    idle[rough.support] = False
    # Support vectors come first. The keys are hashes, so they break ties at random.
    candidates = np.lexsort((pilot.keys << np.uint64(1), idle))[: candidate_count(components)]
    restricted, chosen = spanning(rough.centre, pilot.rows[candidates], kernel, components, n_jobs)
    return restricted, candidates[chosen]


def candidate_count(components: int) -> int:
    """Return how many rows the landmarks are chosen among."""
    return max(min(_CANDIDATES_PER_LANDMARK * components, _MOST_CANDIDATES), components)


def spanning(
    centre: Centre, candidates: Rows, kernel: Kernel, components: int, n_jobs: int | None
) -> tuple[NystroemKernel, Ints]:
    """Restrict the kernel to the candidates that best span a centre. Return it and their positions."""
    matrix = kernel.matrix(candidates, candidates) + kernel.offset
    check_finite(matrix)
    products = kernel.product(candidates, centre.rows, centre.coef) + kernel.offset * centre.coef.sum()
    pivots, factor = _pivoted_cholesky(matrix, products, components)
    whitening = np.ascontiguousarray(solve_triangular(factor, np.eye(len(pivots)), lower=True))
    return NystroemKernel(kernel, candidates[pivots], whitening, n_jobs), pivots


def _pivoted_cholesky(matrix: Floats, products: Floats, rank: int) -> tuple[Ints, Floats]:
    """Choose rows greedily to span the vector with these inner products. Return them and their factor."""
    diagonal = matrix.diagonal()
    remaining, products = diagonal.copy(), products.copy()
    axes = np.zeros((min(rank, len(matrix)), len(matrix)))
    pivots: list[int] = []
    while len(pivots) < len(axes) and (usable := remaining > _FLAT * diagonal).any():
        # Dividing by less than the whole length keeps nearly dependent rows, and their rounding, for last.
        gains = np.where(usable, products**2 / np.maximum(remaining + 1e-3 * remaining.max(), EPSILON**2), -1.0)
        # Of rows that are equally good but for the solver's tolerance, the first wins.
        pivot, done = int((gains >= (1 - 1e-4) * gains.max()).argmax()), len(pivots)
        length = np.sqrt(remaining[pivot])
        axes[done] = (matrix[pivot] - np.einsum("k,kj", axes[:done, pivot], axes[:done])) / length
        products -= axes[done] * (products[pivot] / length)
        remaining -= axes[done] ** 2
        remaining[pivot] = 0.0
        pivots.append(pivot)
    if not pivots:
        return np.zeros(1, np.int64), np.ones((1, 1))  # Every row is the origin, and so is the span.
    return np.array(pivots), axes[: len(pivots), pivots].T


def solve(store: RowStore, landmarks: Ints, parameters: Parameters, settings: Settings) -> Solution:
    """Solve over a store whose kernel is restricted to the rows with the ids `landmarks`."""
    kernel = store.kernel
    assert isinstance(kernel, NystroemKernel)
    solution = exact.solve(store, parameters, settings)
    centre = kernel.true_centre(solution.centre.coef, solution.centre.constant)
    size = float(np.abs(centre.coef) @ np.abs(kernel.diagonal(centre.rows)))
    return replace(
        solution,
        centre=centre,
        support=landmarks,
        boundary_width=solution.boundary_width + 32 * EPSILON * size,
        certificate=replace(solution.certificate, problem="nystroem"),
    )
