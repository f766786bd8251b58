"""Text whose lines say what their cells are: a web server's access log, InfluxDB's annotated CSV, and W3C's and Zeek's
logs. The last two kinds may change their columns midway, so a table has those of all its parts.
"""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count, dropwhile, islice
from pathlib import Path
from typing import TypeAlias

import polars as pl

from csslm.tables import decoding
from csslm.tables.source import Chunk, Options, Source, distinct_names

_CHUNK_ROWS, _MOST_TITLES = 50_000, 8
_QUOTED = r'"((?:[^"\\]|\\.)*)"'
_ACCESS = re.compile(
    rf"(?:(\S+) )??([^\s,]+(?:, ?[^\s,]+)*) (\S+) (\S+|\"\") \[([^\]]*\d:\d\d[^\]]*)\] "
    rf"{_QUOTED} (\d{{3}}|-) (\d+|-)(?: (.*))?"
)
_REQUEST = re.compile(r"([A-Z]+) (.*?)(?: (HTTP/\S+))?")
_ACCESS_NAMES = ("site", "client", "identity", "user", "time", "method", "path", "protocol", "status", "bytes")
_CODES = ("client", "status", "c-ip", "s-ip", "sc-status", "table")
_ANNOTATION = re.compile(r'"?#(?:group|datatype|default)"?([,;\t])', re.IGNORECASE)
_FIELDS = re.compile(r"#fields(?:: *|\t)(.*)", re.IGNORECASE)
#: Each row's number in the file, and its cells by name.
_Records: TypeAlias = Iterator[tuple[int, dict[str, str | None]]]


def parser_for(top: Sequence[str]) -> Callable[[Iterator[str]], _Records] | None:
    """Recognise one of these forms by its first lines that are not blank."""
    if annotation := next(filter(None, map(_ANNOTATION.match, top[:_MOST_TITLES])), None):
        return partial(_influx, annotation[1])
    if top and top[0].startswith("#") and any(map(_FIELDS.match, top)):
        return _with_fields
    return _access if 2 * sum(_ACCESS.fullmatch(line) is not None for line in top) > len(top) else None


def open_source(path: Path, options: Options) -> Source:
    notes: list[str] = []

    def lines() -> Iterator[str]:
        every = (
            line for block in decoding.blocks(path, options.encoding, notes) for line in decoding.split_lines(block)
        )
        return ("" if number < options.skip_rows else line for number, line in enumerate(every))

    parse = parser_for(list(islice(filter(None, map(str.strip, lines())), 50)))
    if parse is None:
        raise ValueError("It is no access log, nor a log that names its fields. Leave out --format, or name another.")
    names = list({name: None for _, cells in parse(lines()) for name in cells})

    def chunks() -> Iterator[Chunk]:
        records = parse(lines())
        while some := list(islice(records, _CHUNK_ROWS)):
            columns = [pl.Series(name, [cells.get(name) for _, cells in some], pl.String) for name in names]
            yield Chunk(pl.DataFrame(columns), pl.Series([row for row, _ in some], dtype=pl.Int64))

    kinds = {name: "category" for name in names if name in _CODES} | ({"time": "date"} if parse is _access else {})
    return Source("csv", names, chunks, kinds=kinds, notes=notes)


def _access(lines: Iterator[str]) -> _Records:
    """The common and the combined format, with or without the site before them and more fields after them."""
    for row, line in enumerate(map(str.strip, lines), start=1):
        if (parts := _ACCESS.fullmatch(line)) is None:
            if line:
                raise ValueError(f"Row {row} is not like the other lines of this access log. Mend or delete it.")
            continue
        *head, request, status, size, rest = parts.groups()
        asked = found.groups() if (found := _REQUEST.fullmatch(request)) else (None, request, None)
        cells = dict(zip(_ACCESS_NAMES, (*head, *asked, status, size), strict=True))
        more = re.findall(rf"{_QUOTED}|(\S+)", rest or "")
        titles = ["referrer", "agent"] * (len(more) > 1 and not more[0][1])
        titles += [f"extra_{number}" for _, number in zip(more[len(titles) :], count(1))]
        cells |= {title: quoted or bare for title, (quoted, bare) in zip(titles, more, strict=True)}
        yield row, cells if head[0] else {name: cell for name, cell in cells.items() if name != "site"}


def _named(row: int, names: list[str], cells: Sequence[str]) -> dict[str, str | None]:
    if len(cells) != len(names):
        raise ValueError(
            f"Row {row} has {len(cells)} cells, but its header names {len(names)}. Mend or delete that row. If it is "
            "the last, the file may be cut short."
        )
    return dict(zip(names, cells, strict=True))


def _influx(delimiter: str, lines: Iterator[str]) -> _Records:
    """Each table has annotations and a header. The first column is for those alone, so text there is a remark."""
    names, defaults = list[str](), list[str]()
    records = enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), start=1)
    for row, cells in dropwhile(lambda record: not _ANNOTATION.match(delimiter.join(record[1])), records):
        if not any(cells):
            names, defaults = [], []
        elif cells[0].startswith("#") or (cells[0] and not any(cells[1:])):
            names, defaults = [], cells[1:] if cells[0].lower() == "#default" else [] if names else defaults
        elif not names:
            names = distinct_names(cells[1:])
        else:
            filled = [cell or default for cell, default in zip(cells[1:], defaults + [""] * len(cells), strict=False)]
            yield row, _named(row, names, filled)


def _with_fields(lines: Iterator[str]) -> _Records:
    names = list[str]()
    for row, line in enumerate((line.rstrip("\r\n") for line in lines), start=1):
        if header := _FIELDS.match(line):
            names = distinct_names(header[1].split("\t" if "\t" in header[1] else None))
        elif line.strip() and not line.startswith("#"):
            cells = line.split("\t") if "\t" in line else next(csv.reader([line.rstrip()], delimiter=" "))
            yield row, _named(row, names, cells)
