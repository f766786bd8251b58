"""What every solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats, Ints, dot
from csslm.kernels.centre import Centre
from csslm.problem import nu_property
from csslm.problem.certificate import Assessment, Certificate, assess
from csslm.problem.nu_property import NuProperty
from csslm.problem.radii import OptimalSet
from csslm.problem.regimes import Parameters
from csslm.solvers.stores.row_store import Listing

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
    report: Callable[[Progress], None] = lambda progress: None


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
    #: These two are None for a stream, whose rows are gone.
    optimal_set: OptimalSet | None
    nu_property: NuProperty | None
    iterations: int


class Point(NamedTuple):
    """Signed multipliers x = yα on listed rows, their limits, and those rows' d² from a centre."""

    listing: Listing
    x: Floats
    lower: Floats
    upper: Floats
    distances: Floats
    assessment: Assessment

    @classmethod
    def of(
        cls, listing: Listing, x: Floats, distances: Floats, parameters: Parameters, dual: float, tol: float
    ) -> "Point":
        """Assess a centre against a lower bound. Outside the sphere regime the normal rows are pinned."""
        normal, bounds = listing.normal, listing.bounds(parameters.b)
        assessment = assess(distances, bounds, normal, parameters, dual, tol)
        lower, upper = np.zeros(len(x)), bounds
        if parameters.regime != "mean":
            lower[normal:] = -bounds[normal:]
        if parameters.regime != "sphere":
            lower[:normal] = bounds[:normal]
        upper[normal:] = 0.0
        return cls(listing, x, lower, upper, distances, assessment)

    def excess(self) -> Floats:
        """Return each row's d² less the squared radius of its own sphere."""
        radii = self.assessment.radii
        excess = self.distances - radii.radius_squared
        excess[self.listing.normal :] -= radii.margin
        return excess

    def violation(self) -> float:
        """Return the farthest that a row is on the side of its sphere that its multiplier rules out."""
        excess = self.excess()
        return float(max((excess * (self.x < self.upper)).max(), -(excess * (self.x > self.lower)).min(), 0.0))

    def is_certified(self, parameters: Parameters, tol: float) -> bool:
        """Rows of tiny weight hardly show in the gap, so the violation has to be small as well."""
        return self.assessment.certificate.converged and self.violation() <= 4 * (
            tol * self.typical_distance(parameters)
        )

    def rounding(self, sizes: Floats, constant: float) -> float:
        """Bound the rounding error in the d² of a row near the spheres, given each listed row's |coefficient|."""
        radii = self.assessment.radii
        terms = abs(dot(sizes, self.listing.diagonal)) + dot(sizes, self.distances)
        return 32 * EPSILON * (terms + float(sizes.sum()) * (radii.radius_squared + radii.margin) + abs(constant))

    def typical_distance(self, parameters: Parameters) -> float:
        """Return the d² that, were every multiplier to violate by it, would make a gap of one."""
        return 2 * parameters.total * self.assessment.scale / float(np.abs(self.x).sum())


def conclude(point: Point, centre: Centre, support: Ints, parameters: Parameters, iterations: int) -> Solution:
    """Describe a point. `support` holds the places in its listing of the rows that make the centre."""
    radii, certificate, _ = point.assessment
    listing = point.listing
    if centre.rows is None:
        sizes = np.abs(point.x) / parameters.net_mass
    else:
        sizes = np.zeros(len(point.x))
        sizes[support] = np.abs(centre.coef)
    noise, violation = point.rounding(sizes, centre.constant), point.violation()
    del sizes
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
