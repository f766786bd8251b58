"""JSON Lines, or one JSON array of objects. Nested objects become columns with dotted names."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from csslm.tables import decoding
from csslm.tables.source import Options, Source, check_size, distinct_names

# Numbers are kept as they are written.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def open_source(path: Path, options: Options) -> Source:
    """Read the whole file. A key that a record lacks is a missing value."""
    notes: list[str] = []
    text = "".join(decoding.blocks(path, options.encoding, notes)).replace("\r\n", "\n").replace("\r", "\n")
    columns: dict[str, list[str | None]] = {}
    lines: list[int] = []
    for line, record in _records(text):
        for name, cell in _flattened(record, ""):
            if name not in columns:
                check_size(len(columns) + 1, len(lines))
            cells = columns.setdefault(name, [])
            cells[len(lines) :] = [*[None] * (len(lines) - len(cells)), cell]
        lines.append(line)
    check_size(len(columns), len(lines))
    padded = (cells + [None] * (len(lines) - len(cells)) for cells in columns.values())
    names = distinct_names(list(columns))
    source = Source.whole(
        "jsonl", pl.DataFrame(dict(zip(names, padded, strict=True)), dict.fromkeys(names, pl.String)), lines
    )
    source.notes += notes
    return source


def _records(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each object with its line. An enclosing array's brackets and commas are passed over."""
    place, line = 0, 1
    while place < len(text):
        if text[place] in " \t\n[],":
            line += text[place] == "\n"
            place += 1
            continue
        try:
            record, end = _DECODER.raw_decode(text, place)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"Row {line} is not valid JSON ({error}). Mend or delete it.") from None
        if not isinstance(record, dict):
            raise ValueError(f'Row {line} is not a JSON object. Write one object a line, as in {{"amount": 12.5}}.')
        yield line, record
        place, line = end, line + text.count("\n", place, end)


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str | None]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            cell = value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield prefix + name, cell
