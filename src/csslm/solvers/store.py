"""The small interface through which the exact solver reaches rows, and its in-memory form."""

from typing import NamedTuple, Protocol

import numpy as np

from csslm.kernels.arrays import Floats, Ints, Rows
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample

THINNING = 8
_FEWEST_THINNED = 192


class Listing(NamedTuple):
    """Rows by ascending id, the first `normal` of them normal, with k(x, x) − 2⟨Φ(x), a⟩ as `gradient`."""

    ids: Ints
    weights: Floats
    normal: int
    gradient: Floats

    def bounds(self, b: float) -> Floats:
        """Return the upper bound on each row's α."""
        return np.concatenate([self.weights[: self.normal], b * self.weights[self.normal :]])


class RowStore(Protocol):
    """Holds the rows and their distances to the current centre a."""

    kernel: Kernel

    def __len__(self) -> int:
        """Count the rows."""

    def thinned(self) -> "RowStore":
        """Return a sample of about one row in `THINNING`, weighted to the same class totals."""

    def some_normal_rows(self, count: int) -> tuple[Rows, Floats]:
        """Return at most `count` arbitrary normal rows and their weights."""

    def move_centre(self, rows: Rows, coef: Floats, *, from_origin: bool) -> None:
        """Add Σ coefⱼ Φ(rowsⱼ) to the centre, or to the origin."""

    def listing(self, parameters: Parameters, keep: Ints) -> Listing:
        """List at least the rows in `keep`, those beyond the best radii, and those close to them."""

    def take(self, ids: Ints) -> Rows:
        """Return these rows."""


class MemoryStore:
    """A sample in this process. A row's id is its position, and every listing is complete."""

    def __init__(self, sample: Sample, kernel: Kernel) -> None:
        self.sample = sample
        self.kernel = kernel
        self._diagonal = kernel.diagonal(sample.rows)
        self._gradient = self._diagonal

    def __len__(self) -> int:
        return len(self.sample)

    def thinned(self) -> "MemoryStore":
        weights, normal = self.sample.weights, self.sample.normal
        thin = np.concatenate([_thin(weights[:normal]), _thin(weights[normal:])])
        index = np.flatnonzero(thin)
        return MemoryStore(self.sample.take(index, thin[index]), self.kernel)

    def some_normal_rows(self, count: int) -> tuple[Rows, Floats]:
        count = min(count, self.sample.normal)
        return self.sample.rows[:count], self.sample.weights[:count]

    def move_centre(self, rows: Rows, coef: Floats, *, from_origin: bool) -> None:
        base = self._diagonal if from_origin else self._gradient
        with np.errstate(over="ignore", invalid="ignore"):
            self._gradient = base - self.kernel.product(self.sample.rows, rows, 2.0 * coef)

    def listing(self, parameters: Parameters, keep: Ints) -> Listing:
        return Listing(np.arange(len(self)), self.sample.weights, self.sample.normal, self._gradient)

    def take(self, ids: Ints) -> Rows:
        return self.sample.rows[ids]


def _thin(weights: Floats) -> Floats:
    """Sample one class systematically, by weight. Heavy rows are always kept, and so is a small class."""
    if len(weights) <= _FEWEST_THINNED:
        return weights
    stride = min(THINNING, len(weights) / _FEWEST_THINNED) * float(np.median(weights[:255]))
    stride = max(stride, float(np.minimum(weights, stride * THINNING).sum()) * 2 / len(weights))
    marks = np.floor(np.cumsum(np.minimum(weights / stride, 1.0)) + 0.5)
    thin = np.where(np.diff(marks, prepend=0.0) > 0, np.maximum(weights, stride), 0.0)
    return thin * (weights.sum() / thin.sum())
