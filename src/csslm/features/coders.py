"""How each kind of column becomes features, on a scale where two ordinary rows differ by about 1.

Beside its features, every column reports a novelty: how far a cell lies outside anything that training showed,
such as a blank in a column that was always filled. Novelties are zero on the training rows, so they can all share
one feature.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.features.category_lookup import CategoryLookup
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.cells import text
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
# The novelty of a first blank, and of the first change in a column that was constant.
FIRST_BLANK, FIRST_CHANGE = 2.0, 6.0


#: A typed column. Scoring also takes an array of numbers, which for dates are microseconds since 1970.
Cells: TypeAlias = pl.Series | NDArray[Any]


class Encoded(NamedTuple):
    features: list[Floats]
    novelty: Floats | float
    #: Each cell as one plain number, for the guard: a number itself, a category's code or −1 if it has none, and
    #: how far a date is from any plausible one. A blank number or date is NaN.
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


def _squashed(z: Floats, knee: float = 2.0) -> Floats:
    """Leave the bulk as it is and take the logarithm of the tails, so that they still count but never swamp."""
    return knee * np.arcsinh(np.clip(z, -1e9, 1e9) / knee)


def _as_floats(values: Cells) -> Floats:
    if isinstance(values, np.ndarray):
        return values.astype(np.float64, copy=False)
    return values.cast(pl.Float64).fill_null(math.nan).to_numpy()


@dataclass(frozen=True)
class Blanks:
    """Missing cells: a feature if training had some, and a novelty if not."""

    height: float

    @classmethod
    def fit(cls, blank: Bools) -> "Blanks":
        share = float(blank.mean())
        return cls(float(np.arcsinh(0.5 / math.sqrt(share * (1 - share)))) if 0 < share < 1 else 0.0)

    def encode(self, blank: Bools) -> tuple[list[Floats], Floats | float]:
        """Return the features and the novelty."""
        marks = blank.astype(np.float64)
        return ([self.height * marks], 0.0) if self.height else ([], FIRST_BLANK * marks)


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

    def mixed(self, z: Floats, feature: Floats) -> Floats:
        return (1 - self.share) * feature + self.share * np.interp(z, self.values, self.scores)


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
        numbers = _as_floats(values)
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

    def encode(self, values: Cells) -> Encoded:
        numbers = _as_floats(values)
        blank = np.isnan(numbers)
        features, novelty = self.blanks.encode(blank)
        with np.errstate(over="ignore"):
            offsets = np.where(blank, 0.0, numbers - self.centre)
            if not self.scale:
                change = self.side * offsets if self.side else np.abs(offsets)
                # A copy of the constant that has been through float32 or a few decimals is no change.
                return Encoded(features, novelty + FIRST_CHANGE * (change > 1e-6 * abs(self.centre)), numbers)
            z = offsets / self.scale
        feature = _squashed(z, self.knee) if self.knee else np.clip(z, -1e100, 1e100)
        return Encoded([self.ranks.mixed(z, feature) if self.ranks else feature, *features], novelty, numbers)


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

    def encode(self, values: Cells) -> Encoded:
        codes, marked = self.lookup.places(values)
        rarity = np.append(self.rarities, self.unseen_rarity)[codes]
        indicators = (0.5 * (marked == code) for code in range(len(self.indicators)))
        return Encoded([rarity, *indicators], 0.0, codes.astype(np.float64))

    @cached_property
    def lookup(self) -> CategoryLookup:
        return CategoryLookup(self.names, self.indicators)


@dataclass(frozen=True)
class Date:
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

    def encode(self, values: Cells) -> Encoded:
        seconds = _seconds(values)
        blank = np.isnan(seconds)
        features, novelty = self.blanks.encode(blank)
        if self.counts_from_a_sheet:
            seconds = seconds + SHEET_ZERO * ((seconds >= 0) & (seconds < SHEET_SPAN))
        seconds = np.where(blank, 0.5 * (self.first + self.last), seconds)
        span = self.span
        outside = np.maximum(np.maximum(self.first - span - seconds, seconds - self.last - 5 * span), 0.0)
        features.append(_squashed(8 * outside / span))
        if self.has_clock:
            features += [0.7 * wave(2 * np.pi * (seconds % DAY) / DAY) * ~blank for wave in (np.sin, np.cos)]
        if self.weekend is not None:
            days = self.weekend.encode(np.where(blank, self.weekend.centre > 0, _weekend(seconds)))
            features, novelty = features + days.features[:1], novelty + days.novelty
        if self.spans_decades:
            features.append(
                3.0 * np.where(seconds > self.last, self.later, np.maximum(seconds - self.first, 0.0) / span)
            )
        return Encoded(features, novelty, np.where(blank, np.nan, outside / span))


def _seconds(values: Cells) -> Floats:
    return _as_floats(values if isinstance(values, np.ndarray) else values.to_physical()) / 1e6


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
