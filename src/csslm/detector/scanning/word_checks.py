"""All the checks of words: typos, patterns, contradictions and wording."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from csslm.detector.guard.roles import Roles
from csslm.detector.scanning import gaps, typos
from csslm.detector.scanning.contradictions import Contradictions
from csslm.detector.scanning.typos import Typos
from csslm.detector.scanning.wording import Wording
from csslm.features.coders.texts import Text
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Floats, Ints
from csslm.tables.cells.text import columns_of


@dataclass(frozen=True)
class WordChecks:
    #: The places of the categories among the columns in use.
    categories: Ints
    typos: list[Typos]
    contradictions: Contradictions
    wordings: list[Wording]

    @classmethod
    def fit(cls, encoder: Encoder, sample: pl.DataFrame, cells: Floats, rows_per_value: float) -> "WordChecks":
        table, categories = columns_of(sample), Roles.of(encoder.columns).categories
        places = {encoder.columns[column].name: place for place, column in enumerate(categories.tolist())}
        texts = [
            (column.name, k, column.coder) for k, column in enumerate(encoder.columns) if isinstance(column.coder, Text)
        ]
        named = [
            name for name, why in encoder.left_out.items() if why == "identifier" and table[name].dtype == pl.String
        ]
        codes, prose = cells[:, categories], [name for name, _, _ in texts]
        each = [
            Typos.fit(name, table[name], name in prose, (codes, places.get(name)), rows_per_value)
            for name in (*places, *prose, *named)
        ]
        standard = gaps.GapStandard(2 * len(encoder.columns), rows_per_value, of_cells=False)
        wordings = [Wording.fit(*text, table[text[0]], cells, standard) for text in texts]
        return cls(categories, typos.at_the_rate_of_all(each), Contradictions.fit(encoder.columns, cells), wordings)

    def find(self, table: dict[str, pl.Series], cells: Floats) -> Iterator[pl.DataFrame]:
        codes = cells[:, self.categories]
        for check in self.typos:
            yield from check.find(table[check.name], codes)
        yield from self.contradictions.find(table, cells)
        for wording in self.wordings:
            yield from wording.find(table[wording.name], cells)
