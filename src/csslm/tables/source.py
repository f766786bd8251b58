"""What the format readers are given and what they return, and the limits on a table."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from csslm.tables.cells.text import key

FORMATS = ("csv", "xlsx", "parquet", "jsonl", "arff", "libsvm")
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

    def __post_init__(self) -> None:
        choices = {"format": FORMATS, "decimal": (".", ","), "date_order": ("dmy", "mdy")}
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise ValueError(
                    f"--{name.replace('_', '-')} must be {' or '.join(map(repr, allowed))}, not {value!r}."
                )
        if self.skip_rows < 0:
            raise ValueError(f"--skip-rows cannot be negative, but it is {self.skip_rows}.")


class Chunk(NamedTuple):
    """Some rows with their cells as the file has them, and each row's line or row number there."""

    cells: pl.DataFrame
    lines: pl.Series
    #: The same cells in a form that is safer to interpret, where the format has one.
    exact: pl.DataFrame | None = None


@dataclass
class Source:
    """An open table. `chunks` can be called more than once."""

    format: str
    names: list[str]
    chunks: Callable[[], Iterator[Chunk]]
    has_header: bool = True
    #: The decimal mark to assume where the cells give no evidence, or None to ask.
    usual_decimal: str | None = "."
    #: The columns that the file itself declares to be categories.
    categories: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    name: str = ""
    #: Where the format allows it, a function for each chunk that another process can call to read it.
    pieces: Sequence[Callable[[], Chunk]] = ()

    @classmethod
    def whole(cls, format: str, cells: pl.DataFrame, lines: Sequence[int], categories: Sequence[str] = ()) -> "Source":
        """Wrap a table that is already in memory."""
        chunk = Chunk(cells, pl.Series(lines, dtype=pl.Int64))
        return cls(format, cells.columns, lambda: iter([chunk]), categories=categories)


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
    """Find a column by its name, or failing that whatever the letter case and spacing."""
    if wanted in names:
        return wanted
    alike = [name for name in names if key(name) == key(wanted)]
    return alike[0] if len(alike) == 1 else None
