"""A Parquet file, or a folder of them, streamed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from csslm.tables.formats import arrow_types
from csslm.tables.source import Chunk, Options, Source, check_size

CHUNK_CELLS = 5_000_000
_NO_PARTITION_VALUE = "__HIVE_DEFAULT_PARTITION__"


class _File(NamedTuple):
    path: Path
    schema: Any
    #: The rows in each row group.
    groups: list[int]
    #: The values that folders such as ``region=north`` give to all its rows.
    partition: dict[str, str | None]


def files_in(path: Path) -> list[Path]:
    """Return the file itself, or a folder's Parquet files in the order of their names."""
    if not path.is_dir():
        return [path]
    found = [file for file in path.rglob("*") if file.is_file() and _holds_rows(file.relative_to(path))]
    found = [file for file in found if file.suffix.lower() in (".parquet", ".parq", ".pq") or _is_unnamed_part(file)]
    if not found:
        raise ValueError("It is a folder with no Parquet files in it. Name a file.")
    return sorted(found, key=lambda file: [part.zfill(20) for part in re.split(r"(\d+)", str(file))])


def _holds_rows(file: Path) -> bool:
    return not any(part.startswith(("_", ".")) and "=" not in part for part in file.parts)


def _is_unnamed_part(file: Path) -> bool:
    """Hive writes files without an ending."""
    with file.open("rb") as stream:
        return not file.suffix and stream.read(4) == b"PAR1"


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    with file.open("rb") as stream:
        try:
            yield pyarrow.parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if isinstance(error, MemoryError):
                raise
            raise ValueError(f"{file.name} is cut short, damaged or not Parquet. Copy it again.") from None


def _described(file: Path, root: Path) -> _File:
    folders = (part.partition("=") for part in file.relative_to(root).parts[:-1] if "=" in part)
    partition = {unquote(name): None if value == _NO_PARTITION_VALUE else unquote(value) for name, _, value in folders}
    with _opened(file) as reader:
        schema = reader.schema_arrow
        groups = [reader.metadata.row_group(number).num_rows for number in range(reader.num_row_groups)]
    if len(set(schema.names)) < len(schema.names):
        raise ValueError(f"{file.name} has two columns of one name. Rename one of them.")
    return _File(file.resolve(), schema, groups, partition)


def open_source(path: Path, options: Options) -> Source:
    """Check that the files have the same columns, and give each column a type that holds all its values."""
    files = [_described(file, path) for file in files_in(path)]
    notes: list[str] = []
    schema = _common_schema(files, notes)
    names = [name for name in schema.names if not arrow_types.is_row_index(name)]
    check_size(len(names))
    step = max(CHUNK_CELLS // max(len(names), 1), 1)

    runs, pieces, before = [], [], 0
    for file in files:
        for groups in _runs(file.groups, step):
            runs.append(partial(_tables, file, groups, schema))
            pieces.append(partial(_piece, runs[-1], before))
            before += sum(file.groups[number] for number in groups)

    def chunks() -> Iterator[Chunk]:
        before = 0
        for table in _joined((table for run in runs for table in run(step)), step):
            yield _chunk(table, before)
            before += len(table)

    return Source("parquet", names, chunks, literal=names, notes=notes, pieces=pieces)


def _common_schema(files: Sequence[_File], notes: list[str]) -> Any:
    def columns(file: _File) -> dict[str, None]:
        return dict.fromkeys([*file.schema.names, *file.partition])

    first, fields = files[0], []
    for file in files:
        if not all(map(arrow_types.is_row_index, columns(file).keys() ^ columns(first).keys())):
            names = file.path.name, first.path.name
            raise ValueError(f"{names[0]} and {names[1]} have different columns. Keep one table to a folder.")
    for name in (name for name in columns(first) if all(name in columns(file) for file in files)):
        stored = [file.schema.field(name) for file in files if name in file.schema.names]
        if values := [file.partition[name] for file in files if name not in file.schema.names]:
            whole = all(value is None or re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values)
            stored.append(pa.field(name, pa.int64() if whole else pa.string()))
        fields.append(arrow_types.unified(stored))
        if arrow_types.is_text(fields[-1].type) and not all(arrow_types.is_text(field.type) for field in stored):
            notes.append(f"Column {name!r} has different types in different files, so it is read through its text.")
    # What pandas noted of the types holds only while they are unchanged.
    unchanged = pa.schema(fields[: len(first.schema)]).equals(first.schema)
    return pa.schema(fields, first.schema.metadata if unchanged else None)


def _runs(groups: list[int], step: int) -> Iterator[list[int]]:
    """Join neighbouring row groups until they have about `step` rows."""
    run: list[int] = []
    rows = 0
    for number, size in enumerate(groups):
        if rows and rows + size > step:
            yield run
            run, rows = [], 0
        run.append(number)
        rows += size
    if rows:
        yield run


def _tables(file: _File, groups: list[int], schema: Any, step: int) -> Iterator[Any]:
    with _opened(file.path) as reader:
        if sum(file.groups[number] for number in groups) <= step:
            tables = iter([reader.read_row_groups(groups)])
        else:
            tables = (pa.Table.from_batches([batch]) for batch in reader.iter_batches(step, groups))
        for table in tables:
            yield pa.Table.from_arrays([_column(file, table, field) for field in schema], schema=schema)


def _joined(tables: Iterator[Any], step: int) -> Iterator[Any]:
    """Put small files together, so that the columns' kinds are not guessed from one partition."""
    held: list[Any] = []
    rows = 0
    for table in tables:
        held.append(table)
        if (rows := rows + len(table)) >= step // 2:
            yield pa.concat_tables(held)
            held, rows = [], 0
    if held:
        yield pa.concat_tables(held)


def _chunk(table: Any, before: int) -> Chunk:
    cells, exact = arrow_types.frames_of(table)
    return Chunk(cells, pl.int_range(before + 1, before + 1 + len(table), eager=True), exact, arrow=table)


def _piece(run: Any, before: int) -> Chunk:
    (table,) = run(1 << 62)
    return _chunk(table, before)._replace(arrow=None)


def _column(file: _File, table: Any, field: Any) -> Any:
    stored = field.name in table.schema.names
    values = table[field.name] if stored else pa.repeat(pa.scalar(file.partition[field.name], pa.string()), len(table))
    try:
        return arrow_types.as_type(values, field.type)
    except pa.ArrowException:
        raise ValueError(
            f"Column {field.name!r} holds {values.type} in {file.path.name} and other types elsewhere, and no one type "
            "holds them all exactly. Write the files again with one type."
        ) from None
