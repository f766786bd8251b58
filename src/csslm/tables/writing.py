"""Write a table, chunk by chunk, in the format that the file's name asks for. Text never becomes a formula."""

import gzip
import re
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import polars as pl

from csslm.tables.atomic import replacing
from csslm.tables.cells.text import columns_of

SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet", ".jsonl")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_FORMULA = r"^(\s*[-=+@]|[\t\r])"
_NUMBER = r"^\s*(-+|[-+]\s?[$€£]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£]?|[-+](?i:inf))\s*$"
_CONTROL = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"
# A spreadsheet would drop a leading zero, and any digit after the fifteenth.
_SAFE_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d\d?)?")


def check_name(path: Path) -> None:
    """Refuse a name that promises a format which cannot be written. Any other name gets CSV."""
    if path.suffix.lower() in (".xls", ".xlsm", ".ods", ".json", ".arff", ".html", ".zip", ".pdf"):
        raise ValueError(f"Cannot write {path.suffix} files. End the name with one of {', '.join(SUFFIXES)}.")


def write(chunks: Iterable[pl.DataFrame], path: Path | None) -> None:
    """Write to a file, atomically, or as CSV to standard output."""
    if path is None:
        _delimited(chunks, sys.stdout.buffer, ",", tame=sys.stdout.isatty())
        sys.stdout.buffer.flush()
        return
    name = path.name.lower()
    with replacing(path) as stream:
        if name.endswith(".xlsx"):
            _workbook(chunks, stream)
        elif name.endswith(".parquet"):
            _parquet(chunks, stream)
        elif name.endswith(".jsonl"):
            for chunk in chunks:
                stream.write(_as_text(chunk, nested=False).write_ndjson().encode())
        elif name.endswith(".gz"):
            with gzip.GzipFile("", "wb", 3, stream) as packed:
                _delimited(chunks, packed, "\t" if name.endswith(".tsv.gz") else ",")
        else:
            _delimited(chunks, stream, "\t" if name.endswith(".tsv") else ",")


def _as_text(chunk: pl.DataFrame, *, nested: bool = True) -> pl.DataFrame:
    """Turn the types that a text format lacks into text."""

    def plain(column: pl.Series) -> pl.Series:
        if column.dtype in (pl.Binary, pl.Duration) or (nested and column.dtype.is_nested()):
            return pl.Series("", [None if value is None else str(value) for value in column.to_list()], pl.String)
        return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum) else column

    return pl.DataFrame({name: plain(column) for name, column in columns_of(chunk).items()})


def _defused(text: pl.Series, tame: bool) -> pl.Series:
    """Put an apostrophe before text that a spreadsheet would run. `tame` also disarms terminal codes."""
    live = (text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)).fill_null(False)
    text = text.zip_with(~live, "'" + text) if live.any() else text
    text = text.str.replace_all(_CONTROL, "\ufffd") if tame else text
    return text.set((text == "").fill_null(False), None)


def _delimited(
    chunks: Iterable[pl.DataFrame], stream: IO[bytes] | gzip.GzipFile, separator: str, tame: bool = False
) -> None:
    for number, chunk in enumerate(chunks):
        if number == 0:
            header = _defused(pl.Series(chunk.columns), tame).to_frame().transpose()
            stream.write(header.write_csv(include_header=False, separator=separator).encode())
        columns = {
            name: _defused(column, tame) if column.dtype == pl.String else column
            for name, column in columns_of(_as_text(chunk)).items()
        }
        stream.write(pl.DataFrame(columns).write_csv(include_header=False, separator=separator).encode())


def _parquet(chunks: Iterable[pl.DataFrame], stream: IO[bytes]) -> None:
    import pyarrow.parquet

    writer = None
    for chunk in chunks:
        table = chunk.to_arrow()
        writer = writer or pyarrow.parquet.ParquetWriter(stream, table.schema)
        writer.write_table(table.cast(writer.schema))
    if writer:
        writer.close()


def _workbook(chunks: Iterable[pl.DataFrame], stream: IO[bytes]) -> None:
    import xlsxwriter

    with tempfile.TemporaryDirectory(prefix="csslm") as folder:
        options = {"constant_memory": True, "tmpdir": folder, "remove_timezone": True, "use_zip64": True}
        book = xlsxwriter.Workbook(stream, options | {"default_date_format": "yyyy-mm-dd hh:mm:ss"})
        sheet, row = book.add_worksheet("scores"), 0
        try:
            for chunk in chunks:
                if row + chunk.height >= _SHEET_ROWS or chunk.width > _SHEET_COLUMNS:
                    raise ValueError(
                        f"A sheet holds {_SHEET_ROWS - 1:,} rows of {_SHEET_COLUMNS:,} columns. Write CSV instead."
                    )
                if row == 0:
                    for column, name in enumerate(chunk.columns):
                        sheet.write_string(0, column, name, book.add_format({"bold": True}))
                    sheet.freeze_panes(1, 0)
                for cells in _as_text(chunk).iter_rows():
                    row += 1
                    for column, cell in enumerate(cells):
                        _write_cell(sheet, row, column, cell)
            sheet.autofilter(0, 0, row, chunk.width - 1)
        finally:
            book.close()


def _write_cell(sheet: Any, row: int, column: int, cell: Any) -> None:
    if cell is None or cell == "":
        return
    if isinstance(cell, bool) or hasattr(cell, "isoformat"):
        sheet.write(row, column, cell)
    elif _SAFE_NUMBER.fullmatch(text := str(cell)):
        sheet.write_number(row, column, float(text))
    elif len(text) > _CELL_CHARACTERS:
        raise ValueError(
            f"Row {row} has a cell of {len(text):,} characters, more than a sheet holds. Write CSV instead."
        )
    else:
        sheet.write_string(row, column, text)
