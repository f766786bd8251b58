"""One problem after another on the same few rows, each from its neighbour's solution.

The rows make one block, so its matrix is computed once for every ν, μ and b. A solution that is still optimal under
the next prices, as it is under another b while no anomaly is at its bound, needs only a new certificate. Whatever this
short way fails to certify goes to the general loop.
"""

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats, dot
from csslm.kernels.centre import Centre, checked_distances
from csslm.kernels.functions import Kernel
from csslm.problem.certificate import dual_objective
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers.exact import dispatch, loop
from csslm.solvers.exact.block import BlockMaker
from csslm.solvers.exact.block_solver import BlockSolver
from csslm.solvers.exact.working_set import WorkingSet
from csslm.solvers.feasible import feasible_multipliers
from csslm.solvers.solution import Point, Settings
from csslm.solvers.stores.memory_store import MemoryStore

#: With more rows, each step on all of them costs more than the general loop spends on choosing a few.
MOST_ROWS = 3000


class Path:
    """`centre` is that of the last problem, and stays the same object while the solution does not move."""

    centre: Centre
    #: The sum of the multipliers of `_point`.
    _net: float

    def __init__(self, sample: Sample, kernel: Kernel, settings: Settings) -> None:
        self._sample, self._kernel, self._settings = sample, kernel, settings
        self._listing, self._solver = MemoryStore(sample, kernel).listing, BlockSolver(kernel)
        self._start: loop.Multipliers | None = None
        self._point: Point | None = None
        # The short way counts no rounds, so it cannot keep to a limit on them.
        self._is_short = len(sample) <= MOST_ROWS and settings.max_iter is None
        if self._is_short:
            zeros = np.zeros(len(sample))
            work = WorkingSet(sample.rows, sample.normal, zeros, zeros, zeros, zeros, 0.0, 1.0, 0.0)
            self._block, self._source, self._places = BlockMaker(kernel).gather(work, self._listing.ids, whole=True)

    def solve(self, parameters: Parameters) -> bool:
        """Move to the optimum of a problem outside the linear regime. Tell whether it is certified."""
        follows = self._is_short and parameters.regime == "sphere"
        if follows and self._point is not None and self._follow(self._point, parameters):
            return True
        start = self._start
        if self._point is not None:
            start = loop.Multipliers(np.flatnonzero(self._point.x), self._point.x[self._point.x != 0])
        solution = dispatch.solve(MemoryStore(self._sample, self._kernel), parameters, self._settings, start)
        self._start, self._point = loop.Multipliers(solution.support, solution.centre.coef * parameters.net_mass), None
        if follows:
            x = np.zeros(len(self._sample))
            x[solution.support] = self._start.x
            self._measure(x, parameters)
        self.centre = solution.centre
        return solution.certificate.converged

    def _follow(self, last: Point, parameters: Parameters) -> bool:
        normal, bounds, net = self._listing.normal, self._listing.bounds(parameters.b), self._net
        last = last._replace(lower=np.append(np.zeros(normal), -bounds[normal:]))
        x = feasible_multipliers(last, parameters)
        stays, tol = np.array_equal(x, last.x), self._settings.tol
        wanted = tol * last.typical_distance(parameters)
        if (
            stays
            and last.violation() <= wanted
            and self._assessed(x, last.distances, parameters).is_certified(parameters, tol)
        ):
            return True
        change = 2 * (x / parameters.net_mass - last.x / net)
        moved = (change != 0).nonzero()[0]
        gradient = last.distances - self._kernel.product(self._sample.rows, self._sample.rows[moved], change[moved])

        block = self._block._replace(rate=2.0 / parameters.net_mass)
        places = self._places
        mass = -x[normal:].sum()
        block.x[places], block.gradient[places] = x, gradient
        block.lower[places], block.upper[places] = last.lower, last.upper
        slack = float(mass - parameters.margin_mass)
        for _ in range(2):
            slack = self._solver.solve_block(block, self._source, slack * (slack > 64 * EPSILON * mass), wanted / 2)[1]
            if (point := self._measure(block.x[places], parameters)).is_certified(parameters, tol):
                return True
            # The neighbour's scale was too coarse for this problem.
            wanted = min(tol * point.typical_distance(parameters), wanted / 4)
            block.gradient[places] = point.distances
        return False

    def _measure(self, x: Floats, parameters: Parameters) -> Point:
        """Measure every row afresh from the centre of these multipliers."""
        rows, support = self._sample.rows, (x != 0).nonzero()[0]
        coef = x[support] / parameters.net_mass
        gradient = self._listing.diagonal - self._kernel.product(rows, rows[support], 2 * coef)
        constant = 0.5 * dot(coef, (self._listing.diagonal - gradient)[support])
        self.centre = Centre(rows[support], coef, constant)
        return self._assessed(x, checked_distances(self._kernel, gradient + constant, constant, coef), parameters)

    def _assessed(self, x: Floats, distances: Floats, parameters: Parameters) -> Point:
        dual = dual_objective(x, distances, parameters)
        self._net = parameters.net_mass
        self._point = Point.of(self._listing, x, distances, parameters, dual, self._settings.tol)
        return self._point
