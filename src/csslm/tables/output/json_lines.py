"""JSON Lines, or one JSON array of objects."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from csslm.tables.cells.text import columns_of
from csslm.tables.output.cell_types import CellTypes, Typed
from csslm.tables.output.delimited import as_text
from csslm.tables.source import CellType, Chunk

# JSON lets these stand as they are, but they can steer a terminal.
_CONTROL = re.compile("[\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def write(pairs: Iterable[tuple[Chunk, pl.DataFrame]], stream: Any, types: CellTypes, as_array: bool) -> None:
    """Write each chunk with its added columns. A record that was read as JSON keeps its own text."""
    dtypes: Mapping[str, pl.DataType] | None = None
    opening = "[\n" * as_array
    for chunk, added in pairs:
        members = [_member(name, _values(column)) for name, column in columns_of(added).items()]
        if chunk.records is not None:
            inner = chunk.records.str.replace(r"^\{\s*((?s).*?)\s*\}$", "${1}")
            members.insert(0, inner.set(inner == "", None))
        else:
            dtypes = types.columns() if dtypes is None else dtypes
            members[:0] = _input_members(chunk, types, dtypes)
        if len(records := _objects(members)):
            separator = ",\n" if as_array else "\n"
            stream.write((opening + _escaped(records.str.join(separator)) + "\n" * (not as_array)).encode())
            opening = separator * as_array
    if as_array:
        stream.write(b"[]\n" if opening == "[\n" else b"\n]\n")


def of_a_frame(frame: pl.DataFrame) -> str:
    """Write a line for each row, with dates as in ISO 8601."""
    columns = {
        name: cells.dt.to_string("iso:strict") if cells.dtype.is_temporal() else cells
        for name, cells in columns_of(frame).items()
    }
    return _escaped(_objects([_member(name, _values(cells)) for name, cells in columns.items()]).str.join("\n")) + "\n"


def _objects(members: list[pl.Series]) -> pl.Series:
    parts = pl.DataFrame({str(place): member for place, member in enumerate(members)})
    return "{" + parts.select(pl.concat_str(pl.all(), separator=",", ignore_nulls=True)).to_series() + "}"


def _escaped(joined: pl.Series) -> str:
    if not joined.str.contains(_CONTROL.pattern).item():
        return joined.item()
    return _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", joined.item())


def _input_members(chunk: Chunk, types: CellTypes, dtypes: Mapping[str, pl.DataType]) -> Iterator[pl.Series]:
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
