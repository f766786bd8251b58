"""An xlsx workbook, in which each cell has its own type. Text never becomes a formula."""

import datetime as dt
import math
import tempfile
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import polars as pl
import xlsxwriter

from csslm.tables.cells.text import columns_of
from csslm.tables.output.cell_types import CellTypes, Typed
from csslm.tables.output.delimited import as_text
from csslm.tables.source import Blamed, CellType, Chunk

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
_FORMATS = {dt.datetime: "yyyy-mm-dd hh:mm:ss", dt.date: "yyyy-mm-dd", dt.time: "hh:mm:ss", dt.timedelta: "[h]:mm:ss"}
_BLAMED = {"bg_color": "#FFC7CE", "font_color": "#9C0006"}


class _AllDigits(float):
    """XlsxWriter formats a number with 16 digits, and some need 17."""

    def __format__(self, form: str) -> str:
        return repr(float(self)).upper()


def write(pairs: Iterable[tuple[Chunk, pl.DataFrame]], stream: Any, types: CellTypes, blamed: Blamed) -> None:
    """Write each chunk with its added columns."""
    with tempfile.TemporaryDirectory(prefix="csslm", ignore_cleanup_errors=True) as folder:
        book = xlsxwriter.Workbook(stream, {"constant_memory": True, "tmpdir": folder, "use_zip64": True})
        plain = {kind: book.add_format({"num_format": form}) for kind, form in _FORMATS.items()}
        coloured = {kind: book.add_format({"num_format": form} | _BLAMED) for kind, form in _FORMATS.items()}
        coloured[object] = book.add_format(_BLAMED)
        sheet = book.add_worksheet("scores")
        row = 0
        bold = book.add_format({"bold": True})
        try:
            for chunk, added in pairs:
                table, typed = chunk.cells.hstack(added), types.of(chunk)
                if row + table.height >= _SHEET_ROWS or table.width > _SHEET_COLUMNS:
                    raise ValueError(
                        f"A sheet holds {_SHEET_ROWS - 1:,} rows of {_SHEET_COLUMNS:,} columns. Write CSV instead."
                    )
                for column, name in enumerate(table.columns if row == 0 else ()):
                    _write_text(sheet, 0, column, name, bold)
                columns = (
                    _mixed(typed[name]) if name in typed else _uniform(column)
                    for name, column in columns_of(table).items()
                )
                places = {name: place for place, name in enumerate(table.columns)}
                marked = {(row + 1 + offset, -1 if name is None else places[name]) for offset, name in blamed()}
                for cells in zip(*columns, strict=True):
                    row += 1
                    # What is said of a whole row is marked at its reason, which comes last.
                    for column, cell in enumerate(cells):
                        is_blamed = marked and ((row, column) in marked or (row, column - table.width) in marked)
                        _write_cell(sheet, row, column, cell, coloured if is_blamed else plain)
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, row, table.width - 1)
        finally:
            book.close()


def _mixed(typed: Typed) -> list[Any]:
    cells = typed.cells.to_list()
    for kind in set(typed.types.drop_nulls().unique()) - {CellType.TEXT, CellType.LIST}:
        cells = [
            cell if converted is None else converted
            for cell, converted in zip(cells, typed.one_type(kind), strict=True)
        ]
    return cells


def _uniform(column: pl.Series) -> list[Any]:
    if column.dtype == pl.Float32:
        column = column.cast(pl.String).cast(pl.Float64)
    return (column if column.dtype == pl.Duration else as_text(column)).to_list()


def _write_cell(sheet: Any, row: int, column: int, cell: Any, formats: dict[Any, Any]) -> None:
    style = formats.get(object)
    if cell is None or cell == "" or cell != cell:
        sheet.write_blank(row, column, None, style)
    elif isinstance(cell, bool):
        sheet.write_boolean(row, column, cell, style)
    elif isinstance(cell, float) and math.isfinite(cell):
        sheet.write_number(row, column, _AllDigits(cell), style)
    elif isinstance(cell, int | Decimal) and len(Decimal(cell).as_tuple().digits) <= 15:
        sheet.write_number(row, column, cell if isinstance(cell, int) else float(cell), style)
    # A sheet has no time zones, and no sound dates before March 1900.
    elif type(cell) in formats and getattr(cell, "tzinfo", None) is None and _is_late_enough(cell):
        sheet.write_number(row, column, _AllDigits(_in_days(cell)), formats[type(cell)])
    else:
        _write_text(sheet, row, column, str(cell), style)


def _is_late_enough(cell: Any) -> bool:
    return not isinstance(cell, dt.date) or (cell.year, cell.month) >= (1900, 3)


def _in_days(cell: dt.date | dt.time | dt.timedelta) -> float:
    zero = dt.datetime(1899, 12, 30)
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(zero, cell)
    if isinstance(cell, dt.date):
        cell = cell - (zero if isinstance(cell, dt.datetime) else zero.date())
    return cell / dt.timedelta(days=1)


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    if 2 * len(text) > _CELL_CHARACTERS and len(text.encode("utf-16-le", "surrogatepass")) > 2 * _CELL_CHARACTERS:
        raise ValueError(
            f"Row {row + 1} has a cell of {len(text):,} characters, more than a sheet holds: {_CELL_CHARACTERS:,}, "
            "with one such as an emoji counted twice. Write CSV instead."
        )
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would take such text for markup of its own.
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], *filter(None, [style]))
    else:
        sheet.write_string(row, column, text, style)
