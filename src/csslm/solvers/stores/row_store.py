"""The interface through which the exact solver reaches rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Ints, Rows
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import Parameters
from csslm.solvers.stores import ledger
from csslm.solvers.stores.centre_estimates import Estimate
from csslm.solvers.stores.ledger import Cuts, Ledger, Move, Unproved

MEAN_ROWS = 64
#: The rows in doubt on which an estimate is tried.
PROBES = 256


class Listing(NamedTuple):
    """Rows by ascending id, the first `normal` of them normal. `gradient` is k(x, x) − 2⟨Φ(x), a⟩."""

    ids: Ints
    weights: Floats
    normal: int
    diagonal: Floats
    gradient: Floats

    def bounds(self, b: float) -> Floats:
        """Return the upper bound on each row's α."""
        return np.concatenate([self.weights[: self.normal], b * self.weights[self.normal :]])


class RowStore(ABC):
    """Holds the rows and their distances to the current centre a, for one solve. Rows shrunk are not measured."""

    kernel: Kernel

    @abstractmethod
    def __len__(self) -> int:
        """Count the rows."""

    @abstractmethod
    def thinned(self, b: float) -> "RowStore":
        """Return a sample of about one row in `thinning.THINNING`, weighted to the same class totals."""

    @abstractmethod
    def rough_mean(self) -> Expansion:
        """Return the mean of a few normal rows."""

    @abstractmethod
    def expand(self, ids: Ints, coef: Floats) -> Expansion:
        """Return Σ coefⱼ Φ(row idsⱼ), in the shortest form that the kernel allows."""

    @abstractmethod
    def take(self, ids: Ints, others: Ints, coef: Floats, error: float) -> tuple[Rows, Floats]:
        """Return the rows `ids`, and their inner products with Σ coefⱼ Φ(row othersⱼ), to about `error`."""

    @abstractmethod
    def listed(self, parameters: Parameters, keep: Ints) -> Listing:
        """List the active rows that matter: those in `keep`, those beyond the best radii, and a few bands more."""

    @abstractmethod
    def unproved(self, cuts: Cuts) -> Unproved:
        """Find the shrunk rows that are not proved to lie beyond the cuts."""

    @abstractmethod
    def keep_active(self, ids: Ints) -> None:
        """Shrink every other row."""

    @abstractmethod
    def _update(self, function: Callable[..., Ledger], *arguments: Any) -> None:
        """Replace each part's ledger by ``function(part, ledger, *arguments)``."""

    @abstractmethod
    def _cuts(self, parameters: Parameters, bands: float) -> Any:
        """Return cuts that enclose the best radii, as an argument for `_update`."""

    def move(self, move: Move, ids: Ints | None = None) -> None:
        """Measure the active rows after a move. If its vector was expanded from active rows, `ids` may name them."""
        self._update(ledger.moved, self.kernel, move)

    def shrink(self, parameters: Parameters, bands: float) -> None:
        """Keep active only the rows beyond the best radii, and so many bands more."""
        self._update(ledger.shrink, self._cuts(parameters, bands))

    def follow(self, cuts: Cuts, drift: float, change: Estimate | None) -> None:
        """Keep the shrunk rows' bounds true after a move."""
        self._update(ledger.followed, cuts, drift, change)

    def screen(self, cuts: Cuts, estimate: Estimate) -> None:
        """Bound the rows in doubt by an estimate."""
        self._update(ledger.screened, cuts, estimate)

    def restore(self, cuts: Cuts, centre: Expansion) -> None:
        """Measure the rows in doubt exactly."""
        self._update(ledger.restored, cuts, self.kernel, centre)
