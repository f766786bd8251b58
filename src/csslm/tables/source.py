"""What the format readers are given and what they return, and the limits on a table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import polars as pl

from csslm.tables.cells.text import bare, key

FORMATS = ("csv", "xlsx", "xlsb", "xls", "ods", "parquet", "jsonl", "arff", "libsvm", "log")
MOST_COLUMNS = 20_000
#: For the formats that are unpacked whole into memory.
MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Options:
    """What the caller says about a file. None means that it is to be detected."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    missing: Sequence[str] = ()
    #: Pairs such as "Shop=shop_name", of a column in the file and the model's name for it.
    renamed: Sequence[str] = ()

    def __post_init__(self) -> None:
        choices = {"format": FORMATS, "decimal": (".", ","), "date_order": ("dmy", "mdy")}
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise ValueError(
                    f"--{name.replace('_', '-')} must be {' or '.join(map(repr, allowed))}, not {value!r}."
                )
        if self.skip_rows < 0:
            raise ValueError(f"--skip-rows cannot be negative, but it is {self.skip_rows}.")


class CellType(IntEnum):
    """What one cell of a workbook or a JSON record is. A long integer has more digits than a float holds."""

    TEXT, INTEGER, LONG, NUMBER, BOOLEAN, DAY, MOMENT, CLOCK, DURATION, LIST = range(10)


def number_type(text: str) -> CellType:
    """Type a number that a program wrote. An integer beyond 64 bits can only be kept as text."""
    digits = text.removeprefix("-")
    if not digits.isdecimal():
        return CellType.NUMBER
    if len(digits) <= 15:
        return CellType.INTEGER
    return CellType.LONG if len(digits) < 20 and int(digits) < 2**63 else CellType.TEXT


class Chunk(NamedTuple):
    """Some rows with their cells as the file has them, and each row's line or row number there."""

    cells: pl.DataFrame
    lines: pl.Series
    #: The same cells in a form that is safer to interpret, where the format has one.
    exact: pl.DataFrame | None = None
    #: What is needed to write the cells back: their `CellType`s, the text of JSON records, or Parquet's own table.
    types: pl.DataFrame | None = None
    records: pl.Series | None = None
    arrow: Any = None
    #: The columns in which every cell is known to be a plain, finite number.
    numbers: frozenset[str] = frozenset()

    @property
    def to_interpret(self) -> pl.DataFrame:
        return self.cells if self.exact is None else self.exact

    def take(self, rows: pl.Series) -> "Chunk":
        """Keep the rows at these positions, in that order."""
        arrays: list[Any] = [None if part is None else part[rows] for part in self[:-2]]
        arrow = None if self.arrow is None else self.arrow.take(rows.to_arrow())
        return Chunk(*arrays)._replace(arrow=arrow, numbers=self.numbers)

    def filtered(self, keep: pl.Series) -> "Chunk":
        """Keep the rows that are marked."""
        return self if keep.all() else self.take(keep.arg_true())

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """Put chunks of one table end to end."""
        *fields, tables, _ = zip(*chunks, strict=True)
        arrays: list[Any] = [None if parts[0] is None else pl.concat(parts) for parts in fields]
        if tables[0] is None:
            return cls(*arrays)
        import pyarrow as pa

        return cls(*arrays)._replace(arrow=pa.concat_tables(tables))


#: Lists the row and column of some cells in the chunk that was taken last. No column stands for the whole row.
Blamed: TypeAlias = Callable[[], list[tuple[int, str | None]]]


@dataclass
class Source:
    """An open table. `chunks` can be called more than once."""

    format: str
    names: list[str]
    chunks: Callable[[], Iterator[Chunk]]
    has_header: bool = True
    #: The decimal mark to assume where the cells give no evidence, or None to ask.
    usual_decimal: str | None = "."
    #: The kinds that the file itself declares, and those of its columns that have a fixed list of categories.
    kinds: Mapping[str, str] = field(default_factory=dict)
    categories: Sequence[str] = ()
    #: The columns in which the format has its own mark for a missing value, and a workbook's way of counting days.
    literal: Sequence[str] = ()
    serial: str | None = None
    notes: list[str] = field(default_factory=list)
    name: str = ""
    #: Where the format allows it, a function for each chunk that another process can call to read it.
    pieces: Sequence[Callable[[], Chunk]] = ()

    @classmethod
    def whole(cls, format: str, cells: pl.DataFrame, lines: Sequence[int]) -> "Source":
        """Wrap a table that is already in memory."""
        chunk = Chunk(cells, pl.Series(lines, dtype=pl.Int64))
        return cls(format, cells.columns, lambda: iter([chunk]))


def note(notes: list[str], message: str) -> None:
    """Record something that the user should know, once."""
    if message not in notes:
        notes.append(message)


def check_size(columns: int, rows: int = 0) -> None:
    """Refuse a table that is too wide, or too large to unpack."""
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"It has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. For wide sparse data, use csslm.CSSLM "
            "from Python with a sparse matrix."
        )
    if columns * rows > MOST_CELLS:
        raise ValueError(
            f"It spans {rows:,} rows by {columns:,} columns, and the limit for this format is {MOST_CELLS:,} cells. "
            "Delete any stray cells far from the table, or save it as CSV or Parquet."
        )


def distinct_names(names: Sequence[str | None]) -> list[str]:
    """Name blank columns by position, and number the repeats of a name."""
    check_size(len(names))
    taken: dict[str, str] = {}
    for position, given in enumerate(names, start=1):
        name = base = (given or "").strip() or f"column_{position}"
        copies = 1
        while name in taken:
            copies += 1
            name = f"{base}_{copies}"
        taken[name] = name
    return list(taken)


def find_column(names: Sequence[str], wanted: str) -> str | None:
    """Find a column by its name, or failing that whatever the letter case and the marks between its words."""
    if wanted in names:
        return wanted
    for form in (key, bare):
        if alike := [name for name in names if form(name) == form(wanted)]:
            return alike[0] if len(alike) == 1 else None
    return None
