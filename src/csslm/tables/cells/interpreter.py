"""Decide what kind each column is, and convert it, the same way in every chunk of a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from csslm.tables.cells import dates, text
from csslm.tables.cells.guessing import Guesses

KINDS = ("number", "boolean", "date", "category")
_DATE_NAME = re.compile(r"(^|[^a-z])(date|datum|day|time|datetime|timestamp)([^a-z]|$)")


@dataclass
class Interpreter:
    """Converts chunks of one table. What the first chunk settles holds for the rest.

    Attributes:
        kinds: Each column's kind, where given or already found.
        decimal, date_order: What the caller says of the whole table.
        usual_decimal: The mark to assume where the table gives no evidence. None is to refuse.
        earlier_conventions: The training table's, which settle what this one leaves open.
        missing: More words for a missing value. "*" is any word among numbers, dates or booleans.
        lenient: Note such words and go on, rather than refuse.
    """

    kinds: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    date_order: str | None = None
    usual_decimal: str | None = "."
    earlier_conventions: Mapping[str, str] = field(default_factory=dict)
    missing: Sequence[str] = ()
    lenient: bool = False
    notes: list[str] = field(default_factory=list)
    #: The decimal mark or date order of each column that has needed one.
    conventions: dict[str, str] = field(default_factory=dict)

    def convert(self, frame: pl.DataFrame, lines: Any = None) -> pl.DataFrame:
        """Return the frame with each column in its kind's type. `lines` number the rows in messages."""
        lines = range(frame.height) if lines is None else lines
        columns = {name: Guesses(cells, self.missing) for name, cells in text.columns_of(frame).items()}
        for name, column in columns.items():
            if name not in self.kinds and (kind := self._guess(name, column)):
                self.kinds[name] = kind
        return pl.DataFrame([self._convert(name, columns, lines).alias(name) for name in columns])

    def _guess(self, name: str, column: Guesses) -> str | None:
        kind = column.guess()
        if kind == "number" and _DATE_NAME.search(text.key(name)):
            values = column.typed if column.typed is not None else column.as_numbers.point
            if values.is_between(*dates.SERIALS).all() and values.count():
                self._note(f"Column {name!r} is read as spreadsheet day numbers. Pass --number to keep it as numbers.")
                return "date"
        return kind

    def _convert(self, name: str, columns: Mapping[str, Guesses], lines: Any) -> pl.Series:
        column, kind = columns[name], self.kinds.get(name)
        if kind is None:
            return pl.Series([None] * len(column.cells))
        if kind == "category":
            return column.words
        if column.typed is not None and (
            column.typed_kind == kind or (kind == "number" and column.typed_kind == "boolean")
        ):
            return column.typed if column.typed_kind == kind else column.typed.cast(pl.Int64)
        if kind == "number":
            values = self._numbers(name, columns, lines)
        elif kind == "date":
            values = self._dates(name, columns, lines)
        else:
            digits = column.values.cast(pl.Float64, strict=False)
            flags = digits.replace_strict([0.0, 1.0], [False, True], default=None, return_dtype=pl.Boolean)
            values = text.booleans(column.values).fill_null(flags)
        if values.null_count() > column.cells.null_count():
            self._check_strays(name, kind, column.values, values, lines)
        return values

    def _numbers(self, name: str, columns: Mapping[str, Guesses], lines: Any) -> pl.Series:
        column = columns[name]
        if column.plain is not None and column.plain.dtype == pl.Int64:
            return column.plain
        others = {other: candidate for other, candidate in columns.items() if self.kinds.get(other) == "number"}
        mark = self.decimal or self.conventions.get(name)
        if column.plain is not None and mark is None and self.usual_decimal == ".":
            mark = "." if all(other.typed is not None or other.plain is not None for other in others.values()) else None
        if column.plain is not None and mark == ".":
            self.conventions[name] = mark
            return column.plain
        readings = column.as_numbers
        mark = mark or readings.evidence()
        if mark is None and (row := readings.first_disagreement()) is not None:
            shown = {other.as_numbers.evidence() for other in others.values() if other.typed is None} - {None}
            mark = shown.pop() if len(shown) == 1 else self.usual_decimal or self.earlier_conventions.get(name)
            if mark is None:
                raise ValueError(
                    f"Row {lines[row]}, column {name!r}: {column.values[row]!r} could be "
                    f"{readings.point[row]:g} or {readings.comma[row]:g}. Pass --decimal . or --decimal , to say "
                    "which mark is the decimal one."
                )
        if mark:
            self.conventions[name] = mark
        if readings.unit:
            self._note(f"Column {name!r} is read as numbers in {readings.unit!r}.")
        values = readings.under(mark or ".")
        return text.booleans(column.values).cast(pl.Float64) if values.count() == 0 else values

    def _dates(self, name: str, columns: Mapping[str, Guesses], lines: Any) -> pl.Series:
        column = columns[name]
        readings = column.as_dates
        if readings["dmy"].count() == readings["mdy"].count() == 0:
            return dates.from_serials(column.as_numbers.under(column.as_numbers.evidence() or "."))
        order = self.date_order or self.conventions.get(name) or column.date_evidence()
        differing = (readings["dmy"] != readings["mdy"]).fill_null(False).arg_true()
        if order is None and len(differing):
            others = (other for key, other in columns.items() if self.kinds.get(key) == "date" and other.typed is None)
            shown = {other.date_evidence() for other in others} - {None}
            order = shown.pop() if len(shown) == 1 else self.earlier_conventions.get(name)
            if order is None:
                raise ValueError(
                    f"Row {lines[differing[0]]}, column {name!r}: {column.values[differing[0]]!r} could have "
                    "the day or the month first. Pass --date-order dmy or --date-order mdy."
                )
        if order:
            self.conventions[name] = order
        return readings[order or "dmy"]

    def _check_strays(self, name: str, kind: str, cells: pl.Series, values: pl.Series, lines: Any) -> None:
        rows = (cells.is_not_null() & values.is_null()).arg_true()
        if len(rows) == 0:
            return
        example = cells[rows[0]][:60]
        if self.lenient or "*" in self.missing:
            self._note(f"Column {name!r}: cells that are not {kind}s, such as {example!r}, count as missing.", name)
            return
        more = f", like {len(rows) - 1:,} more in that column" if len(rows) > 1 else ""
        raise ValueError(
            f"Row {lines[rows[0]]}, column {name!r}: {example!r} is not a {kind}{more}. Correct it, or pass "
            f"--missing {example!r} to count it as missing (--missing '*' for any such text), or fit with "
            f"--category {name!r} if the column holds codes."
        )

    def _note(self, note: str, once_for: str | None = None) -> None:
        start = f"Column {once_for!r}: cells" if once_for else note
        if not any(earlier.startswith(start) for earlier in self.notes):
            self.notes.append(note)
