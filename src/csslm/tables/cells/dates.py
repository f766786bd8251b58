"""Dates and times as people write them. A time with an offset becomes UTC."""

import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells.date_forms import MONTHS, WORTH_RESPELLING, respelled

_WORD = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_PARTS = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?<a>\d{{4}}|\d\d?|{_WORD})(?<mark>[-/ ]|\. ?)(?<b>\d\d?|{_WORD})(?:st|nd|rd|th)?"
    r"(?:[-/ ]|[.,] ?)(?<c>\d{4}|\d\d?))?"
    r"(?:(?:^|t|,? )(?<hour>[01]?\d|2[0-3]):(?<minute>[0-5]\d)(?::(?<second>[0-5]\d(?:[.,]\d+)?))? ?(?<half>[ap]m)?"
    r" ?(?<utc>z|utc|gmt)?(?:(?<ahead>[-+])(?<zone_hours>\d\d):?(?<zone_minutes>\d\d)?)?)?$"
)
_ISO = r"^[12][0-9]{3}-[0-9]{2}-[0-9]{2}[t ]([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](\.[0-9]{1,6})?$"

TYPE = pl.Datetime("us")


def read(text: pl.Series, weeks: bool = False) -> dict[str, pl.Series]:
    """Read cleaned text with the day first ("dmy") and with the month first ("mdy"). Null means no date.

    The two agree on dates that begin with the year, name the month, or are written with dots, which always puts
    the day first. A time alone falls on 1970-01-01. `weeks` is as in `respelled`. Under "offset" stands how far each
    cell's clock is ahead of UTC, as a moment that long after 1970, or null if the cell does not say.
    """
    lower = text.str.to_lowercase()
    if lower.count() and lower.str.contains(_ISO).all():
        # Most feeds write this form, and the general reading takes milliseconds however few the cells.
        moments = lower.str.replace("t", " ", literal=True).str.to_datetime(
            "%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False
        )
        return {"dmy": moments, "mdy": moments, "offset": moments.clear(len(moments))}
    found = _read_usual(lower)
    unread = lower.filter(
        found["dmy"].is_null() & found["mdy"].is_null() & lower.str.contains(WORTH_RESPELLING)
    ).unique()
    if len(unread) == 0:
        return found
    others = _read_usual(respelled(unread, weeks))
    return {
        order: dates.fill_null(lower.replace_strict(unread, others[order], default=None, return_dtype=TYPE))
        for order, dates in found.items()
    }


def is_usual(text: pl.Series) -> pl.Series:
    """Mark the cells that are dates or times in a form that nothing else shares."""
    found = _read_usual(text.str.to_lowercase())
    return found["dmy"].is_not_null() | found["mdy"].is_not_null()


def _read_usual(lower: pl.Series) -> dict[str, pl.Series]:
    if lower.str.contains(r"[ap]\.? ?m\b").any():
        lower = lower.str.replace(r"(\d ?[ap])\. ?m\b\.?", "${1}m")
        lower = lower.str.replace(r"(^|[ ,])(\d\d?)\.(\d\d ?[ap]m\b)", "${1}${2}:${3}")
        lower = lower.str.replace(r"(^|[ ,])(\d\d?)( ?[ap]m\b)", "${1}${2}:00${3}")
    parts = lower.str.extract_groups(_PARTS).struct.unnest()
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")

    def number(part: pl.Expr) -> pl.Expr:
        named = part.str.slice(0, 3).replace_strict(MONTHS, range(1, 13), default=None, return_dtype=pl.Int64)
        return pl.coalesce(part.cast(pl.Int64, strict=False), named)

    year_first, dotted = a.str.contains(r"^\d{4}$"), pl.col("mark").str.starts_with(".")
    a_named, b_named = a.str.contains("[a-z]"), b.str.contains("[a-z]")
    # Otherwise version numbers such as 1.2.10, and spaced codes, would pass for dates.
    plausible = (
        year_first
        | (c.str.len_bytes() == 4)
        | (c.str.len_bytes() == 2) & (~dotted | (a.str.len_bytes() + b.str.len_bytes() == 4))
    )
    plausible &= (pl.col("mark") != " ") | a_named | b_named
    short = pl.when(c.str.len_bytes() == 2).then(pl.when(number(c) < 69).then(2000).otherwise(1900)).otherwise(0)
    year = pl.when(year_first).then(number(a)).otherwise(number(c) + short)

    def clock(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_null(0.0)

    hour = (
        pl.when(pl.col("half").is_null())
        .then(clock("hour"))
        .otherwise(clock("hour") % 12 + 12 * (pl.col("half") == "pm"))
    )
    zone = (60 * clock("zone_hours") + clock("zone_minutes")) * pl.when(pl.col("ahead") == "-").then(-1).otherwise(1)
    time = pl.duration(
        microseconds=((60 * (60 * hour + clock("minute") - zone) + clock("second")) * 1e6).round().cast(pl.Int64)
    )

    def moment(order: str) -> pl.Expr:
        month_first = a_named | ~b_named & ~dotted & (order == "mdy")
        month = pl.when(~year_first & month_first).then(number(a)).otherwise(number(b))
        day = pl.when(year_first).then(number(c)).when(month_first).then(number(b)).otherwise(number(a))
        dated = pl.when(plausible).then(pl.concat_str(year, month, day, separator="-"))
        written = pl.when(a.is_null() & pl.col("hour").is_not_null()).then(pl.lit("1970-1-1")).otherwise(dated)
        return written.str.to_date("%Y-%m-%d", strict=False).cast(TYPE) + time

    offset = pl.when(pl.coalesce("utc", "ahead").is_not_null()).then(60e6 * zone).cast(pl.Int64).cast(TYPE)
    return parts.select(dmy=moment("dmy"), mdy=moment("mdy"), offset=offset).to_dict()


def from_moments(moments: Floats) -> pl.Series:
    """Turn microseconds since 1970, or NaN, into dates."""
    return pl.Series(moments, nan_to_null=True).cast(pl.Int64).cast(TYPE)


def from_typed(values: pl.Series) -> pl.Series:
    """Bring a date, time or timestamp column to one type."""
    if values.dtype == pl.Time:
        return (values.to_physical() // 1000).cast(TYPE)
    if isinstance(values.dtype, pl.Datetime) and values.dtype.time_zone:
        values = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return values.cast(TYPE)
