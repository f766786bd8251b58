"""From any multipliers to ones that satisfy the dual's constraints."""

import math

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, linked
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Out
from csslm.problem.quantiles import careful_sum, level
from csslm.problem.radii import Radii
from csslm.problem.regimes import Parameters, Prices
from csslm.solvers.solution import Point


def feasible_multipliers(point: Point, parameters: Parameters, warm_start_mass: float = math.nan) -> Floats:
    """Return what `make_feasible` makes of a point's multipliers."""
    x, listing = point.x.copy(), point.listing
    bounds, radii = listing.bounds(parameters.b), point.assessment.radii
    make_feasible(x, point.distances, bounds, listing.normal, parameters.prices, radii, warm_start_mass)
    return np.minimum(np.maximum(x, point.lower), point.upper)


@usual(Job.SOLVING)
@compiled
def make_feasible(
    x: Out[Floats], distances: Floats, bounds: Floats, normal: int, prices: Prices, radii: Radii, warm_start_mass: float
) -> None:
    """Bring each class's multipliers to its total, changing the rows whose distance most asks for it.

    With no margin the anomalies' total is open. A warm start's, `warm_start_mass`, is a training error and too small,
    while the weight that the warm start misplaces among all rows is a test error and too large. Without a warm start it
    is NaN.
    """
    inside, is_started = 0.0, False
    for row in range(len(x)):
        x[row] = abs(x[row]) if abs(x[row]) < bounds[row] * (1 - 4 * EPSILON) else bounds[row]
        inside += bounds[row] * (row >= normal and distances[row] < radii.radius_squared)
        is_started |= x[row] > 0
    mass = prices.margin_mass
    if prices.is_sphere and radii.margin == 0:
        guess = inside if math.isnan(warm_start_mass) else math.sqrt(inside * warm_start_mass)
        wish = careful_sum(x[normal:]) if is_started else guess
        mass = max(mass, min(wish, careful_sum(bounds[:normal]) - prices.net_mass))
    _adjust(x[:normal], bounds[:normal], distances[:normal], 1.0, prices.net_mass + mass)
    _adjust(x[normal:], bounds[normal:], distances[normal:], -1.0, mass)
    for row in range(normal, len(x)):
        x[row] = -x[row]


def evenly_spread(point: Point) -> Floats:
    """Share each class's total among all its rows, in proportion to their bounds."""
    x, spread = point.x, point.upper + np.minimum(point.lower, 0.0)
    for part in (slice(point.listing.normal), slice(point.listing.normal, None)):
        spread[part] *= x[part].sum() / spread[part].sum() if x[part].any() else 0.0
    return np.clip(spread, point.lower, point.upper)


@usual(Job.SOLVING)
@linked
def _adjust(alpha: Out[Floats], bounds: Floats, distances: Floats, sign: float, total: float) -> None:
    """Make `alpha` sum to `total`: fill the rows of the greatest signed distance, or empty those of the least."""
    missing, crumb = total - careful_sum(alpha), 4 * EPSILON * total
    if abs(missing) <= crumb:
        return
    fills = missing > 0
    merit, room = empty(len(alpha), np.float64), empty(len(alpha), np.float64)
    for row in range(len(alpha)):
        merit[row] = sign * distances[row] if fills else -sign * distances[row]
        room[row] = bounds[row] - alpha[row] if fills else alpha[row]
    cut = level(merit, room, abs(missing) + crumb)[0] if total > 0 else -np.inf
    for row in range(len(alpha)):
        if merit[row] > cut:
            alpha[row] = bounds[row] * fills
    left, lost = (total - careful_sum(alpha)) * (1.0 if fills else -1.0), 0.0
    for row in range(len(alpha)):
        if merit[row] == cut and room[row] > 0:
            if room[row] > left + crumb:
                rest = total - careful_sum(alpha)
                alpha[row] = min(max(alpha[row] + rest * (abs(rest) > crumb), 0.0), bounds[row])
                return
            alpha[row], taken = bounds[row] * fills, room[row] + lost
            left, lost = left - taken, (left - taken - left) + taken
