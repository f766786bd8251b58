"""Write a table, chunk by chunk, in the format that the file's name asks for."""

import bz2
import gzip
import lzma
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl

from csslm.tables.atomic import replacing
from csslm.tables.output import delimited, json_lines
from csslm.tables.output.cell_types import CellTypes
from csslm.tables.source import Blamed, Chunk

_FORMATS = {
    ".csv": "csv",
    ".txt": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".xlsx": "xlsx",
    ".parquet": "parquet",
    ".parq": "parquet",
    ".pq": "parquet",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "json",
}
_PACKERS: dict[str, Callable[[Any], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", 3, stream),
    ".bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    ".xz": lambda stream: lzma.LZMAFile(stream, "wb", preset=1),  # noqa: SIM115
}
_UNWRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".arff", ".html", ".zip", ".pdf")


def _endings(path: Path) -> tuple[str, str]:
    """Return the ending that names the format, and the one that names the compression, if any."""
    last = path.suffix.lower()
    return (Path(path.stem).suffix.lower(), last) if last in _PACKERS else (last, "")


def check_name(path: Path) -> None:
    """Refuse a name that promises a format which cannot be written. Any other name gets CSV."""
    if (ending := _endings(path)[0]) in _UNWRITTEN:
        raise ValueError(f"Cannot write {ending} files. End the name with one of {', '.join(_FORMATS)}.")


def write(
    pairs: Iterable[tuple[Chunk, pl.DataFrame]], path: Path | None, types: CellTypes, blamed: Blamed = list
) -> list[str]:
    """Write chunks with their added columns to a file, atomically, or as CSV to standard output. Return notes.

    A workbook colours the cells that are `blamed`.
    """
    notes: list[str] = []
    if path is None:
        delimited.write(pairs, sys.stdout.buffer, notes, ",", tame=sys.stdout.isatty())
        sys.stdout.buffer.flush()
        return notes
    ending, packing = _endings(path)
    if ending and ending not in _FORMATS:
        notes.append(f"{path.name} holds CSV, since {ending} names none of the formats that can be written.")
    kind = _FORMATS.get(ending, "csv")
    with replacing(path) as file, ExitStack() as stack:
        stream = stack.enter_context(_PACKERS[packing](file)) if packing else file
        if packing and kind in ("xlsx", "parquet"):
            # These writers go back over what they wrote, which a compressed stream cannot.
            draft = stack.enter_context(tempfile.TemporaryFile())
            _write_as(kind, pairs, draft, types, notes, blamed)
            draft.seek(0)
            shutil.copyfileobj(draft, stream)
        else:
            _write_as(kind, pairs, stream, types, notes, blamed)
    return notes


def _write_as(
    kind: str,
    pairs: Iterable[tuple[Chunk, pl.DataFrame]],
    stream: Any,
    types: CellTypes,
    notes: list[str],
    blamed: Blamed,
) -> None:
    if kind == "xlsx":
        from csslm.tables.output import workbook

        workbook.write(pairs, stream, types, blamed)
    elif kind == "parquet":
        from csslm.tables.output import parquet

        parquet.write(pairs, stream, types, notes)
    elif kind in ("jsonl", "json"):
        json_lines.write(pairs, stream, types, as_array=kind == "json")
    else:
        delimited.write(pairs, stream, notes, "\t" if kind == "tsv" else ",", tame=stream.isatty())
