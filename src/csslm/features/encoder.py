"""From a table to a matrix of features, and which columns to leave out."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import polars as pl

from csslm.features import calendar, identifiers
from csslm.features.coders.categories import Category
from csslm.features.coders.category_block import CategoryBlock
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.dates import Date
from csslm.features.coders.number_block import NumberBlock
from csslm.features.coders.numbers import Number
from csslm.features.coders.texts import Text
from csslm.features.language import recognition, tokens
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.tables.cells.columns import Cells, Table
from csslm.tables.cells.text import columns_of

_Coder = TypeVar("_Coder")
_Placed: TypeAlias = list[tuple[_Coder, int, int]]
_CHUNK_CELLS = 1 << 21
_CODERS: dict[str, type[Number | Category | Text | Date]] = {
    "number": Number,
    "boolean": Number,
    "category": Category,
    "text": Text,
    "date": Date,
}


@dataclass(frozen=True)
class Column:
    """An input column that is in use, and how many features it gives."""

    name: str
    kind: str
    coder: Number | Category | Text | Date
    width: int

    def first_feature(self, values: Cells) -> Floats:
        """Return how far out some numbers are, or how rare some categories."""
        return Encoder([self], {}).encode({self.name: values}).matrix[:, 0]


class Features(NamedTuple):
    """Encoded rows, whose last feature is the sum of the columns' novelties, and those novelties."""

    matrix: Floats
    novelties: Floats
    #: Each cell as one plain number, for the guard: a number itself, a category's code or −1 if it has none, a text's
    #: strangeness, and how far a date is from any plausible one, or else minus its slot.
    #: A blank number or date is NaN.
    cells: Floats


