"""The exact solver's view of its rows: the current multipliers, and the store's measurements kept in step with them."""

import numpy as np

from csslm.kernels.arrays import EPSILON, Expansion, Floats, Ints, dot
from csslm.kernels.centre import Centre, checked_distances
from csslm.kernels.functions import CompiledKernel, bounded
from csslm.kernels.sums import in_long_double
from csslm.problem.certificate import dual_objective
from csslm.problem.regimes import Parameters
from csslm.solvers.exact.screening import Screen
from csslm.solvers.exact.working_set import WorkingSet
from csslm.solvers.solution import Point
from csslm.solvers.stores.ledger import Move
from csslm.solvers.stores.row_store import Listing, RowStore

# The error in d² that a ranking can bear, and the share of `wanted` that the sweeps of a warm start can.
_RANKING_ERROR, _WARM_UP_ERROR = 1e-4, 0.05
#: Where the multipliers cancel by more than this factor, a small error in a gradient misleads by much.
STIFF = 40
# Extended precision waits for this gap, and is spent on at most so many multiplications.
_NEARLY_CLOSED, _MOST_EXTENDED = 1e-4, 3e8


class Tracker:
    point: Point
    #: The store's centre as coefficients on the listed rows, or None while it is only a warm start.
    _applied: Floats | None
    #: ‖a‖² for the store's centre.
    _constant: float
    #: The store's centre, if it was last given whole.
    _whole: Expansion | None

    def __init__(self, store: RowStore, parameters: Parameters, tol: float, is_warm_up: bool) -> None:
        """A warm-up solve only gives a warm start and proves nothing, so its sweeps may be rough."""
        self._store, self._parameters, self._tol, self._is_warm_up = store, parameters, tol, is_warm_up
        self._screen: Screen | None = None
        self._is_refined = False

    @property
    def is_measured(self) -> bool:
        """Whether the distances come from a sweep, and not from a warm start."""
        return self._applied is not None

    def wanted(self) -> float:
        """Return the violation at which the gap is about `tol`."""
        return self._tol * self.point.typical_distance(self._parameters)

    def resolution(self) -> float:
        """Return the violation below which rounding makes it useless to go."""
        return self._rounding() / (16384 if self._is_refined else 256)

    def centre(self) -> Centre:
        """Return the centre as of the last sweep."""
        support, net = self.point.x != 0, self._parameters.net_mass
        whole = self._whole or self._store.expand(self.point.listing.ids[support], self.point.x[support] / net)
        return Centre(*whole, self._constant)

    def rank(self, warm_start: Centre, active_bands: float | None) -> None:
        """Take the distances from a warm start's centre alone. Shrink the rows beyond so many bands, if given."""
        store, self._applied, self._constant = self._store, None, warm_start.constant
        store.move(Move(Expansion(warm_start.rows, warm_start.coef), True, _RANKING_ERROR))
        if active_bands and (kernel := bounded(store.kernel)):
            store.shrink(self._parameters, active_bands)
            self._screen = Screen(store, kernel)
        listing = store.listed(self._parameters, np.empty(0, np.int64))
        self._observe(listing, np.zeros(len(listing.ids)), warm_start.coef)

    def working_set(self, chosen: Ints, error: float, *, pulled: bool = True) -> WorkingSet:
        """Fetch some of the listed rows, with a gradient that is off by about `error`. Unless `pulled`, it is unset."""
        point, net = self.point, self._parameters.net_mass
        listing, error = point.listing, error * (not self._is_stiff())
        moved, coef, from_origin = _cheaper_move(point.x / net * pulled, self._applied)
        rows, pull = self._store.take(listing.ids[chosen], listing.ids[moved], coef, error / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            gradient = (listing.diagonal if from_origin else listing.gradient)[chosen] - 2.0 * pull
        mass = -float(point.x[listing.normal :].sum())
        slack = mass - self._parameters.margin_mass
        return WorkingSet(
            rows,
            int(np.searchsorted(chosen, listing.normal)),
            point.x[chosen],
            point.lower[chosen],
            point.upper[chosen],
            gradient,
            slack if slack > 64 * EPSILON * mass else 0.0,
            2.0 / net,
            error,
        )

    def start_at(self, ids: Ints, x: Floats) -> None:
        """Measure from the centre of multipliers that need not be feasible."""
        self._sweep(ids, x, float(x.sum()), None, ids[:0], 0.0)

    def sweep(self, keep: Ints | None = None) -> None:
        """Move the store's centre to that of the multipliers, and assess it. The ids in `keep` stay listed."""
        ids, x = self.point.listing.ids, self.point.x
        error = _WARM_UP_ERROR * self.wanted() if self._is_warm_up and not self._is_stiff() else 0.0
        del self.point  # On many rows its arrays are large, and the sweep makes new ones.
        self._sweep(ids, x, self._parameters.net_mass, self._applied, ids[:0] if keep is None else keep, error)

    def narrow(self, spare: float, others: Ints) -> None:
        """Take the first sweep on the support vectors and some `others`. Restore rows within `spare` of mattering."""
        kernel, kept = bounded(self._store.kernel), self.point.x != 0
        assert kernel
        self._screen, kept[others] = Screen(self._store, kernel), True
        self._store.keep_active(self.point.listing.ids[kept])
        self.sweep()
        self.restore(spare)

    def restore(self, spare: float = 0.0) -> bool:
        """Restore the shrunk rows that may matter, and assess the point with them. Tell whether there were any."""
        support = self.point.x != 0
        ids, x = self.point.listing.ids[support], self.point.x[support]
        if not (self._screen and self._screen.restore(self.centre(), ids, self.point.assessment.radii, spare)):
            return False
        self._assess(ids, x, self._parameters.net_mass, ids)
        return True

    def _sweep(self, ids: Ints, x: Floats, net: float, applied: Floats | None, keep: Ints, error: float) -> None:
        moved, change, from_origin = _cheaper_move(x / net, applied)
        moved = ids[moved]
        move = self._store.expand(moved, change)
        self._whole = move if from_origin else None
        ids, x = ids[x != 0], x[x != 0]
        self._store.move(Move(move, from_origin, error), moved)
        del moved, change
        if self._screen:
            self._screen.note(move, from_origin)
        self._assess(ids, x, net, np.union1d(ids, keep) if len(keep) else ids)

    def _assess(self, ids: Ints, x: Floats, net: float, keep: Ints) -> None:
        listing = self._store.listed(self._parameters, keep)
        listed = np.zeros(len(listing.ids))
        listed[np.searchsorted(listing.ids, ids)] = x
        self._applied = listed / net
        with np.errstate(over="ignore", invalid="ignore"):
            self._constant = 0.5 * dot(self._applied, listing.diagonal - listing.gradient)
        self._observe(listing, listed, self._applied)
        self._is_refined = self._refine(self._applied)

    def _refine(self, coef: Floats) -> bool:
        """Measure the rows on the spheres in extended precision if rounding could hide a gap of `tol`, and say so.

        That happens at a tiny ν, where the coefficients are huge and cancel. Any other row's error is in both bounds
        or in neither.
        """
        point, kernel = self.point, self._store.kernel
        if not isinstance(kernel, CompiledKernel) or point.assessment.certificate.gap > _NEARLY_CLOSED:
            return False
        if not self._is_stiff() or (noise := self._rounding()) < 8 * self.wanted():
            return False
        near, centre = np.flatnonzero(np.abs(point.excess()) <= point.violation() + noise), self.centre()
        if not (isinstance(centre.rows, np.ndarray) and 0 < len(near) * centre.rows.size < _MOST_EXTENDED):
            return False
        listing, gradient = point.listing, point.listing.gradient.copy()
        rows = self._store.expand(listing.ids[near], coef[near]).rows
        gradient[near] = listing.diagonal[near] - in_long_double.product(
            kernel.formula, rows, centre.rows, 2 * centre.coef
        )
        self._observe(listing._replace(gradient=gradient), point.x, coef)
        return True

    def _observe(self, listing: Listing, x: Floats, coef: Floats) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            raw = listing.gradient + self._constant
        distances = checked_distances(self._store.kernel, raw, self._constant, coef)
        dual = dual_objective(x, distances, self._parameters)
        self.point = Point.of(listing, x, distances, self._parameters, dual, self._tol)

    def _is_stiff(self) -> bool:
        return bool(np.abs(self.point.x).sum() > STIFF * self._parameters.net_mass)

    def _rounding(self) -> float:
        return self.point.rounding(np.abs(self.point.x) / self._parameters.net_mass, self._constant)


def _cheaper_move(coef: Floats, applied: Floats | None) -> tuple[Ints, Floats, bool]:
    """Express a centre by its own rows, or by its difference from the applied one if that has far fewer."""
    if applied is not None:
        changed = np.flatnonzero(coef != applied)
        if len(changed) < 0.75 * np.count_nonzero(coef != 0):
            return changed, coef[changed] - applied[changed], False
    support = np.flatnonzero(coef != 0)
    return support, coef[support], True
