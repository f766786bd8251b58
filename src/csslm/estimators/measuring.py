"""Distances from a fitted sphere to a caller's rows, in whatever form they come."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from csslm.estimators.inputs import check_columns, chunks, sliceable
from csslm.fitting import arguments
from csslm.fitting.sphere import Sphere
from csslm.kernels.arrays import Floats
from csslm.kernels.gram import GramKernel
from csslm.partitions.parts import is_dask


def distances(model: Any, sphere: Sphere, X: Any, diagonal: Any) -> Any:
    """Check X's columns against a model's, and return d² from its sphere. Dask input gives a lazy Dask array."""
    arguments.check_jobs(model.n_jobs)
    measure = partial(_in_chunks, sphere, diagonal=diagonal, n_jobs=model.n_jobs)
    if is_dask(X):
        from csslm.partitions import lazy_scores, pairing

        check_columns(model, pairing.sample_block(X), reset=False)
        return lazy_scores.by_rows(measure, X)
    X = sliceable(X)
    check_columns(model, X, reset=False)
    return measure(X)


def _in_chunks(sphere: Sphere, X: Any, diagonal: Any, n_jobs: int | None) -> Floats:
    X = sliceable(X)
    centre, out = sphere.solution.centre, np.empty(X.shape[0])
    if sphere.kernel.name == "precomputed":
        diagonal = _diagonal(sphere, diagonal, len(out))
        for part, rows in chunks(X):
            gram = GramKernel(rows.toarray() if sparse.issparse(rows) else rows, diagonal[part])
            out[part] = centre.distances(gram, np.arange(rows.shape[0]))
        return out
    if diagonal is not None:
        raise ValueError("diagonal is only for kernel='precomputed'. Other kernels compute it: leave it out.")
    for part, rows in chunks(X, stays_sparse=sparse.issparse(centre.rows)):
        out[part] = sphere.distances(rows, n_jobs)
    return out


def _diagonal(sphere: Sphere, diagonal: Any, rows: int) -> Floats:
    advice = "Pass diagonal=, as one value per row or one number for all, for example np.diag(K_new_new)."
    if diagonal is None:
        if sphere.shared_diagonal is None:
            raise ValueError(f"A precomputed kernel needs k(x, x) of the rows that it scores. {advice}")
        diagonal = sphere.shared_diagonal
        warnings.warn(
            f"Every training row has k(x, x) = {diagonal:.6g}, so the same is taken for these rows. {advice}",
            UserWarning,
            stacklevel=6,
        )
    values = np.asarray(diagonal, dtype=np.float64)
    if values.shape not in ((), (rows,)) or not np.isfinite(values).all():
        raise ValueError(f"diagonal must hold a finite k(x, x) for each of the {rows} rows. {advice}")
    return np.broadcast_to(values, rows)
