"""Weka's ARFF, dense or sparse, read by the rules of that format and not by guesses."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from csslm.tables import decoding
from csslm.tables.formats import java_dates
from csslm.tables.source import Chunk, Options, Source, check_size, distinct_names, note

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%]|(?<=\d)%(?=,|$))*")
_WEIGHT = re.compile(r"(?<=\S)[\s,]*\{\s*([-+.\deE]+)\s*\}$")
_BETWEEN_COMMAS = re.compile(rf"\s*((?:\d+\s+)?(?:{_QUOTED})|[^,]*?)\s*(?:,|$)")
_WORD = re.compile(rf"{_QUOTED}|[^\s,]+")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


class _Attribute(NamedTuple):
    name: str
    #: "nominal", "string", "date" or "numeric".
    kind: str
    #: What a sparse row means by leaving it out, and a date's declared format.
    default: str
    form: str = ""


def open_source(path: Path, options: Options) -> Source:
    """Read the whole file. Nominal and string attributes are text even if their values are digits."""
    notes: list[str] = []
    lines = _without_comments(decoding.numbered_lines(path, options.encoding, notes))
    attributes = _header(lines)
    names = distinct_names([attribute.name for attribute in attributes])
    defaults: list[str | None] = [attribute.default for attribute in attributes]
    numbers, rows = [], []
    for number, line in lines:
        if weight := _WEIGHT.search(line):
            line = line[: weight.start()]
            note(notes, "The rows' weights are not used: every row counts once.")
        numbers.append(number)
        rows.append(_row(line, defaults, number))
        check_size(len(names), len(rows))
    cells = pl.DataFrame(rows, dict.fromkeys(names, pl.String), orient="row")
    declared = dict(zip(names, attributes, strict=True))
    exact = pl.DataFrame(
        {column.name: _exact(column.alias(""), declared[column.name]) for column in cells.iter_columns()}
    )
    chunk = Chunk(cells, pl.Series(numbers, dtype=pl.Int64), exact)
    kinds = {"nominal": "category", "string": "category", "date": "date"}
    return Source(
        "arff",
        names,
        lambda: iter([chunk]),
        kinds={name: kinds[attribute.kind] for name, attribute in declared.items() if attribute.kind in kinds},
        categories=[name for name, attribute in declared.items() if attribute.kind == "nominal"],
        literal=names,
        notes=notes,
    )


def _without_comments(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    for number, line in lines:
        kept = _BEFORE_COMMENT.match(line) if "%" in line else None
        if line := kept.group().strip() if kept else line:
            yield number, line


def _header(lines: Iterator[tuple[int, str]]) -> list[_Attribute]:
    """Read up to the @data line."""
    attributes = []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if found := _ATTRIBUTE.fullmatch(line):
            attributes.append(_attribute(_unquoted(found[1]), found[2]))
        elif not line.lower().startswith(("@relation", "@input", "@output")):
            raise ValueError(f"Row {number} is no @relation, @attribute or @data line. Mend it, or pass --format.")
    return attributes


def _attribute(name: str, kind: str) -> _Attribute:
    if kind.startswith("{"):
        listed = kind.strip("{} \t")
        values = _between_commas(listed) if "," in listed else _WORD.findall(listed)
        return _Attribute(name, "nominal", _unquoted(values[0]) if values else "")
    word = kind.lower()
    if word.startswith("relational"):
        raise ValueError("It has a relational attribute, which is no column of a table. Flatten it in Weka.")
    if word.startswith("date"):
        return _Attribute(name, "date", "0", _unquoted(kind[4:].strip()))
    return _Attribute(name, "string" if word.startswith("string") else "numeric", "0")


def _row(line: str, defaults: list[str | None], number: int) -> list[str | None]:
    if not line.startswith("{"):
        # Weka parts values at white space as well as at commas, but other writers leave spaces unquoted.
        cells = _between_commas(line)
        cells = cells if len(cells) == len(defaults) else _WORD.findall(line)
        if len(cells) != len(defaults):
            raise ValueError(f"Row {number} has {len(cells)} values for {len(defaults)} attributes. Mend or delete it.")
        return [_value(cell) for cell in cells]
    row, inside = defaults.copy(), line.removeprefix("{").removesuffix("}")
    entries = [cell.split(None, 1) for cell in _between_commas(inside) if cell]
    words = _WORD.findall(inside)
    if len(words) % 2 == 0 and all(word.isdecimal() for word in words[::2]):
        entries = [words[k : k + 2] for k in range(0, len(words), 2)]
    for entry in entries:
        if len(entry) < 2 or not entry[0].isdecimal() or int(entry[0]) >= len(row):
            shown = " ".join(entry)
            raise ValueError(f"Row {number} has the entry {shown!r}, which is not an attribute's index and a value.")
        row[int(entry[0])] = _value(entry[1])
    return row


def _between_commas(line: str) -> list[str]:
    cells = _BETWEEN_COMMAS.findall(line)
    return cells if line.endswith(",") or len(cells) == 1 else cells[:-1]


def _value(cell: str) -> str | None:
    return None if cell == "?" else _unquoted(cell)


def _unquoted(cell: str) -> str:
    if not cell.startswith(("'", '"')) or not re.fullmatch(_QUOTED, cell):
        return cell
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape.group(1), escape.group(1)), cell[1:-1])


def _exact(text: pl.Series, attribute: _Attribute) -> pl.Series:
    """Read numbers and dates as they are declared. A cell that is neither stays as text that will not pass for one."""
    if attribute.kind == "numeric":
        readings = (text.cast(dtype, strict=False) for dtype in (pl.Int64, pl.Float64))
        return next((reading for reading in readings if reading.null_count() == text.null_count()), text)
    if attribute.kind != "date":
        return text
    text = text.set((text == "0").fill_null(False), None)
    if not attribute.form:
        return text
    return java_dates.read(text, attribute.form).dt.to_string("%FT%T%.f").fill_null(text + f" [for {attribute.form}]")
