"""The objective, and the duality gap that proves how near it is to the global optimum.

For any centre, r ≥ 0 and t ≥ 0, the objective g is an upper bound on the optimum. For any feasible α, with d²
measured from the centre that α defines, the dual objective reduces to (1/2ℓ) Σ yα d², a lower bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, dot
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.memory import empty
from csslm.problem.quantiles import careful_sum
from csslm.problem.radii import Radii, best_radii
from csslm.problem.regimes import Parameters, Prices


@dataclass(frozen=True)
class Certificate:
    """Bounds on the optimal objective: ``dual <= optimum <= primal``, up to float64 rounding.

    Attributes:
        primal: The objective g of the fitted model.
        dual: The dual objective, on the same scale.
        gap: (primal − dual) / (½νr + ½μt + the two losses).
        converged: Whether the gap is at most ``tol``.
        problem: The problem that `dual`, `gap` and `converged` refer to. "exact" is the paper's. "nystroem" is
            the same with the centre restricted to the span of the landmarks. `primal` is an upper bound for both.
            After ``partial_fit`` it is "stream": `primal` is then only an estimate, and there is no lower bound.
    """

    primal: float
    dual: float
    gap: float
    converged: bool
    problem: str = "exact"


class Assessment(NamedTuple):
    """A centre's best radii, its certificate, and the gap's denominator."""

    radii: Radii
    certificate: Certificate
    scale: float


def assess(
    distances: Floats, bounds: Floats, normal: int, parameters: Parameters, dual: float, tol: float
) -> Assessment:
    """Evaluate a centre, given its squared distances and a lower bound on the optimum."""
    prices = parameters.prices
    radii = best_radii(distances, bounds, normal, prices)
    primal, gap, scale = primal_objective(distances, bounds, normal, prices, radii.radius_squared, radii.margin, dual)
    return Assessment(radii, Certificate(primal, dual, gap, gap <= tol), scale)


@usual(Job.SOLVING)
@compiled
def primal_objective(
    distances: Floats, bounds: Floats, normal: int, prices: Prices, r: float, t: float, dual: float
) -> tuple[float, float, float]:
    """Return the objective, its gap to a lower bound, and the gap's denominator."""
    losses = empty(len(distances), np.float64)
    for row in range(len(losses)):
        losses[row] = bounds[row] * max(distances[row] - r if row < normal else r + t - distances[row], 0.0)
    costs = 0.5 * prices.nu * r + careful_sum(losses) / (2 * prices.total)
    reward = 0.5 * prices.mu * t
    primal, scale = costs - reward, costs + reward
    # Only rounding can put the dual above the primal, and then the excess is the honest measure of the gap.
    return primal, abs(primal - dual) / scale if scale > 0 else 0.0, scale


def dual_objective(multipliers: Floats, distances: Floats, parameters: Parameters) -> float:
    """Return the dual objective, on g's scale, for signed multipliers yα."""
    return dot(multipliers, distances) / (2 * parameters.total)
