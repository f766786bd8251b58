"""A caller's training data in the solver's form, and the way back to the caller's row numbers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from csslm.fitting.storage import denser_if_cheap
from csslm.kernels.arrays import Bools, Floats, Ints, Keys, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.checks import check_symmetric
from csslm.kernels.choice import Moments, column_moments
from csslm.kernels.functions import Kernel
from csslm.kernels.gram import GramKernel
from csslm.problem.sample import Sample, canonical
from csslm.solvers.exact.loop import Multipliers
from csslm.solvers.stores.memory_store import MemoryStore
from csslm.solvers.stores.thinning import thinned


class Support(NamedTuple):
    """A centre in the caller's row numbers. `examples` holds one such number for each of its distinct rows."""

    rows: Ints
    coef: Floats
    examples: Ints


@dataclass(frozen=True)
class Training(Sample):
    """The canonical sample, with each given row's position in it and weight, and any precomputed matrix."""

    position: Ints
    given_weights: Floats
    gram: GramKernel | None

    @classmethod
    def merged(cls, rows: Rows, anomalous: Bools, weights: Floats, gram: GramKernel | None = None) -> "Training":
        """Bring checked rows to canonical form."""
        sample, position = canonical(rows, anomalous, weights, numbered=gram is not None)
        return cls(sample.rows, sample.weights, sample.normal, sample.keys, position, weights, gram)

    @classmethod
    def of(cls, rows: Rows, anomalous: Bools, weights: Floats, kernel: Any) -> "Training":
        """Prepare checked rows for the given ``kernel`` argument."""
        gram = None
        if kernel == "precomputed":
            if rows.shape[0] != rows.shape[1]:
                raise ValueError(
                    f"With kernel='precomputed', X must be the square matrix of k(x, z) over the training rows, "
                    f"but its shape is {rows.shape}."
                )
            rows = rows.toarray() if sparse.issparse(rows) else rows
            check_symmetric(rows)
            gram = GramKernel(rows, rows.diagonal(), symmetric=True)
        elif not callable(kernel):
            rows = denser_if_cheap(rows)
        return cls.merged(rows, anomalous, weights, gram)

    def moments(self) -> Moments:
        """Return the columns' weighted means and variances."""
        return column_moments(self.rows, self.weights)

    def store(self, kernel: Kernel) -> MemoryStore:
        """Return the rows as the solvers read them."""
        return MemoryStore(self, kernel)

    def thinned(self, count: int, fewest: int, phase: float = 0.5) -> Sample:
        """Return about `count` rows, and `fewest` of a class that has so many."""
        return thinned(self, len(self) / count, fewest, phase)

    def locate(self, keys: Keys) -> Ints:
        """Return the position of the row with each key."""
        return np.searchsorted(self.keys, keys)

    def part(self, rows: Ints) -> tuple[Ints, Floats]:
        """Return the positions and merged weights of some of the caller's rows."""
        totals = np.bincount(self.position[rows] + 1, self.given_weights[rows], len(self) + 1)[1:]
        places = np.flatnonzero(totals)
        return places, totals[places].astype(np.float64)

    def spread(self, support: Ints, coef: Floats) -> Support:
        """Put a centre in the caller's terms. Equal rows share their coefficient in proportion to weight."""
        per_weight, examples = np.zeros(len(self) + 1), np.zeros(len(self) + 1, np.int64)
        per_weight[support] = coef / self.weights[support]
        examples[self.position] = np.arange(len(self.position))
        shares = per_weight[self.position] * self.given_weights
        rows = np.flatnonzero(shares != 0)
        return Support(rows, shares[rows], examples[support])

    def resume(self, centre: Centre, net_mass: float) -> Multipliers | None:
        """Find an earlier fit's support vectors among these rows. Give None if too few of them are here."""
        anomalous = centre.coef < 0
        if len(centre.coef) == 0 or centre.rows.shape[1:] != self.rows.shape[1:]:
            return None
        if self.gram is not None:
            places, coef = self.position[np.minimum(centre.rows, len(self.position) - 1)], centre.coef
            found = (centre.rows < len(self.position)) & (places >= 0) & ((places >= self.normal) == anomalous)
        else:
            earlier, _ = canonical(centre.rows, anomalous, np.abs(centre.coef))
            coef = np.where(np.arange(len(earlier)) < earlier.normal, earlier.weights, -earlier.weights)
            places = np.minimum(self.locate(earlier.keys), len(self) - 1)
            found = self.keys[places] == earlier.keys
        ids, first = np.unique(places[found], return_index=True)
        coef = coef[found][first]
        return Multipliers(ids, coef * net_mass) if found.mean() >= 0.5 and coef.sum() >= 0.25 else None
