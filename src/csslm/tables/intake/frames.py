"""From whatever table a caller has to a Polars frame whose columns are numbers, booleans, dates or text."""

import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from csslm.kernels.arrays import Floats
from csslm.tables import forks
from csslm.tables.cells import coded_dates, zones
from csslm.tables.cells.forms import Form
from csslm.tables.cells.interpreter import WORDED, Interpreter
from csslm.tables.intake import records
from csslm.tables.schema import Schema

_MOST_DENSE_CELLS = 200_000_000


def has_names(X: Any) -> bool:
    """Tell whether X is a data frame, or rows as dicts."""
    return isinstance(X, pl.LazyFrame) or hasattr(X, "columns") or records.are_records(X)


def as_frame(X: Any) -> pl.DataFrame:
    """Convert without interpreting. An array's columns are named x0, x1 and so on."""
    forks.require_polars()
    if isinstance(X, pl.LazyFrame):
        X = X.collect()
    if isinstance(X, pl.DataFrame):
        frame = X
    elif hasattr(X, "iloc") and has_names(X):
        frame = pl.DataFrame([_from_pandas(X.iloc[:, k]).alias(name) for k, name in enumerate(names_of(X))])
    elif records.are_records(X):
        frame = pl.DataFrame([_from_cells(cells).alias(name) for name, cells in records.columns_of(X).items()])
    else:
        array = _as_array(X)
        frame = pl.DataFrame([_from_numpy(array[:, k]).alias(f"x{k}") for k in range(array.shape[1])])
    if frame.width == 0:
        raise ValueError("X has no columns.")
    return frame


def sliceable(X: Any) -> Any:
    """Return X as an array, or as a pandas or Polars frame."""
    if hasattr(X, "iloc") and has_names(X):
        return X
    return as_frame(X) if isinstance(X, pl.DataFrame | pl.LazyFrame) or records.are_records(X) else _as_array(X)


def names_of(X: Any) -> list[str]:
    """Return the names that `as_frame` gives to the columns of an array or a frame."""
    if not has_names(X):
        return [f"x{k}" for k in range(X.shape[1])]
    if records.are_records(X):
        return list(records.columns_of(X))
    given = X.collect_schema().names() if isinstance(X, pl.LazyFrame) else X.columns
    names = [str(name) for name in (given.tolist() if hasattr(given, "tolist") else given)]
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"X has more than one column named {repeated!r}. Rename or drop the others.")
    return names


def as_arrays(
    X: Any, places: Mapping[str, int], kinds: Mapping[str, str], conventions: Mapping[str, str]
) -> dict[str, Any] | None:
    """Read some columns of an array or a pandas frame as an `Interpreter` would, but without Polars.

    Return None unless they all hold plain numbers, and none has a cell that the user should be told of.
    """
    if isinstance(X, pl.DataFrame):
        return None
    columns, is_frame = {}, hasattr(X, "iloc")
    for name, place in places.items():
        values, kind = X.iloc[:, place] if is_frame else X[:, place], kinds[name]
        if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "biuf":
            return None
        values = np.asarray(values)
        if kind == "date":
            values = coded_moments(name, values.astype(np.float64), conventions)
        if values is None or (kind == "boolean" and not ((values == 0) | (values == 1) | (values != values)).all()):
            return None
        columns[name] = values
    return columns


def coded_moments(name: str, numbers: Floats, conventions: Mapping[str, str]) -> Floats | None:
    """Read numbers as the dates that they stood for in training. Return None unless every one is a date."""
    moments = coded_dates.to_moments(numbers, coded_dates.scheme_of(name, numbers, conventions.get(name))[0])
    return moments if name in conventions and (np.isnan(moments) == np.isnan(numbers)).all() else None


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
    if array.shape[1] == 0:
        raise ValueError(f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required.")
    return array


def _from_pandas(series: Any) -> pl.Series:
    dtype = series.dtype
    if getattr(dtype, "tz", None) is not None:
        return _zoned(series, zones.name_in_python(dtype.tz))
    if not isinstance(dtype, np.dtype) or dtype.kind == "O":
        if str(dtype).startswith("period"):
            return _from_pandas(series.dt.to_timestamp())
        values = _from_numpy(np.where(series.isna(), None, series.to_numpy(dtype=object)))
        return values.cast(pl.String).cast(pl.Categorical) if str(dtype) == "category" else values
    return _from_numpy(series.to_numpy())


def _zoned(series: Any, zone: str | None) -> pl.Series:
    """Times in a zone that has no name keep their offsets as text."""
    with suppress(pl.exceptions.PolarsError):
        if zone:
            utc = _from_numpy(series.dt.tz_convert(None).to_numpy())
            return utc.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    return _from_numpy(np.where(series.isna(), None, series.astype(str).to_numpy(dtype=object)))


def _from_cells(cells: Sequence[Any]) -> pl.Series:
    """Keep the type of a column whose cells share one."""
    if isinstance(cells, pl.Series):
        return cells
    if hasattr(cells, "iloc") or (isinstance(cells, np.ndarray) and cells.dtype != object):
        return _from_pandas(cells) if hasattr(cells, "iloc") else _from_numpy(cells)
    values = [None if records.is_blank(cell) else cell for cell in cells]
    kinds = {type(cell) for cell in values if cell is not None}
    if kinds and all(issubclass(kind, timedelta | np.timedelta64) for kind in kinds):
        return _from_numpy(np.array(values, "m8[us]"))
    if kinds and kinds <= {bool, np.bool_}:
        return pl.Series([None if cell is None else bool(cell) for cell in values], dtype=pl.Boolean)
    if kinds and bool not in kinds and all(issubclass(kind, float | int | np.floating | np.integer) for kind in kinds):
        if any(issubclass(kind, float | np.floating) for kind in kinds):
            return _from_numpy(np.array(values, np.float64))
        if all(cell is None or abs(int(cell)) < 2**63 for cell in values):
            return pl.Series([None if cell is None else int(cell) for cell in values], dtype=pl.Int64)
    return _from_numpy(np.fromiter(values, object, len(values)))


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


def interpreter(kinds: Mapping[str, str], conventions: Mapping[str, str], forms: Mapping[str, Form]) -> Interpreter:
    """Set up the reading of a frame's cells as in training. A stray word among values counts as missing."""
    return Interpreter(dict(kinds), strays="blank").follow(conventions, forms)


def unread_cells(X: Any, schema: Schema, names: Collection[str]) -> dict[str, pl.Series]:
    """Name the cells of these columns that could not be read as their kind, as `Interpreter.unread_phrases` does."""
    frame = as_frame(X)
    worded = [name for name in names if frame.schema[name] == pl.String and schema.kinds[name] not in WORDED]
    reader = Interpreter(dict(schema.kinds), strays="list").follow(schema.conventions, schema.forms)
    reader.convert(frame[:, worded])
    return reader.unread_phrases()


def beside(X: Any, columns: Mapping[str, Any]) -> Any:
    """Return arrays and series with a value for each of X's rows as a frame: pandas if X is, and otherwise Polars."""
    if not hasattr(X, "iloc"):
        return pl.DataFrame(dict(columns))
    return type(X)({name: _for_pandas(column) for name, column in columns.items()}, X.index)


def _for_pandas(values: Any) -> Any:
    if not isinstance(values, pl.Series):
        return values
    if values.dtype.is_integer():
        integers = values.fill_null(0).to_numpy(writable=True)
        return sys.modules["pandas"].arrays.IntegerArray(integers, values.is_null().to_numpy(writable=True))
    return values.to_list()
