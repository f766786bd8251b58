"""What a series' times mean: their zone, and how to say them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells import zones

MINUTE = 60e6
HOUR = 60 * MINUTE
DAY = 1440 * MINUTE
WEEK = 7 * 1440 * MINUTE
#: 1970 began on a Thursday.
MONDAY = 4 * DAY
DAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
KINDS = ("date", "number", "order")

_EPOCH = datetime(1970, 1, 1)
# The years 2 to 9998, which Python's dates can hold in any zone.
_EARLIEST, _LATEST = -6.21e16, 2.533e17
# Plain numbers are Unix times if they all fall between 2001 and 2100.
_UNIX = (1e15, 4.1e15)
_UNITS = (("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", 1e6), ("millisecond", 1e3), ("microsecond", 1))


class Times(NamedTuple):
    """When some rows were, and what the clock on the wall then said. Dates are in microseconds since 1970."""

    moments: Floats
    local: Floats

    def take(self, rows: Any) -> "Times":
        return Times(self.moments[rows], self.local[rows])

    @classmethod
    def joined(cls, pieces: Iterable["Times"]) -> "Times":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))


@dataclass(frozen=True)
class Clock:
    """Times are dates, plain numbers, or just the rows' order."""

    kind: str
    #: The zone that training's times named. If they only had offsets from UTC, the last of those.
    zone: str | None = None
    offset: float | None = None
    #: The microseconds in one of the column's units, which are more than one for Unix times.
    unit: float = 1.0
    #: To write one table's times: the moments from which they had another offset, and each offset. It is never saved.
    changes: tuple[Floats, Floats] | None = field(default=None, compare=False)

    @classmethod
    def learn(cls, are_dates: bool, times: Floats, offsets: Floats, zone: str | None) -> "Clock":
        """Learn from a column of dates or numbers, as `read` takes them."""
        if not are_dates:
            low, high = np.fmin.reduce(times), np.fmax.reduce(times)
            unit = next(
                (unit for unit in (1e6, 1e3, 1.0, 1e-3) if _UNIX[0] < low * unit <= high * unit < _UNIX[1]), None
            )
            return cls("number") if unit is None else cls("date", unit=unit)
        if zone is not None and zones.is_known(zone):
            return cls("date", zone)
        zoned = np.flatnonzero(~np.isnan(offsets + times))
        return cls("date", offset=float(offsets[zoned[times[zoned].argmax()]]) if len(zoned) else None)

    def read(self, times: Floats, offsets: Floats) -> Times:
        """Take times that are in UTC where they have an offset, and as written where it is NaN."""
        if self.kind != "date":
            times = np.where(np.isfinite(times), times, np.nan)
            return Times(times, times)
        times = times if self.unit == 1.0 else np.rint(times * self.unit)
        times, bare = np.where((times > _EARLIEST) & (times < _LATEST), times, np.nan), np.isnan(offsets)
        if self.zone is not None:
            if bare.any():
                times[bare] -= self._offsets(times[bare], on_the_wall=True)
            return Times(times, times + self._offsets(times, on_the_wall=False))
        local = np.where(bare, times, times + offsets)
        return Times(local if self.offset is None else np.where(bare, times - self.offset, times), local)

    def _offsets(self, times: Floats, on_the_wall: bool) -> Floats:
        """Clocks change on a quarter of an hour, so the zone is asked once for each."""
        zone, quarters = ZoneInfo(self.zone or "UTC"), np.where(times == times, times // (15 * MINUTE), 0.0)
        distinct, back = np.unique(quarters, return_inverse=True) if len(times) > 1 else (quarters, slice(None))
        moments = (_EPOCH + timedelta(minutes=15 * quarter) for quarter in distinct.tolist())
        zoned = (moment.replace(tzinfo=zone if on_the_wall else UTC).astimezone(zone) for moment in moments)
        return np.array([1e6 * (moment.utcoffset() or timedelta()).total_seconds() for moment in zoned])[back]

    def repeated(self, moments: Floats) -> Floats:
        """For each moment whose time on the wall comes again when the clocks go back, return how much later. Else 0."""
        when, ahead = zones.changes(self.zone or "UTC")
        following = np.searchsorted(when, moments / 1e6, side="right")
        shifts = np.append(-np.diff(ahead), 0.0)[following]
        return 1e6 * shifts * (moments / 1e6 + shifts >= np.append(when, np.inf)[following])

    def following(self, times: Times) -> "Clock":
        """Take in how some times' offsets changed, if that was as seldom as summer time begins and ends."""
        if self.kind != "date" or self.zone is not None or self.offset is None:
            return self
        known = times.take(np.argsort(times.moments)[: np.count_nonzero(times.moments == times.moments)])
        offsets = known.local - known.moments
        firsts = np.flatnonzero(np.diff(offsets, prepend=np.nan) != 0)
        is_seldom = 0 < len(firsts) <= 3 + np.ptp(known.moments) / (100 * DAY)
        return replace(self, changes=(known.moments[firsts], offsets[firsts])) if is_seldom else self

    def local(self, moments: Floats) -> Floats:
        """Return what the wall clock said, taking it to have kept training's last offset if it named no zone."""
        if self.zone is not None:
            return moments + self._offsets(moments, on_the_wall=False)
        if self.changes is not None:
            return moments + self.changes[1][np.maximum(self.changes[0].searchsorted(moments, "right") - 1, 0)]
        return moments + (self.offset or 0.0)

    def column(self, moments: Floats) -> pl.Series:
        """Return moments as a column of the kind that training had."""
        values = pl.Series(moments, nan_to_null=True)
        if self.kind != "date":
            return values.cast(pl.Int64) if (values == values.round()).all() else values
        dates = values.cast(pl.Int64).cast(pl.Datetime("us"))
        if self.zone is None and self.offset is None:
            return dates
        return dates.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone or "UTC")

    def written(self, moment: float) -> str:
        """Write a moment as the wall clock had it."""
        if self.kind != "date":
            return f"row {moment + 1:.0f}" if self.kind == "order" else f"{moment:.12g}"
        wall = on_the_wall(self.local(np.array([moment])).item())
        return wall.isoformat(" ", "auto" if wall.second or wall.microsecond else "minutes").removesuffix(" 00:00")

    def length(self, span: float) -> str:
        """Write a length of time, as in "6 hours"."""
        if self.kind != "date":
            return f"{span:.6g}" + " rows" * (self.kind == "order")
        name, size = next((unit for unit in _UNITS if span >= 2 * unit[1] or span == unit[1]), _UNITS[-1])
        count = round(float(span) / size, 1 if span < 10 * size else None)
        return f"{count:,g} {name}{'s' * (count != 1)}"


def on_the_wall(local: float) -> datetime:
    return _EPOCH + timedelta(microseconds=local)
