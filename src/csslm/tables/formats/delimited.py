"""CSV and its kin, streamed."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from csslm.tables import decoding, layout
from csslm.tables.source import Chunk, Options, Source, check_size, note

_DELIMITERS = ("\t", ";", "|", ",")
_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_CHARACTERS = 1 << 20


class _Dialect(NamedTuple):
    delimiter: str
    #: Whether spaces after a delimiter are padding, as they must be if a quote follows them.
    padded: bool

    def reader(self, lines: Iterable[str]) -> Any:
        if self.delimiter == " ":
            lines = (line.strip(" \r\n") + "\n" for line in lines)
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.padded)


def open_source(path: Path, options: Options) -> Source:
    """Find the dialect and the header from the top of the file."""
    csv.field_size_limit(max(csv.field_size_limit(), decoding.MOST_LINE_CHARACTERS))
    notes: list[str] = []
    sample: list[str] = []
    for block in decoding.blocks(path, options.encoding, notes, _SAMPLE_CHARACTERS):
        sample += decoding.split_lines(block)
        if len(sample) > options.skip_rows + 3 * layout.TOP_ROWS or len(block) > 8 * _SAMPLE_CHARACTERS:
            break
    skip = options.skip_rows
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[skip]) if skip < len(sample) else None
    skip += declared is not None
    sample = sample[skip : skip + 3 * layout.TOP_ROWS]
    dialect = _dialect(sample, options.delimiter or (declared and declared.group(1)))

    top = [record for record in _records(iter(sample), dialect, skip) if any(cell.strip() for cell in record[1])]
    lines, rows = zip(*top[: layout.TOP_ROWS], strict=True) if top else ((), ())
    check_size(max(map(len, rows), default=0))
    found = layout.find(rows, lines, options.header, notes)

    def chunks() -> Iterator[Chunk]:
        grids = _grids(decoding.blocks(path, options.encoding, notes), dialect, found.first_line)
        short: list[tuple[int, int]] = []
        return _checked(layout.data_rows(_columns(grids, found, short), found, notes), short, found, notes)

    # Spreadsheets use semicolons where the comma is the decimal mark, and "1,234" between tabs could be either.
    commas = any("," in cell for row in rows for cell in row)
    unsure = dialect.delimiter == ";" or (dialect.delimiter != "," and commas)
    return Source("csv", found.names, chunks, found.has_header, None if unsure else ".", notes=notes)


def _dialect(lines: list[str], given: str | None) -> _Dialect:
    def padded(delimiter: str) -> _Dialect:
        return _Dialect(delimiter, delimiter == " " or any(f'{delimiter} "' in line for line in lines))

    if given:
        delimiter = _WORDS.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
        return padded(delimiter)
    lines = [line for line in lines if line.strip()]
    one_column = len(lines) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?\s*", line) for line in lines[1:])
    if one_column and "," not in lines[0]:
        return padded(";" if any("," in line for line in lines) else ",")

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in padded(delimiter).reader(lines))
        # Hand-edited rows may lack their last cell.
        counts = [count + widths[width - 1] * (width > 2) for width, count in widths.items() if width > 1]
        return max(counts, default=0) if 2 * max(counts, default=0) >= widths[1] else 0

    best = max(_DELIMITERS, key=agreement)
    if agreement(best) == 0:
        spaced = lines[1:] and all(re.fullmatch(r" *[-+.\deE]+( +[-+.\deE]+)+\s*", line) for line in lines[1:])
        best = " " if spaced and len({len(line.split()) for line in lines}) == 1 else ","
    return padded(best)


def _records(lines: Iterator[str], dialect: _Dialect, before: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line."""
    reader = dialect.reader(lines)
    start = before + 1
    try:
        for cells in reader:
            yield start, cells
            start = before + 1 + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Row {start} cannot be read ({error}). Look there for a quote that is never closed."
        ) from None


