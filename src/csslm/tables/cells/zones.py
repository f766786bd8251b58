"""The zones of a column of times. Reading turns such times into UTC, and these say how to turn them back."""

import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells.columns import as_floats

#: The name under which a typed frame carries its times' offsets. No table has such a column.
COLUMN = "\0offsets"
_OFFSET = (
    r"(?i)\d:\d\d(?:[.,]\d+)? ?(?:[ap]\.?m\.?)? ?"
    r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?\s*$"
)
_PATTERN = re.compile(_OFFSET)
# A zone's clocks are looked at once a week, in seconds since 1970, from 1900 to 2100.
_WEEKS = range(-2_208_988_800, 4_102_444_800, 7 * 86_400)


def name_of(cells: pl.Series) -> str | None:
    """Return the zone that a column's type names, such as "Europe/Berlin"."""
    return cells.dtype.time_zone if isinstance(cells.dtype, pl.Datetime) else None


def name_in_python(zone: Any) -> str | None:
    """Return the name of a ``tzinfo``. pytz and dateutil have their own ways to say it."""
    name = zone.key if isinstance(zone, ZoneInfo) else getattr(zone, "zone", None) or getattr(zone, "_filename", None)
    return "UTC" if str(zone) == "UTC" else name and name.rpartition("zoneinfo/")[2]


def is_known(zone: str) -> bool:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        return False
    return True


def learnt(cells: pl.Series, offsets: Floats) -> str:
    """Return the zone that some times name, or else their usual offset, such as "+01:00", or "" for UTC."""
    distinct, counts = np.unique(offsets[~np.isnan(offsets)], return_counts=True)
    if (name := name_of(cells)) and is_known(name):
        return name if changes(name)[1].any() else ""
    if not distinct.any():
        return ""
    minutes = 0 if 0 in distinct else round(distinct[counts.argmax()] / 60e6)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"


def is_an_offset(zone: str) -> bool:
    return zone[0] in "+-"


@cache
def changes(zone: str) -> tuple[Floats, Floats]:
    """Return when a zone's clocks change, and how far ahead they are before, between and after, all in seconds."""
    if is_an_offset(zone):
        return np.empty(0), np.array([offset(f"0:00{zone}") / 1e6])
    if not is_known(zone):
        raise ValueError(f"The model reads times in the zone {zone!r}, which this system lacks. Install tzdata.")
    start, rules = datetime(1970, 1, 1, tzinfo=UTC), ZoneInfo(zone)

    def ahead(second: int) -> float:
        return ((start + timedelta(seconds=second)).astimezone(rules).utcoffset() or timedelta()).total_seconds()

    moments, found = [], [ahead(_WEEKS[0])]
    for end in _WEEKS:
        if (now := ahead(end)) != found[-1]:
            week = range(end - _WEEKS.step, end + 1)
            moments.append(week[bisect_left(week, True, key=lambda second: ahead(second) != found[-1])])
            found.append(now)
    return np.array(moments, float), np.array(found)


def on_the_wall(moments: Floats, offsets: Floats, zone: str) -> Floats:
    """Return what the clocks of a `learnt` zone said. A time whose offset is NaN is on such a clock already.

    Where only an offset is known, a time keeps its own, since it may be in summer or from another place.
    """
    when, ahead = changes(zone)
    usual = 1e6 * ahead[np.searchsorted(when, np.floor(moments / 1e6), side="right")]
    usual = np.where(offsets != 0, offsets, usual) if is_an_offset(zone) else usual
    return np.where(np.isnan(offsets), moments, moments + usual)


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
