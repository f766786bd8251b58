"""Workbooks: xlsx, xlsb, xls and ods."""

import datetime as dt
import io
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl
import python_calamine as calamine

from csslm.tables import layout
from csslm.tables.cells import durations
from csslm.tables.formats import workbook_parts
from csslm.tables.source import CellType, Chunk, Options, Source, check_size, find_column, note, number_type

MOST_UNPACKED_BYTES = 2 << 30


def open_source(path: Path, options: Options) -> Source:
    """Read the sheet that is asked for, or else the one with the most cells."""
    notes: list[str] = []
    content = path.read_bytes()
    with _reading():
        workbook_parts.check_limits(content, MOST_UNPACKED_BYTES)
        sheet = _choose_sheet(calamine.load_workbook(io.BytesIO(content)), options.sheet, notes)
        check_size(sheet.total_width + 1, sheet.total_height + 1)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        for row, column, error in workbook_parts.error_cells(content, sheet.name):
            if row < len(grid) and column < len(grid[row]):
                grid[row][column] = error
        serial = "serial-1904" if workbook_parts.counts_from_1904(content) else "serial"
    columns = [_column(values) for values in zip(*grid[options.skip_rows :], strict=True)]
    cells, types = (pl.DataFrame({str(k): column[side] for k, column in enumerate(columns)}) for side in (0, 1))
    lines = pl.int_range(len(cells), eager=True) + options.skip_rows + 1

    present = layout.filled(cells) > 0 if cells.width else pl.Series([], dtype=pl.Boolean)
    top = cells.filter(present).head(layout.TOP_ROWS).fill_null("").rows()
    found = layout.find(top, lines.filter(present).head(layout.TOP_ROWS).to_list(), options.header, notes)
    chosen, types = cells[:, found.columns], types[:, found.columns]
    if cells.count().sum_horizontal()[0] > chosen.count().sum_horizontal()[0]:
        note(notes, "Cells beside the table, in columns with no name, are left out.")
    chosen.columns = types.columns = found.names

    def chunks() -> Iterator[Chunk]:
        for chunk in layout.data_rows(iter([Chunk(chosen, lines, types=types)]), found, notes):
            assert chunk.types is not None
            exact = map(_exact, chunk.cells.iter_columns(), chunk.types.iter_columns())
            yield chunk._replace(exact=pl.DataFrame(dict(zip(found.names, exact, strict=True))))

    return Source("xlsx", found.names, chunks, found.has_header, notes=notes, serial=serial)


@contextmanager
def _reading() -> Iterator[None]:
    """Put the reader's faults in our own words. It can panic, which is no Exception, and it then prints."""
    try:
        with _standard_error_closed():
            yield
    except calamine.PasswordError:
        raise ValueError("It has a password. Save a copy without one.") from None
    except BaseException as error:
        if not isinstance(error, (calamine.CalamineError, *workbook_parts.FAULTS)) and "Panic" not in repr(type(error)):
            raise
        raise ValueError(
            "It cannot be opened as an xlsx, xlsb, xls or ods workbook: it is cut short, damaged or something else. "
            "Save it again, or as CSV."
        ) from None


@contextmanager
def _standard_error_closed() -> Iterator[None]:
    """The descriptor belongs to the whole process, so it is left alone if another thread may be using it."""
    if threading.active_count() > 1 or sys.__stderr__ is None:
        yield
        return
    kept = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def _column(values: tuple[Any, ...]) -> tuple[pl.Series, pl.Series]:
    """Return a column's text and the type of each cell."""
    if any(isinstance(value, dt.datetime) for value in values):
        values = tuple(dt.datetime.combine(value, dt.time()) if type(value) is dt.date else value for value in values)
    texts, types = zip(*map(_cell, values), strict=True)
    return pl.Series(texts, dtype=pl.String), pl.Series(types, dtype=pl.UInt8)


def _cell(value: Any) -> tuple[str | None, int | None]:
    if isinstance(value, str):
        return (value, CellType.TEXT) if value else (None, None)
    if isinstance(value, bool):
        return str(value).lower(), CellType.BOOLEAN
    if isinstance(value, int | float):
        text = str(int(value)) if abs(value) < 1e15 and value == int(value) else repr(value)
        return text, number_type(text)
    if isinstance(value, dt.timedelta):
        return durations.written(value.total_seconds()), CellType.DURATION
    kinds = {dt.datetime: CellType.MOMENT, dt.date: CellType.DAY, dt.time: CellType.CLOCK}
    return str(value), kinds[type(value)]


def _exact(text: pl.Series, types: pl.Series) -> pl.Series:
    """Leave no doubt about the cells that the workbook itself knows to be numbers or lengths of time."""
    text, types = text.alias(""), types.alias("")
    if (types == CellType.DURATION).any() and types.drop_nulls().is_in([CellType.DURATION, CellType.CLOCK]).all():
        return durations.typed(text)
    # A number such as 1.234 gets a fourth decimal, so that it cannot be taken for grouped thousands.
    doubtful = (types == CellType.NUMBER) & text.str.contains(r"^-?[1-9]\d{0,2}\.\d{3}$")
    return text.zip_with(~doubtful.fill_null(False), text + "0")


def _choose_sheet(book: Any, wanted: str | None, notes: list[str]) -> Any:
    names = book.sheet_names
    if wanted is not None:
        by_number = names[int(wanted) - 1] if wanted.isdecimal() and 0 < int(wanted) <= len(names) else None
        if (name := find_column(names, wanted) or by_number) is None:
            raise ValueError(f"It has no sheet {wanted!r}. Pass --sheet with one of {', '.join(map(repr, names))}.")
        return book.get_sheet_by_name(name, load_merged_cells=False)
    usual = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
    shown = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == usual] or names[:1]
    if not shown:
        raise ValueError("It has no sheets. Export the table again.")
    sheets = [book.get_sheet_by_name(name, load_merged_cells=False) for name in shown]
    sheet = max(sheets, key=lambda sheet: sheet.height * sheet.width)
    if sum(sheet.height > 0 for sheet in sheets) > 1:
        listed = ", ".join(map(repr, shown))
        note(notes, f"Read the largest sheet, {sheet.name!r}, of {listed}. Pass --sheet for another.")
    return sheet
