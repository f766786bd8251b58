"""JSON Lines, or one JSON array of objects. Nested objects become columns with dotted names."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from csslm.tables import decoding
from csslm.tables.cells.text import bare
from csslm.tables.source import CellType, Chunk, Options, Source, check_size, distinct_names, number_type


class _Number(str):
    """A number, kept as it is written."""


_DECODER = json.JSONDecoder(parse_float=_Number, parse_int=_Number, parse_constant=_Number, strict=False)
_STRING_OR_BREAK = re.compile(r'"(?:[^"\\]|\\.)*"|\s*\n\s*')
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*+"|[][{}]')
# What lies deeper is read as null, and written back as it came.
_MOST_DEPTH = 64


def open_source(path: Path, options: Options) -> Source:
    """Read the whole file. A key that a record lacks is a missing value."""
    notes: list[str] = []
    text = "".join(decoding.blocks(path, options.encoding, notes)).replace("\r\n", "\n").replace("\r", "\n")
    chunk = chunk_of(_records(text))
    return Source("jsonl", chunk.cells.columns, lambda: iter([chunk]), literal=chunk.cells.columns, notes=notes)


def one_record(line: str, is_cut: bool) -> tuple[dict[str, Any] | None, str]:
    """Return a line's object and its text. If it has none, return None, and an object that quotes the line."""
    try:
        ((_, record, text),) = _records("" if is_cut else line)
        if "\\u" in text:
            json.dumps(record, ensure_ascii=False).encode()
    except ValueError:
        return None, json.dumps({"unparsed": line}, ensure_ascii=False)
    return record, text


def chunk_of(parsed: Iterable[tuple[int, dict[str, Any], str]], wanted: Sequence[str] | None = None) -> Chunk:
    """Spread objects, each with its line and its text, over columns, or only over those that are `wanted`.

    A key belongs to the column that is spelt like it, unless its record has that column's very name too.
    """
    columns: dict[str, list[Any]] = {name: [] for name in wanted or ()}
    alike = {bare(name): name for name in reversed(columns)}
    lines: list[int] = []
    records = []
    for line, record, written in parsed:
        flat = dict(_flattened(record, ""))
        for name, cell in flat.items():
            if name not in columns:
                if (other := alike.get(bare(name))) is not None and other not in flat:
                    name = other
                elif wanted is not None:
                    continue
                else:
                    check_size(len(columns) + 1, len(lines))
                    alike.setdefault(bare(name), name)
            values = columns.setdefault(name, [])
            values[len(lines) :] = [*[None] * (len(lines) - len(values)), cell]
        lines.append(line)
        records.append(written if written.isprintable() else _STRING_OR_BREAK.sub(_on_one_line, written))
    check_size(len(columns), len(lines))
    names = distinct_names(list(columns))
    padded = (values + [None] * (len(lines) - len(values)) for values in columns.values())
    try:
        found = dict(zip(names, map(_column, padded), strict=True))
    except UnicodeError:
        raise ValueError("It has a \\u escape that is half of a character. Mend it, or export it again.") from None
    cells, exact, types = (pl.DataFrame({name: values[k] for name, values in found.items()}) for k in range(3))
    return Chunk(cells, pl.Series(lines, dtype=pl.Int64), exact, types, pl.Series(records, dtype=pl.String))


def _records(text: str) -> Iterator[tuple[int, dict[str, Any], str]]:
    """Yield each object with its line and its text. An enclosing array's brackets and commas are passed over."""
    place, line = 0, 1
    while place < len(text):
        if text[place] in " \t\n[],":
            line += text[place] == "\n"
            place += 1
            continue
        try:
            record, end = _decoded(text, place)
        except json.JSONDecodeError as error:
            where = f" at row {error.lineno}, character {error.colno}"
            raise ValueError(f"Row {line} is not valid JSON: reading stopped{where}. Mend or delete it.") from None
        if not isinstance(record, dict):
            raise ValueError(f'Row {line} is not a JSON object. Write one object a line, as in {{"amount": 12.5}}.')
        yield line, record, text[place:end]
        place, line = end, line + text.count("\n", place, end)


def _decoded(text: str, start: int) -> tuple[Any, int]:
    """Return the value at a place, and where it ends."""
    with suppress(RecursionError):
        value, end = _DECODER.raw_decode(text, start)
        if text.count("[", start, end) + text.count("{", start, end) <= _MOST_DEPTH:
            return value, end
    pieces, depth, done = [], 0, start
    for found in _STRING_OR_BRACKET.finditer(text, start):
        step = (found[0] in "[{") - (found[0] in "]}")
        if step > 0 and depth == _MOST_DEPTH:
            pieces.append(f"{text[done : found.start()]}null")
        if (depth := depth + step) == _MOST_DEPTH and step < 0:
            done = found.end()
        if not depth:
            with suppress(json.JSONDecodeError):
                return _DECODER.decode("".join(pieces) + text[done : found.end()]), found.end()
            break
    raise json.JSONDecodeError("", text, start)


def _on_one_line(found: re.Match[str]) -> str:
    if not found.group().startswith('"'):
        return " "
    return re.sub("[\x00-\x1f]", lambda control: json.dumps(control.group())[1:-1], found.group())


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _column(values: list[Any]) -> tuple[pl.Series, pl.Series, pl.Series]:
    """Return a column's text, its text for a model, in which a list's numbers are quoted, and its cells' types."""
    kinds = {str: CellType.TEXT, bool: CellType.BOOLEAN, list: CellType.LIST}
    types = [number_type(value) if isinstance(value, _Number) else kinds.get(type(value)) for value in values]
    exact = [
        value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in values
    ]
    cells = [_written(value) if isinstance(value, list) else text for value, text in zip(values, exact, strict=True)]
    return pl.Series(cells, dtype=pl.String), pl.Series(exact, dtype=pl.String), pl.Series(types, dtype=pl.UInt8)


def _written(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_written(name)}: {_written(member)}' for name, member in value.items())}}}"
    return value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)
