"""A Parquet file, or a folder of them, streamed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import polars as pl

from csslm.tables.source import Chunk, Options, Source, check_size

CHUNK_CELLS = 5_000_000


def files_in(path: Path) -> list[Path]:
    """Return the file itself, or a folder's Parquet files in the order of their names."""
    if not path.is_dir():
        return [path]
    found = [file for file in path.rglob("*") if file.suffix.lower() in (".parquet", ".parq", ".pq") and file.is_file()]
    found = [file for file in found if not any(part.startswith(("_", ".")) for part in file.relative_to(path).parts)]
    if not found:
        raise ValueError("It is a folder with no Parquet files in it. Name a file.")
    return sorted(found, key=lambda file: [part.zfill(20) for part in re.split(r"(\d+)", str(file))])


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{file.name} is cut short, damaged or not Parquet ({reason}). Copy it again.") from None


def _scan(file: Path) -> pl.LazyFrame:
    return pl.scan_parquet(file, glob=False, hive_partitioning=False)


def open_source(path: Path, options: Options) -> Source:
    """Check that the files have the same columns."""
    files = files_in(path)
    schemas = []
    for file in files:
        with _reading(file):
            schemas.append(_scan(file).collect_schema())
        if set(schemas[-1]) != set(schemas[0]):
            raise ValueError(f"{file.name} and {files[0].name} have different columns. Keep one table to a folder.")
    names = [name for name in schemas[0] if not re.fullmatch(r"__index_level_\d+__|__null_dask_index__", name)]
    check_size(len(names))
    step = max(CHUNK_CELLS // max(len(names), 1), 1)

    pieces, before = [], 0
    for file in files:
        with _reading(file):
            rows = _scan(file).select(pl.len()).collect().item()
        pieces += [partial(_piece, file.resolve(), names, top, step, before + top) for top in range(0, rows, step)]
        before += rows
    return Source("parquet", names, lambda: (piece() for piece in pieces), pieces=pieces)


def _piece(file: Path, names: list[str], top: int, rows: int, before: int) -> Chunk:
    with _reading(file):
        cells = _scan(file).slice(top, rows).collect()[:, names]
    return Chunk(cells, pl.int_range(before + 1, before + 1 + len(cells), eager=True))
