"""Safe screening: prove, without measuring them, that the shrunk rows add nothing to the certificate.

Take the best radii for the active rows alone. A normal row inside every optimal r, or an anomaly outside every
optimal r + t, adds a loss that is nowhere negative and is zero on the optimal set. If every shrunk row is such a row,
then the objective, the optimal set and the margin errors of the active rows are those of all rows. The lower bound
needs only the support vectors, which are always active.

A bound, once proved, lasts: when the centre moves by Δ, it widens by 2‖Δ‖, or if that is too much it moves by
the row's own product with Δ. Rows that are left in doubt go through ever finer estimates, as long as a trial on a
few of them shows a gain. The rest are measured, and restored.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Ints
from csslm.kernels.centre import Centre
from csslm.kernels.functions import CompiledKernel
from csslm.kernels.sums.formulas import RBF
from csslm.kernels.sums.groups import GROUP_ROWS, LEAST_GROUPED
from csslm.problem.radii import Radii
from csslm.solvers.stores import centre_estimates
from csslm.solvers.stores.centre_estimates import Estimate
from csslm.solvers.stores.ledger import Cuts, Unproved, worst_case
from csslm.solvers.stores.near_spheres import band_rows
from csslm.solvers.stores.row_store import PROBES, RowStore

#: Screening costs about this many kernel values whatever it saves.
FIXED_COST = 1e6
# The rows that an estimate may have, and the most groups in one that is used untried.
_COUNTS, _FIRST_GROUPS = (64, 128, 256, 512, 1024, 2048, 4096), 256
# The share of the exact measurement's cost that one projection may take to build.
_MOST_SPENT = 0.04


class _Choice(NamedTuple):
    """An estimate of so many rows, which are groups or landmarks."""

    rows: int
    is_grouped: bool


def worth_screening(rows: int, support_vectors: int, bands: float) -> bool:
    """Tell whether enough rows would be shrunk, if so many bands beside the support vectors stay active."""
    return (rows - support_vectors - bands * band_rows(support_vectors)) * support_vectors > 5 * FIXED_COST


def worth_narrowing(x: Floats, columns: int) -> bool:
    """Tell whether it pays to screen all the active rows whose multiplier is zero."""
    support = int(np.count_nonzero(x != 0))
    return (len(x) - support) * support * (1 + columns / 16) > 3 * FIXED_COST


class Screen:
    """Keeps the bounds of a store's shrunk rows true as its centre moves."""

    def __init__(self, store: RowStore, kernel: CompiledKernel) -> None:
        self._store, self._kernel = store, kernel
        self._last: tuple[Ints, Floats] | None = None
        self._noise = 0.0

    def note(self, move: Expansion, from_origin: bool) -> None:
        """Keep count of the rounding in the active rows' products."""
        self._noise = (0.0 if from_origin else self._noise) + 2 * centre_estimates.rounding(move)

    def restore(self, centre: Centre, ids: Ints, radii: Radii, spare: float) -> bool:
        """Restore the rows that cannot be proved harmless with `spare` to spare, and tell whether there were any.

        `ids` are the centre's.
        """
        store, whole = self._store, Expansion(centre.rows, centre.coef)
        noise = self._noise + centre_estimates.rounding(whole)
        spare += 4 * noise
        cuts = Cuts(radii.inner.low - centre.constant - spare, radii.outer.high - centre.constant + spare)
        if self._last and len((change := self._change(*self._last, ids, centre.coef)).coef):
            is_short = len(change.coef) < len(ids) / 3
            estimate = Estimate.of(self._kernel, change) if is_short else None
            store.follow(cuts, 2 * centre_estimates.norm(self._kernel, change), estimate)
        self._last = ids, centre.coef
        tried: dict[_Choice, Estimate | None] = {}
        while (unproved := store.unproved(cuts)).number:
            if (estimate := self._next_estimate(centre, noise, cuts, unproved, tried)) is None:
                store.restore(cuts, whole)
                self._noise = max(self._noise, 2 * centre_estimates.rounding(whole))
                return True
            store.screen(cuts, estimate)
        return False

    def _change(self, old_ids: Ints, old_coef: Floats, ids: Ints, coef: Floats) -> Expansion:
        both, places = np.unique(np.concatenate([old_ids, ids]), return_inverse=True)
        change = np.bincount(places, np.concatenate([-old_coef, coef]))
        return self._store.expand(both[change != 0], change[change != 0].astype(np.float64))

    def _next_estimate(
        self, centre: Centre, noise: float, cuts: Cuts, unproved: Unproved, tried: dict[_Choice, Estimate | None]
    ) -> Estimate | None:
        """Find the estimate that promises to settle the doubts most cheaply, or None if measuring does.

        `tried` has those that were built, and None for those that were used.
        """
        exact = len(centre.coef)
        if unproved.number * exact < FIXED_COST / 2:
            return None

        def left(estimate: Estimate) -> float:
            return float(cuts.matter(worst_case(estimate, unproved.rows, unproved.normal), unproved.normal).mean())

        can_group = self._kernel.formula.kind == RBF and isinstance(centre.rows, np.ndarray) and unproved.normal > 0
        if can_group and not tried and exact >= LEAST_GROUPED and unproved.number > exact / 2:
            # It is so cheap that it is not worth weighing against the others.
            tried[_Choice(count := min(exact // GROUP_ROWS, _FIRST_GROUPS), True)] = None
            if left(first := centre_estimates.lower_bound(self._kernel, centre, count)) < 0.8:
                return first

        whole = Estimate.of(self._kernel, Expansion(centre.rows, centre.coef))
        budget = _MOST_SPENT * unproved.number * exact
        best, least = None, float(exact)
        if whole.in_single and (last := _Choice(exact, False)) not in tried:
            share = left(whole) if unproved.number > 8 * PROBES else 0.0
            best, least = (last, whole.cost + share * exact) if share < 0.5 else (best, least)
        afterwards = least
        for choice in (_Choice(count, groups) for count in _COUNTS for groups in (False, True)):
            if choice.rows * whole.cost / exact >= 0.7 * least:
                break
            if choice not in tried:
                if choice.is_grouped and can_group and choice.rows > _FIRST_GROUPS and 2 * PROBES * exact < budget:
                    tried[choice] = centre_estimates.lower_bound(self._kernel, centre, choice.rows)
                elif not choice.is_grouped and centre_estimates.projection_cost(centre, choice.rows) <= budget:
                    tried[choice] = centre_estimates.projection(self._kernel, centre, noise, choice.rows)
            if (estimate := tried.get(choice)) and (cost := estimate.cost + left(estimate) * afterwards) < 0.9 * least:
                best, least = choice, cost
        if best is None:
            return None
        estimate, tried[best] = tried.get(best, whole), None
        return estimate
