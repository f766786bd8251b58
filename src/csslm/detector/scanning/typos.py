"""The cells that are misspelt, as a whole or in one word, and those that break their column's pattern."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scanning import findings
from csslm.detector.scanning.cooccurrence import Cooccurrence
from csslm.detector.scanning.findings import Kind
from csslm.detector.scoring.phrases import cell_in_words, shown
from csslm.detector.scoring.reasons import unlike_in_words
from csslm.features.language import patterns
from csslm.features.language.near_copies import NearCopies, Slip
from csslm.kernels.arrays import Floats, Ints
from csslm.tables.cells import text

_WORD, _MOST_CHARACTERS = r"\b\p{L}{4,24}\b", 500
# Words are checked one by one where this share of the rows holds a value that is not common.
_LEAST_OPEN = 0.2
# A doubtful near-copy is a slip if the table's sure ones would account for this share of its rows.
_ACCOUNTED = 0.25


class _Form(NamedTuple):
    """A pattern, a value that has it, and the rows above which a value without it is just another category."""

    pattern: str
    example: str
    most_rows: float

    @classmethod
    def of(cls, table: pl.DataFrame, as_written: bool) -> "_Form | None":
        if (found := patterns.learn(table["value"], table["len"])) is None:
            return None
        sound = table.filter(table["value"].str.contains(pattern := f"^(?:{found.strict})$"))
        typical = float(np.median(np.repeat(sound["len"], sound["len"])))
        return cls(pattern, sound["cell" if as_written else "value"][0], max(typical / 5, 2) if typical > 2 else np.inf)

    def breaches(self, distinct: pl.Series, known: NearCopies) -> list[str]:
        odd = distinct.filter(~distinct.str.contains(self.pattern))
        return [value for value in odd if known.counts.get(value, 1) <= self.most_rows]


@dataclass(frozen=True)
class Typos:
    """The checks of one column."""

    name: str
    values: NearCopies
    words: NearCopies | None
    #: How the common values are written, and the share of the rows that are surely misspelt.
    spellings: Mapping[str, str]
    rate: float
    form: _Form | None
    company: Cooccurrence

    @classmethod
    def fit(
        cls, name: str, cells: pl.Series, is_text: bool, codes: tuple[Floats, int | None], rows_per_value: float
    ) -> "Typos":
        """`codes` are those of the same rows in all the categories, with this column's place among them."""
        plain = _plain(cells)
        table = pl.DataFrame({"value": plain, "cell": cells.cast(pl.String)}).drop_nulls()
        table = table.group_by("value").agg(pl.len(), pl.col("cell").first()).sort("len", "value", descending=True)
        counts = dict(table.select("value", "len").rows())
        # Codes that were read as numbers differ only in their digits, so none is a near-copy.
        is_worded = cells.dtype == pl.String
        values, slips = NearCopies.fit(counts, rows_per_value) if is_worded else (NearCopies(counts, []), [])
        rate = max(sum(counts[slip.value] for slip in slips if slip.sure) - 1, 0) / len(cells)
        words, usual = None, sum(counts[value] for value in values.common) + sum(counts[slip.value] for slip in slips)
        if usual < (1 - _LEAST_OPEN) * plain.count() and plain.str.contains(" ").sum() > len(cells) / 2:
            tally = _words(table["value"]).join(table, on="value").group_by("word").agg(pl.col("len").sum())
            known = NearCopies.fit(dict(tally.rows()), rows_per_value, inflected=True)[0]
            words = known if known.common else None
        spellings = dict(table.filter(pl.col("value").is_in(values.common)).select("value", "cell").rows())
        form = None if is_text else _Form.of(table, is_worded)
        doubted = {slip.value for slip in slips} | set(form.breaches(table["value"], values) if form else ())
        company = Cooccurrence.of(plain, values.common, sorted(doubted), *codes)
        return cls(name, values, words, spellings, rate, form, company)

    def find(self, cells: pl.Series, codes: Floats) -> Iterator[pl.DataFrame]:
        if not (self.values.common or self.words or self.form):
            return
        plain = _plain(cells)
        distinct = plain.drop_nulls().unique()
        odd = self.form.breaches(distinct, self.values) if self.form else []
        yield from self._of_values(cells, plain, distinct, set(odd), codes)
        if self.words is not None:
            yield from self._of_words(cells, plain, distinct, self.words)
        if self.form and len(rows := _rows_with(plain, odd)):
            rows, remark = rows[~self.company.excuses(codes[rows])], unlike_in_words(self.form.example)
            yield findings.of(
                rows, self.name, Kind.PATTERN, [cell_in_words(self.name, cell, remark) for cell in cells[rows]]
            )

    def _is_likely(self, slip: Slip) -> bool:
        counts = self.values.counts
        return slip.sure or self.rate * counts[slip.meant] >= _ACCOUNTED * counts.get(slip.value, 1)

    def _of_values(
        self, cells: pl.Series, plain: pl.Series, distinct: pl.Series, odd: set[str], codes: Floats
    ) -> Iterator[pl.DataFrame]:
        slips = self.values.among(distinct.to_list()) if self.values.common else []
        meant = {slip.value: slip for slip in slips if slip.value in odd or self._is_likely(slip)}
        if len(rows := _rows_with(plain, meant)):
            rows = rows[self.company.bears_out([meant[value] for value in plain[rows]], codes[rows])]
            wanted = [self.spellings[meant[value].meant] for value in plain[rows]]
            phrases = [
                cell_in_words(self.name, cell, _correction(cell, spelling))
                for cell, spelling in zip(cells[rows], wanted, strict=True)
            ]
            yield findings.of(rows, self.name, Kind.TYPO, phrases, meant=[spelling.lower() for spelling in wanted])

    def _of_words(
        self, cells: pl.Series, plain: pl.Series, distinct: pl.Series, known: NearCopies
    ) -> Iterator[pl.DataFrame]:
        words = _words(distinct)
        meant = {slip.value: slip.meant for slip in known.among(words["word"].unique().to_list()) if slip.sure}
        wrong = dict(words.filter(pl.col("word").is_in(list(meant))).sort("word").rows())
        if len(rows := _rows_with(plain, wrong)):
            remarks = (f'"{wrong[value]}" is probably "{meant[wrong[value]]}"' for value in plain[rows])
            phrases = [cell_in_words(self.name, *parts) for parts in zip(cells[rows], remarks, strict=True)]
            yield findings.of(rows, self.name, Kind.TYPO, phrases, 0.9)


