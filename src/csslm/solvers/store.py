"""The small interface through which the exact solver reaches rows, and its in-memory form."""

from typing import NamedTuple, Protocol

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Ints, Rows
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample

THINNING = 8
FEWEST_THINNED = 192
MEAN_ROWS = 128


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


class RowStore(Protocol):
    """Holds the rows and their distances to the current centre a."""

    kernel: Kernel

    def __len__(self) -> int:
        """Count the rows."""

    def thinned(self) -> "RowStore":
        """Return a sample of about one row in `THINNING`, weighted to the same class totals."""

    def rough_mean(self) -> Expansion:
        """Return the mean of a few normal rows."""

    def expand(self, ids: Ints, coef: Floats) -> Expansion:
        """Return Σ coefⱼ Φ(row idsⱼ), in the shortest form that the kernel allows."""

    def survey(self, move: Expansion, from_origin: bool, parameters: Parameters, keep: Ints) -> Listing:
        """Add `move` to the centre, or to the origin, and list the rows that matter.

        Those are the rows in `keep`, every row beyond the best radii, and `band_rows` more of each class.
        """

    def take(self, ids: Ints, others: Ints, coef: Floats) -> tuple[Rows, Floats]:
        """Return the rows `ids`, and their inner products with Σ coefⱼ Φ(row othersⱼ)."""


class MemoryStore:
    """A sample in this process. A row's id is its position, and every listing is complete."""

    def __init__(self, sample: Sample, kernel: Kernel) -> None:
        self.sample = sample
        self.kernel = kernel
        diagonal = kernel.diagonal(sample.rows)
        self.listing = Listing(np.arange(len(sample)), sample.weights, sample.normal, diagonal, diagonal)

    def __len__(self) -> int:
        return len(self.sample)

    def thinned(self) -> "MemoryStore":
        return MemoryStore(thinned(self.sample), self.kernel)

    def rough_mean(self) -> Expansion:
        count = min(MEAN_ROWS, self.sample.normal)
        weights = self.sample.weights[:count]
        return Expansion(self.sample.rows[:count], weights / weights.sum())

    def expand(self, ids: Ints, coef: Floats) -> Expansion:
        return self.kernel.condense(self.sample.rows[ids], coef)

    def survey(self, move: Expansion, from_origin: bool, parameters: Parameters, keep: Ints) -> Listing:
        base = self.listing.diagonal if from_origin else self.listing.gradient
        self.listing = self.listing._replace(gradient=moved(self.kernel, self.sample.rows, base, move))
        return self.listing

    def take(self, ids: Ints, others: Ints, coef: Floats) -> tuple[Rows, Floats]:
        rows = self.sample.rows[ids]
        return rows, self.kernel.product(rows, self.sample.rows[others], coef)


def moved(kernel: Kernel, rows: Rows, gradient: Floats, move: Expansion) -> Floats:
    """Return the rows' gradient once `move` is added to the centre. An overflow is left for the caller to find."""
    with np.errstate(over="ignore", invalid="ignore"):
        return gradient - kernel.product(rows, move.rows, 2.0 * move.coef)


def band_rows(support_vectors: int) -> int:
    """Return how many rows on each side of a sphere join a working set.

    A thinned problem misplaces the sphere by a number of rows that grows like the square root.
    """
    return max(512, min(2 * support_vectors, int(48 * support_vectors**0.5)))


def thinned(sample: Sample, factor: float = THINNING, fewest: int = FEWEST_THINNED, phase: float = 0.5) -> Sample:
    """Keep about one row in `factor`, and `fewest` of a class that has so many, with the same class totals."""
    thin = np.concatenate([_thin(part, factor, fewest, phase) for part in np.split(sample.weights, [sample.normal])])
    index = np.flatnonzero(thin)
    return sample.take(index, thin[index])


def _thin(weights: Floats, factor: float, fewest: int, phase: float) -> Floats:
    """Sample one class systematically, with chances in proportion to weight. A heavy row is always kept."""
    wanted = max(len(weights) / factor, fewest)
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
