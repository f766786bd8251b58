"""CSV or JSON Lines that never ends. Whatever has arrived makes a chunk, and no line can stop the stream."""

import codecs
import csv
import queue
import re
import threading
from collections.abc import Collection, Iterator
from itertools import chain
from typing import Any, NamedTuple

import polars as pl

from csslm.tables import decoding
from csslm.tables.cells.text import key
from csslm.tables.formats import dialect, json_lines
from csslm.tables.source import Chunk, Options, Source, distinct_names, find_column, note

_READ_BYTES, _MOST_READS = 1 << 16, 64


class Arrived(NamedTuple):
    """Some lines as a chunk, and which of them could not be parsed."""

    chunk: Chunk
    unparsed: pl.Series


def _reads(stream: Any) -> Iterator[bytes]:
    """Yield all that has come so far, and wait only if nothing has."""
    waiting: queue.Queue[bytes | OSError] = queue.Queue(_MOST_READS)

    def read() -> None:
        try:
            # A thread that waits inside a buffered stream would keep Python from exiting.
            while content := getattr(stream, "raw", stream).read(_READ_BYTES):
                waiting.put(content)
            waiting.put(b"")
        except OSError as error:
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        pieces = [waiting.get()]
        pieces += [waiting.get() for _ in range(waiting.qsize())]
        yield b"".join(own for own in pieces if isinstance(own, bytes))
        if isinstance(pieces[-1], OSError):
            raise pieces[-1]
        if not pieces[-1]:
            return


def _blocks(stream: Any, options: Options, notes: list[str]) -> Iterator[list[tuple[int, str]]]:
    """Yield the whole lines that are not blank, with their numbers."""
    reads, rest, count = _reads(stream), "", 0
    start = next(reads)
    encoding = options.encoding or decoding.detect(start[:4096])
    if not options.encoding and encoding == "utf-8":
        encoding = decoding.code_page([start.rpartition(b"\n")[0]], notes) or encoding
    try:
        decoder = codecs.getincrementaldecoder(encoding)("replace")
    except LookupError:
        raise ValueError(f"--encoding {options.encoding!r} is unknown. Name a code page, such as cp1252.") from None
    for content in chain([start], reads, [None]):
        text = rest + (decoder.decode(b"", final=True) + "\n" if content is None else decoder.decode(content))
        if "\ufffd" in text:
            note(
                notes, "Some bytes are not valid text, and are read as \ufffd. If letters look wrong, pass --encoding."
            )
        *lines, rest = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        rest = rest[: decoding.MOST_LINE_CHARACTERS]
        numbered = enumerate(lines, start=count + 1)
        count += len(lines)
        if found := [(number, own) for number, own in numbered if number > options.skip_rows and own.strip()]:
            yield found


def _lines_above_the_header(block: list[tuple[int, str]], trained: list[str]) -> int:
    """A header is among the first lines, and has two of the columns' names as cells."""
    names = set(map(key, trained))
    found = (len(names & set(map(key, re.split(r'"?[,;\t|]"?', line.strip('"'))))) > 1 for _, line in block[:20])
    return next((place for place, is_header in enumerate(found) if is_header), 0)


