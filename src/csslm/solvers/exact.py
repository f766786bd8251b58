"""The exact solver, for the sphere, point and mean regimes.

It maximises the paper's dual (D). With x = yα, N = Σx and the centre a = Σ xᵢΦ(xᵢ)/N:

    maximise    ½ Σ xᵢkᵢᵢ − xᵀKx/2N
    subject to  Σx = N,   Σ_anomaly α ≥ ℓμ,   0 ≤ α ≤ w for normal rows,   0 ≤ α ≤ bw for anomalies

N is ℓν in the sphere regime. In the other two it is m − ℓμ, which pins every normal α at its bound.

Measuring every row against every support vector is the dear step, and the certificate needs it once. The aim
is to do little more than that:

1. Solve a thinned copy of the problem roughly. Its centre ranks the rows, and the start follows that ranking.
2. Solve the dual over a working set: the rows near the spheres, and any that are on the wrong side.
3. Measure all rows, by the change in the centre if that is the smaller, and compute the duality gap.
   Unless it is small enough, go back to 2.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats, Ints, dot
from csslm.kernels.centre import Centre, checked_distances
from csslm.problem.certificate import assess, dual_objective
from csslm.problem.radii import descending
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Point, Progress, Settings, Solution, conclude, limits, rounding
from csslm.solvers.store import Listing, RowStore
from csslm.solvers.working_set import BLOCK_ROWS, BlockSolver, WorkingSet

# The precision, as a share of a typical d², to which a cold start's first working set is solved.
_ROUGH = 3e-3
_HURRY = 0.02
# Violators in a working set, as a multiple of its band.
_MOST_VIOLATORS = 8
_SMALLEST_THINNED = 3 * BLOCK_ROWS
_GUIDE_ROWS = 128
# Sweeps that improve neither bound, after which float64 is taken to have reached its limit.
_PATIENCE = 3


class Start(NamedTuple):
    """Signed multipliers to start from, by ascending id. They need not be feasible."""

    ids: Ints
    x: Floats


def solve(
    store: RowStore, parameters: Parameters, settings: Settings, start: Start | None = None
) -> Solution:
    """Solve to a gap of ``settings.tol``, or as near as the round limit and float64 allow."""
    run = _Run(store, parameters, settings, BlockSolver(store.kernel))
    if start is None:
        run.start_cold()
    else:
        run.start_warm(start)
    run.optimise(settings.tol if start is not None else max(settings.tol, _ROUGH))
    return conclude(
        run.point, run.centre(), np.flatnonzero(run.point.x), store.kernel, parameters, run.rounds
    )


def band_rows(support_vectors: int) -> int:
    """Return how many rows on each side of a sphere join the working set."""
    return max(BLOCK_ROWS, min(2 * support_vectors, int(48 * support_vectors**0.5)))


class _Run:
    point: Point
    #: The centre that the store's distances refer to, as coefficients on the listed rows, if it is one.
    _applied: Floats | None
    _constant: float

    def __init__(
        self, store: RowStore, parameters: Parameters, settings: Settings, blocks: BlockSolver
    ) -> None:
        self.store, self.parameters, self.settings, self.blocks = store, parameters, settings, blocks
        self.rounds = 0
        self._most_rounds = settings.max_iter or 2000 + len(store) // 20
        self._gap = np.inf

    def centre(self) -> Centre:
        """Return the centre as of the last sweep."""
        support = np.flatnonzero(self.point.x)
        rows = self.store.take(self.point.listing.ids[support])
        return Centre(rows, self.point.x[support] / self.parameters.net_mass, self._constant)

    def start_cold(self) -> None:
        """Rank the rows by a rough centre, and give the multipliers to those that are most out of place."""
        store = self.store
        if len(store) > _SMALLEST_THINNED and self.parameters.regime != "mean":
            coarse = _Run(store.thinned(), self.parameters, Settings(_ROUGH), self.blocks)
            coarse.start_cold()
            coarse._improve(_ROUGH * coarse.point.typical_distance(self.parameters))
            guide = coarse.centre()
        else:
            rows, weights = store.some_normal_rows(_GUIDE_ROWS)
            guide = Centre.of(store.kernel, rows, weights / weights.sum())
        store.move_centre(guide.rows, guide.coef, from_origin=True)
        listing = store.listing(self.parameters, np.empty(0, np.int64))
        self._applied, self._constant = None, guide.constant
        self._observe(listing, np.zeros(len(listing.ids)), guide.coef)
        self._make_feasible()

    def start_warm(self, start: Start) -> None:
        """Rank the rows by the centre of `start`, and change its multipliers only as feasibility demands."""
        self._sweep(start.ids, start.x, start.x / start.x.sum(), None)
        self._make_feasible()

    def optimise(self, first_precision: float) -> None:
        """Alternate working sets and sweeps until the point is certified, or can go no further."""
        tol = self.settings.tol
        precision = first_precision * self.point.typical_distance(self.parameters)
        least_gap, best_dual, idle = np.inf, -np.inf, 0
        while True:
            self._improve(precision)
            point = self.point
            radii, certificate, scale = point.assessment
            wanted = tol * point.typical_distance(self.parameters)
            violation = float(point.violations().max())
            # Rows of tiny weight hardly show in the gap, so the violation has to be small as well.
            if (certificate.converged and violation <= 4 * wanted) or self.rounds >= self._most_rounds:
                return
            gained = certificate.gap < 0.9 * least_gap or certificate.dual > best_dual + 1e-13 * scale
            idle = 0 if gained else idle + 1
            if idle >= _PATIENCE or (certificate.converged and idle):
                return
            least_gap, best_dual = min(least_gap, certificate.gap), max(best_dual, certificate.dual)
            distances = point.distances[point.x != 0]
            noise = rounding(self.store.kernel, self.centre(), distances, radii.radius_squared + radii.margin)
            # A violation far above the precision reached comes from rows outside the working set. More of
            # them are likely to turn up, so the next one is not worth solving to the end either.
            hurry = _HURRY * violation if violation > 4 * precision else 0.0
            precision = max(min(wanted, 0.25 * violation), hurry, noise / 256)

    def _improve(self, precision: float) -> None:
        """Solve over a working set, then measure all rows."""
        point, net = self.point, self.parameters.net_mass
        listing, x = point.listing, point.x.copy()
        chosen = self._working_rows()
        done = 0
        if len(chosen):
            work = self._working_set(chosen)
            for _ in islice(self.blocks.rounds(work, precision), self._most_rounds - self.rounds):
                done += 1
                self._report(self.rounds + done, len(chosen))
            x[chosen] = work.x
        self.rounds += max(done, 1)
        self._sweep(listing.ids, x, x / net, self._applied)
        self._gap = self.point.assessment.certificate.gap
        self._report(self.rounds, len(chosen))

    def _report(self, rounds: int, working_rows: int) -> None:
        if self.settings.report is not None:
            self.settings.report(Progress(rounds, working_rows, self._gap))

    def _working_rows(self) -> Ints:
        """Choose the free rows, the violators, and a band on each side of each sphere."""
        point, normal = self.point, self.point.listing.normal
        rises, falls = point.x < point.upper, point.x > point.lower
        if len(point.x) <= _SMALLEST_THINNED:
            return np.flatnonzero(rises | falls)
        chosen, excess = rises & falls, point.excess()
        for part in (slice(normal), slice(normal, None)):
            band = band_rows(int(np.count_nonzero(point.x[part])))
            # Short of the optimum, the free rows lie at a level of their own, and others violate against that.
            if (free := excess[part][chosen[part]]).size:
                excess[part] -= np.partition(free, len(free) // 2)[len(free) // 2]
            for movable, safety in ((rises[part], -excess[part]), (falls[part], excess[part])):
                margins = safety[movable]
                count = band + min(int(np.count_nonzero(margins < 0)), _MOST_VIOLATORS * band)
                limit = np.partition(margins, count)[count] if count < len(margins) else np.inf
                chosen[part] |= movable & (safety <= limit)
        return np.flatnonzero(chosen)

    def _working_set(self, chosen: Ints) -> WorkingSet:
        point, store, net = self.point, self.store, self.parameters.net_mass
        listing = point.listing
        rows = store.take(listing.ids[chosen])
        moved, coef, from_origin = _cheaper_move(point.x / net, self._applied)
        gradient = store.kernel.diagonal(rows) if from_origin else listing.gradient[chosen]
        if len(moved):
            with np.errstate(over="ignore", invalid="ignore"):
                gradient = gradient - store.kernel.product(rows, store.take(listing.ids[moved]), 2.0 * coef)
        mass = -float(point.x[listing.normal :].sum())
        slack = mass - self.parameters.margin_mass
        return WorkingSet(
            rows,
            int(np.searchsorted(chosen, listing.normal)),
            point.x[chosen],
            point.lower[chosen],
            point.upper[chosen],
            gradient,
            slack if slack > 64 * EPSILON * mass else 0.0,
            2.0 / net,
        )

    def _sweep(self, ids: Ints, x: Floats, coef: Floats, applied: Floats | None) -> None:
        """Move the store's centre to `coef`, and assess the point with multipliers x."""
        moved, change, from_origin = _cheaper_move(coef, applied)
        if len(moved):
            self.store.move_centre(self.store.take(ids[moved]), change, from_origin=from_origin)
        support = np.flatnonzero(x)
        listing = self.store.listing(self.parameters, ids[support])
        places = np.searchsorted(listing.ids, ids[support])
        listed, self._applied = np.zeros((2, len(listing.ids)))
        listed[places], self._applied[places] = x[support], coef[support]
        diagonal = self.store.kernel.diagonal(self.store.take(ids[support]))
        with np.errstate(over="ignore", invalid="ignore"):
            self._constant = 0.5 * dot(coef[support], diagonal - listing.gradient[places])
        self._observe(listing, listed, coef[support])

    def _observe(self, listing: Listing, x: Floats, coef: Floats) -> None:
        parameters = self.parameters
        with np.errstate(over="ignore", invalid="ignore"):
            raw = listing.gradient + self._constant
        distances = checked_distances(self.store.kernel, raw, self._constant, coef)
        dual = dual_objective(x, distances, parameters)
        assessment = assess(
            distances, listing.bounds(parameters.b), listing.normal, parameters, dual, self.settings.tol
        )
        self.point = Point(listing, x, *limits(listing, parameters), distances, assessment)

    def _make_feasible(self) -> None:
        """Bring each class's multipliers to its total, changing the rows whose distance most asks for it."""
        parameters, point = self.parameters, self.point
        normal, radii = point.listing.normal, point.assessment.radii
        bounds = point.listing.bounds(parameters.b)
        alpha = np.where(np.abs(point.x) < bounds * (1 - 4 * EPSILON), np.abs(point.x), bounds)
        mass = parameters.margin_mass
        if parameters.regime == "sphere" and radii.margin == 0:
            inside = bounds[normal:][point.distances[normal:] < radii.radius_squared].sum()
            wish = alpha[normal:].sum() if alpha.any() else inside
            mass = max(mass, min(wish, bounds[:normal].sum() - parameters.net_mass))
        _adjust(alpha[:normal], bounds[:normal], point.distances[:normal], parameters.net_mass + mass)
        _adjust(alpha[normal:], bounds[normal:], -point.distances[normal:], mass)
        alpha[normal:] *= -1.0
        self.point = point._replace(x=np.clip(alpha, point.lower, point.upper))