def at_the_rate_of_all(columns: list[Typos]) -> list[Typos]:
    """Where some columns have slips, the others are as likely to."""
    rate = np.mean([column.rate for column in columns if column.values.common] or [0.0])
    return [replace(column, rate=max(column.rate, float(rate))) for column in columns]


def _plain(cells: pl.Series) -> pl.Series:
    """Letter case and spacing do not count, as in a category. Leading zeros do."""
    if cells.dtype != pl.String:
        return text.categories(cells)
    distinct = cells.drop_nulls().unique()
    names = text.trimmed(distinct.str.head(_MOST_CHARACTERS), True).str.to_lowercase().str.replace_all(r"\s+", " ")
    return cells.replace_strict(distinct, names, default=None, return_dtype=pl.String)


def _rows_with(plain: pl.Series, values: Collection[str]) -> Ints:
    return plain.is_in(list(values)).fill_null(False).arg_true().to_numpy() if values else np.empty(0, np.int64)


def _words(values: pl.Series) -> pl.DataFrame:
    return pl.DataFrame({"value": values, "word": values.str.extract_all(_WORD)}).explode("word").drop_nulls()


def _correction(cell: str, meant: str) -> str:
    """Of a value that is too long to be shown whole, name the first word that differs."""
    pairs = [
        (word, other) for word, other in zip(cell.split(), meant.split(), strict=False) if word.lower() != other.lower()
    ]
    if shown(meant) == meant or not pairs or len(cell.split()) != len(meant.split()):
        return f"probably {shown(meant)}"
    return f'"{shown(pairs[0][0])}" is probably "{shown(pairs[0][1])}"'
