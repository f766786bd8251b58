"""The exact solver, for the sphere, point and mean regimes.

It maximises the paper's dual (D). With x = yα, N = Σx and the centre a = Σ xᵢΦ(xᵢ)/N:

    maximise    ½ Σ xᵢkᵢᵢ − xᵀKx/2N
    subject to  Σx = N,   Σ_anomaly α ≥ ℓμ,   0 ≤ α ≤ w for normal rows,   0 ≤ α ≤ bw for anomalies

N is ℓν in the sphere regime. In the other two it is m − ℓμ, which pins every normal α at its bound.

Measuring every row against every support vector is the dear step, and the certificate needs it once. The aim
is to do little more than that:

1. Solve a thinned copy of the problem roughly. Its centre ranks the rows, and the start follows that ranking.
2. Solve the dual over a working set: the rows near the spheres, and any that are on the wrong side.
3. Sweep: measure all rows, by the change in the centre if that is the smaller, and compute the duality gap.
   Unless it is small enough, go back to 2.
"""

from contextlib import closing
from itertools import islice
from typing import NamedTuple

import numpy as np

from csslm.kernels import extended
from csslm.kernels.arrays import EPSILON, Bools, Expansion, Floats, Ints, Rows, dot
from csslm.kernels.centre import Centre, checked_distances
from csslm.kernels.functions import CompiledKernel, bounded
from csslm.kernels.sharp import share_above
from csslm.problem.certificate import Assessment, dual_objective
from csslm.problem.regimes import Parameters
from csslm.solvers.descent import NEGLIGIBLE
from csslm.solvers.estimates import Estimate
from csslm.solvers.feasible import evenly_spread, feasible_multipliers
from csslm.solvers.screening import Screen, worth_screening
from csslm.solvers.sketches import band_rows
from csslm.solvers.solution import Point, Progress, Settings, Solution, conclude
from csslm.solvers.store import Listing, RowStore
from csslm.solvers.work import WorkingSet
from csslm.solvers.working_set import MOST_DIRECT_ROWS, BlockSolver

# The precision, as a share of a typical d², to which a cold start's first working set is solved.
_ROUGH = 3e-3
# How well a thinned problem is solved. It is cheap, and a poor guide is dear.
_GUIDE_GAP, _GUIDE_ROUNDS = 3e-3, 1000
# The share of the violation to which a working set is solved while rows outside it keep turning up.
_HURRY = 0.02
# Violators in a working set, as a multiple of its band.
_MOST_VIOLATORS = 8
_SMALLEST_THINNED = 1536
# Sweeps that improve neither bound, after which float64 is taken to have reached its limit.
_PATIENCE = 3
# Where the multipliers cancel by more than this factor, a small error in a gradient misleads by much.
_STIFF = 40
_NEARLY_CLOSED, _MOST_EXTENDED = 1e-4, 3e8
_LEAST_ESTIMATED, _MANY_FREE, _B0, _B1, _FEW_NEIGHBOURS = 1e6, 100, 1.5, 2.0, 500


class Start(NamedTuple):
    """Signed multipliers to start from, by ascending id. They need not be feasible."""

    ids: Ints
    x: Floats


def solve(store: RowStore, parameters: Parameters, settings: Settings, start: Start | None = None) -> Solution:
    """Solve to a gap of ``settings.tol``, or as near as the iteration limit and float64 allow."""
    run = _Run(store, parameters, settings, BlockSolver(store.kernel))
    if start is None:
        run.start_cold(may_screen=True)
    else:
        run.start_warm(start)
    run.optimise(settings.tol if start is not None else max(settings.tol, _ROUGH))
    return conclude(run.point, run.centre(), np.flatnonzero(run.point.x), parameters, run.rounds)


class _Guide(NamedTuple):
    """A rough centre, and what to expect of the fit."""

    centre: Centre
    support_vectors: int = 0
    #: The share of the support vectors that lie on a sphere.
    free_share: float = 0.0
    #: Whether the kernel is so sharp that the centre cannot tell which rows those will be.
    is_blind: bool = False


class _Record:
    """The best bounds so far."""

    def __init__(self) -> None:
        self._least_gap, self._best_dual, self.idle = np.inf, -np.inf, 0

    def has_stalled(self, assessment: Assessment) -> bool:
        """Note a sweep, and tell whether more of them are pointless. Once the gap is closed, one idle sweep is."""
        _, certificate, scale = assessment
        gained = certificate.gap < 0.9 * self._least_gap or certificate.dual > self._best_dual + 1e-13 * scale
        self.idle = 0 if gained else self.idle + 1
        self._least_gap = min(self._least_gap, certificate.gap)
        self._best_dual = max(self._best_dual, certificate.dual)
        return self.idle >= (1 if certificate.converged else _PATIENCE)


