"""From a table to a matrix of features, and which columns to leave out."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.features import calendar
from csslm.features.coders.categories import Category
from csslm.features.coders.category_block import CategoryBlock
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.dates import Date
from csslm.features.coders.number_block import NumberBlock
from csslm.features.coders.numbers import Number
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.tables.cells.columns import Cells, Table
from csslm.tables.cells.text import columns_of

_CHUNK_CELLS = 1 << 21
_ID_NAME = re.compile(r"(^|[^a-z])(id|uuid|guid)$|^id[^a-z]|^(index|idx|key|row|unnamed: \d+)$")
_CODERS: dict[str, type[Number | Category | Date]] = {
    "number": Number,
    "boolean": Number,
    "category": Category,
    "date": Date,
}


@dataclass(frozen=True)
class Column:
    """An input column that is in use, and how many features it gives."""

    name: str
    kind: str
    coder: Number | Category | Date
    width: int

    def first_feature(self, values: Cells) -> Floats:
        """Return how far out some numbers are, or how rare some categories."""
        return Encoder([self], {}).encode({self.name: values}).matrix[:, 0]


class Features(NamedTuple):
    """Encoded rows, whose last feature is the sum of the columns' novelties, and those novelties."""

    matrix: Floats
    novelties: Floats
    #: Each cell as one plain number, for the guard: a number itself, a category's code or −1 if it has none, and
    #: how far a date is from any plausible one. A blank number or date is NaN.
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
        columns, left_out = [], {}
        for name, values in columns_of(frame).items():
            kind = kinds.get(name)
            if name in dropped:
                left_out[name] = dropped[name]
            elif kind is None or values.count() == 0:
                left_out[name] = "empty"
            elif name not in pinned and _is_identifier(name, kind, values.drop_nulls()):
                left_out[name] = "identifier"
            elif kind == "date" and values.n_unique() == 1:
                left_out[name] = "one date"
            elif name not in pinned and calendar.moves_on(name, values.drop_nulls()):
                left_out[name] = "calendar"
            else:
                # Repeated whole numbers under a name such as "shop_id" are codes, whose order means nothing.
                if name not in pinned and kind == "number" and named_like_id(name) and _are_whole(values.drop_nulls()):
                    kind = "category"
                coder = _CODERS[kind].fit(values, marks, scaling)
                columns.append(Column(name, kind, coder, coder.width))
        if not columns:
            reasons = ", ".join(f"{name!r} ({reason})" for name, reason in list(left_out.items())[:10])
            raise ValueError(f"No column is left to learn from: {reasons}. Add columns, or pin the type of one.")
        return cls(columns, left_out)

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
            yield self.encode_read([own[top : top + step] for own in columns])

    def encode(self, table: Table) -> Features:
        """Encode an interpreted table that has the columns in use."""
        return self.encode_read(self.read(table))

    def read(self, table: Table) -> list[Floats]:
        """Return each column in use as plain numbers. What follows needs no Polars, and runs well on threads."""
        values = columns_of(table) if isinstance(table, pl.DataFrame) else table
        return [column.coder.read(values[column.name]) for column in self.columns]

    def encode_read(self, columns: Sequence[Floats] | Floats) -> Features:
        """Encode some rows of what `read` returns."""
        cells, (width, numbers, categories, dates) = np.array(columns), self._blocks
        matrix, novelties = np.zeros((cells.shape[1], width)), np.zeros(cells.shape)
        if len(numbers.columns):
            numbers.encode(cells, matrix, novelties)
        if len(categories.columns):
            categories.encode(cells, matrix)
        for coder, position, start in dates:
            features, novelties[position], cells[position] = coder.encode(cells[position])
            matrix[:, start : start + len(features)] = np.array(features).T
            matrix[:, -1] += novelties[position]
        return Features(matrix, novelties.T, cells.T)

    @cached_property
    def _blocks(self) -> tuple[int, NumberBlock, CategoryBlock, list[tuple[Date, int, int]]]:
        """The number of features, and each kind's coders with their places among the columns and the features."""
        starts = np.cumsum([0, *(column.width for column in self.columns)]).tolist()

        def of_kind(kind: type) -> tuple[list[Any], list[int], list[int]]:
            places = [place for place, column in enumerate(self.columns) if isinstance(column.coder, kind)]
            return [self.columns[place].coder for place in places], places, [starts[place] for place in places]

        dates = list(zip(*of_kind(Date), strict=True))
        return starts[-1] + 1, NumberBlock.of(*of_kind(Number)), CategoryBlock.of(*of_kind(Category)), dates


def named_like_id(name: str) -> bool:
    return _ID_NAME.search(re.sub(r"(?<=[a-z])(?=I[dD]$)", " ", name.strip()).lower()) is not None


def _are_whole(values: pl.Series) -> bool:
    return values.dtype.is_integer() or bool((values.is_finite() & (values == values.round())).all())


def _is_identifier(name: str, kind: str, values: pl.Series) -> bool:
    """Spot text that hardly repeats, and whole numbers that never do although chance says that they should."""
    count, distinct = len(values), values.n_unique()
    if kind == "category":
        return distinct >= max(0.8 * count, 3 if named_like_id(name) else 10)
    if kind != "number" or not _are_whole(values):
        return False
    if named_like_id(name):
        return distinct > max(0.5 * count, 2)
    low, high = np.array([values.min(), values.max()], dtype=float)
    expected_repeats = count**2 / (2 * (high - low + 1))
    serial_like = count >= 20 and low >= 1e8 and high < 10 * low
    return distinct == count and (expected_repeats >= 8 or serial_like)
