"""The one reader of tables, for the commands and for Python."""

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import polars as pl

from csslm.tables import decoding, forks, survey, wording
from csslm.tables.cells.interpreter import KINDS, Interpreter
from csslm.tables.formats import logs
from csslm.tables.source import Chunk, Options, Source, find_column

_MODULES = {"csv": "delimited", "log": "logs", "jsonl": "json_lines"} | dict.fromkeys(
    ("xlsx", "xlsb", "xls", "ods"), "workbook"
)
_LIBSVM_ROW = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?(\s+qid:\d+)?(\s+\d+:[-+.\de]+)*\s*(#.*)?", re.IGNORECASE)


def read_table(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    sheet: str | int | None = None,
    missing: Sequence[str] = (),
    column_types: Mapping[str, str] | None = None,
    wall_clock: bool = False,
) -> pl.DataFrame:
    """Read a table as the ``csslm`` command does, into a Polars frame of numbers, booleans, dates and text.

    It reads CSV and TSV (also compressed; "-" is standard input), workbooks, Parquet (also a folder), JSON Lines,
    ARFF, LIBSVM and log files. Whatever is left at None is detected. An ambiguous file raises ValueError and names
    the argument that settles it. Rows that are skipped and guesses that are made come as warnings. A column of years
    stays numbers, though models read it as dates.

    Parameters
    ----------
    format : "csv", "xlsx", "xlsb", "xls", "ods", "parquet", "jsonl", "arff", "libsvm" or "log"
    decimal : "." or ","
    date_order : "dmy" or "mdy"
    skip_rows : rows at the top to pass over
    sheet : a sheet's name, or its number from 1
    missing : more words for a missing value; "*" is any word in a column of numbers, dates or booleans
    column_types : maps names to "number", "boolean", "date", "category" or "text"
    wall_clock : give times that have a zone as their own clocks showed them, as ``csslm fit`` does, and not in UTC
    """
    words = [missing] if isinstance(missing, str) else [str(word) for word in missing]
    sheet = None if sheet is None else str(sheet)
    with wording.for_python(of_a_file=True), ExitStack() as stack:
        options = Options(format, encoding, delimiter, decimal, date_order, header, skip_rows, sheet, words)
        source = stack.enter_context(opened(path, options))
        pinned = {column_named(source, name, "column_types"): kind for name, kind in (column_types or {}).items()}
        if unknown := set(pinned.values()) - set(KINDS):
            raise ValueError(f"column_types may hold only {', '.join(KINDS)}, not {unknown.pop()!r}.")
        interpreter = replace(interpreter_for(source, options, pinned), for_people=True, learns_zones=wall_clock)
        frames, interpreter = survey.read_through(partial(rows_of, source), source.names, interpreter, _frames)
    wording.warn_of(source.notes + interpreter.notes, of_a_file=True)
    declared = [
        name for name in source.names if pinned.get(name, name in source.categories and "category") == "category"
    ]
    frame = pl.concat(frames, how="vertical_relaxed")
    return frame.with_columns(frame[name].cast(pl.Categorical) for name in declared)


def _frames(interpreter: Interpreter, chunks: Iterable[Chunk]) -> list[pl.DataFrame]:
    return [interpreted(chunk, interpreter) for chunk in chunks]


@contextmanager
def opened(path: str | os.PathLike[str], options: Options) -> Iterator[Source]:
    """Open a table. Standard input and pipes are copied to a temporary file, to be read more than once."""
    forks.require_polars()
    piped = os.fspath(path) == "-"
    with ExitStack() as stack:
        file = Path(path)
        if not piped and not file.exists():
            raise FileNotFoundError(f"There is no file {file}. Check the name and the folder.")
        if piped or not (file.is_file() or file.is_dir()):
            stream = sys.stdin.buffer if piped else stack.enter_context(file.open("rb"))
            file = (
                Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="csslm", ignore_cleanup_errors=True)))
                / "input"
            )
            with file.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        name = "standard input" if piped else os.fspath(path)
        with _naming(name):
            kind = options.format or _detect(file, options)
            source = import_module(f"csslm.tables.formats.{_MODULES.get(kind, kind)}").open_source(file, options)
        source.name = name
        yield source


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {name}. {error}") from None


def _detect(path: Path, options: Options) -> str:
    """Tell the format from the content, since names mislead and a pipe has none."""
    if path.is_dir():
        return "parquet"
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic in (b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return "parquet" if magic == b"PAR1" else "xlsx"
    lines = [
        line.strip() for line in decoding.split_lines(next(decoding.blocks(path, options.encoding, [], 1 << 16), ""))
    ]
    if logs.parser_for([line for line in lines[options.skip_rows :] if line][:50]):
        return "log"
    lines = [line for line in lines if line and not line.startswith(("%", "#", "//", "```"))][:50]
    if lines and lines[0].lower().startswith(("@relation", "@attribute")):
        return "arff"
    if re.match(r'\[?\s*\{\s*"', "".join(lines[:3])):
        return "jsonl"
    if any(":" in line for line in lines) and all(_LIBSVM_ROW.fullmatch(line) for line in lines):
        return "libsvm"
    return "csv"


def rows_of(source: Source) -> Iterator[Chunk]:
    """Yield a table's chunks, and refuse a table without rows."""
    with _naming(source.name):
        empty = True
        for chunk in source.chunks():
            if chunk.cells.height:
                empty = False
                yield chunk
        if empty:
            raise ValueError("It has no rows. Export the table again.")


def column_named(source: Source, wanted: str, flag: str) -> str:
    """Find a column by name, by number from 1, by number from −1 at the end, or as "first" or "last"."""
    names = source.names
    if (name := find_column(names, wanted)) is not None:
        return name
    number = {"first": "1", "last": "-1"}.get(wanted.lower(), wanted)
    if re.fullmatch(r"-?[1-9]\d*", number) and abs(int(number)) <= len(names):
        return names[int(number) - (int(number) > 0)]
    listed = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    known = f"Its columns are {listed}" if source.has_header else f"It has no header, and {len(names)} columns"
    raise ValueError(f"{flag}: {source.name} has no column {wanted!r}. {known}. A number from 1, or 'last', works too.")


def interpreter_for(source: Source, options: Options, kinds: Mapping[str, str]) -> Interpreter:
    """Set up the reading of a table's cells, with some kinds already known."""
    return Interpreter(
        {**source.kinds, **kinds},
        options.decimal,
        options.date_order,
        source.usual_decimal,
        missing=options.missing,
        literal=set(source.literal),
        serial=source.serial,
    )


def interpreted(chunk: Chunk, interpreter: Interpreter, names: Sequence[str] | None = None) -> pl.DataFrame:
    """Convert a chunk's columns, or the named ones."""
    cells = chunk.to_interpret
    return interpreter.convert(cells if names is None else cells[:, list(names)], chunk.lines)