def _grids(blocks: Iterator[str], dialect: _Dialect, first_line: int) -> Iterator[tuple[pl.Series, pl.Series]]:
    """Yield records as lists of cells, with their line numbers, from `first_line` on."""
    before = 0
    for block in blocks:
        lines = decoding.split_lines(block)
        skipped = min(max(first_line - 1 - before, 0), len(lines))
        lines, before = lines[skipped:], before + skipped
        if '"' not in block and not dialect.padded:
            records = pl.Series(lines, dtype=pl.String).str.strip_chars_end("\r\n").str.split(dialect.delimiter)
            yield records, pl.int_range(before + 1, before + 1 + len(lines), eager=True)
        else:
            found = list(_whole_records(lines, blocks, dialect, before))
            yield (_as_lists([cells for _, cells in found]), pl.Series([line for line, _ in found], dtype=pl.Int64))
        before += len(lines)


def _whole_records(
    lines: list[str], blocks: Iterator[str], dialect: _Dialect, before: int
) -> Iterator[tuple[int, list[str]]]:
    """Parse a block, adding further blocks to `lines` while a quoted cell runs past its end."""
    taken = 0

    def feed() -> Iterator[str]:
        nonlocal taken
        while True:
            if taken == len(lines):
                lines.extend(decoding.split_lines(next(blocks, "")))
                if taken == len(lines):
                    raise csv.Error("the file ends inside a quoted cell")
            taken += 1
            yield lines[taken - 1]

    records = _records(feed(), dialect, before)
    while taken < len(lines):
        line, cells = next(records)
        if before + taken > line and _swallows_rows(lines[line - before - 1 : taken], dialect, len(cells)):
            raise ValueError(f"Row {line} opens a quote that swallows the rows after it. Close it or remove it.")
        yield line, cells


def _swallows_rows(lines: list[str], dialect: _Dialect, width: int) -> bool:
    """Tell a stray quote from a cell of several lines: its record is malformed, or its lines all look like rows."""
    try:
        list(csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=dialect.padded, strict=True))
    except csv.Error:
        return True
    return width > 2 and all(line.count(dialect.delimiter) == width - 1 for line in lines)


def _as_lists(rows: list[list[str]]) -> pl.Series:
    """Build a list column from one flat one, which is many times as fast as from nested lists."""
    flat = pl.Series([cell for row in rows for cell in row or [""]], dtype=pl.String)
    owners = pl.int_range(len(rows), eager=True).to_numpy().repeat([len(row) or 1 for row in rows])
    return pl.DataFrame({"row": owners, "cell": flat}).group_by("row", maintain_order=True).agg("cell")["cell"]


def _columns(
    grids: Iterator[tuple[pl.Series, pl.Series]], found: layout.Layout, short: list[tuple[int, int]]
) -> Iterator[Chunk]:
    """Spread records over the table's columns. Refuse cells outside them, and list short rows in `short`."""
    first, width = found.columns[0], found.columns[-1] + 1
    for records, lines in grids:
        lengths = records.list.len()
        if first or (lengths > width).any():
            outside = records.list.head(first).list.join("") + records.list.slice(width).list.join("")
            if len(rows := outside.str.contains(r"\S").arg_true()):
                raise ValueError(
                    f"Row {lines[rows[0]]} has {lengths[rows[0]]} cells, some outside the table's {len(found.names)} "
                    "columns. Put quotes round cells that hold the delimiter, name every column, or pass --delimiter."
                )
        short += zip(lines.filter(lengths < width), lengths.filter(lengths < width), strict=True)
        cells = pl.DataFrame({"record": records}).select(
            pl.col("record").list.get(k, null_on_oob=True).alias(name)
            for k, name in zip(found.columns, found.names, strict=True)
        )
        yield Chunk(cells, lines)


def _checked(
    chunks: Iterator[Chunk], short: list[tuple[int, int]], found: layout.Layout, notes: list[str]
) -> Iterator[Chunk]:
    """Refuse a data row that lacks more than its last cell. Blank lines and footers are gone by now."""
    width = found.columns[-1] + 1
    for chunk in chunks:
        kept = set(chunk.lines) if short else set()
        for line, length in short:
            if line in kept and length < width - 1:
                raise ValueError(
                    f"Row {line} has {length} cells, but the table has {width} columns. Mend or delete that row. "
                    "If it is the last, the file may be cut short."
                )
            if line in kept:
                note(notes, f"Some rows end before the last column, {found.names[-1]!r}. That cell counts as empty.")
        short[:] = [entry for entry in short if entry[0] > chunk.lines[-1]] if len(chunk.lines) else short
        yield chunk
