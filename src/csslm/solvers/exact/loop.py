"""The exact solver's general loop, for the sphere, point and mean regimes.

It maximises the paper's dual (D). With x = yα, N = Σx and the centre a = Σ xᵢΦ(xᵢ)/N:

    maximise    ½ Σ xᵢkᵢᵢ − xᵀKx/2N
    subject to  Σx = N,   Σ_anomaly α ≥ ℓμ,   0 ≤ α ≤ w for normal rows,   0 ≤ α ≤ bw for anomalies

N is ℓν in the sphere regime. In the other two it is m − ℓμ, which pins every normal α at its bound.

Measuring every row against every support vector is the dear step, and the aim is to do it for few rows:

1. For a warm start, solve a thinned copy of the problem roughly. Its centre ranks the rows, and the start follows that
   ranking. Rows far inside their own side are shrunk, as in LIBSVM: they leave the active set, and are no longer
   measured. If that warm start is a poor one, a rough solve over the active rows replaces it.
2. Solve the dual over a working set: the rows near the spheres, and any that are on the wrong side.
3. Sweep: measure the active rows, by the change in the centre if that is the smaller, and compute the duality gap.
   If the first working set was ample, nearly all rows but its support vectors are shrunk before that.
   Unless the gap is small enough, go back to 2.
4. Prove that the shrunk rows change nothing (`screening`). Restore those for which that fails, and go back to 3.
"""

from contextlib import closing
from itertools import islice
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Expansion, Floats, Ints
from csslm.kernels.centre import Centre
from csslm.kernels.functions import bounded
from csslm.problem.certificate import Assessment
from csslm.problem.regimes import Parameters
from csslm.solvers.exact.block_solver import MOST_DIRECT_ROWS, BlockSolver
from csslm.solvers.exact.screening import worth_narrowing, worth_screening
from csslm.solvers.exact.tracker import Tracker
from csslm.solvers.exact.working_set import WorkingSet
from csslm.solvers.feasible import evenly_spread, feasible_multipliers
from csslm.solvers.solution import Progress, Settings
from csslm.solvers.stores.near_spheres import working_rows
from csslm.solvers.stores.row_store import RowStore

# The precision, as a share of a typical d², to which a cold start's first working set is solved, and a second start.
_ROUGH, _NEARLY = 3e-3, 1e-4
# The share of the violation to which a working set is solved while other rows keep turning up and the gap is wide.
_HURRY, _HURRIED_GAP = 0.02, 1e-3
#: Fewer rows need no warm start, and all are in the working set.
SMALLEST_THINNED = 1536
# A first working set with so many rows for each support vector is likely to be the last, and is solved in full.
_AMPLE = 2
# Sweeps that improve neither bound, after which float64 is taken to have reached its limit.
_PATIENCE = 3
# The bands that stay active after a warm start, and more for one whose support vectors all lie on the spheres.
_ACTIVE_BANDS, _FREE_BANDS = 0.2, 3.0
# Once a working set has been solved, so many of its rows stay active beside the support vectors, and then any row up to
# this multiple of its precision from the spheres.
_NEAR, _SPARE = 256, 8.0
# So many free rows in a warm start make it a poor one. Labels often bring them.
_VERY_MANY_FREE = 400


class Multipliers(NamedTuple):
    """Signed multipliers to start from, by ascending id. They need not be feasible."""

    ids: Ints
    x: Floats


class WarmStart(NamedTuple):
    """A rough centre, and what to expect of the fit."""

    centre: Centre | Expansion
    support_vectors: int = 0
    #: How many of the centre's rows lie on a sphere.
    free: int = 0
    #: Whether the kernel is so sharp that the centre cannot tell which rows will be support vectors.
    is_blind: bool = False
    #: The sum of the anomalies' α.
    mass: float = np.nan
    #: The centre on the rows of a store in memory, if it can rank them.
    multipliers: Multipliers | None = None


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


