"""How each kind of column becomes features, on a scale where two ordinary rows differ by about 1.

Beside its features, every column reports a novelty: how far a cell lies outside anything that training showed,
such as a blank in a column that was always filled. Novelties are zero on the training rows, so they can all share
one feature.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.tables.cells import text

MOST_INDICATORS = 32
MOST_CATEGORIES = 100_000
_DAY = 86_400.0
_YEAR = 365.25 * _DAY
# The novelty of a first blank, and of the first change in a column that was constant.
_FIRST_BLANK, _FIRST_CHANGE = 2.0, 6.0


class Encoded(NamedTuple):
    features: list[Floats]
    novelty: Floats | float


def _squashed(z: Floats) -> Floats:
    """Leave the bulk as it is and take the logarithm of the tails, so that they still count but never swamp."""
    return 2.0 * np.arcsinh(np.clip(z, -1e9, 1e9) / 2.0)


def _as_floats(values: pl.Series) -> Floats:
    return values.cast(pl.Float64).fill_null(math.nan).to_numpy()


@dataclass(frozen=True)
class Blanks:
    """Missing cells: a feature if training had some, and a novelty if not."""

    height: float

    @classmethod
    def fit(cls, blank: Bools) -> "Blanks":
        share = float(blank.mean())
        return cls(float(np.arcsinh(0.5 / math.sqrt(share * (1 - share)))) if 0 < share < 1 else 0.0)

    def encode(self, blank: Bools) -> Encoded:
        marks = blank.astype(np.float64)
        return Encoded([self.height * marks], 0.0) if self.height else Encoded([], _FIRST_BLANK * marks)


@dataclass(frozen=True)
class Number:
    """Numbers and booleans. A `scale` of zero marks a column that was constant."""

    centre: float
    scale: float
    squash: bool
    blanks: Blanks

    @classmethod
    def fit(cls, values: pl.Series, anomalous: Bools, scaling: str) -> "Number":
        numbers = _as_floats(values)
        blanks, finite = Blanks.fit(np.isnan(numbers)), np.isfinite(numbers)
        known = numbers[finite] if finite.any() else np.zeros(1)
        usual = numbers[finite & ~anomalous] if (finite & ~anomalous).any() else known
        low, centre, high = np.quantile(usual / 4, [0.1, 0.5, 0.9]) * 4
        # For a Gaussian, the range from 10% to 90% is 2.56 standard deviations.
        scale = high / 2.56 - low / 2.56 if scaling == "robust" else 0.0
        scale = scale or _deviation(usual, centre) or _deviation(known, centre)
        return cls(float(centre), 1.0 if scaling == "none" else float(scale), scaling == "robust", blanks)

    def encode(self, values: pl.Series) -> Encoded:
        numbers = _as_floats(values)
        blank = np.isnan(numbers)
        features, novelty = self.blanks.encode(blank)
        with np.errstate(over="ignore"):
            offsets = np.where(blank, 0.0, numbers - self.centre)
            if not self.scale:
                # A copy of the constant that has been through float32 or a few decimals is no change.
                return Encoded(features, novelty + _FIRST_CHANGE * (np.abs(offsets) > 1e-6 * abs(self.centre)))
            z = offsets / self.scale
        return Encoded([_squashed(z) if self.squash else np.clip(z, -1e100, 1e100), *features], novelty)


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
    def fit(cls, values: pl.Series, anomalous: Bools, scaling: str) -> "Category":
        names = text.categories(values).fill_null("").alias("name")

        def commonest(rows: Bools) -> pl.DataFrame:
            return names.filter(pl.Series(rows)).value_counts().sort(["count", "name"], descending=[True, False])

        usual, rows = commonest(~anomalous), int((~anomalous).sum())
        typical = float(((usual["count"] / rows) ** 2).sum())
        # A row is not counted towards its own category, so one seen once is as rare as one never seen.
        usual = usual.filter(pl.col("count") > 1).head(MOST_CATEGORIES)
        rarities = 0.75 * np.log(np.maximum(typical * (rows - 0.5) / (np.append(usual["count"], 1) - 0.5), 1.0))
        indicators = [*usual["name"][:MOST_INDICATORS], *commonest(anomalous)["name"][: MOST_INDICATORS // 2]]
        indicators = list(dict.fromkeys(indicators)) if names.n_unique() > 1 else []
        return cls(usual["name"].to_list(), rarities[:-1], float(rarities[-1]), indicators)

    def encode(self, values: pl.Series) -> Encoded:
        names = text.categories(values).fill_null("")
        rarity = np.append(self.rarities, self.unseen_rarity)[_codes(names, self.names)]
        codes = _codes(names, self.indicators)
        return Encoded([rarity, *(0.5 * (codes == code) for code in range(len(self.indicators)))], 0.0)


def _codes(names: pl.Series, known: list[str]) -> Ints:
    """Return each name's place in the list, or −1."""
    places = pl.Series(range(len(known)), dtype=pl.Int64)
    return names.replace_strict(pl.Series(known, dtype=pl.String), places, default=-1, return_dtype=pl.Int64).to_numpy()


@dataclass(frozen=True)
class Date:
    """The time of day, the weekend, and how far a date is from any plausible one.

    New rows are nearly always later than the training rows, so being later is no sign of an anomaly. The date
    itself is a feature only if it spans decades, as birth dates do.
    """

    #: The usual range, in seconds since 1970.
    first: float
    last: float
    has_clock: bool
    weekend: Number | None
    blanks: Blanks

    @classmethod
    def fit(cls, values: pl.Series, anomalous: Bools, scaling: str) -> "Date":
        seconds = _seconds(values)
        known = ~np.isnan(seconds)
        usual = seconds[known & ~anomalous] if (known & ~anomalous).any() else seconds[known]
        first, last = np.quantile(usual, [0.01, 0.99]).tolist()
        # A log of a few hours or days says nothing about the hours or days that it does not cover.
        has_clock = bool(np.ptp(seconds[known] % _DAY) > 0 and (last - first >= _DAY or 0 <= first <= last < _DAY))
        weekend = Number.fit(_weekend(values), anomalous, "robust") if last - first >= 14 * _DAY else None
        return cls(first, last, has_clock, weekend, Blanks.fit(~known))

    def encode(self, values: pl.Series) -> Encoded:
        seconds = _seconds(values)
        blank = np.isnan(seconds)
        features, novelty = self.blanks.encode(blank)
        seconds = np.where(blank, 0.5 * (self.first + self.last), seconds)
        span = max(self.last - self.first, _YEAR)
        outside = np.maximum(self.first - span - seconds, seconds - self.last - 5 * span)
        features.append(_squashed(8 * np.maximum(outside, 0.0) / span))
        if self.has_clock:
            features += [0.7 * wave(2 * np.pi * (seconds % _DAY) / _DAY) * ~blank for wave in (np.sin, np.cos)]
        if self.weekend is not None:
            days = self.weekend.encode(_weekend(values).fill_null(self.weekend.centre > 0))
            features, novelty = features + days.features[:1], novelty + days.novelty
        if span > 10 * _YEAR:
            features.append(3.0 * np.clip((seconds - self.first) / span, 0.0, 1.0))
        return Encoded(features, novelty)


def _seconds(values: pl.Series) -> Floats:
    return _as_floats(values.to_physical()) / 1e6


def _weekend(values: pl.Series) -> pl.Series:
    return values.cast(pl.Datetime("us")).dt.weekday() > 5


CODERS: dict[str, type[Number | Category | Date]] = {
    "number": Number,
    "boolean": Number,
    "category": Category,
    "date": Date,
}
