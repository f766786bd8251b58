"""From any multipliers to ones that satisfy the dual's constraints."""

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats
from csslm.problem.quantiles import level
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Point


def feasible_multipliers(point: Point, parameters: Parameters, guide_mass: float | None = None) -> Floats:
    """Bring each class's multipliers to its total, changing the rows whose distance most asks for it.

    With no margin the anomalies' total is open. A guide's own, `guide_mass`, is a training error and too small,
    while the weight that the guide misplaces among all rows is a test error and too large.
    """
    normal, radii = point.listing.normal, point.assessment.radii
    bounds = point.listing.bounds(parameters.b)
    alpha = np.where(np.abs(point.x) < bounds * (1 - 4 * EPSILON), np.abs(point.x), bounds)
    mass = parameters.margin_mass
    if parameters.regime == "sphere" and radii.margin == 0:
        inside = bounds[normal:][point.distances[normal:] < radii.radius_squared].sum()
        guess = inside if guide_mass is None else (inside * guide_mass) ** 0.5
        wish = alpha[normal:].sum() if alpha.any() else guess
        mass = max(mass, min(wish, bounds[:normal].sum() - parameters.net_mass))
    _adjust(alpha[:normal], bounds[:normal], point.distances[:normal], parameters.net_mass + mass)
    _adjust(alpha[normal:], bounds[normal:], -point.distances[normal:], mass)
    alpha[normal:] *= -1.0
    return np.minimum(np.maximum(alpha, point.lower), point.upper)


def evenly_spread(point: Point) -> Floats:
    """Share each class's total among all its rows, in proportion to their bounds."""
    x, spread = point.x, point.upper + np.minimum(point.lower, 0.0)
    for part in (slice(point.listing.normal), slice(point.listing.normal, None)):
        spread[part] *= x[part].sum() / spread[part].sum() if x[part].any() else 0.0
    return np.clip(spread, point.lower, point.upper)


def _adjust(alpha: Floats, bounds: Floats, merit: Floats, total: float) -> None:
    """Make `alpha` sum to `total` in place: fill the rows of most merit first, or empty those of least."""
    missing = total - float(alpha.sum())
    crumb = 4 * EPSILON * total
    if abs(missing) <= crumb:
        return
    goal = bounds if missing > 0 else np.zeros_like(bounds)
    merit = merit if missing > 0 else -merit
    room = np.abs(goal - alpha)
    cut = level(merit, room, abs(missing) + crumb)[0] if total > 0 else -np.inf
    np.copyto(alpha, goal, where=merit > cut)
    tied = np.flatnonzero((merit == cut) & (room > 0))
    filled = np.cumsum(room[tied], dtype=np.longdouble)
    whole = int(np.searchsorted(filled, np.sign(missing) * (total - alpha.sum()) + crumb, side="right"))
    alpha[tied[:whole]] = goal[tied[:whole]]
    rest = total - float(alpha.sum())
    if whole < len(tied) and abs(rest) > crumb:
        row = tied[whole]
        alpha[row] = min(max(alpha[row] + rest, 0.0), bounds[row])
