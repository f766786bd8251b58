"""The interface through which the exact solver reaches rows, and its in-memory form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Ints, Rows, take_rows
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers import ledger
from csslm.solvers.estimates import Estimate
from csslm.solvers.ledger import Cuts, Doubts, Ledger, Move
from csslm.solvers.sketches import enclosing, sketch

THINNING = 8
FEWEST_THINNED = 192
MEAN_ROWS = 64
_MOST_FAVOURED = 0.3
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
    """Holds the rows and their distances to the current centre a, for one solve. Rows asleep are not measured."""

    kernel: Kernel

    @abstractmethod
    def __len__(self) -> int:
        """Count the rows."""

    @abstractmethod
    def thinned(self, b: float) -> "RowStore":
        """Return a sample of about one row in `THINNING`, weighted to the same class totals."""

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
        """List the waking rows that matter: those in `keep`, those beyond the best radii, and a few bands more."""

    @abstractmethod
    def doubts(self, cuts: Cuts) -> Doubts:
        """Find the sleeping rows that are not proved to lie beyond the cuts."""

    @abstractmethod
    def keep_awake(self, ids: Ints) -> None:
        """Put every other row to sleep."""

    @abstractmethod
    def _update(self, function: Callable[..., Ledger], *arguments: Any) -> None:
        """Replace each part's ledger by ``function(part, ledger, *arguments)``."""

    @abstractmethod
    def _cuts(self, parameters: Parameters, bands: float) -> Any:
        """Return cuts that enclose the best radii, as an argument for `_update`."""

    def move(self, move: Move, ids: Ints | None = None) -> None:
        """Measure the waking rows after a move. If its vector was expanded from waking rows, `ids` may name them."""
        self._update(ledger.moved, self.kernel, move)

    def put_to_sleep(self, parameters: Parameters, bands: float) -> None:
        """Keep awake only the rows beyond the best radii, and so many bands more."""
        self._update(ledger.put_to_sleep, self._cuts(parameters, bands))

    def follow(self, cuts: Cuts, drift: float, change: Estimate | None) -> None:
        """Keep the sleeping rows' bounds true after a move."""
        self._update(ledger.followed, cuts, drift, change)

    def screen(self, cuts: Cuts, estimate: Estimate) -> None:
        """Bound the rows in doubt by an estimate."""
        self._update(ledger.screened, cuts, estimate)

    def wake(self, cuts: Cuts, centre: Expansion) -> None:
        """Measure the rows in doubt exactly."""
        self._update(ledger.woken, cuts, self.kernel, centre)


class MemoryStore(RowStore):
    """A sample in this process. A row's id is its position, and a listing holds every row that is awake."""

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
        if move.from_origin and self._ledger.asleep is None:
            # It spares computing k(x, x) again.
            self._ledger, move = Ledger(self.listing.diagonal), move._replace(from_origin=False)
        super().move(move._replace(places=ids))

    def listed(self, parameters: Parameters, keep: Ints) -> Listing:
        every, gradient = self.listing, self._ledger.gradient
        if self._ledger.asleep is None:
            return every._replace(gradient=gradient)
        ids = self._ledger.awake()
        normal = int(np.searchsorted(ids, every.normal))
        return Listing(ids, every.weights[ids], normal, every.diagonal[ids], gradient[ids])

    def doubts(self, cuts: Cuts) -> Doubts:
        return ledger.doubts(self.sample, self._ledger, cuts, PROBES)

    def keep_awake(self, ids: Ints) -> None:
        self._update(ledger.only_awake, ids)

    def _update(self, function: Callable[..., Ledger], *arguments: Any) -> None:
        self._ledger = function(self.sample, self._ledger, *arguments)

    def _cuts(self, parameters: Parameters, bands: float) -> Cuts:
        return enclosing([sketch(self.sample, self._ledger)], parameters, bands)


def thinned(sample: Sample, factor: float, fewest: int, phase: float = 0.5, b: float = 1.0) -> Sample:
    """Keep about one row in `factor`, and `fewest` of a class that has so many, with the same class totals.

    An anomaly can pull on the centre `b` times as hard as a normal row. It gets that much more chance, up to a share of
    the places, or else a few heavy anomalies would make most of the sample's error.
    """
    normal, anomalies = np.split(sample.weights, [sample.normal])
    places, pull = len(sample) / factor, b * float(anomalies.sum())
    share = min(pull / (pull + normal.sum()), _MOST_FAVOURED) if b > 1 and pull else 0.0
    own = max(len(anomalies) / factor, min(share * places, len(anomalies)))
    thin = np.concatenate([_thin(normal, max(places - own, fewest), phase), _thin(anomalies, max(own, fewest), phase)])
    index = np.flatnonzero(thin)
    return sample.take(index, thin[index])


def _thin(weights: Floats, wanted: float, phase: float) -> Floats:
    """Sample one class systematically, with chances in proportion to weight. A heavy row is always kept."""
    if wanted >= len(weights):
        return weights
    # Find the weight per kept row at which the chances, capped at one, add up to about `wanted`.
    stride = float(weights.sum()) / wanted
    while (chances := np.minimum(weights / stride, 1.0)).sum() < 0.8 * wanted:
        stride *= float(chances.sum()) / wanted
    marks = np.floor(np.cumsum(chances) + phase)
    marks[-1] = max(marks[-1], 1.0)
    thin = np.where(np.diff(marks, prepend=0.0) > 0, np.maximum(weights, stride), 0.0)
    return thin * (weights.sum() / thin.sum())
