"""How each kind of column becomes features, on a scale where two ordinary rows differ by about 1.

Beside its features, every column reports a novelty: how far a cell lies outside anything that training showed,
such as a blank in a column that was always filled. Novelties are zero on the training rows, so they can all share
one feature.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.features.blocks import FIRST_BLANK, NumberBlock
from csslm.features.category_lookup import CategoryLookup
from csslm.kernels.arrays import Bools, Floats
from csslm.kernels.layouts import KeepsLayouts
from csslm.tables.cells import text
from csslm.tables.cells.columns import Cells, as_floats
from csslm.tables.cells.date_forms import NO_YEAR

MOST_INDICATORS = 32
MOST_CATEGORIES = 100_000
# A flag that is set counts for no more units than this, however seldom it is.
_MOST_FLAG = 3.0
DAY = 86_400.0
_YEAR = 365.25 * DAY
_LATER = 0.8
#: A spreadsheet's times of day and lengths of time can be read as dates in this stretch, from 1899-12-31 on.
SHEET_ZERO, SHEET_SPAN = -25_568 * DAY, 60 * DAY


class EncodedDates(NamedTuple):
    features: list[Floats]
    novelty: Floats
    #: How far each date is from any plausible one, or NaN for a blank.
    cells: Floats


class Scaling(NamedTuple):
    """How numbers are scaled. "robust" leaves `tail` of the rows out on each side, and bends at `knee` units.

    It takes the share `ranks` of a feature from the value's rank, which spreads out the dense end of a skewed column.
    """

    method: str = "robust"
    tail: float = 0.1
    knee: float = 2.0
    ranks: float = 0.0


class Marks(NamedTuple):
    """Which of the rows that a coder learns from are anomalies, and which a person has confirmed."""

    anomalous: Bools
    checked: Bools


def _squashed(z: Floats) -> Floats:
    """Leave small values as they are and take the logarithm of large ones, as a number's feature does."""
    return 2.0 * np.arcsinh(np.minimum(z, 1e9) / 2.0)


@dataclass(frozen=True)
class Blanks:
    """Missing cells: a feature if training had some, and a novelty if not."""

    height: float

    @classmethod
    def fit(cls, blank: Bools) -> "Blanks":
        share = float(blank.mean())
        return cls(float(np.arcsinh(0.5 / math.sqrt(share * (1 - share)))) if 0 < share < 1 else 0.0)


@dataclass(frozen=True)
class Ranks:
    """Some scaled values, ascending, the normal scores of their ranks, and the share of the feature that those make."""

    values: Floats
    scores: Floats
    share: float

    @classmethod
    def fit(cls, z: Floats, share: float) -> "Ranks":
        # Values that all but coincide would make a cliff.
        ascending, normal = np.sort(z.round(12)), NormalDist()
        values = np.unique(
            np.quantile(ascending, [0, *map(normal.cdf, np.linspace(-3.2, 3.2, 65)), 1], method="nearest")
        )
        middles = np.searchsorted(ascending, values) + np.searchsorted(ascending, values, side="right") + 1
        scores = np.array([normal.inv_cdf(middle / (2 * len(z) + 2)) for middle in middles])
        return cls(values, scores - np.interp(0.0, values, scores), share)


