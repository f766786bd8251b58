"""From arrays, sparse matrices and data frames to rows that a kernel can read."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from csslm.kernels.arrays import Rows

_CHUNK_VALUES = 1 << 20
_MOST_CHUNK_ROWS = 1 << 16


def check_columns(model: Any, X: Any, *, reset: bool = True) -> None:
    """Record the number and names of X's columns on a model, or compare them with the record.

    Before version 1.9, scikit-learn does not see a Polars frame's names.
    """
    if reset and _is_plain(X) and not hasattr(model, "feature_names_in_"):
        model.n_features_in_ = X.shape[1]
        return
    if not hasattr(X, "iter_slices"):
        validate_data(model, X, skip_check_array=True, reset=reset)
        return
    names, known = list(X.columns), getattr(model, "feature_names_in_", None)
    if reset:
        model.n_features_in_, model.feature_names_in_ = len(names), np.array(names, dtype=object)
    elif known is None:
        validate_data(model, X, skip_check_array=True, reset=False)
    elif names != known.tolist():
        raise ValueError(
            f"The feature names should match those that were passed during fit. They were {known.tolist()[:30]}, in "
            f"that order, and X has {names[:30]}. Select the same columns."
        )


def as_rows(X: Any, first_row: int = 0) -> Rows:
    """Return finite float64 rows, dense or canonical CSR, without changing X. Errors count from `first_row`."""
    _refuse_polars_after_a_fork(X)
    names = getattr(X, "columns", None)
    if names is not None:
        _refuse_text_and_dates(X)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    if _is_plain(X):
        rows: Rows = np.ascontiguousarray(X)
    else:
        rows = check_array(X, accept_sparse="csr", dtype=np.float64, order="C", ensure_all_finite=False, input_name="X")
    if sparse.issparse(rows):
        rows = sparse.csr_array(rows)
        if not rows.has_canonical_format or not rows.data.all():
            rows = rows.copy()
            rows.sum_duplicates()
            rows.eliminate_zeros()
    values = rows.data if sparse.issparse(rows) else rows.ravel()
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = not np.isfinite(values.sum())
    if suspect and not (finite := np.isfinite(values)).all():
        place = int(finite.argmin())
        if sparse.issparse(rows):
            row, column = int(np.searchsorted(rows.indptr, place, side="right")) - 1, int(rows.indices[place])
        else:
            row, column = divmod(place, rows.shape[1])
        raise ValueError(
            f"X contains {'NaN' if np.isnan(values[place]) else 'infinity'} in row {first_row + row}, column "
            f"{column if names is None else names[column]!r}. Drop or impute such values, or use AutoCSSLM, "
            "which accepts them."
        )
    return rows


def _is_plain(X: Any) -> bool:
    """Tell a matrix in which scikit-learn would find no fault, and whose check would be a twentieth of a small fit."""
    return type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype == np.float64


def _refuse_polars_after_a_fork(X: Any) -> None:
    if type(X).__module__.startswith("polars"):
        from csslm.tables import forks

        forks.require_polars()


def _refuse_text_and_dates(frame: Any) -> None:
    for position, (name, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        from_pandas = hasattr(dtype, "kind")
        if dtype.kind in "biufc" if from_pandas else dtype.is_numeric() or str(dtype) == "Boolean":
            continue
        if from_pandas and dtype.kind == "O":
            try:
                frame.iloc[:, position].astype(np.float64)
                continue
            except (TypeError, ValueError):
                pass
        raise ValueError(
            f"Column {name!r} holds {dtype}, not numbers. Encode it or leave it out, or use AutoCSSLM, which "
            "accepts text and dates."
        )


def sliceable(X: Any) -> Any:
    """Return X as a non-empty matrix that `chunks` can cut, converting it only if it is not one already."""
    _refuse_polars_after_a_fork(X)
    if sparse.issparse(X) and X.ndim == 2 and 0 not in X.shape:
        return X.tocsr()
    cuttable = isinstance(X, np.ndarray) or hasattr(X, "iloc") or hasattr(X, "iter_slices")
    return X if cuttable and len(X.shape) == 2 and 0 not in X.shape else as_rows(X)


def chunks(X: Any, *, stays_sparse: bool = False) -> Iterator[tuple[slice, Rows]]:
    """Yield a `sliceable` X as checked rows, a bounded number of values at a time."""
    width = X.nnz // X.shape[0] + 1 if stays_sparse and sparse.issparse(X) else X.shape[1]
    step = min(max(_CHUNK_VALUES // width, 16), _MOST_CHUNK_ROWS)
    for top in range(0, X.shape[0], step):
        part = slice(top, top + step)
        yield part, as_rows(X.iloc[part] if hasattr(X, "iloc") else X[part], top)
