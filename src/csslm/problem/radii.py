"""The best r and t for a fixed centre: the paper's set Γ*, and the point in it that we report.

With q = r + t, the objective splits into a convex function of r and one of q, tied only by 0 ≤ r ≤ q:

    2ℓg = ℓ(ν + μ) r + Σ_normal w (d² − r)₊  −  ℓμ q + b Σ_anomaly w (q − d²)₊

Each is least on an interval between weighted quantiles of d². If r's interval lies wholly above q's, then
t = 0 and r is one quantile of both classes together. No support vector is needed, free or not.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.memory import empty
from csslm.problem.quantiles import careful_sum, level
from csslm.problem.regimes import SAME, Prices


class Interval(NamedTuple):
    """A closed range of numbers. `high` may be infinite."""

    low: float
    high: float


@dataclass(frozen=True)
class OptimalSet:
    """Every (r, t) that is optimal at the fitted centre: those that lie in all three ranges.

    Attributes:
        radius_squared: The range of r.
        margin: The range of t.
        outer_radius_squared: The range of r + t.
        radius_unique: Whether the range of r is a single point, to the precision of the fit.
        margin_unique: The same for t.
    """

    radius_squared: Interval
    margin: Interval
    outer_radius_squared: Interval
    radius_unique: bool
    margin_unique: bool

    @property
    def unique(self) -> bool:
        """Whether both r and t are unique."""
        return self.radius_unique and self.margin_unique


class Radii(NamedTuple):
    """The reported r and t, and the optimal ranges of r, t and r + t."""

    radius_squared: float
    margin: float
    inner: Interval
    between: Interval
    outer: Interval

    def optimal_set(self, resolution: float) -> OptimalSet:
        """Judge uniqueness, given the least difference in d² that the fit can tell from zero."""
        radius_unique, margin_unique = (high - low <= 2 * resolution for low, high in (self.inner, self.between))
        return OptimalSet(self.inner, self.between, self.outer, radius_unique, margin_unique)


@usual(Job.SOLVING)
@compiled
def best_radii(distances: Floats, bounds: Floats, normal: int, prices: Prices) -> Radii:
    """Minimise over r and t. `bounds` are the rows' weights, times b for the anomalies, which come last."""
    volume_mass, no_margin = prices.total * prices.nu, Interval(0.0, 0.0)
    inner = _cut_from_top(distances[:normal], bounds[:normal], volume_mass + prices.margin_mass)
    inner = Interval(max(inner.low, 0.0), max(inner.high, 0.0))
    if normal == len(distances):
        return Radii(_middle(inner) if prices.is_sphere else 0.0, 0.0, inner, no_margin, inner)

    negated = empty(len(distances) - normal, np.float64)
    for place in range(len(negated)):
        negated[place] = -distances[normal + place]
    mirrored = _cut_from_top(negated, bounds[normal:], prices.margin_mass)
    outer = Interval(-mirrored.high, -mirrored.low)
    if inner.low > outer.high:
        # The normal weight outside exceeds the anomalies' weight inside by ℓν. The cut lies between the two
        # intervals, and clipping it there keeps it finite when ℓν is lost in rounding beside bn.
        cut = _cut_from_top(distances, bounds, volume_mass + careful_sum(bounds[normal:]))
        joint = Interval(min(max(cut.low, outer.high), inner.low), min(max(cut.high, outer.high), inner.low))
        return Radii(_middle(joint), 0.0, joint, no_margin, joint)

    inner = Interval(inner.low, min(inner.high, outer.high))
    outer = Interval(max(outer.low, inner.low), outer.high)
    between = Interval(max(outer.low - inner.high, 0.0), outer.high - inner.low)
    radius = _middle(inner) if prices.is_sphere else 0.0
    margin = _middle(Interval(max(outer.low, radius), outer.high)) - radius if prices.mu else 0.0
    return Radii(radius, margin, inner, between, outer)


@helper
def _middle(interval: Interval) -> float:
    return interval.low if math.isinf(interval.high) else interval.low + 0.5 * (interval.high - interval.low)


@helper
def _cut_from_top(values: Floats, weights: Floats, mass: float) -> Interval:
    """Return every cut with at most `mass` of weight above it, and at least that much at or above it."""
    high, reached = level(values, weights, mass * (1 - SAME))
    if mass == 0:
        return Interval(high, math.inf)
    passing = np.nextafter(mass * (1 + SAME), math.inf)
    return Interval(high if reached >= passing else level(values, weights, passing)[0], high)