class _Run:
    point: Point
    #: The store's centre as coefficients on the listed rows, or None while it is only a guide.
    _applied: Floats | None
    #: ‖a‖² for the store's centre.
    _constant: float
    #: The store's centre, if it was last given whole.
    _whole: Expansion | None

    def __init__(self, store: RowStore, parameters: Parameters, settings: Settings, blocks: BlockSolver) -> None:
        self.store, self.parameters, self.settings, self.blocks = store, parameters, settings, blocks
        self.rounds = 0
        self._most_rounds = settings.max_iter or 2000 + len(store) // 20
        self._gap = np.inf
        self._screen: Screen | None = None
        #: Whether a guide cannot tell the support vectors from the rest.
        self._unranked = False
        self._may_be_rough, self._is_refined = True, False

    def centre(self) -> Centre:
        """Return the centre as of the last sweep."""
        support, net = self.point.x != 0, self.parameters.net_mass
        whole = self._whole or self.store.expand(self.point.listing.ids[support], self.point.x[support] / net)
        return Centre(*whole, self._constant)

    def start_cold(self, may_screen: bool) -> None:
        """Rank the rows by a rough centre, and give the multipliers to those that are most out of place."""
        store, kernel = self.store, bounded(self.store.kernel)
        guide = self._guide()
        vector = Expansion(guide.centre.rows, guide.centre.coef)
        if kernel and len(store) * len(vector.coef) > _LEAST_ESTIMATED:
            store.rank(Estimate.of(kernel, vector))
        else:
            store.move(vector, from_origin=True)
        self._unranked, bands = guide.is_blind, _B0 + _B1 * guide.free_share
        if kernel and may_screen and not guide.is_blind and worth_screening(len(store), guide.support_vectors, bands):
            store.put_to_sleep(self.parameters, bands)
            self._screen = Screen(store, kernel)
        listing = store.listed(self.parameters, np.empty(0, np.int64))
        self._applied, self._constant = None, guide.centre.constant
        self._observe(listing, np.zeros(len(listing.ids)), vector.coef)
        x = feasible_multipliers(self.point, self.parameters)
        self.point = self.point._replace(x=evenly_spread(self.point, x) if guide.support_vectors == len(store) else x)

    def _guide(self) -> _Guide:
        """Solve a thinned copy of the problem roughly, unless the rows are few or each has few neighbours."""
        store, kernel = self.store, bounded(self.store.kernel)

        def neighbours(rows: Rows) -> float:
            return share_above(kernel.formula, rows, NEGLIGIBLE) if kernel and isinstance(rows, np.ndarray) else 1.0

        mean = store.rough_mean()
        if len(store) <= _SMALLEST_THINNED or self.parameters.regime == "mean":
            return _Guide(Centre.of(store.kernel, *mean))
        if neighbours(mean.rows) * len(store) < _FEW_NEIGHBOURS:
            return _Guide(Centre.of(store.kernel, *mean), len(store), 1.0, is_blind=True)
        coarse = _Run(store.thinned(), self.parameters, Settings(_GUIDE_GAP, _GUIDE_ROUNDS), self.blocks)
        coarse.start_cold(may_screen=False)
        coarse.optimise(_ROUGH)
        centre, point = coarse.centre(), coarse.point
        free, support = (
            int(np.count_nonzero((point.lower < point.x) & (point.x < point.upper))),
            np.count_nonzero(point.x),
        )
        is_blind = free > max(_MANY_FREE, support // 3) and neighbours(centre.rows) < 0.5
        return _Guide(centre, int(support) * (len(store) - 1) // len(coarse.store), free / support, is_blind)

    def start_warm(self, start: Start) -> None:
        """Rank the rows by the centre of `start`, and change its multipliers only as feasibility demands."""
        self._sweep(start.ids, start.x, float(start.x.sum()), None)
        self.point = self.point._replace(x=feasible_multipliers(self.point, self.parameters))

    def optimise(self, first_precision: float) -> None:
        """Alternate working sets and sweeps until the point is certified, or can go no further."""
        precision = first_precision * self.point.typical_distance(self.parameters)
        record = _Record()
        while True:
            self._improve(precision)
            if self._is_over() or record.has_stalled(self.point.assessment):
                if not self._wake() or self._is_over(after_waking=True):
                    return
                record = _Record()
            self._may_be_rough &= not record.idle
            precision = self._next_precision(precision, self.point.violation(), self._wanted())

    def _wanted(self) -> float:
        return self.settings.tol * self.point.typical_distance(self.parameters)

    def _is_over(self, after_waking: bool = False) -> bool:
        """Rows of tiny weight hardly show in the gap, so the violation has to be small as well."""
        certified = self.point.assessment.certificate.converged and self.point.violation() <= 4 * self._wanted()
        over = certified or self.rounds >= self._most_rounds
        # The rows that woke may have moved the radii, and so put more in doubt.
        return over and not (after_waking and self._wake() and not self._is_over(after_waking=True))

    def _wake(self) -> bool:
        """Wake the sleeping rows that may matter, and assess the point with them. Tell whether there were any."""
        support = self.point.x != 0
        ids, x = self.point.listing.ids[support], self.point.x[support]
        if not (self._screen and self._screen.wake(self.centre(), ids, self.point.assessment.radii)):
            return False
        self._assess(ids, x, self.parameters.net_mass, ids)
        return True

    def _next_precision(self, last: float, violation: float, wanted: float) -> float:
        """Aim at what the tolerance needs, but lower while outside rows keep turning up, and never below rounding."""
        noise = self.point.rounding(np.abs(self.point.x) / self.parameters.net_mass, self._constant)
        hurry = _HURRY * violation if violation > 4 * last else 0.0
        return max(min(wanted, 0.25 * violation), hurry, noise / (16384 if self._is_refined else 256))

    def _improve(self, precision: float) -> None:
        """Solve over a working set until no pair in it violates by `precision`, then sweep."""
        chosen = self._working_rows()
        if len(chosen) == len(self.point.x) and self._applied is None:
            precision = min(precision, self._wanted())
        if self._applied is None and len(chosen) < len(self.point.x) < 6 * np.count_nonzero(self.point.x):
            # The working set's gradient would cost a good part of a sweep, and after a sweep the next is cheap.
            wanted = self.point.listing.ids[chosen]
            self._sweep(self.point.listing.ids, self.point.x, self.parameters.net_mass, None, wanted)
            chosen = np.searchsorted(self.point.listing.ids, wanted)
        ids, x = self.point.listing.ids, self.point.x
        done = 0
        if len(chosen):
            work = self._working_set(chosen, precision)
            with closing(self.blocks.rounds(work, precision)) as rounds:
                for done, _ in enumerate(islice(rounds, self._most_rounds - self.rounds), start=1):
                    self.settings.report(Progress(self.rounds + done, len(chosen), self._gap))
            x[chosen] = work.x
            del work
        self.rounds += max(done, 1)
        del self.point  # On many rows its arrays are large, and the sweep makes new ones.
        self._sweep(ids, x, self.parameters.net_mass, self._applied)
        self._gap = self.point.assessment.certificate.gap
        self.settings.report(Progress(self.rounds, len(chosen), self._gap))

    def _working_rows(self) -> Ints:
        """Choose the free rows, the violators, and a band on each side of each sphere."""
        point, normal = self.point, self.point.listing.normal
        rises, falls = point.x < point.upper, point.x > point.lower
        if len(point.x) <= (MOST_DIRECT_ROWS if self._unranked else _SMALLEST_THINNED):
            return np.flatnonzero(rises | falls)
        chosen, excess = rises & falls, point.excess()
        for part in (slice(normal), slice(normal, None)):
            band = band_rows(int(np.count_nonzero(point.x[part])))
            # Short of the optimum, the free rows lie at a level of their own, and others violate against that.
            if (free := excess[part][chosen[part]]).size:
                excess[part] -= np.partition(free, len(free) // 2)[len(free) // 2]
            for movable, sign in ((rises[part], -1.0), (falls[part], 1.0)):
                safety = excess[part][movable]
                safety *= sign
                count = band + min(int(np.count_nonzero(safety < 0)), _MOST_VIOLATORS * band)
                chosen[part] |= movable if count >= len(safety) else _least(safety, movable, count)
        return np.flatnonzero(chosen)

    def _working_set(self, chosen: Ints, precision: float) -> WorkingSet:
        point, store, net = self.point, self.store, self.parameters.net_mass
        listing = point.listing
        moved, coef, from_origin = _cheaper_move(point.x / net, self._applied)
        if not self._may_be_rough or np.abs(point.x).sum() > _STIFF * net:
            precision = 0.0
        rows, pull = store.take(listing.ids[chosen], listing.ids[moved], coef, precision / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = (listing.diagonal if from_origin else listing.gradient)[chosen] - 2.0 * pull
        mass = -float(point.x[listing.normal :].sum())
        slack = mass - self.parameters.margin_mass
        return WorkingSet(
            rows,
            int(np.searchsorted(chosen, listing.normal)),
            *(point.x[chosen], point.lower[chosen], point.upper[chosen], gradient),
            slack if slack > 64 * EPSILON * mass else 0.0,
            2.0 / net,
            precision,
        )

    def _sweep(self, ids: Ints, x: Floats, net: float, applied: Floats | None, keep: Ints | None = None) -> None:
        """Move the store's centre to x/net, and assess the point with multipliers x. Rows in `keep` stay listed."""
        moved, change, from_origin = _cheaper_move(x / net, applied)
        move = self.store.expand(ids[moved], change)
        del moved, change
        self._whole = move if from_origin else None
        ids, x = ids[x != 0], x[x != 0]
        self.store.move(move, from_origin)
        if self._screen:
            self._screen.note(move, from_origin)
        self._assess(ids, x, net, ids if keep is None else np.union1d(ids, keep))

    def _assess(self, ids: Ints, x: Floats, net: float, keep: Ints) -> None:
        listing = self.store.listed(self.parameters, keep)
        listed = np.zeros(len(listing.ids))
        listed[np.searchsorted(listing.ids, ids)] = x
        self._applied = listed / net
        with np.errstate(over="ignore", invalid="ignore"):
            self._constant = 0.5 * dot(self._applied, listing.diagonal - listing.gradient)
        self._observe(listing, listed, self._applied)
        self._refine()

    def _refine(self) -> None:
        """Measure the rows on the spheres in extended precision, if rounding could hide a gap of `tol`.

        That happens at a tiny ν, where the coefficients are huge and cancel. Any other row's error is in both bounds
        or in neither.
        """
        point, kernel, coef = self.point, self.store.kernel, self.point.x / self.parameters.net_mass
        self._is_refined = False
        if not isinstance(kernel, CompiledKernel) or point.assessment.certificate.gap > _NEARLY_CLOSED:
            return
        if np.abs(coef).sum() < _STIFF or (noise := point.rounding(np.abs(coef), self._constant)) < 8 * self._wanted():
            return
        near, centre = np.flatnonzero(np.abs(point.excess()) <= point.violation() + noise), self.centre()
        if isinstance(centre.rows, np.ndarray) and 0 < len(near) * centre.rows.size < _MOST_EXTENDED:
            listing, rows = point.listing, self.store.expand(point.listing.ids[near], coef[near]).rows
            gradient = listing.gradient.copy()
            gradient[near] = listing.diagonal[near] - extended.product(
                kernel.formula, rows, centre.rows, 2 * centre.coef
            )
            self._observe(listing._replace(gradient=gradient), point.x, coef)
            self._is_refined = True

    def _observe(self, listing: Listing, x: Floats, coef: Floats) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            raw = listing.gradient + self._constant
        distances = checked_distances(self.store.kernel, raw, self._constant, coef)
        dual = dual_objective(x, distances, self.parameters)
        self.point = Point.of(listing, x, distances, self.parameters, dual, self.settings.tol)


def _least(values: Floats, among: Bools, count: int) -> Bools:
    """Narrow a mask to the `count` rows whose values are least, taking no more where they tie."""
    limit = np.partition(values, count)[count]
    picked = values < limit
    picked[np.flatnonzero(values == limit)[: count - int(picked.sum())]] = True
    narrowed = np.zeros_like(among)
    narrowed[among] = picked
    return narrowed


def _cheaper_move(coef: Floats, applied: Floats | None) -> tuple[Ints, Floats, bool]:
    """Express a centre by its own rows, or by its difference from the applied one if that has far fewer."""
    if applied is not None:
        changed = np.flatnonzero(coef != applied)
        if len(changed) < 0.75 * np.count_nonzero(coef):
            return changed, coef[changed] - applied[changed], False
    own = np.flatnonzero(coef)
    return own, coef[own], True
