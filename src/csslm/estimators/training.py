"""A caller's training data in the solver's form, and the way back to the caller's row numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from csslm.estimators.inputs import denser_if_cheap
from csslm.kernels.arrays import Bools, Floats, Ints, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.checks import check_symmetric
from csslm.kernels.choice import Moments, column_moments
from csslm.kernels.gram import GramKernel
from csslm.problem.sample import Sample, canonical
from csslm.solvers.exact import Start


@dataclass(frozen=True)
class Training:
    """The canonical sample, each given row's position in it and weight, and the matrix if it was precomputed."""

    sample: Sample
    position: Ints
    weights: Floats
    gram: GramKernel | None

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
        return cls(*canonical(rows, anomalous, weights, numbered=gram is not None), weights, gram)

    def moments(self) -> Moments:
        """Return the columns' weighted means and variances."""
        return column_moments(self.sample.rows, self.sample.weights)

    def part(self, rows: Ints) -> tuple[Ints, Floats]:
        """Return the positions and merged weights of some of the caller's rows."""
        totals = np.bincount(self.position[rows] + 1, self.weights[rows], len(self.sample) + 1)[1:]
        places = np.flatnonzero(totals)
        return places, totals[places]

    def spread(self, support: Ints, coef: Floats) -> tuple[Ints, Floats]:
        """Return the caller's row numbers and coefficients. Equal rows share theirs in proportion to weight."""
        per_weight = np.zeros(len(self.sample) + 1)
        per_weight[support] = coef / self.sample.weights[support]
        shares = per_weight[self.position] * self.weights
        rows = np.flatnonzero(shares)
        return rows, shares[rows]

    def resume(self, centre: Centre, net_mass: float) -> Start | None:
        """Find an earlier fit's support vectors among these rows. Give None if too few of them are here."""
        sample, anomalous = self.sample, centre.coef < 0
        if len(centre.coef) == 0 or centre.rows.shape[1:] != sample.rows.shape[1:]:
            return None
        if self.gram is not None:
            places, coef = self.position[np.minimum(centre.rows, len(self.position) - 1)], centre.coef
            found = (
                (centre.rows < len(self.position)) & (places >= 0) & ((places >= sample.normal) == anomalous)
            )
        else:
            earlier, _ = canonical(centre.rows, anomalous, np.abs(centre.coef))
            coef = np.where(np.arange(len(earlier)) < earlier.normal, earlier.weights, -earlier.weights)
            places = np.minimum(np.searchsorted(sample.keys, earlier.keys), len(sample) - 1)
            found = sample.keys[places] == earlier.keys
        ids, first = np.unique(places[found], return_index=True)
        coef = coef[found][first]
        return Start(ids, coef * net_mass) if found.mean() >= 0.5 and coef.sum() >= 0.25 else None
