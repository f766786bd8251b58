"""The coders of free text."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.features.coders.categories import Category
from csslm.features.coders.common import Marks, Scaling
from csslm.features.language import tokens
from csslm.features.language.grammar import Grammar, Parsed
from csslm.features.language.labelled_terms import LabelledTerms
from csslm.features.language.tokens import END, Tokens
from csslm.features.language.topics import Topics
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.cells import text
from csslm.tables.cells.columns import Cells

# Each class teaches by at most so many cells and characters.
_MOST_CELLS, _MOST_CHARACTERS = 20_000, 2_000_000
# A cell that a person has passed counts often enough for its words to be known.
_CHECKED_COPIES = 3
# Where cells are all alike, surprisal is measured in so many nats. Lengths are never scaled by less than this factor.
_LEAST_SPREAD, _LEAST_LOG_SPREAD = 1.0, 0.5
# For the guard, a new template is this much stranger than its rarity alone would make it.
_NEW_TEMPLATE = 2.0
_MOST_QUOTED, _TELLING, _SURPRISING = 3, 1.2, 4.0
RARE = "a rare kind of text"


@dataclass(frozen=True)
class Text:
    """How rare a cell's template is, how surprising its words are, its length, its topics and what labels taught."""

    grammar: Grammar
    topics: Topics
    labelled_terms: LabelledTerms | None
    #: A token's mean surprisal, and then the centre and the spread of the cells' surprisals and of their log lengths.
    usual: Floats
    #: Whether training had cells that are too long to be read whole.
    has_long: bool

    @classmethod
    def fit(cls, values: pl.Series, marks: Marks, scaling: Scaling) -> "Text":
        normal = _sample(values, ~marks.anomalous, marks.checked)
        grammar = Grammar.fit(normal)
        parsed = grammar.parse(normal)
        mean = float(parsed.surprisals.sum() / parsed.lengths.sum())
        usual = [mean]
        for measured, least in (
            (_excess(normal, parsed, mean), _LEAST_SPREAD),
            (np.log(parsed.lengths), _LEAST_LOG_SPREAD),
        ):
            low, middle, high = np.quantile(measured, [0.16, 0.5, 0.84])
            usual += [middle, max((high - low) / 2, least)]
        labelled_terms = LabelledTerms.fit(_sample(values, marks.anomalous), normal) if marks.anomalous.any() else None
        has_long = bool((values.cast(pl.String).str.len_chars() > tokens.MOST_CHARACTERS).any())
        return cls(grammar, Topics.fit(normal), labelled_terms, np.array(usual), has_long)

    @property
    def width(self) -> int:
        return 3 + self.topics.axes.shape[1] + (self.labelled_terms is not None)

    @property
    def novel(self) -> float:
        """The least strangeness of a cell with a new template."""
        return _NEW_TEMPLATE * float(self.grammar.rarities(np.zeros(1))[0])

    def read(self, values: Cells) -> Floats:
        """Return a row for each cell: its strangeness, which the guard checks, and then its features."""
        return _by_cell(values, self._rows)

    def peers(self, values: Cells) -> Floats:
        """Count the cells of training that had each cell's template, if it is known."""
        return _by_cell(values, lambda words: self.grammar.parse(words).peers)

    def _rows(self, words: Tokens) -> Floats:
        parsed, (mean, middle, spread, length, length_spread) = self.grammar.parse(words), self.usual
        rarity = self.grammar.rarities(parsed.peers)
        # The rarity of a known template says all that its words could.
        surprisal = np.maximum(_excess(words, parsed, mean) - middle, 0.0) / spread * (parsed.peers == 0)
        features = [rarity, 2 * np.arcsinh(surprisal / 2), 0.5 * (np.log(parsed.lengths) - length) / length_spread]
        if self.labelled_terms is not None:
            strengths = self.labelled_terms.strengths(words, parsed.new)
            features.append(np.maximum.reduceat(strengths, np.flatnonzero(np.diff(words.cells, prepend=-1))))
        return np.column_stack(
            [rarity * np.where(parsed.peers, 1.0, _NEW_TEMPLATE) + surprisal, *features, self.topics.of(words)]
        )

    def remarks(self, values: Cells) -> list[str]:
        """Quote each cell's telling words."""
        return _by_cell(values, self._remarks).tolist()

    def _remarks(self, words: Tokens) -> NDArray[np.object_]:
        parsed, ends = self.grammar.parse(words), words.keys == END
        taught = self.labelled_terms.strengths(words, parsed.new) if self.labelled_terms else np.zeros(len(ends))
        rare = self.grammar.rarities(parsed.peers) > 1.5
        is_unique = rare[words.cells] & (self.grammar.words.of(words.keys) <= 2 * parsed.peers[words.cells])
        odd = (is_unique | (parsed.surprisals > self.usual[0] + _SURPRISING)) & ~ends & ~words.numbered
        found = np.where(rare, RARE, "").astype(object)
        best = np.zeros(words.height)
        np.maximum.at(best, words.cells, taught)
        for title, chosen, weights in (
            ("unusual words", odd, parsed.surprisals),
            ("new words", parsed.new, parsed.surprisals),
            ("like the anomalies", taught >= np.maximum(_TELLING, 0.8 * best[words.cells]), taught),
        ):
            for cell, quotes in _quoted(words, chosen, weights).items():
                found[cell] = f"{title}: {', '.join(quotes)}"
        return found


