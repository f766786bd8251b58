"""One fitted sphere: plain, immutable data that scores rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csslm.fitting.storage import stored_like
from csslm.kernels.arrays import Floats, Ints, Rows
from csslm.kernels.checks import check_finite
from csslm.kernels.choice import KernelChoice
from csslm.kernels.functions import CompiledKernel
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.sums.prepared import Prepared
from csslm.problem.certificate import Certificate
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Solution
from csslm.solvers.stream import Stream

#: Each threshold, as the share of the margin t that it adds to r.
THRESHOLDS = {"radius": 0.0, "midpoint": 0.5, "margin": 1.0}
# A larger centre is laid out anew for each call, and so is not held twice.
_MOST_PREPARED = 1 << 22


class Reduction(NamedTuple):
    """How many support vectors a centre a had before it was reduced to â, and ‖a − â‖."""

    support_vectors: int
    error: float


@dataclass(frozen=True)
class Sphere(KeepsLayouts):
    """A solution, with what is needed to score new rows and to describe it in the caller's terms.

    Here ``solution.support`` holds a row number of the caller's for each row of the centre.
    """

    kernel: KernelChoice
    parameters: Parameters
    solution: Solution
    threshold: str
    support: Ints
    dual_coef: Floats
    #: For a precomputed kernel, the k(x, x) that all training rows share, if they do.
    shared_diagonal: float | None
    #: The label that marked the normal rows, if there were labels.
    normal_label: Any
    stream: Stream | None = None
    reduction: Reduction | None = None

    @property
    def certificate(self) -> Certificate:
        return self.solution.certificate

    @property
    def cut(self) -> float:
        """The d² above which a row is flagged. Rows on the sphere itself stay below it."""
        solution = self.solution
        return solution.radius_squared + THRESHOLDS[self.threshold] * solution.margin + solution.boundary_width

    @property
    def has_multipliers(self) -> bool:
        """Whether the coefficients are the dual's, so that another fit can start from them."""
        return self.parameters.regime != "linear" and self.certificate.problem == "exact" and not self.reduction

    def distances(self, rows: Rows, n_jobs: int | None) -> Floats:
        """Return d² for finite float64 rows, under any kernel but a precomputed one."""
        centre = self.solution.centre
        if self._prepared is None or not isinstance(rows, np.ndarray):
            return centre.distances(self.kernel.build(n_jobs), stored_like(rows, centre.rows))
        distances = centre.constant - 2.0 * self._prepared.product(rows, n_jobs)
        check_finite(distances)
        return np.maximum(distances, 0.0, out=distances)

    @cached_property
    def _prepared(self) -> Prepared | None:
        """A dense centre under the RBF or Laplacian kernel, whose diagonal is zero."""
        centre = self.solution.centre
        if not (self.kernel.is_bounded and isinstance(centre.rows, np.ndarray)):
            return None
        if not 0 < centre.rows.size <= _MOST_PREPARED:
            return None
        kernel = self.kernel.build(None)
        assert isinstance(kernel, CompiledKernel)
        return Prepared(kernel.formula, centre.rows, centre.coef)

    def summary(self, kernel: Any, solver: str) -> dict[str, Any]:
        """Describe the fit, given the kernel and solver by the names under which they were asked for."""
        found, problem = self.parameters, self.certificate.problem
        return {
            "kernel": kernel,
            "gamma": self.kernel.gamma,
            "nu": found.nu,
            "mu": found.mu,
            "b": found.b,
            "solver": solver if problem == "exact" else problem,
            "regime": found.regime,
            "support_vectors": len(self.support),
            "reduced_from": self.reduction.support_vectors if self.reduction else None,
            "reduction_error": self.reduction.error if self.reduction else 0.0,
        }
