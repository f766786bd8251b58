"""Training data that stays in its parts."""

import numpy as np

from csslm.fitting.training import Support, Training
from csslm.kernels.arrays import Floats, Ints, Keys
from csslm.kernels.choice import Moments, column_moments
from csslm.kernels.functions import Kernel
from csslm.partitions.parts import Each, Parts
from csslm.problem.sample import Sample
from csslm.solvers.stores.partition_store import PartitionStore, gathered, ids_of, in_id_order, split_ids


class PartitionedTraining:
    """What `Training` offers the exact and Nyström solvers, for parts that are `Training`s themselves."""

    gram = None

    def __init__(self, trainings: Parts) -> None:
        self._trainings = trainings
        counts, self._moments = zip(*trainings.gather(_summary), strict=True)
        sizes, given, m, n = np.array(counts).T
        self._size = int(sizes.sum())
        self.m = float(m.sum())
        self.n = float(n.sum())
        self._first_rows = np.cumsum(given).astype(np.int64) - given.astype(np.int64)
        if self.m == 0:
            raise ValueError("X has no normal row with a weight above zero, so there is nothing to fit.")

    def __len__(self) -> int:
        return self._size

    def moments(self) -> Moments:
        """Return the columns' weighted means and variances."""
        found = [piece for piece in self._moments if piece is not None]
        weights = np.array([weight for weight, _ in found])
        between = column_moments(np.array([piece.mean for _, piece in found]), weights)
        within = np.average([piece.variance for _, piece in found], axis=0, weights=weights)
        return Moments(between.mean, between.variance + within)

    def store(self, kernel: Kernel) -> PartitionStore:
        """Return the rows as the exact solver reads them."""
        return PartitionStore(self._trainings, self._size, kernel)

    def thinned(self, count: int, fewest: int, phase: float = 0.5) -> Sample:
        """Return about `count` rows, and `fewest` of a class that has so many."""
        return gathered(self._trainings, self._size / count, fewest, phase)

    def locate(self, keys: Keys) -> Ints:
        """Return the id of a row with each key."""
        return np.max(self._trainings.gather(_locate, Each(range(len(self._trainings))), keys), axis=0)

    def spread(self, support: Ints, coef: Floats) -> Support:
        """Return the caller's row numbers, counted through the parts in order, and their coefficients."""
        order = np.argsort(support)
        pieces = self._trainings.gather(Training.spread, *split_ids(support[order], len(self._trainings), coef[order]))
        shifted = [
            (piece.rows + first, piece.coef, piece.examples + first)
            for piece, first in zip(pieces, self._first_rows, strict=True)
        ]
        rows, spread, examples = map(np.concatenate, zip(*shifted, strict=True))
        return Support(rows, spread, examples[in_id_order(support[order])][np.argsort(order)])


def _summary(training: Training) -> tuple[tuple[float, ...], tuple[float, Moments] | None]:
    """Return a part's counts, and its weight and moments. They travel together to spare a round trip."""
    counts = len(training), len(training.position), training.m, training.n
    return counts, (training.m + training.n, training.moments()) if len(training) else None


def _locate(sample: Sample, part: int, keys: Keys) -> Ints:
    if len(sample) == 0:
        return np.full(len(keys), -1)
    places = np.minimum(np.searchsorted(sample.keys, keys), len(sample) - 1)
    return np.where(sample.keys[places] == keys, ids_of(sample, part, places), -1)
