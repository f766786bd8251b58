"""The types that a table's cells get back, where the table was read as text and the output has types."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from csslm.tables.cells import durations, text
from csslm.tables.cells.interpreter import WORDED, Interpreter
from csslm.tables.source import CellType, Chunk, Source

_DAY = r"\d{4}-\d\d-\d\d"
# A cell of a text file has a type only if nothing would be lost: not "007", "12E3", or a time with an offset.
_FORMS = {
    CellType.INTEGER: r"0|-?[1-9]\d{0,14}",
    CellType.LONG: r"-?[1-9]\d{15,18}",
    CellType.NUMBER: r"-?((0|[1-9]\d{0,16})\.\d*|\.\d+)([eE][-+]?\d+)?|-?\d([eE][-+]|e)\d+|-?(?i:inf|infinity)",
    CellType.BOOLEAN: "(?i:true|false)",
    CellType.DAY: _DAY,
    CellType.MOMENT: _DAY + r"[T ]\d\d:\d\d(:[0-5]\d(\.\d{1,6})?)?",
}
# The first of these that holds every type in a column is the column's.
_COLUMNS: list[tuple[set[CellType], pl.DataType]] = [
    ({CellType.INTEGER, CellType.LONG}, pl.Int64()),
    ({CellType.INTEGER, CellType.NUMBER}, pl.Float64()),
    ({CellType.BOOLEAN}, pl.Boolean()),
    ({CellType.DAY}, pl.Date()),
    ({CellType.DAY, CellType.MOMENT}, pl.Datetime("us")),
    ({CellType.CLOCK}, pl.Time()),
    ({CellType.CLOCK, CellType.DURATION}, pl.Duration("us")),
    ({CellType.LIST}, pl.List(pl.Null)),
]


class Typed(NamedTuple):
    """A column's cells as the file has them, as a program would write them, and the `CellType` of each."""

    cells: pl.Series
    plain: pl.Series
    types: pl.Series

    def as_type(self, dtype: pl.DataType) -> pl.Series:
        """Convert the cells that are not text, and leave null for the others."""
        return _converted(self.plain.set((self.types == CellType.TEXT).fill_null(True), None), dtype)

    def one_type(self, kind: CellType) -> pl.Series:
        """Convert the cells of one type, and leave null for the others."""
        of_kind = self.plain.set((self.types != kind).fill_null(True), None)
        return of_kind if kind in (CellType.TEXT, CellType.LIST) else _converted(of_kind, _dtype_for({kind}))


def _dtype_for(types: set[CellType]) -> pl.DataType:
    return next((dtype for held, dtype in _COLUMNS if types and types <= held), pl.String())


def _converted(plain: pl.Series, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.Boolean:
        return plain.str.to_lowercase() == "true"
    if dtype == pl.Duration:
        return durations.typed(plain)
    if dtype == pl.Time:
        return plain.str.to_time("%T%.f", strict=False)
    if dtype.is_temporal():
        full = plain.str.replace("T", " ").str.replace(r"^(.{10})$", "${1} 00:00").str.replace(r"^(.{16})$", "${1}:00")
        return full.str.to_datetime("%F %T%.f", time_unit="us", strict=False).cast(dtype)
    if dtype == pl.List:
        return _as_lists(plain)
    return plain.cast(dtype, strict=False)


def _as_lists(plain: pl.Series) -> pl.Series:
    """Lists stay as their text if their items have no one type."""
    import pyarrow as pa

    try:
        lists = pa.array([cell and json.loads(cell) for cell in plain])
    except (pa.ArrowException, OverflowError):
        return plain
    return plain if "struct<>" in str(lists.type) else pl.Series(lists)


class CellTypes:
    """Types the text columns of one table. `reading` is how a model reads it, with the kinds that it knows."""

    def __init__(self, source: Source, reading: Interpreter) -> None:
        self._source, self.kinds = source, dict(reading.kinds)
        self._reading = replace(reading, kinds={}, conventions={}, forms={}, notes=[], strays="blank")

    def of(self, chunk: Chunk) -> dict[str, Typed]:
        """Return the columns whose cells have a type beside their text. Those of Parquet are typed already."""
        cells = text.columns_of(chunk.cells)
        if chunk.types is not None:
            return {
                name: Typed(cells[name], cells[name], types) for name, types in text.columns_of(chunk.types).items()
            }
        if self._source.format == "parquet":
            return {}
        words = {name: column for name, column in cells.items() if column.dtype == pl.String}
        plain = {name: column.str.strip_chars() for name, column in words.items()}
        plain |= self._grouped_numbers(plain)
        return {name: Typed(column, plain[name], self._types(name, plain[name])) for name, column in words.items()}

    def _types(self, name: str, plain: pl.Series) -> pl.Series:
        cell, forms = pl.col("cell"), {} if self.kinds.get(name) in WORDED else _FORMS
        choices = [pl.when(cell.str.contains(f"^(?:{form})$")).then(int(kind)) for kind, form in forms.items()]
        chosen = pl.when(cell != "").then(pl.coalesce(*choices, int(CellType.TEXT)))
        types = plain.to_frame("cell").select(chosen.cast(pl.UInt8)).to_series().alias("")
        for kind in {CellType.LONG, CellType.DAY, CellType.MOMENT} & set(types.unique()):
            failed = (types == kind) & Typed(plain, plain, types).one_type(kind).is_null()
            types = types.set(failed.fill_null(False), int(CellType.TEXT))
        return types

    def _grouped_numbers(self, plain: Mapping[str, pl.Series]) -> dict[str, pl.Series]:
        """Respell the columns that hold nothing but numbers, some with a decimal comma or grouped thousands."""
        unsure = self._reading.decimal == "," or self._reading.usual_decimal is None
        marked = {
            name: text.cleaned(column)
            for name, column in plain.items()
            if self.kinds.get(name, "number") == "number"
            and column.str.contains(r"\d[.,]\d" if unsure else r"\d,\d").any()
        }
        marked = {
            name: column
            for name, column in marked.items()
            if column.str.contains(r"^-?(0|[1-9][\d' ]*)([.,]\d+)*$").all()
        }
        self._reading.kinds |= dict.fromkeys(marked, "number")
        try:
            read = text.columns_of(self._reading.convert(pl.DataFrame(marked))) if marked else {}
        except ValueError:
            # With the decimal mark in doubt, none of these may pass for a number.
            return {name: "?" + column for name, column in marked.items()}
        whole = {name: column for name, column in read.items() if column.count() == marked[name].count()}
        return {name: column.cast(pl.String).fill_null(plain[name]) for name, column in whole.items()}

    def columns(self) -> dict[str, pl.DataType]:
        """Read the table through, and give each column the type of all its cells, or else that of text.

        Among values, a word such as "NA" is a blank.
        """
        seen: defaultdict[str, set[CellType]] = defaultdict(set)
        for chunk in self._source.chunks() if self._source.format != "parquet" else ():
            for name, typed in self.of(chunk).items():
                words = typed.cells.filter((typed.types == CellType.TEXT).fill_null(False)).unique()
                is_text = text.cleaned(words, self._reading.missing).count() > 0
                seen[name] |= {kind for kind in typed.types.drop_nulls().unique() if kind != CellType.TEXT or is_text}
        return {name: _dtype_for(types) for name, types in seen.items()}
