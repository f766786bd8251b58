"""Everything that a fit leaves behind, in one immutable record."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from csslm.estimators.inputs import chunks, sliceable, stored_like
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.choice import KernelChoice
from csslm.kernels.gram import GramKernel
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Solution
from csslm.solvers.stream import Stream

#: Each threshold, as the share of the margin t that it adds to r.
THRESHOLDS = {"radius": 0.0, "midpoint": 0.5, "margin": 1.0}


def cut(solution: Solution, threshold: str) -> float:
    """Return the d² above which a row is flagged. Rows on the sphere itself stay below it."""
    return solution.radius_squared + THRESHOLDS[threshold] * solution.margin + solution.boundary_width


@dataclass(frozen=True)
class Fitted:
    """A solution, with what is needed to score new rows and to describe it in the caller's terms.

    Here ``solution.support`` holds a row number of the caller's for each row of the centre.
    """

    kernel: KernelChoice
    parameters: Parameters
    solution: Solution
    threshold: str
    support: Ints
    dual_coef: Floats
    #: For a precomputed kernel, the k(x, x) that all training rows share, if they do.
    shared_diagonal: float | None
    #: The label that marked the normal rows, if there were labels.
    normal_label: Any
    stream: Stream | None = None

    def distances(self, X: Any, diagonal: Any, n_jobs: int | None) -> Floats:
        """Return d² for each row of an X whose columns have been checked."""
        X = sliceable(X)
        centre, out = self.solution.centre, np.empty(X.shape[0])
        if self.kernel.name == "precomputed":
            diagonal = self._diagonal(diagonal, len(out))
            for part, rows in chunks(X):
                gram = GramKernel(rows.toarray() if sparse.issparse(rows) else rows, diagonal[part])
                out[part] = centre.distances(gram, np.arange(rows.shape[0]))
            return out
        if diagonal is not None:
            raise ValueError("diagonal is only for kernel='precomputed'. Other kernels compute it: leave it out.")
        kernel = self.kernel.build(n_jobs)
        for part, rows in chunks(X, stays_sparse=sparse.issparse(centre.rows)):
            out[part] = centre.distances(kernel, stored_like(rows, centre.rows))
        return out

    def _diagonal(self, diagonal: Any, rows: int) -> Floats:
        advice = "Pass diagonal=, as one value per row or one number for all, for example np.diag(K_new_new)."
        if diagonal is None:
            if self.shared_diagonal is None:
                raise ValueError(f"A precomputed kernel needs k(x, x) of the rows that it scores. {advice}")
            diagonal = self.shared_diagonal
            warnings.warn(
                f"Every training row has k(x, x) = {diagonal:.6g}, so the same is taken for these rows. {advice}",
                UserWarning,
                stacklevel=5,
            )
        values = np.asarray(diagonal, dtype=np.float64)
        if values.shape not in ((), (rows,)) or not np.isfinite(values).all():
            raise ValueError(f"diagonal must hold a finite k(x, x) for each of the {rows} rows. {advice}")
        return np.broadcast_to(values, rows)
