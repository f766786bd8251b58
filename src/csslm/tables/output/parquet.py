"""Parquet. Columns that were read from Parquet keep their own types."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import polars as pl
import pyarrow.parquet

from csslm.tables.output.cell_types import CellTypes
from csslm.tables.source import CellType, Chunk, note


def write(pairs: Iterable[tuple[Chunk, pl.DataFrame]], stream: Any, types: CellTypes, notes: list[str]) -> None:
    """Write each chunk with its added columns."""
    dtypes, writer = types.columns(), None
    with ExitStack() as stack:
        for chunk, added in pairs:
            table = chunk.arrow if chunk.arrow is not None else _typed(chunk, types, dtypes, notes).to_arrow()
            for column in added:
                table = table.append_column(column.name, column.to_arrow())
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(stream, table.schema))
            writer.write_table(table)


def _typed(chunk: Chunk, types: CellTypes, dtypes: Mapping[str, pl.DataType], notes: list[str]) -> pl.DataFrame:
    columns = {column.name: column for column in chunk.cells}
    for name, typed in types.of(chunk).items():
        is_text = typed.types == CellType.TEXT
        if dtypes[name] != pl.String:
            columns[name] = typed.as_type(dtypes[name])
            if is_text.any():
                note(notes, "In Parquet, words such as 'NA' among numbers or dates are written as nulls.")
            continue
        columns[name] = (
            typed.cells if chunk.types is not None else typed.cells.set((typed.cells == "").fill_null(False), None)
        )
        if (chunk.types is not None or types.kinds.get(name) == "number") and not is_text.all() and is_text.any():
            note(notes, f"Column {name!r} mixes text with other cells, which Parquet cannot, so it is written as text.")
    return pl.DataFrame(columns)
