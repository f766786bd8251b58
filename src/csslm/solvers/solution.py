"""What every solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats, Ints
from csslm.kernels.centre import Centre
from csslm.kernels.functions import Kernel
from csslm.problem import nu_property
from csslm.problem.certificate import Assessment, Certificate
from csslm.problem.nu_property import NuProperty
from csslm.problem.radii import OptimalSet
from csslm.problem.regimes import Parameters
from csslm.solvers.store import Listing

# However loose the fit, a row further than this share of a typical d² beyond a sphere is not "on" it.
_WIDEST_BOUNDARY = 1e-6


class Progress(NamedTuple):
    """The state after an iteration, with the gap as last measured."""

    iterations: int
    working_rows: int
    gap: float


@dataclass(frozen=True)
class Settings:
    """When to stop, and whom to tell on the way. Each solver has its own default for `max_iter`."""

    tol: float
    max_iter: int | None = None
    report: Callable[[Progress], None] | None = None


@dataclass(frozen=True)
class Solution:
    """A fitted model and what is known about it."""

    centre: Centre
    #: The ids of the centre's rows.
    support: Ints
    radius_squared: float
    margin: float
    #: How far beyond a sphere rounding and the tolerance may put a row that lies on it.
    boundary_width: float
    certificate: Certificate
    optimal_set: OptimalSet
    nu_property: NuProperty
    iterations: int


class Point(NamedTuple):
    """Signed multipliers x = yα on listed rows, their limits, and those rows' d² from a centre."""

    listing: Listing
    x: Floats
    lower: Floats
    upper: Floats
    distances: Floats
    assessment: Assessment

    def excess(self) -> Floats:
        """Return each row's d² less the squared radius of its own sphere."""
        radii = self.assessment.radii
        excess = self.distances - radii.radius_squared
        excess[self.listing.normal :] -= radii.margin
        return excess

    def violations(self) -> Floats:
        """Return how far each row is on the side of its sphere that its multiplier rules out, or zero."""
        excess = self.excess()
        return np.maximum(excess * (self.x < self.upper), -excess * (self.x > self.lower))

    def typical_distance(self, parameters: Parameters) -> float:
        """Return the d² that, were every multiplier to violate by it, would make a gap of one."""
        return 2 * parameters.total * self.assessment.scale / float(np.abs(self.x).sum())


def limits(listing: Listing, parameters: Parameters) -> tuple[Floats, Floats]:
    """Return the limits on x = yα. Outside the sphere regime every normal row is pinned at its weight."""
    lower, upper = np.zeros((2, len(listing.ids)))
    upper[: listing.normal] = listing.weights[: listing.normal]
    lower[listing.normal :] = -parameters.b * listing.weights[listing.normal :]
    if parameters.regime != "sphere":
        lower[: listing.normal] = upper[: listing.normal]
    if parameters.regime == "mean":
        lower[listing.normal :] = 0.0
    return lower, upper


def rounding(kernel: Kernel, centre: Centre, support_distances: Floats, radius_squared: float) -> float:
    """Bound the rounding error in the d² of a row near the spheres."""
    sizes = np.abs(kernel.diagonal(centre.rows)) if len(centre.coef) else 0.0
    terms = np.abs(centre.coef) * (sizes + support_distances + radius_squared)
    return 32 * EPSILON * (float(terms.sum()) + abs(centre.constant))


def conclude(
    point: Point, centre: Centre, support: Ints, kernel: Kernel, parameters: Parameters, iterations: int
) -> Solution:
    """Describe a point. `support` holds the places in its listing of the centre's rows."""
    radii, certificate, _ = point.assessment
    listing = point.listing
    noise = rounding(kernel, centre, point.distances[support], radii.radius_squared + radii.margin)
    violation = float(point.violations().max())
    width = noise + min(violation, _WIDEST_BOUNDARY * point.typical_distance(parameters))
    resolution = noise + violation if certificate.converged else width
    counts = nu_property.count(
        listing.weights, listing.normal, parameters, point.x, point.excess(), radii.margin, resolution
    )
    return Solution(
        centre,
        listing.ids[support],
        radii.radius_squared,
        radii.margin,
        width,
        certificate,
        radii.optimal_set(resolution),
        counts,
        iterations,
    )
