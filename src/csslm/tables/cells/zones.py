"""The zones of a column of times. Reading turns such times into UTC, and these say how to turn them back."""

import re
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells.columns import as_floats

#: The name under which a typed frame carries its times' offsets. No table has such a column.
COLUMN = "\0offsets"
_OFFSET = (
    r"(?i)\d:\d\d(?:[.,]\d+)? ?(?:[ap]m)? ?"
    r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?\s*$"
)
_PATTERN = re.compile(_OFFSET)


def name_of(cells: pl.Series) -> str | None:
    """Return the zone that a column's type names, such as "Europe/Berlin"."""
    return cells.dtype.time_zone if isinstance(cells.dtype, pl.Datetime) else None


def offset(cell: object) -> float:
    """Like `offsets`, for one of Python's values."""
    if isinstance(cell, datetime) and cell.tzinfo is not None:
        return 1e6 * (cell.utcoffset() or timedelta()).total_seconds()
    if not (isinstance(cell, str) and (found := _PATTERN.search(cell)) and (found["utc"] or found["sign"])):
        return np.nan
    return 60e6 * (60 * int(found["hours"] or 0) + int(found["minutes"] or 0)) * (-1 if found["sign"] == "-" else 1)


def offsets(cells: pl.Series) -> Floats:
    """Return how many microseconds each cell's clock is ahead of UTC, or NaN for a cell that does not say."""
    cells = cells.alias("")
    if name_of(cells) is not None:
        cells = cells.dt.cast_time_unit("us")
        return as_floats(cells.dt.replace_time_zone(None)) - as_floats(cells)
    if cells.dtype not in (pl.String, pl.Categorical):
        return np.full(len(cells), np.nan)
    parts = cells.cast(pl.String).str.extract_groups(_OFFSET).struct.unnest()
    minutes = 60 * pl.col("hours").cast(pl.Int64) + pl.col("minutes").cast(pl.Int64).fill_null(0)
    signed = pl.when(pl.col("sign") == "-").then(-minutes).otherwise(minutes)
    return 60e6 * as_floats(parts.select(pl.coalesce(signed, pl.when(pl.col("utc").is_not_null()).then(0))).to_series())
