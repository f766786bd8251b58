"""Weka's ARFF, dense or sparse."""

import re
from pathlib import Path

import polars as pl

from csslm.tables import decoding
from csslm.tables.source import Options, Source, check_size, distinct_names

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"\s*((?:\d+\s+)?(?:{_QUOTED})|[^,]*?)\s*(?:,|$)")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


def open_source(path: Path, options: Options) -> Source:
    """Read the whole file. Nominal attributes are categories even if their values are digits."""
    notes: list[str] = []
    lines = (entry for entry in decoding.numbered_lines(path, options.encoding, notes) if entry[1][0] != "%")
    declared: list[tuple[str, str]] = []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if attribute := _ATTRIBUTE.fullmatch(line):
            declared.append((_unquoted(attribute.group(1)), attribute.group(2)))
        elif not line.lower().startswith("@relation"):
            raise ValueError(f"Row {number} is no @relation, @attribute or @data line. Mend it, or pass --format.")
    if any(kind.lower().startswith("relational") for _, kind in declared):
        raise ValueError("It has a relational attribute, which is no column of a table. Flatten it in Weka.")
    names = distinct_names([name for name, _ in declared])
    nominal = [kind.startswith("{") for _, kind in declared]
    # A sparse row leaves out zeros, and a nominal attribute's first value.
    defaults = [_unquoted(_cells(kind.strip("{}"))[0]) if kind.startswith("{") else "0" for _, kind in declared]

    numbers, rows = [], []
    for number, line in lines:
        numbers.append(number)
        rows.append(_row(line, defaults, number))
        check_size(len(names), len(rows))
    cells = pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")
    source = Source.whole("arff", cells, numbers, [name for name, flag in zip(names, nominal, strict=True) if flag])
    source.notes += notes
    return source


def _row(line: str, defaults: list[str], number: int) -> list[str]:
    if not line.startswith("{"):
        row = [_unquoted(cell) for cell in _cells(line)]
        if len(row) != len(defaults):
            raise ValueError(f"Row {number} has {len(row)} values for {len(defaults)} attributes. Mend or delete it.")
        return row
    row = defaults.copy()
    for entry in filter(None, _cells(line.removeprefix("{").removesuffix("}"))):
        index, _, value = entry.replace("\t", " ", 1).partition(" ")
        if not index.isdecimal() or int(index) >= len(row) or not value:
            raise ValueError(f"Row {number} has the entry {entry!r}, which is not an attribute's index and a value.")
        row[int(index)] = _unquoted(value.strip())
    return row


def _cells(line: str) -> list[str]:
    cells = _CELL.findall(line)
    return cells if line.endswith(",") or len(cells) == 1 else cells[:-1]


def _unquoted(cell: str) -> str:
    if not re.fullmatch(_QUOTED, cell):
        return cell
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape.group(1), escape.group(1)), cell[1:-1])
