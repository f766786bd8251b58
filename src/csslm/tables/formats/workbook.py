"""Excel workbooks."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from csslm.tables import layout
from csslm.tables.source import Chunk, Options, Source, check_size, find_column, note

MOST_UNPACKED_BYTES = 2 << 30
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


def open_source(path: Path, options: Options) -> Source:
    """Read the sheet that is asked for, or else the one with the most cells."""
    notes: list[str] = []
    try:
        _check_limits(path)
        book = fastexcel.read_excel(path.read_bytes())
        name = _choose_sheet(book, options.sheet, notes)
        shown, numbers = (_load(book, name, dtype).slice(options.skip_rows) for dtype in ("string", "float"))
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"It cannot be opened as an xlsx workbook ({reason}). Save it again, or as CSV.") from None
    cells = pl.DataFrame([_in_full(text, numbers[text.name]) for text in shown.iter_columns()])
    lines = pl.int_range(len(cells), eager=True) + options.skip_rows + 1

    present = layout.filled(cells) > 0 if cells.width else pl.Series([], dtype=pl.Boolean)
    top = cells.filter(present).head(layout.TOP_ROWS).fill_null("").rows()
    found = layout.find(top, lines.filter(present).head(layout.TOP_ROWS).to_list(), options.header, notes)
    chosen = cells[:, found.columns]
    if cells.count().sum_horizontal()[0] > chosen.count().sum_horizontal()[0]:
        note(notes, "Cells beside the table, in columns with no name, are left out.")
    # A number cell such as 1.234 gets a fourth decimal, so that it cannot be taken for grouped thousands.
    exact = pl.DataFrame(
        text.zip_with(~text.str.contains(r"^-?[1-9]\d{0,2}\.\d{3}$").fill_null(False), text + "0")
        if is_numeric
        else text
        for text, is_numeric in zip(chosen.iter_columns(), _numeric_columns(book, name, found), strict=True)
    )
    table = chosen.clone()
    table.columns = exact.columns = found.names

    def chunks() -> Iterator[Chunk]:
        return layout.data_rows(iter([Chunk(table, lines, exact)]), found, notes)

    return Source("xlsx", found.names, chunks, found.has_header, notes=notes)


def _numeric_columns(book: Any, name: str, found: layout.Layout) -> list[bool]:
    """Tell which columns hold true numbers alone below the header."""
    sheet = book.load_sheet(name, header_row=None, skip_rows=found.first_line - 1, schema_sample_rows=None)
    kinds = [column.dtype for column in sheet.selected_columns]
    return [kinds[k] in ("float", "int") for k in found.columns]


def _load(book: Any, name: str, dtype: str) -> pl.DataFrame:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _in_full(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Restore the digits that the reader drops when it writes a number as text, and drop a date's midnight."""
    rounded = text.cast(pl.Float64, strict=False)
    text = text.zip_with((rounded == numbers).fill_null(True), numbers.cast(pl.String))
    if not text.str.contains(r"^\d{4}-\d\d-\d\d (?:[^0]|0[^0]|00:(?:[^0]|0[^0]|00:(?:[^0]|0[^0])))").any():
        text = text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}")
    return text


def _choose_sheet(book: Any, wanted: str | None, notes: list[str]) -> str:
    names = book.sheet_names
    if wanted is not None:
        by_number = names[int(wanted) - 1] if wanted.isdecimal() and 0 < int(wanted) <= len(names) else None
        if (name := find_column(names, wanted) or by_number) is None:
            raise ValueError(f"It has no sheet {wanted!r}. Pass --sheet with one of {', '.join(map(repr, names))}.")
        return name
    if len(names) == 1:
        return names[0]
    sheets = {name: book.load_sheet(name, header_row=None, dtypes="string") for name in names}
    sizes = {name: sheet.total_height * sheet.width for name, sheet in sheets.items() if sheet.visible == "visible"}
    name = max(sizes, key=sizes.__getitem__, default=names[0])
    if sum(size > 0 for size in sizes.values()) > 1:
        note(notes, f"Read the largest sheet, {name!r}, of {', '.join(map(repr, sizes))}. Pass --sheet for another.")
    return name


def _check_limits(path: Path) -> None:
    """Refuse before the reader allocates: it holds the whole rectangle out to the farthest cell."""
    with zipfile.ZipFile(path) as archive:
        if "model.json" in archive.namelist():
            raise ValueError("It is a model file, not a table. Check the order of the arguments.")
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MOST_UNPACKED_BYTES:
            raise ValueError(
                f"It unpacks to {unpacked / 2**30:.1f} GB, and the limit for a workbook is "
                f"{MOST_UNPACKED_BYTES >> 30} GB. Save it as CSV."
            )
        for member in archive.namelist():
            if "worksheets/" in member and member.endswith(".xml"):
                letters, rows = b"A", 0
                with archive.open(member) as stream:
                    while block := stream.read(1 << 22) + stream.readline(1 << 10):
                        for cell in _FILLED_CELL.findall(block):
                            letters, rows = (
                                max(letters, cell[0], key=lambda own: (len(own), own)),
                                max(rows, int(cell[1])),
                            )
                check_size(sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))), rows)
