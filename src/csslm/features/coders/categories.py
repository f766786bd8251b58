"""The coder of categories."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from csslm.features.coders.category_lookup import CategoryLookup
from csslm.features.coders.common import Marks, Scaling
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.cells import text
from csslm.tables.cells.columns import Cells

MOST_INDICATORS = 32
MOST_CATEGORIES = 100_000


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