@dataclass(frozen=True)
class Number:
    """Numbers and booleans. A `scale` of zero marks a column that was constant."""

    centre: float
    scale: float
    #: Where the tails turn logarithmic, or None if they do not.
    knee: float | None
    blanks: Blanks
    ranks: Ranks | None = None
    #: 1 if only high values are bad, and −1 if only low ones are.
    side: int = 0

    @classmethod
    def fit(cls, values: Cells, marks: Marks, scaling: Scaling) -> "Number":
        numbers = as_floats(values)
        blanks, finite = Blanks.fit(np.isnan(numbers)), np.isfinite(numbers)
        known = numbers[finite] if finite.any() else np.zeros(1)
        normal = finite & ~marks.anomalous
        usual = numbers[normal] if normal.any() else known
        low, centre, high = np.quantile(usual / 4, [scaling.tail, 0.5, 1 - scaling.tail]) * 4
        if scaling.method == "none":
            return cls(float(centre), 1.0, None, blanks)
        deviation = _deviation(usual, centre) or _deviation(known, centre)
        if scaling.method == "standard":
            return cls(float(centre), deviation, None, blanks)
        least, most = float(usual.min()), float(usual.max())
        if least < most and np.isin(usual, (least, most)).all():
            return cls(float(centre), max(deviation, most / _MOST_FLAG - least / _MOST_FLAG), scaling.knee, blanks)
        deviations = 2 * NormalDist().inv_cdf(1 - scaling.tail)
        scale = float(high / deviations - low / deviations) or deviation
        with np.errstate(over="ignore"):
            ranks = (
                Ranks.fit(np.clip((usual - centre) / scale, -1e9, 1e9), scaling.ranks)
                if scaling.ranks and least < most
                else None
            )
        return cls(float(centre), scale, scaling.knee, blanks, ranks)

    @property
    def width(self) -> int:
        return bool(self.scale) + bool(self.blanks.height)

    def read(self, values: Cells) -> Floats:
        return as_floats(values)


def _deviation(numbers: Floats, centre: float) -> float:
    offsets = numbers / 2 - centre / 2
    size = float(np.abs(offsets).max())
    return 2 * size * float((offsets / size).std()) if size else 0.0


@dataclass(frozen=True)
class Category:
    """Indicators of the commonest categories, and a feature for how rare a category is. Blank is a category."""

    names: list[str]
    rarities: Floats
    unseen_rarity: float
    indicators: list[str]

    @classmethod
    def fit(cls, values: pl.Series, marks: Marks, scaling: Scaling) -> "Category":
        names = text.categories(values, text.MISSING).fill_null("").alias("name")

        def commonest(chosen: Bools) -> pl.DataFrame:
            return names.filter(pl.Series(chosen)).value_counts().sort(["count", "name"], descending=[True, False])

        usual, total = commonest(~marks.anomalous), int((~marks.anomalous).sum())
        typical = float(((usual["count"] / total) ** 2).sum())
        # A row is not counted towards its own category, so one seen once is as rare as one never seen.
        confirmed = commonest(marks.checked & ~marks.anomalous)["name"].to_list()
        usual = usual.filter((pl.col("count") > 1) | pl.col("name").is_in(confirmed)).head(MOST_CATEGORIES)
        rarities = 0.75 * np.log(np.maximum(typical * (total - 0.5) / (np.append(usual["count"], 1) - 0.5), 1.0))
        indicators = [*usual["name"][:MOST_INDICATORS], *commonest(marks.anomalous)["name"][: MOST_INDICATORS // 2]]
        indicators = list(dict.fromkeys(indicators)) if names.n_unique() > 1 else []
        return cls(usual["name"].to_list(), rarities[:-1], float(rarities[-1]), indicators)

    @property
    def width(self) -> int:
        return 1 + len(self.indicators)

    def read(self, values: Cells) -> Floats:
        """Return each cell's place among the names. Without one it is −1, or −2 − k for the k-th indicator."""
        return self.lookup.codes(values)

    @cached_property
    def lookup(self) -> CategoryLookup:
        return CategoryLookup(self.names, self.indicators)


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
        return cls(first, last, has_clock, weekend, Blanks.fit(~known))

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
            *own, changed = self._days.take(np.where(blank, self.weekend.centre > 0, _weekend(seconds)), axis=1)
            features, novelty = features + own[:1], novelty + changed
        if self.spans_decades:
            features.append(
                3.0 * np.where(seconds > self.last, self.later, np.maximum(seconds - self.first, 0.0) / span)
            )
        return EncodedDates(features, novelty, np.where(blank, np.nan, outside / span))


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


CODERS: dict[str, type[Number | Category | Date]] = {
    "number": Number,
    "boolean": Number,
    "category": Category,
    "date": Date,
}
