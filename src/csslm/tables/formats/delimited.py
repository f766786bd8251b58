"""CSV and its kin, streamed."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl

from csslm.tables import decoding, layout, overlap
from csslm.tables.formats.dialect import Dialect, detect
from csslm.tables.source import Chunk, Options, Source, check_size, note

_SAMPLE_CHARACTERS = 1 << 20
_LINE_END = re.compile(r"\r\n?|\n")
# A pattern for wider rows with quotes would be too large to be quick.
_MOST_QUOTED_COLUMNS = 300
#: Records with their line numbers: as lists of cells or, if all fill the table's columns, already spread over those.
_Grid: TypeAlias = tuple[pl.Series | pl.DataFrame, pl.Series]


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
    dialect = detect(sample, options.delimiter or (declared and declared.group(1)))

    def grids(found: layout.Layout) -> Iterator[_Grid]:
        first = records[found.first_line - skip - 1][0]
        return _grids(decoding.blocks(path, options.encoding, notes), dialect, found, first)

    records = list(_records(iter(sample), dialect, skip))
    top = [(row, cells) for row, (_, cells) in enumerate(records, skip + 1) if any(cell.strip() for cell in cells)]
    top = _without_comments(top) if dialect.delimiter == " " else top
    lines, rows = zip(*top[: layout.TOP_ROWS], strict=True) if top else ((), ())
    check_size(max(map(len, rows), default=0))
    whole = Counter(len(row) for row in rows if not any(cell.endswith("\\") for cell in row))
    rows = tuple(dialect.rejoined(row, max(whole, key=whole.__getitem__, default=0)) for row in rows)
    found = layout.find(rows, lines, options.header, notes)
    if found.spare:
        found = found.including(_columns_in_use(grids(found), found))

    def chunks() -> Iterator[Chunk]:
        short: list[tuple[int, int]] = []
        columns = _columns(grids(found), found, dialect, short)
        return overlap.one_ahead(_checked(layout.data_rows(columns, found, notes), short, found, notes))

    # Spreadsheets use semicolons where the comma is the decimal mark, and "1,234" between tabs could be either.
    commas = any("," in cell for row in rows for cell in row)
    unsure = dialect.delimiter == ";" or (dialect.delimiter != "," and commas)
    return Source("csv", found.names, chunks, found.has_header, None if unsure else ".", notes=notes)


def _without_comments(top: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Between spaces, a comment can pass for a header. It is one only if its words after the # fit the columns."""
    count = next((place for place, (_, cells) in enumerate(top) if cells[0] != "#"), 0)
    fits = count and len(top[count - 1][1]) == len(top[count][1]) + 1
    return [(top[count - 1][0], top[count - 1][1][1:]), *top[count:]] if fits else top[count:]