class Run:
    """One solve. Start it cold or warm, and then optimise."""

    def __init__(
        self,
        store: RowStore,
        parameters: Parameters,
        settings: Settings,
        blocks: BlockSolver,
        is_warm_up: bool,
        rounds: int,
    ) -> None:
        self.store, self.parameters, self.settings, self.blocks = store, parameters, settings, blocks
        self.tracker, self.rounds = Tracker(store, parameters, settings.tol, is_warm_up), rounds
        self._most_rounds = settings.max_iter or 2000 + len(store) // 20
        self._gap, self._record, self._expected = np.inf, _Record(), 0
        self._may_screen = not is_warm_up and bounded(store.kernel) is not None
        self._is_blind, self._is_spread, self._is_near, self._may_be_rough = False, False, False, True

    def start_from_centre(self, warm_start: WarmStart) -> None:
        """Rank the rows by a rough centre, and give the multipliers to those that are most out of place."""
        tracker = self.tracker
        self._is_blind, self._expected = warm_start.is_blind, warm_start.support_vectors
        bands = _ACTIVE_BANDS + _FREE_BANDS * warm_start.free / len(warm_start.centre.coef)
        screens = self._may_screen and not warm_start.is_blind
        screens = screens and worth_screening(len(self.store), warm_start.support_vectors, bands)
        centre = (
            warm_start.centre
            if isinstance(warm_start.centre, Centre)
            else Centre.of(self.store.kernel, *warm_start.centre)
        )
        tracker.rank(centre, bands if screens else None)
        if warm_start.is_blind and warm_start.multipliers:
            # Its support vectors are spread over the rows, as the last ones will be. The farthest rows are not.
            tracker.point.x[warm_start.multipliers.ids] = warm_start.multipliers.x
        self._make_feasible(warm_start.mass)
        if warm_start.support_vectors == len(self.store):
            tracker.point.x[:], self._is_spread = evenly_spread(tracker.point), True
        elif screens and warm_start.free > _VERY_MANY_FREE and len(tracker.point.x) <= MOST_DIRECT_ROWS:
            self._start_again()

    def start_from_multipliers(self, start: Multipliers) -> None:
        """Rank the rows by the centre of `start`, and change its multipliers only as feasibility demands."""
        self.tracker.start_at(*start)
        self._is_near = True
        self._make_feasible()

    def optimise(self) -> None:
        """Alternate working sets and sweeps until the point is certified, or can go no further."""
        first_precision = self.settings.tol if self._is_near else max(self.settings.tol, _ROUGH)
        precision = first_precision * self.tracker.point.typical_distance(self.parameters)
        while True:
            self._improve(precision)
            if self._has_ended():
                return
            self._may_be_rough &= not self._record.idle
            precision = self._next_precision(precision)

    def _start_again(self) -> None:
        """Solve roughly over all the active rows, and choose those afresh."""
        point = self.tracker.point
        precision = _NEARLY * point.typical_distance(self.parameters)
        point.x[:] = self._work_on(np.arange(len(point.x)), precision).x
        self._is_near = True
        self.tracker.narrow(_SPARE * precision, np.empty(0, np.int64))

    def _make_feasible(self, warm_start_mass: float = np.nan) -> None:
        self.tracker.point.x[:] = feasible_multipliers(self.tracker.point, self.parameters, warm_start_mass)

    def _has_ended(self) -> bool:
        """Tell whether to stop. Restored rows may move the radii, and so put more in doubt."""
        stalled = self._record.has_stalled(self.tracker.point.assessment)
        goal = self.parameters, self.settings.tol
        while stalled or self.tracker.point.is_certified(*goal) or self.rounds >= self._most_rounds:
            if not self.tracker.restore():
                return True
            stalled, self._record = False, _Record()
        return False

    def _next_precision(self, last: float) -> float:
        """Aim at what the tolerance needs, but lower while outside rows keep turning up, and never below rounding."""
        violation = self.tracker.point.violation()
        hurry = _HURRY * violation if violation > 4 * last and self._gap > _HURRIED_GAP else 0.0
        return max(min(self.tracker.wanted(), 0.25 * violation), hurry, self.tracker.resolution())

    def _improve(self, precision: float) -> None:
        """Solve over a working set until no pair in it violates by `precision`, then sweep."""
        tracker, chosen, before = self.tracker, self._working_rows(), self.rounds
        support, is_first = int(np.count_nonzero(tracker.point.x != 0)), not tracker.is_measured
        is_ample = is_first and len(chosen) >= min(len(self.store), max(_AMPLE * support, self._expected))
        if is_first and not is_ample and len(tracker.point.x) < 6 * support:
            # The working set's gradient would cost a good part of a sweep, and after a sweep the next is cheap.
            ids = tracker.point.listing.ids[chosen]
            tracker.sweep(keep=ids)
            chosen = np.searchsorted(tracker.point.listing.ids, ids)
        if is_first and (is_ample or tracker.is_measured):
            precision = min(precision, tracker.wanted())
        work = self._work_on(chosen, precision) if len(chosen) else None
        if work:
            tracker.point.x[chosen] = _snapped_to_bounds(work)
        self.rounds = max(self.rounds, min(before + 1, self._most_rounds))
        if work and is_ample and self._may_screen and worth_narrowing(tracker.point.x, work.rows.shape[1]):
            tracker.narrow(_SPARE * precision, chosen[work.choose(int(np.count_nonzero(work.free())) + _NEAR, 0)])
        else:
            tracker.sweep()
        self._gap = tracker.point.assessment.certificate.gap
        self.settings.report(Progress(self.rounds, len(chosen), self._gap))

    def _working_rows(self) -> Ints:
        point = self.tracker.point
        rises, falls = point.x < point.upper, point.x > point.lower
        if len(point.x) <= (MOST_DIRECT_ROWS if self._is_blind else SMALLEST_THINNED):
            return np.flatnonzero(rises | falls)
        return working_rows(point.x, rises, falls, point.excess(), point.listing.normal)

    def _work_on(self, chosen: Ints, precision: float) -> WorkingSet:
        is_spread = self._is_spread and not self.tracker.is_measured and len(chosen) == len(self.store)
        work = self.tracker.working_set(chosen, precision * self._may_be_rough, pulled=not is_spread)
        if is_spread:
            self.blocks.measure(work)
        with closing(self.blocks.rounds(work, precision)) as rounds:
            for _ in islice(rounds, self._most_rounds - self.rounds):
                self.rounds += 1
                self.settings.report(Progress(self.rounds, len(chosen), self._gap))
        return work


def _snapped_to_bounds(work: WorkingSet) -> Floats:
    """Return the multipliers, with those on their bounds that only the rounding of their sum keeps off.

    Such a row would count as free, and so as violating by its whole distance from its sphere.
    """
    crumb = np.minimum(16 * EPSILON * np.abs(work.x).sum(), 1e-9 * (work.upper - work.lower))
    x = np.where(work.x - work.lower <= crumb, work.lower, work.x)
    return np.where(work.upper - x <= crumb, work.upper, x)
