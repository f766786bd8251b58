"""A column of times as moments, before there is a model to read it."""

import numpy as np
import polars as pl

from csslm.history.clock import Clock
from csslm.kernels.arrays import Floats
from csslm.tables.cells.columns import as_floats


def as_sorted(column: pl.Series) -> Floats:
    """Return moments in the order that a database gives them, so text goes by its wall clock. NaN marks other forms."""
    column = column.alias("")
    if column.dtype != pl.String:
        return as_floats(column.dt.epoch("us"))
    if (numbers := column.cast(pl.Float64, strict=False)).null_count() < len(numbers):
        return as_floats(of_unix(column).dt.epoch("us"))
    clock = column.str.slice(11).str.extract(r"^(\d\d:\d\d(?::\d\d)?)").fill_null("00:00") + ":00"
    text = column.str.slice(0, 10) + " " + clock.str.slice(0, 8)
    return as_floats(text.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False, time_unit="us").dt.epoch("us"))


def of_unix(column: pl.Series) -> pl.Series:
    """Read text as Unix times, in whichever unit fits most of them. If none does, all are blank."""
    numbers = as_floats(column.cast(pl.Float64, strict=False))
    clock = Clock.learn(False, np.array([np.nanmedian(numbers)]), np.empty(0), None)
    moments = np.rint(numbers * clock.unit) if clock.kind == "date" else np.full(len(numbers), np.nan)
    return pl.Series(moments, nan_to_null=True).cast(pl.Int64, strict=False).cast(pl.Datetime("us", "UTC"))
