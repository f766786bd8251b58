"""The exact solver's rows when they all lie in this process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Ints, Rows, take_rows
from csslm.kernels.checks import check_finite
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers.stores import ledger
from csslm.solvers.stores.distance_sketches import cuts_round
from csslm.solvers.stores.ledger import Cuts, Ledger, Move, Unproved
from csslm.solvers.stores.row_store import MEAN_ROWS, PROBES, Listing, RowStore
from csslm.solvers.stores.thinning import FEWEST_THINNED, THINNING, thinned


class MemoryStore(RowStore):
    """A sample in this process. A row's id is its position, and a listing holds every row that is active."""

    def __init__(self, sample: Sample, kernel: Kernel) -> None:
        self.sample = sample
        self.kernel = kernel
        diagonal = kernel.diagonal(sample.rows)
        #: Every row, measured from the origin.
        self.listing = Listing(np.arange(len(sample)), sample.weights, sample.normal, diagonal, diagonal)
        self._ledger = Ledger(diagonal)

    def __len__(self) -> int:
        return len(self.sample)

    def thinned(self, b: float) -> "MemoryStore":
        return MemoryStore(thinned(self.sample, THINNING, FEWEST_THINNED, b=b), self.kernel)

    def rough_mean(self) -> Expansion:
        count = min(MEAN_ROWS, self.sample.normal)
        weights = self.sample.weights[:count]
        return Expansion(self.sample.rows[:count], weights / weights.sum())

    def expand(self, ids: Ints, coef: Floats) -> Expansion:
        return self.kernel.condense(take_rows(self.sample.rows, ids), coef)

    def take(self, ids: Ints, others: Ints, coef: Floats, error: float) -> tuple[Rows, Floats]:
        rows = take_rows(self.sample.rows, ids)
        return rows, self.kernel.product_within(rows, take_rows(self.sample.rows, others), coef, error)

    def move(self, move: Move, ids: Ints | None = None) -> None:
        if move.from_origin and self._ledger.shrunk is None:
            # It spares computing k(x, x) again.
            self._ledger, move = Ledger(self.listing.diagonal), move._replace(from_origin=False)
        super().move(move._replace(places=ids))

    def listed(self, parameters: Parameters, keep: Ints) -> Listing:
        every, gradient = self.listing, self._ledger.gradient
        if self._ledger.shrunk is None:
            return every._replace(gradient=gradient)
        ids = self._ledger.active()
        normal = int(np.searchsorted(ids, every.normal))
        return Listing(ids, every.weights[ids], normal, every.diagonal[ids], gradient[ids])

    def unproved(self, cuts: Cuts) -> Unproved:
        return ledger.unproved(self.sample, self._ledger, cuts, PROBES)

    def keep_active(self, ids: Ints) -> None:
        self._update(ledger.only_active, ids)

    def _update(self, function: Callable[..., Ledger], *arguments: Any) -> None:
        self._ledger = function(self.sample, self._ledger, *arguments)

    def _cuts(self, parameters: Parameters, bands: float) -> Cuts:
        listing = self.listed(parameters, np.empty(0, np.int64))
        check_finite(listing.gradient)
        return cuts_round(
            listing.gradient, listing.bounds(parameters.b), np.ones(len(listing.ids)), listing.normal, parameters, bands
        )