@dataclass(frozen=True)
class Encoder(KeepsLayouts):
    """The columns in use, and the reason for leaving out each of the others."""

    columns: list[Column]
    left_out: dict[str, str]

    @classmethod
    def fit(
        cls,
        frame: pl.DataFrame,
        marks: Marks,
        kinds: Mapping[str, str],
        pinned: Collection[str],
        scaling: Scaling,
        dropped: Mapping[str, str],
    ) -> "Encoder":
        """Learn the scales and categories of an interpreted frame. A pinned column is no identifier.

        `dropped` holds the columns that are already left out, with the reasons.
        """
        columns, left_out, cells = [], {}, columns_of(frame)
        dates = [column for name, column in cells.items() if kinds.get(name) == "date"]
        for name, values in cells.items():
            kind = kinds.get(name)
            if kind == "category" and name not in pinned and name not in dropped and recognition.is_text(name, values):
                kind = "text"
            if name in dropped:
                left_out[name] = dropped[name]
            elif kind is None or values.count() == 0:
                left_out[name] = "empty"
            elif name not in pinned and identifiers.is_identifier(name, kind, values):
                left_out[name] = "identifier"
            elif kind == "date" and values.n_unique() == 1:
                left_out[name] = "one date"
            elif name not in pinned and calendar.moves_on(name, values.drop_nulls()):
                left_out[name] = "calendar"
            else:
                if name not in pinned and kind == "number":
                    are_codes = identifiers.are_codes(name, values) or identifiers.are_serials(values, dates)
                    are_codes = are_codes or identifiers.are_long_codes(name, values, dates)
                    kind = "category" if are_codes else kind
                coder = _CODERS[kind].fit(values, marks, scaling)
                columns.append(Column(name, kind, coder, coder.width))
        if not columns:
            reasons = ", ".join(f"{name!r} ({reason})" for name, reason in list(left_out.items())[:10])
            raise ValueError(f"No column is left to learn from: {reasons}. Add columns, or pin the type of one.")
        unpinned = {
            column.name: cells[column.name]
            for column in columns
            if column.kind == "category" and column.name not in pinned
        }
        keys = identifiers.keys(unpinned, dates)
        for place, candidate in enumerate(columns):
            if candidate.name in keys and isinstance(candidate.coder, Category):
                columns[place] = replace(candidate, coder=candidate.coder.as_key(), width=1)
        return cls(columns, left_out)

    @property
    def keys(self) -> list[str]:
        return [column.name for column in self.columns if isinstance(column.coder, Category) and column.coder.is_key]

    def notes(self, kinds: Mapping[str, str]) -> Iterator[str]:
        """Tell of the columns that are not used as the `kinds` that they were read as."""
        yield from left_out_notes(self.left_out)
        yield from code_notes(
            [each.name for each in self.columns if each.kind == "category" and each.name not in self.keys], kinds
        )
        if names := [
            repr(column.name) for column in self.columns if isinstance(column.coder, Text) and column.coder.has_long
        ]:
            yield (
                f"Of a cell with over {tokens.MOST_CHARACTERS:,} characters, only the start and the end are read: "
                f"{', '.join(names)}. If the middle matters, split the text into rows."
            )
        if self.keys:
            yield (
                f"Read as keys, in which a new value is no anomaly: {', '.join(map(repr, self.keys))}. "
                "Pin a column as categories or numbers if that is wrong."
            )

    def with_sides(self, sides: Ints) -> "Encoder":
        """Tell each number which of its sides is bad: 1 for high, −1 for low and 0 for both."""
        columns = [
            replace(column, coder=replace(column.coder, side=side)) if isinstance(column.coder, Number) else column
            for column, side in zip(self.columns, sides.tolist(), strict=True)
        ]
        return replace(self, columns=columns)

    @property
    def owners(self) -> Ints:
        """The position in `columns` behind each feature but the last."""
        return np.repeat(np.arange(len(self.columns)), [column.width for column in self.columns])

    @property
    def sides(self) -> Ints:
        """Each column's bad side, as in `with_sides`."""
        return np.array([column.coder.side if isinstance(column.coder, Number) else 0 for column in self.columns])

    @cached_property
    def chunk_rows(self) -> int:
        """How many rows to encode at a time."""
        return max(_CHUNK_CELLS // (len(self.owners) + 1), 16)

    def in_chunks(self, table: Table) -> Iterator[Features]:
        """Encode a table in bounded memory."""
        columns, step = self.read(table), self.chunk_rows
        for top in range(0, len(columns[0]), step):
            yield self.encode_read([column[top : top + step] for column in columns])

    def encode(self, table: Table) -> Features:
        """Encode an interpreted table that has the columns in use."""
        return self.encode_read(self.read(table))

    def read(self, table: Table) -> list[Floats]:
        """Return each column in use as plain numbers, a text as a row of them. What follows needs no Polars."""
        values = columns_of(table) if isinstance(table, pl.DataFrame) else table
        return [column.coder.read(values[column.name]) for column in self.columns]

    def encode_read(self, columns: Sequence[Floats] | Floats) -> Features:
        """Encode some rows of what `read` returns."""
        width, numbers, categories, dates, texts = self._blocks
        cells = np.array(
            [column[:, 0] if column.ndim > 1 else column for column in columns] if texts else columns, order="C"
        )
        matrix, novelties = np.zeros((cells.shape[1], width)), np.zeros(cells.shape)
        if len(numbers.columns):
            numbers.encode(cells, matrix, novelties)
        if len(categories.columns):
            categories.encode(cells, matrix)
        for coder, position, start in dates:
            features, novelties[position], cells[position] = coder.encode(cells[position])
            matrix[:, start : start + len(features)] = np.array(features).T
            matrix[:, -1] += novelties[position]
        for text, position, start in texts:
            matrix[:, start : start + text.width] = columns[position][:, 1:]
        return Features(matrix, novelties.T, cells.T)

    @cached_property
    def _blocks(
        self,
    ) -> tuple[int, NumberBlock, CategoryBlock, _Placed[Date], _Placed[Text]]:
        """The number of features, and each kind's coders with their places among the columns and the features."""
        starts = np.cumsum([0, *(column.width for column in self.columns)]).tolist()

        def of_kind(kind: type) -> tuple[list[Any], list[int], list[int]]:
            places = [place for place, column in enumerate(self.columns) if isinstance(column.coder, kind)]
            return [self.columns[place].coder for place in places], places, [starts[place] for place in places]

        dates, texts = (list(zip(*of_kind(kind), strict=True)) for kind in (Date, Text))
        return starts[-1] + 1, NumberBlock.of(*of_kind(Number)), CategoryBlock.of(*of_kind(Category)), dates, texts


def code_notes(categories: Collection[str], kinds: Mapping[str, str]) -> Iterator[str]:
    """Tell of the categories that were written as numbers."""
    if names := [
        repr(name) for name in categories if kinds.get(name) == "number" and not identifiers.named_like_id(name)
    ]:
        yield f"Read as codes, and not as amounts: {', '.join(names)}. Pin a column as numbers if that is wrong."


def left_out_notes(left_out: Mapping[str, str]) -> Iterator[str]:
    """Tell of the columns that a user might have expected to be in use."""
    reasons = {
        "identifier": "as identifiers, since their values hardly repeat",
        "key": "as keys, since later rows will keep bringing new values",
        "calendar": "as parts of the calendar, since later rows will hold values that these rows do not",
        "prose": "as prose, since a monitor watches only text that follows templates",
        "another date": "as dates other than the rows' own time",
    }
    for wanted, words in reasons.items():
        if names := [repr(name) for name, reason in left_out.items() if reason == wanted]:
            yield f"Left out {words}: {', '.join(names)}. Pin a column's type to keep it."