class Stream:
    """`source` describes the stream but has no chunks. It is None if the stream ended before its first line."""

    def __init__(self, stream: Any, options: Options, needed: Collection[str], trained: list[str]) -> None:
        """`needed` are the columns that a model needs, among those that its training table had."""
        if options.format not in (None, "csv", "jsonl"):
            raise ValueError(f"A stream is CSV or JSON Lines, not {options.format}. Use csslm score for other formats.")
        self._notes: list[str] = []
        trained = [*trained, *(pair.rpartition("=")[0] for pair in options.renamed)]
        self._blocks, self._header = _blocks(stream, options, self._notes), ""
        self._first = next(self._blocks, [])
        self.source: Source | None = None
        if not self._first:
            return
        if options.header is not False and (top := _lines_above_the_header(self._first, trained)):
            self._notes.append(f"{top} line{'s' * (top > 1)} above the header played no part.")
            self._first = self._first[top:]
        line = self._first[0][1]
        self.is_json = (options.format or ("jsonl" if line.lstrip("[ \t").startswith("{") else "csv")) == "jsonl"
        if self.is_json:
            keys = {new: old for old, _, new in (pair.rpartition("=") for pair in options.renamed)}
            names = [keys.get(name, name) for name in needed]
            self.source = Source("jsonl", names, lambda: iter(()), literal=names, notes=self._notes)
        else:
            self.dialect = dialect.detect([f"{own}\n" for _, own in self._first[:50]], options.delimiter)
            cells = self._cells(line) or [line]
            has_header = any(find_column(cells, own) for own in trained) if options.header is None else options.header
            self._header, self._first = (line, self._first[1:]) if has_header else ("", self._first)
            names = distinct_names(cells if has_header else [None] * len(cells))
            decimal = "." if self.dialect.delimiter == "," else None
            self.source = Source("csv", names, lambda: iter(()), has_header, decimal, notes=self._notes)
        self.source.name = "standard input"

    def __iter__(self) -> Iterator[Arrived]:
        assert self.source is not None
        for block in chain([self._first], self._blocks):
            # A file that is sent again, or rotated, brings its header again.
            if block := [own for own in block if own[1].lstrip("\ufeff") != self._header]:
                found = (self._records if self.is_json else self._rows)(block, self.source.names)
                if found.unparsed.any():
                    line = found.chunk.lines[found.unparsed.arg_true()[0]]
                    if not any(own.startswith("Line ") for own in self._notes):
                        self._notes.append(
                            f"Line {line} cannot be parsed. Such lines get no score, and change nothing."
                        )
                yield found

    def _cells(self, line: str) -> list[str] | None:
        try:
            return next(self.dialect.reader([line], strict=True), [])
        except csv.Error:
            return None

    def _rows(self, block: list[tuple[int, str]], names: list[str]) -> Arrived:
        numbers, lines = zip(*block, strict=True)
        text, own = pl.Series(lines, dtype=pl.String), self.dialect
        if own.padded or text.str.contains(own.quote, literal=True).any():
            records = pl.Series([self._cells(line) for line in lines], dtype=pl.List(pl.String))
        else:
            records = text.str.split(own.delimiter)
        unparsed = (records.list.len() != len(names)).fill_null(True)
        table = pl.DataFrame({"record": records, "line": text, "unparsed": unparsed})
        # The whole of such a line goes in its first cell, where nothing is lost and nothing is misread.
        columns = (
            pl.when("unparsed")
            .then("line" if k == 0 else None)
            .otherwise(pl.col("record").list.get(k, null_on_oob=True))
            for k in range(len(names))
        )
        cells = table.select(own.alias(name) for own, name in zip(columns, names, strict=True))
        return Arrived(Chunk(cells, pl.Series(numbers)), unparsed)

    def _records(self, block: list[tuple[int, str]], names: list[str]) -> Arrived:
        parsed = [(number, *json_lines.one_record(line)) for number, line in block]
        chunk = json_lines.chunk_of((number, record or {}, text) for number, record, text in parsed)
        unparsed = pl.Series([record is None for _, record, _ in parsed])
        found = {name: find_column(chunk.cells.columns, name) for name in names}
        for name in (name for name, own in found.items() if own is None and not unparsed.all()):
            note(self._notes, f"Some records have no key {name!r}. It counts as missing there.")
        blank = pl.repeat(None, len(block), dtype=pl.String, eager=True)
        table = chunk.to_interpret
        cells = pl.DataFrame({name: blank if own is None else table.get_column(own) for name, own in found.items()})
        return Arrived(Chunk(cells, chunk.lines, records=chunk.records), unparsed)
