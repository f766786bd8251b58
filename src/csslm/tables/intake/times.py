"""The column that says when each of a caller's rows was."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells import zones
from csslm.tables.intake import frames, records
from csslm.tables.intake.few_rows import MOST_ROWS


def has_time_index(X: Any) -> bool:
    return hasattr(X, "iloc") and type(getattr(X, "index", None)).__name__ in ("DatetimeIndex", "PeriodIndex")


def as_table(X: Any, time: Any = None, by: Sequence[Any] = ()) -> Any:
    """Make a table of one series or one row, and columns of a pandas index that holds the time or the keys."""
    if isinstance(X, pl.LazyFrame):
        return X.collect()
    if isinstance(X, pl.Series):
        return X.to_frame()
    if not hasattr(X, "iloc"):
        return np.reshape(X, (-1, 1)) if not frames.has_names(X) and np.ndim(X) == 1 else X
    if not hasattr(X, "columns"):
        if X.index.dtype.kind in "OUT" and not has_time_index(X):
            return X.to_dict()
        X = X.to_frame()
    levels = [name for name in (time, *by) if name is not None and name in X.index.names and name not in X.columns]
    X = X.assign(**{str(level): X.index.get_level_values(level) for level in levels}) if levels else X
    if time is None or str(time) in map(str, X.columns) or not has_time_index(X):
        return X
    return X.assign(**{str(time): X.index})


def name_for_the_index(X: Any) -> str:
    name, taken = str(X.index.name or "time"), set(map(str, getattr(X, "columns", [X.name] if X.ndim == 1 else [])))
    while name in taken:
        name += "_"
    return name


def _column(X: Any, place: int) -> Any:
    if isinstance(X, pl.DataFrame):
        return X.to_series(place).alias("")
    if records.are_records(X):
        return list(records.columns_of(X).values())[place]
    return X.iloc[:, place] if hasattr(X, "iloc") else frames.sliceable(X)[:, place]


def zone_of(X: Any, place: int) -> str | None:
    """Return the zone that a column of times names, if the system knows it."""
    cells = _column(X, place)
    if isinstance(cells, pl.Series):
        return zones.name_of(cells)
    return zones.name_in_python(
        getattr(next((cell for cell in cells if not records.is_blank(cell)), None), "tzinfo", None)
    )


def offsets_of(X: Any, place: int) -> Floats:
    """Return how far each row's clock is ahead of UTC, as `zones.offsets` does."""
    cells = _column(X, place)
    if len(cells) <= MOST_ROWS:
        return np.array([np.nan if records.is_blank(cell) else zones.offset(cell) for cell in cells])
    if getattr(getattr(cells, "dtype", None), "tz", None) is not None:
        return (cells.dt.tz_localize(None) - cells.dt.tz_convert(None)).to_numpy() / np.timedelta64(1, "us")
    return zones.offsets(frames.as_frame({"cells": cells}).to_series())