@dataclass(frozen=True, kw_only=True)
class Templates(Category):
    """For a monitor, text is a category: its template. Each is named by its hash."""

    text: Text

    @classmethod
    def of(cls, coder: Text, values: pl.Series, marks: Marks) -> "Templates":
        plain = Category.fit(pl.Series(_by_cell(values, partial(_names, coder)).tolist()), marks, Scaling())
        plain = replace(plain, pattern="")
        return cls(
            **{field.name: getattr(plain, field.name) for field in fields(plain)},
            text=replace(coder, labelled_terms=None),
        )

    @property
    def is_prose(self) -> bool:
        return bool(2 * self.text.grammar.templates.values.sum() < self.text.grammar.cells)

    def read(self, values: Cells) -> Floats:
        return self.lookup.codes(_by_cell(values, partial(_names, self.text)))

    def remark(self, cell: str | None) -> str:
        """Say what is odd in a cell whose template is rare."""
        return self.text.remarks(np.array([cell], object))[0] or RARE


def _names(coder: Text, words: Tokens) -> NDArray[np.object_]:
    return np.array([f"t{key:x}" for key in coder.grammar.parse(words).templates.tolist()], object)


def _strings(values: Cells) -> list[str]:
    if isinstance(values, pl.Series):
        return values.cast(pl.String).fill_null("").to_list()
    return [
        cell if isinstance(cell, str) else "" if cell is None or cell != cell else str(cell) for cell in values.tolist()
    ]


def _by_cell(values: Cells, measure: Callable[[Tokens], NDArray[Any]]) -> NDArray[Any]:
    """Measure each distinct cell once, in bounded memory."""
    places: dict[str, int] = {}
    back = [places.setdefault(cell, len(places)) for cell in _strings(values)]
    cells = ["" if len(cell) < 9 and cell.lower() in text.MISSING else cell for cell in places] or [""]
    return np.concatenate([measure(words) for words in tokens.batches(cells)])[back]


def _sample(values: pl.Series, chosen: Bools, checked: Bools | None = None) -> Tokens:
    """Take the first of some cells, which are in random order. Those that are `checked` lead, if they are few."""
    rows = np.flatnonzero(chosen)
    if checked is not None and 2 * checked[rows].sum() <= len(rows):
        rows = np.concatenate([np.repeat(rows[checked[rows]], _CHECKED_COPIES), rows[~checked[rows]]])
    return next(tokens.batches(_strings(values.gather(rows[:_MOST_CELLS])), _MOST_CHARACTERS))


def _excess(words: Tokens, parsed: Parsed, mean: float) -> Floats:
    """Add up each cell's surprisal beyond the usual, on a scale that does not grow with its length by chance."""
    return (np.bincount(words.cells, parsed.surprisals) - mean * parsed.lengths) / np.sqrt(parsed.lengths)


def _quoted(words: Tokens, chosen: Bools, weights: Floats) -> dict[int, list[str]]:
    """Quote each cell's weightiest runs of chosen tokens."""
    firsts, lasts = (np.flatnonzero(chosen & ~np.roll(chosen, step)) for step in (1, -1))
    totals = np.append(0.0, np.cumsum(weights))
    found: dict[int, list[str]] = {}
    for run in np.argsort((totals[firsts] - totals[lasts + 1]).round(6), kind="stable").tolist():
        quotes = found.setdefault(int(words.cells[firsts[run]]), [])
        quote = " ".join(words.text[words.starts[firsts[run]] : words.stops[lasts[run]]].split())
        quote = f'"{quote}"' if len(quote) <= 50 else f'"{quote[:49]}…"'
        quotes += [quote] * (len(quotes) < _MOST_QUOTED and quote not in quotes)
    return found
