"""JSON Lines, or one JSON array of objects."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from csslm.tables.cells.text import columns_of
from csslm.tables.output.cell_types import CellTypes, Typed
from csslm.tables.output.delimited import as_text
from csslm.tables.source import CellType, Chunk


def write(pairs: Iterable[tuple[Chunk, pl.DataFrame]], stream: Any, types: CellTypes, as_array: bool) -> None:
    """Write each chunk with its added columns. A record that was read as JSON keeps its own text."""
    dtypes: Mapping[str, pl.DataType] | None = None
    opening = "[\n" * as_array
    for chunk, added in pairs:
        members = [_member(name, _values(column)) for name, column in columns_of(added).items()]
        if chunk.records is not None:
            own = chunk.records.str.replace(r"^\{\s*((?s).*?)\s*\}$", "${1}")
            members.insert(0, own.set(own == "", None))
        else:
            dtypes = types.columns() if dtypes is None else dtypes
            members[:0] = _own_members(chunk, types, dtypes)
        parts = pl.DataFrame({str(place): member for place, member in enumerate(members)})
        records = "{" + parts.select(pl.concat_str(pl.all(), separator=",", ignore_nulls=True)).to_series() + "}"
        if len(records):
            separator = ",\n" if as_array else "\n"
            stream.write((opening + records.str.join(separator).item() + "\n" * (not as_array)).encode())
            opening = separator * as_array
    if as_array:
        stream.write(b"[]\n" if opening == "[\n" else b"\n]\n")


def _own_members(chunk: Chunk, types: CellTypes, dtypes: Mapping[str, pl.DataType]) -> Iterator[pl.Series]:
    typed = types.of(chunk)
    for name, column in columns_of(chunk.cells).items():
        if name not in typed:
            values = _values(column)
        elif chunk.types is not None or (dtypes[name] == pl.String and types.kinds.get(name) == "number"):
            values = _cell_by_cell(typed[name])
        elif dtypes[name] == pl.String or dtypes[name].is_temporal():
            values = _values(column.set((column == "").fill_null(False), None))
        else:
            values = _values(typed[name].as_type(dtypes[name]))
        yield _member(name, values)


def _member(name: str, values: pl.Series) -> pl.Series:
    return json.dumps(name, ensure_ascii=False) + ":" + values.fill_null("null")


def _cell_by_cell(typed: Typed) -> pl.Series:
    values = _values(typed.cells.set(typed.types.is_null(), None))
    for kind in {CellType.INTEGER, CellType.LONG, CellType.NUMBER, CellType.BOOLEAN} & set(typed.types.unique()):
        values = _values(typed.one_type(kind)).fill_null(values)
    return values


def _values(column: pl.Series) -> pl.Series:
    """Return each cell as JSON. JSON has no infinity, so one is written as text."""
    if column.dtype.is_nested():
        return as_text(column)
    if column.dtype.is_decimal():
        return column.cast(pl.String)
    fields = as_text(column).to_frame("v").to_struct().struct.json_encode()
    values = fields.str.strip_prefix('{"v":').str.strip_suffix("}").set(column.is_null(), None)
    if column.dtype.is_float():
        values = values.zip_with(~column.is_infinite().fill_null(False), '"' + column.cast(pl.String) + '"')
    return values
