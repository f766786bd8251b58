"""The coder of categories."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from csslm.features.coders.category_lookup import CategoryLookup
from csslm.features.coders.common import Marks, Scaling
from csslm.features.language import patterns
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.cells import text
from csslm.tables.cells.columns import Cells

MOST_INDICATORS = 32
MOST_CATEGORIES, _MOST_SPELLINGS = 100_000, 16


@dataclass(frozen=True)
class Category:
    """Indicators of the commonest categories, and a feature for how rare a category is. Blank is a category."""

    names: list[str]
    rarities: Floats
    unseen_rarity: float
    indicators: list[str]
    #: How training wrote a name, the commonest way first, unless that is just the name.
    spellings: dict[str, list[str]] = field(default_factory=dict)
    #: Whether later rows will keep bringing new values. A key only sorts rows into groups.
    is_key: bool = False
    #: A regular expression for the form that nearly all values have, if they have one.
    pattern: str = ""

    @classmethod
    def fit(cls, values: pl.Series, marks: Marks, scaling: Scaling) -> "Category":
        names = text.categories(values, text.MISSING).fill_null("").alias("name")

        def commonest(chosen: Bools) -> pl.DataFrame:
            return names.filter(pl.Series(chosen)).value_counts().sort(["count", "name"], descending=[True, False])

        usual, total = commonest(~marks.anomalous), int((~marks.anomalous).sum())
        typical = float(((usual["count"] / total) ** 2).sum())
        pattern = _pattern(usual.filter(pl.col("name") != ""))
        # A row is not counted towards its own category, so one seen once is as rare as one never seen.
        confirmed = commonest(marks.checked & ~marks.anomalous)["name"].to_list()
        usual = usual.filter((pl.col("count") > 1) | pl.col("name").is_in(confirmed)).head(MOST_CATEGORIES)
        rarities = 0.75 * np.log(np.maximum(typical * (total - 0.5) / (np.append(usual["count"], 1) - 0.5), 1.0))
        indicators = [*usual["name"][:MOST_INDICATORS], *commonest(marks.anomalous)["name"][: MOST_INDICATORS // 2]]
        indicators = list(dict.fromkeys(indicators)) if names.n_unique() > 1 else []
        spellings = _spellings(values, names, [*usual["name"], *indicators])
        return cls(usual["name"].to_list(), rarities[:-1], float(rarities[-1]), indicators, spellings, False, pattern)

    def as_key(self) -> "Category":
        return replace(self, rarities=np.zeros(len(self.names)), unseen_rarity=0.0, indicators=[], is_key=True)

    def spelled(self, name: str) -> str:
        """Write a name as the table did."""
        return self.spellings.get(name, [name])[0]

    @property
    def width(self) -> int:
        return 1 + len(self.indicators)

    def read(self, values: Cells) -> Floats:
        """Return each cell's place among the names. Without one it is −1, or −2 − k for the k-th indicator."""
        return self.lookup.codes(values)

    @cached_property
    def lookup(self) -> CategoryLookup:
        return CategoryLookup(self.names, self.indicators, self.pattern)


def _pattern(counts: pl.DataFrame) -> str:
    """Lengths are left open, since numbers grow. Plain numbers have no pattern, since 007 is 7."""
    if (
        counts.height < patterns.LEAST_DISTINCT
        or counts["name"].cast(pl.Float64, strict=False).count() > 0.02 * counts.height
    ):
        return ""
    return found.loose if (found := patterns.learn(counts["name"], counts["count"])) else ""


def _spellings(values: pl.Series, names: pl.Series, wanted: list[str]) -> dict[str, list[str]]:
    """Keep each name's commonest spelling, and those that differ by more than plain letters' case and spacing."""
    if values.dtype.is_numeric():
        return {}
    pairs = pl.DataFrame({"name": names, "cell": values.cast(pl.String)}).drop_nulls()
    counts = pairs.filter(pl.col("name").is_in(wanted) & (pl.col("name") != "")).group_by("name", "cell").len()
    found: dict[str, list[str]] = {}
    for name, cell, _ in counts.sort("len", "cell", descending=[True, False]).iter_rows():
        if name not in found or (not cell.isascii() and len(found[name]) < _MOST_SPELLINGS):
            found.setdefault(name, []).append(cell)
    return {name: written for name, written in found.items() if written != [name]}
