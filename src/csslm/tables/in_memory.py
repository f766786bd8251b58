"""From whatever table a caller has to a Polars frame whose columns are numbers, booleans, dates or text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from csslm.tables.cells.interpreter import Interpreter

_MOST_DENSE_CELLS = 200_000_000


def has_names(X: Any) -> bool:
    """Tell whether X is a data frame."""
    return isinstance(X, pl.LazyFrame) or hasattr(X, "columns")


def as_frame(X: Any) -> pl.DataFrame:
    """Convert without interpreting. An array's columns are named x0, x1 and so on."""
    if isinstance(X, pl.LazyFrame):
        X = X.collect()
    if isinstance(X, pl.DataFrame):
        frame = X
    elif hasattr(X, "iloc") and has_names(X):
        names = [str(name) for name in X.columns]
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"X has more than one column named {repeated!r}. Rename or drop the others.")
        frame = pl.DataFrame([_from_pandas(X.iloc[:, k]).alias(name) for k, name in enumerate(names)])
    else:
        array = _as_array(X)
        frame = pl.DataFrame([_from_numpy(array[:, k]).alias(f"x{k}") for k in range(array.shape[1])])
        if array.shape[1] == 0:
            raise ValueError(f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required.")
    if frame.width == 0:
        raise ValueError("X has no columns.")
    return frame


def _as_array(X: Any) -> Any:
    if sparse.issparse(X):
        if np.prod(X.shape, dtype=float) > _MOST_DENSE_CELLS:
            raise ValueError("X is too large to make dense, as AutoCSSLM must. Use CSSLM, which keeps it sparse.")
        X = X.toarray()
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    array = np.asarray(X)
    if array.ndim != 2:
        raise ValueError(
            f"X must be a table of rows and columns, but it has the shape {array.shape}. Reshape your data with "
            "X.reshape(-1, 1) for one column, or X.reshape(1, -1) for one row."
        )
    return array


def _from_pandas(series: Any) -> pl.Series:
    dtype = series.dtype
    if getattr(dtype, "tz", None) is not None:
        series = series.dt.tz_convert(None)
    elif not isinstance(dtype, np.dtype) or dtype.kind == "O":
        if str(dtype).startswith("period"):
            return _from_pandas(series.dt.to_timestamp())
        values = _from_numpy(np.where(series.isna(), None, series.to_numpy(dtype=object)))
        return values.cast(pl.String).cast(pl.Categorical) if str(dtype) == "category" else values
    return _from_numpy(series.to_numpy())


def _from_numpy(values: Any) -> pl.Series:
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError("Complex data not supported. Split each such column into its real and imaginary parts.")
    if kind in "mM":
        return pl.Series(values.astype(f"{kind}8[us]"))
    if kind in "biuf":
        return pl.Series(np.ascontiguousarray(values, np.float64 if kind == "f" else values.dtype.newbyteorder("=")))
    # Mixed objects are read through their text, as a file's cells are.
    return pl.Series([None if value is None else str(value) for value in values.tolist()], dtype=pl.String)


def interpreter(kinds: Mapping[str, str], conventions: Mapping[str, str]) -> Interpreter:
    """Set up the reading of a frame's cells, in which a stray word among values counts as missing."""
    return Interpreter(dict(kinds), lenient=True, earlier_conventions=conventions)