def _records(lines: Iterator[str], dialect: Dialect, before: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line."""
    reader = dialect.reader(lines)
    start = row = before + 1
    try:
        for cells in reader:
            yield start, cells
            start, row = before + 1 + reader.line_num, row + 1
    except csv.Error:
        raise ValueError(f"Row {row} cannot be read. Look there for a quote that is never closed.") from None


def _grids(blocks: Iterator[str], dialect: Dialect, table: layout.Layout, first: int) -> Iterator[_Grid]:
    """Yield the records from this line on. They are numbered as a spreadsheet's rows, whatever lines a cell has."""
    before, row = 0, table.first_line
    for block in blocks:
        start = 0
        while before < first - 1 and start < len(block):
            start, before = end.end() if (end := _LINE_END.search(block, start)) else len(block), before + 1
        if (cells := _regular(block := block[start:], dialect, table)) is not None:
            before += cells.height
            yield cells, pl.int_range(row, row := row + cells.height, eager=True)
            continue
        lines = decoding.split_lines(block)
        if dialect.quote not in block and not dialect.padded and not dialect.escape:
            records = pl.Series(lines, dtype=pl.String).str.strip_chars_end("\r\n").str.split(dialect.delimiter)
        else:
            records = _as_lists(list(_whole_records(lines, blocks, dialect, row)))
        before += len(lines)
        yield records, pl.int_range(row, row := row + len(records), eager=True)


def _regular(block: str, dialect: Dialect, table: layout.Layout) -> pl.DataFrame | None:
    """Have Polars parse a block in which each line is one whole row, as nearly all are. That is many times as fast."""
    mark, width = dialect.delimiter, len(table.titles)
    if dialect != Dialect(mark) or not mark.isascii() or table.spare or width < 2 or block[:1] in "\ufeff":
        return None
    content = (block if block.endswith("\n") else block + "\n").encode(errors="surrogatepass")
    # NumPy counts several times as fast as `bytes` does, and lets other threads run.
    codes = np.frombuffer(content, np.uint8)
    lines = np.count_nonzero(codes == ord("\n"))
    if b'"' in content:
        escaped = f"\\x{ord(mark):02x}"
        cell = f'(?:"(?:[^"\\r\\n]|"")*"|[^"{escaped}\\r\\n]*)'
        rows = f"^(?:{cell}(?:{escaped}{cell}){{{width - 1}}}\\r?\\n)*$"
        if width > _MOST_QUOTED_COLUMNS or not pl.Series([content]).cast(pl.String).str.contains(rows)[0]:
            return None
    elif np.count_nonzero(codes == ord(mark)) != lines * (width - 1) or _has_a_lone_return(content):
        return None
    try:
        # The leading line keeps Polars from taking the first bytes for those of a compressed file.
        cells = pl.read_csv(
            b"\n" + content,
            has_header=False,
            separator=mark,
            skip_lines=1,
            schema=dict.fromkeys(map(str, range(width)), pl.String),
            empty_string_is_null=False,
        )
    except pl.exceptions.PolarsError:
        return None  # A row is too long, and another too short.
    cells.columns = table.names
    return cells if cells.height == lines else None


def _has_a_lone_return(content: bytes) -> bool:
    return b"\r" in content and content.count(b"\r") != content.count(b"\r\n")


def _whole_records(lines: list[str], blocks: Iterator[str], dialect: Dialect, row: int) -> Iterator[list[str]]:
    """Parse a block from this row on, adding further blocks to `lines` while a quoted cell runs past its end."""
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

    records = _records(feed(), dialect, row - 1)
    while (start := taken) < len(lines):
        _, cells = next(records)
        if taken > start + 1 and _swallows_rows(lines[start:taken], dialect, cells):
            raise ValueError(f"Row {row} opens a quote that swallows the rows after it. Close it or remove it.")
        yield cells
        row += 1


def _swallows_rows(lines: list[str], dialect: Dialect, cells: list[str]) -> bool:
    """Tell a stray quote from a cell of several lines, which the format allows.

    Its record is malformed, or else each of its lines looks like a row, with numbers in the same places.
    """
    try:
        list(dialect.reader(lines, strict=True))
    except csv.Error:
        return True
    rows = (line.replace(dialect.quote, "").split(dialect.delimiter) for line in lines)
    shapes = {tuple(bool(re.fullmatch(r"\s*[-+]?[\d.]+\s*", cell)) for cell in row) for row in rows}
    return len(cells) > 2 and len(shapes) == 1 and len(shape := shapes.pop()) == len(cells) and any(shape)


def _as_lists(rows: list[list[str]]) -> pl.Series:
    """Build a list column from one flat one, which is many times as fast as from nested lists."""
    flat = pl.Series([cell for row in rows for cell in row or [""]], dtype=pl.String)
    owners = pl.int_range(len(rows), eager=True).to_numpy().repeat([len(row) or 1 for row in rows])
    return pl.DataFrame({"row": owners, "cell": flat}).group_by("row", maintain_order=True).agg("cell")["cell"]


def _columns_in_use(grids: Iterator[_Grid], found: layout.Layout) -> set[int]:
    """Read the file through, to see which nameless columns beside the table hold something further down."""
    used: set[int] = set()
    for records, _ in grids:
        assert isinstance(records, pl.Series)
        fitting = records.filter(records.list.len() <= len(found.titles))
        used.update(k for k in found.spare if fitting.list.get(k, null_on_oob=True).str.contains(r"\S").any())
    return used


def _rejoined(records: pl.Series, dialect: Dialect, width: int) -> pl.Series:
    long = records.filter(records.list.len() > width)
    if not long.list.join("").str.contains("\\", literal=True).any():
        return records
    return _as_lists([dialect.rejoined(cells, width) for cells in records.to_list()])


def _columns(
    grids: Iterator[_Grid], found: layout.Layout, dialect: Dialect, short: list[tuple[int, int]]
) -> Iterator[Chunk]:
    """Spread records over the table's columns. Refuse cells outside them, and list short rows in `short`."""
    first, width = found.columns[0], found.columns[-1] + 1
    for records, lines in grids:
        if isinstance(records, pl.DataFrame):
            yield Chunk(records, lines)
            continue
        records = _rejoined(records, dialect, len(found.titles))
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
