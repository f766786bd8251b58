"""CSV or JSON Lines that never ends, read by the rules for files.

Whatever has arrived makes a chunk. Yet each choice rests only on the lines so far, so the rows do not depend on how the
bytes were cut. No line can stop the stream, or change how another is split into cells.
"""

import csv
import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import polars as pl

from csslm.tables import decoding
from csslm.tables.cells.text import bare, key
from csslm.tables.formats import dialect, json_lines
from csslm.tables.formats.dialect import Dialect
from csslm.tables.layout import MOST_TITLE_ROWS
from csslm.tables.source import Chunk, Options, Source, distinct_names, find_column, note
from csslm.tables.stream_lines import Line, Lines


class Expectation(NamedTuple):
    """Training's columns, those that are needed, its label, how many hold numbers or dates, and its words."""

    names: list[str]
    needed: list[str]
    label: str | None
    values: int
    words: list[str]


class Arrived(NamedTuple):
    """Some lines as a chunk, and which of them could not be parsed."""

    chunk: Chunk
    unparsed: pl.Series


class Stream:
    """`source` describes the stream once it `has_begun`, but has no chunks."""

    def __init__(self, stream: Any, options: Options, expected: Expectation) -> None:
        if options.format not in (None, "csv", "jsonl"):
            raise ValueError(f"A stream is CSV or JSON Lines, not {options.format}. Use csslm score for other formats.")
        csv.field_size_limit(max(csv.field_size_limit(), decoding.MOST_LINE_CHARACTERS))
        self._options, self._expected, self._titles = options, expected, list[Line]()
        self._renamed = {new: old for old, _, new in (pair.rpartition("=") for pair in options.renamed)}
        self._known = {bare(name) for name in (*expected.names, *self._renamed.values())}
        self.source = Source("csv", [], lambda: iter(()), name="standard input")
        self._lines = Lines(stream, options.encoding, expected.words, self.source.notes)
        self.has_begun = self.is_json = False
        #: The delimiter that the stream began with. Then the present one, and each column's present place.
        self.delimiter = self._delimiter = ","
        self._places: list[int | None] = []
        self._width = 0

    def __iter__(self) -> Iterator[Arrived | None]:
        """Yield None whenever nothing has come for a moment."""
        for block in self._lines:
            if block is None:
                yield None
                continue
            block = [line for line in block if line.number > self._options.skip_rows]
            while block and not self.has_begun:
                block = block[self._begin(block[0]) :]
            for arrived in (self._records(block) if self.is_json else self._rows(block)) if block else ():
                if arrived.unparsed.any() and not any(text.startswith("Line ") for text in self.source.notes):
                    number = arrived.chunk.lines[arrived.unparsed.arg_true()[0]]
                    self.source.notes.append(
                        f"Line {number} cannot be parsed. Such lines get no score, and change nothing."
                    )
                yield arrived
        if self._titles and not self.has_begun:
            raise self._no_table()

    def nothing(self) -> Arrived:
        cells = pl.DataFrame(schema=dict.fromkeys(self.source.names, pl.String))
        return Arrived(Chunk(cells, pl.Series(dtype=pl.Int64)), pl.Series(dtype=pl.Boolean))

    def _no_table(self) -> ValueError:
        return ValueError(
            "The first lines of standard input hold neither a header with the model's columns, such as "
            f"{self._expected.needed[0]!r}, nor its rows. Check the input, or pass --skip-rows or --rename."
        )

    def _begin(self, line: Line) -> int:
        """Take a line as a title, a header or the first row. Return 0 for a row, which is then yet to be read."""
        options, source, expected = self._options, self.source, self._expected
        if options.format == "jsonl" or (options.format is None and line.text.lstrip("[ \t").startswith("{")):
            names = [self._renamed.get(name, name) for name in (*expected.needed, *filter(None, [expected.label]))]
            source.format, source.names, source.literal, self.is_json, used = "jsonl", names, names, True, 0
        else:
            header, used = self._header(line) if options.header is not False else None, 1
            if header is None:
                delimiter = dialect.detect([f"{line.text}\n"] * 2, options.delimiter).delimiter
                cells, used = _cells(line.text, delimiter) or [], 0
                values = sum(bool(re.search(r"\d", cell)) for cell in cells)
                is_row = len(cells) >= len(expected.needed) and (2 * values > expected.values or not expected.values)
                if options.header and len(cells) >= len(expected.needed) and all(cells):
                    header, used = (delimiter, cells), 1
                elif not is_row and options.header is not False:
                    self._titles.append(line)
                    if len(self._titles) > MOST_TITLE_ROWS:
                        raise self._no_table()
                    return 1
                elif (
                    self._titles
                    and len(above := _cells(self._titles[-1].text, delimiter) or []) == len(cells)
                    and all(above)
                ):
                    header, _ = (delimiter, above), self._titles.pop()
            self._delimiter, titles = header or (delimiter, [""] * len(cells))
            source.names = distinct_names(titles)
            source.has_header = header is not None
            self.delimiter = self._delimiter
            source.usual_decimal = "." if self.delimiter == "," else None
            self._places, self._width = list(range(len(titles))), len(titles)
        if count := len(self._titles):
            source.notes.append(f"{count} line{'s' * (count > 1)} above the header played no part.")
        self.has_begun = True
        return used

    def _header(self, line: Line) -> tuple[str, list[str]] | None:
        """Return the delimiter and the cells of a line that names two of the columns, or the only one."""
        given = self._options.delimiter and dialect.detect([], self._options.delimiter).delimiter
        splits = [
            (mark, _cells(line.text, mark) or [])
            for mark in ([given] if given else [*reversed(dialect.DELIMITERS), " "])
        ]
        counts = [len(self._known & set(map(bare, cells))) for _, cells in splits]
        mark, cells = splits[counts.index(max(counts))]
        # Between spaces, a title may well name a column or two.
        least = len(self._expected.needed) if mark == " " else min(len(self._expected.needed), 2)
        return (
            (mark, cells)
            if max(counts) >= max(least, len(cells) / 2 if self.has_begun and mark == " " else 0)
            and self._is_wordy(cells)
            else None
        )

    def _is_wordy(self, cells: list[str]) -> bool:
        """A row may hold the names of columns too, but beside its numbers."""
        return not any(
            re.fullmatch(r"[-+]?\d[\d.,:/+ tz-]*", key(cell)) and bare(cell) not in self._known for cell in cells
        )

    def _follow(self, line: Line, delimiter: str, titles: list[str]) -> None:
        """Go on under another header. The rows keep the columns that the stream began with."""
        titles, names = distinct_names(titles), self.source.names
        if not self.source.has_header:
            expected = self._expected
            names = (
                expected.names
                if len(names) == len(expected.names)
                else [name for name in expected.names if name != expected.label]
            )
        found = [find_column(titles, name) for name in names]
        places = [None if title is None else titles.index(title) for title in found]
        if places != self._places or len(titles) != self._width:
            lacking = ", ".join(repr(name) for name, title in zip(names, found, strict=True) if title is None)
            added = ", ".join(repr(title) for title in titles if title not in found)
            text = f"A new header is followed from line {line.number} on."
            text += f" It lacks {lacking}, which counts as missing." * bool(lacking)
            self.source.notes.append(text + f" The answers leave out {added}, to keep their columns." * bool(added))
        self._delimiter, self._places, self._width = delimiter, places, len(titles)

    def _rows(self, block: list[Line]) -> Iterator[Arrived]:
        """A file that is sent again, or rotated, brings a header again."""
        text = pl.Series([line.text for line in block], dtype=pl.String).str.normalize("NFKC").str.to_lowercase()
        named = text.str.replace_all(r"[ _.-]", "").str.extract_many(
            sorted(re.sub("[ _.-]", "", name) or " " for name in self._known), overlapping=True
        )
        may_be = (named.list.n_unique() >= min(len(self._expected.needed), 2)) & (self._options.header is not False)
        headers = {place: header for place in may_be.arg_true() if (header := self._header(block[place]))}
        for is_header, places in groupby(range(len(block)), headers.__contains__):
            if not is_header:
                yield self._split([block[place] for place in places])
                continue
            for place in places:
                self._follow(block[place], *headers[place])

    def _split(self, block: list[Line]) -> Arrived:
        numbers, lines, is_cut = zip(*block, strict=True)
        text, mark, width = pl.Series(lines, dtype=pl.String), self._delimiter, self._width
        if mark == " " or text.str.contains(r"""["'\\]""").any():
            records = pl.Series([_cells(line, mark, width) for line in lines], dtype=pl.List(pl.String))
        else:
            records = text.str.split(mark)
        # As in a file, a row may lack its last cell, or have empty ones after it.
        lengths = records.list.len()
        unparsed = (lengths != width).fill_null(True) | pl.Series(is_cut)
        if unparsed.any():
            is_short = (lengths == width - 1) & (width > 2)
            is_padded = (lengths > width) & ~records.list.slice(width).list.join("").str.contains(r"\S")
            unparsed &= ~(is_short | is_padded).fill_null(False) | pl.Series(is_cut)
            if (is_short & ~unparsed).any():
                note(self.source.notes, "Some rows end before the last column. That cell counts as empty.")
        table = pl.DataFrame({"record": records, "line": text, "unparsed": unparsed})
        # The whole of such a line goes in its first cell, where nothing is lost and nothing is misread.
        columns = (
            pl.when("unparsed")
            .then("line" if k == 0 else None)
            .otherwise(pl.lit(None, pl.String) if place is None else pl.col("record").list.get(place, null_on_oob=True))
            for k, place in enumerate(self._places)
        )
        cells = table.select(column.alias(name) for column, name in zip(columns, self.source.names, strict=True))
        return Arrived(Chunk(cells, pl.Series(numbers)), unparsed)

    def _records(self, block: list[Line]) -> Iterator[Arrived]:
        block = [line for line in block if line.text.strip() not in ("[", "]")]
        if not block:
            return
        parsed = [(line.number, *json_lines.one_record(line.text, line.is_cut)) for line in block]
        names = self.source.names
        chunk = json_lines.chunk_of(((number, record or {}, text) for number, record, text in parsed), names)
        unparsed, cells = pl.Series([record is None for _, record, _ in parsed]), chunk.to_interpret
        for name in names[: len(self._expected.needed)]:
            if (cells.get_column(name).alias("").is_null() & ~unparsed).any():
                note(self.source.notes, f"Some records have no value for {name!r}. It counts as missing there.")
        yield Arrived(Chunk(cells, chunk.lines, records=chunk.records), unparsed)


def _cells(line: str, delimiter: str, width: int = 0) -> list[str] | None:
    """Split a line under the quoting that it shows itself, or give None."""
    is_plain = delimiter != " " and not re.search(r"""['\\]| \"""", line)
    found = Dialect(delimiter) if is_plain else dialect.detect([f"{line}\n"], delimiter)
    try:
        return found.rejoined(next(found.reader([line], strict=True), []), width)
    except csv.Error:
        return None
