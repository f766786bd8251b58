"""The coder of dates and times."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.features.coders.common import FIRST_BLANK, Blanks, Marks, Scaling
from csslm.features.coders.number_block import NumberBlock
from csslm.features.coders.numbers import Number
from csslm.kernels.arrays import Bools, Floats
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.tables.cells.columns import Cells, as_floats
from csslm.tables.cells.date_forms import NO_YEAR

HOUR, DAY = 3600.0, 86_400.0
_YEAR = 365.25 * DAY
_LATER = 0.8
#: A spreadsheet's times of day and lengths of time can be read as dates in this stretch, from 1899-12-31 on.
SHEET_ZERO, SHEET_SPAN = -25_568 * DAY, 60 * DAY


class EncodedDates(NamedTuple):
    features: list[Floats]
    novelty: Floats
    #: How far each date is from any plausible one, or else minus its slot. A blank is NaN.
    cells: Floats


@dataclass(frozen=True)
class Date(KeepsLayouts):
    """The time of day, the weekend, and how far a date is from any plausible one.

    New rows are nearly always later than the training rows, so being later is no sign of an anomaly. The date
    itself is a feature only if it spans decades, as birth dates do, and a later one is then put well inside the span.
    """

    #: The usual range, in seconds since 1970.
    first: float
    last: float
    has_clock: bool
    weekend: Number | None
    blanks: Blanks
    #: Where in such a span a later date is put, from 0 to 1.
    later: float = _LATER
    #: Whether a date has a slot, which is its hour from 1, and 24 more at a weekend. Before format 6 none had.
    has_slots: bool = False

    @classmethod
    def fit(cls, values: pl.Series, marks: Marks, scaling: Scaling) -> "Date":
        seconds = _seconds(values)
        known = ~np.isnan(seconds)
        usual = seconds[known & ~marks.anomalous] if (known & ~marks.anomalous).any() else seconds[known]
        first, last = np.quantile(usual, [0.01, 0.99]).tolist()
        # A log of a few hours or days says nothing about the hours or days that it does not cover.
        has_clock = bool(np.ptp(seconds[known] % DAY) > 0 and (last - first >= DAY or 0 <= first <= last < DAY))
        has_weekdays = last - first >= 14 * DAY and _names_days(seconds[known])
        weekend = Number.fit(np.where(known, _weekend(seconds), np.nan), marks, Scaling()) if has_weekdays else None
        return cls(first, last, has_clock, weekend, Blanks.fit(~known), has_slots=has_clock or has_weekdays)

    @property
    def span(self) -> float:
        """The usual range's length, which counts as a year at least."""
        return max(self.last - self.first, _YEAR)

    @property
    def spans_decades(self) -> bool:
        return self.span > 10 * _YEAR

    @property
    def counts_from_a_sheet(self) -> bool:
        return SHEET_ZERO <= self.first < SHEET_ZERO + SHEET_SPAN

    @property
    def width(self) -> int:
        return len(self.encode(np.zeros(1)).features)

    def read(self, values: Cells) -> Floats:
        return _seconds(values)

    @cached_property
    def _days(self) -> Floats:
        """The features and, last, the novelty of a weekday and of a weekend day."""
        assert self.weekend is not None
        matrix = np.zeros((2, self.weekend.width + 1))
        NumberBlock.of([self.weekend], [0], [0]).encode(np.array([[0.0, 1.0]]), matrix, np.zeros((1, 2)))
        return matrix.T

    def encode(self, seconds: Floats) -> EncodedDates:
        blank, height = np.isnan(seconds), self.blanks.height
        features, novelty = [height * blank] if height else [], (0.0 if height else FIRST_BLANK) * blank
        if self.counts_from_a_sheet:
            seconds = seconds + SHEET_ZERO * ((seconds >= 0) & (seconds < SHEET_SPAN))
        seconds = np.where(blank, 0.5 * (self.first + self.last), seconds)
        span = self.span
        outside = np.maximum(np.maximum(self.first - span - seconds, seconds - self.last - 5 * span), 0.0)
        features.append(_squashed(8 * outside / span))
        if self.has_clock:
            features += [0.7 * wave(2 * np.pi * (seconds % DAY) / DAY) * ~blank for wave in (np.sin, np.cos)]
        if self.weekend is not None:
            *day_features, changed = self._days.take(
                np.where(blank, self.weekend.centre > 0, _weekend(seconds)), axis=1
            )
            features, novelty = features + day_features[:1], novelty + changed
        if self.spans_decades:
            features.append(
                3.0 * np.where(seconds > self.last, self.later, np.maximum(seconds - self.first, 0.0) / span)
            )
        cells = outside / span
        if self.has_slots:
            slots = 1 + self.has_clock * (seconds % DAY // HOUR) + 24 * (self.weekend is not None) * _weekend(seconds)
            cells = np.where(outside > 0, cells, -slots)
        return EncodedDates(features, novelty, np.where(blank, np.nan, cells))

    def slot_in_words(self, cell: float) -> str:
        weekend, hour = divmod(round(-cell) - 1, 24)
        days = "" if self.weekend is None else "at weekends" if weekend else "on weekdays"
        return " ".join(filter(None, [f"from {hour:02d}:00 to {hour + 1:02d}:00" * self.has_clock, days]))


def _squashed(z: Floats) -> Floats:
    """Leave small values as they are and take the logarithm of large ones, as a number's feature does."""
    return 2.0 * np.arcsinh(np.minimum(z, 1e9) / 2.0)


def _seconds(values: Cells) -> Floats:
    return as_floats(values) / 1e6


def _weekend(seconds: Floats) -> Bools:
    """1970 began on a Thursday."""
    return (np.floor(seconds / DAY) + 3) % 7 >= 5


def _names_days(seconds: Floats) -> bool:
    """Tell dates whose weekday means something from months or years, and from dates that had no year."""
    days = np.unique(np.floor(seconds / DAY)).astype(np.int64)
    yearless = (days.astype("M8[D]").astype("M8[Y]").astype(np.int64) + 1970 == NO_YEAR).all()
    return bool(not yearless and np.diff(days).min(initial=28) < 28)