def _cheaper_move(coef: Floats, applied: Floats | None) -> tuple[Ints, Floats, bool]:
    """Express a centre by its own rows, or by its difference from the applied one if that has far fewer."""
    own = np.flatnonzero(coef)
    if applied is not None:
        changed = np.flatnonzero(coef != applied)
        if len(changed) < 0.75 * len(own):
            return changed, coef[changed] - applied[changed], False
    return own, coef[own], True


def _adjust(alpha: Floats, bounds: Floats, merit: Floats, total: float) -> None:
    """Make `alpha` sum to `total` in place: fill the rows of most merit first, or empty those of least."""
    missing = total - float(alpha.sum())
    crumb = 4 * EPSILON * total
    if abs(missing) <= crumb:
        return
    goal = bounds if missing > 0 else np.zeros_like(bounds)
    open_rows = np.flatnonzero(alpha != goal)
    if len(open_rows) == 0:
        return
    room = np.abs(goal - alpha)[open_rows]
    order = descending(np.sign(missing) * merit[open_rows], room, abs(missing))
    filled = np.cumsum(room[order], dtype=np.longdouble)
    whole = int(np.searchsorted(filled, abs(missing) + crumb, side="right")) if total > 0 else len(order)
    alpha[open_rows[order[:whole]]] = goal[open_rows[order[:whole]]]
    rest = total - float(alpha.sum())
    if whole < len(order) and abs(rest) > crumb:
        row = open_rows[order[whole]]
        alpha[row] = min(max(alpha[row] + rest, 0.0), bounds[row])
