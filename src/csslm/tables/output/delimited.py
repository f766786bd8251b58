"""CSV and TSV. Text never becomes a formula."""

import io
import json
from collections.abc import Iterable
from typing import Any

import polars as pl

from csslm.tables import overlap
from csslm.tables.cells import durations
from csslm.tables.cells.text import columns_of
from csslm.tables.source import Chunk, note

_FORMULA = r"^(\s*[-=+@]|[\t\r])"
_HARMLESS = r"^\s*([-+=/]+|[-+]\s?[$€£]?[.,]?\d[\d.,':\s]*([eE][-+]?\d+)?\s?[%$€£]?|[-+](?i:inf|infinity))\s*$"
# From a chunk of so many rows on, a thread does the writing.
_LONG = 1000
_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"


def write(
    pairs: Iterable[tuple[Chunk, pl.DataFrame]],
    stream: Any,
    notes: list[str],
    separator: str,
    tame: bool = False,
    with_header: bool = True,
) -> None:
    """Write each chunk with its added columns. `tame` disarms terminal codes."""

    def put(table: pl.DataFrame, added: list[str], numbers: frozenset[str]) -> None:
        columns = {name: as_text(column) for name, column in columns_of(table).items()}
        for name in (name for name, column in columns.items() if column.dtype == pl.String and name not in numbers):
            columns[name] = _defused(columns[name], tame, [] if name in added else notes)
        pl.DataFrame(columns).write_csv(content := io.BytesIO(), include_header=False, separator=separator)
        stream.write(content.getbuffer())

    with overlap.one_behind(put) as put_later:
        is_long = False
        for number, (chunk, added) in enumerate(pairs):
            table = chunk.cells.hstack(added)
            if number == 0 and with_header:
                stream.write(header(table.columns, notes, separator, tame))
            is_long |= table.height >= _LONG
            (put_later if is_long else put)(table, added.columns, chunk.numbers)


def header(names: list[str], notes: list[str], separator: str, tame: bool) -> bytes:
    cells = _defused(pl.Series(names), tame, notes).to_frame().transpose()
    return cells.write_csv(include_header=False, separator=separator).encode()


def as_text(column: pl.Series) -> pl.Series:
    """Turn the types that a text format lacks into text."""
    if column.dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    if column.dtype == pl.Duration:
        cells = [
            None if microseconds is None else durations.written(microseconds / 1e6)
            for microseconds in column.dt.total_microseconds()
        ]
    elif column.dtype == pl.Binary:
        cells = [None if cell is None else _decoded(cell) for cell in column]
    elif column.dtype.is_nested():
        cells = [
            None if cell is None else json.dumps(cell, ensure_ascii=False, default=_decoded)
            for cell in column.to_list()
        ]
    else:
        return column
    return pl.Series("", cells, pl.String)


def _decoded(value: object) -> str:
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def runs_as_formula(text: pl.Series) -> pl.Series:
    """Mark the cells that a spreadsheet would run."""
    return (text.str.contains(_FORMULA) & ~text.str.contains(_HARMLESS)).fill_null(False)


def _defused(text: pl.Series, tame: bool, notes: list[str]) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run."""
    # Most columns hold plain numbers, and telling those is quicker than matching them.
    numbers = text.head(1).cast(pl.Float64, strict=False).count() and text.cast(pl.Float64, strict=False)
    if isinstance(numbers, pl.Series) and numbers.is_finite().sum() == len(text):
        return text
    if (live := runs_as_formula(text)).any():
        text = text.zip_with(~live, "'" + text)
        note(
            notes,
            "Text that a spreadsheet would run as a formula now has an apostrophe before it. To keep it as it is, "
            "write xlsx, Parquet or JSON Lines.",
        )
    text = text.str.replace_all(_CONTROL, "\ufffd") if tame else text
    return text.set((text == "").fill_null(False), None)
