"""All that a monitor was given, in order: its history for a fit, and what is replayed after a checkpoint."""

import io
import json
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from csslm.service.store.database import Database, Reader

#: Rows that were read, rows that were pushed, and one pushed row as JSON. Any other kind is a call of the engine.
READ, PUSHED, RECORD = ROWS = ("read", "pushed", "record")
TICK, ANSWER, MUTE, UNMUTE = "tick", "answer", "mute", "unmute"
_PAGE_ENTRIES, _PAGE_BYTES = 2000, 16_000_000


class Entry(NamedTuple):
    kind: str
    #: A frame, or what JSON can hold.
    content: Any
    #: The moment by which it ages: where its source had got to, or when it was pushed.
    at: float

    @property
    def frame(self) -> pl.DataFrame:
        if self.kind != RECORD:
            return self.content
        return _of_records([self.content])


def text_of(cell: Any) -> str | None:
    """Write a cell as a CSV file would have it."""
    return None if cell is None else bytes(cell).hex() if isinstance(cell, bytes | memoryview) else str(cell)


class Journal:
    def __init__(self, database: Reader, monitor: str) -> None:
        self._database, self._monitor = database, monitor

    def add(self, connection: sqlite3.Connection, entry: Entry) -> int:
        if isinstance(entry.content, pl.DataFrame):
            entry.content.write_ipc_stream(stream := io.BytesIO(), compression="zstd")
            content = stream.getvalue()
        else:
            content = json.dumps(entry.content).encode()
        values = self._monitor, entry.at, entry.kind, content
        return connection.execute("INSERT INTO journal VALUES (NULL, ?, ?, ?, ?)", values).lastrowid or 0

    def last(self) -> int:
        return self._database.rows("SELECT max(id) FROM journal WHERE monitor = ?", self._monitor)[0][0] or 0

    def position(self) -> float | None:
        """Return where the source had got to with the latest rows."""
        query = "SELECT at FROM journal WHERE monitor = ? AND kind = ? ORDER BY id DESC LIMIT 1"
        return next((at for (at,) in self._database.rows(query, self._monitor, READ)), None)

    def entries(self, after: int = 0, until: int | None = None, since: float = float("-inf")) -> Iterator[Entry]:
        """Yield those between two ids that are no older than a moment. No read is left open in between."""
        until, chosen = self.last() if until is None else until, "monitor = ? AND id > ? AND id <= ? AND at >= ?"
        sized = f"SELECT id, length(content) FROM journal WHERE {chosen} ORDER BY id LIMIT {_PAGE_ENTRIES}"
        while sizes := self._database.rows(sized, self._monitor, after, until, since):
            room = _PAGE_BYTES + sizes[0][1]
            last = max(number for number, size in sizes if (room := room - size) >= 0)
            query = f"SELECT kind, content, at FROM journal WHERE {chosen} ORDER BY id"
            for kind, content, at in self._database.rows(query, self._monitor, after, last, since):
                is_frame = kind in (READ, PUSHED)
                yield Entry(kind, pl.read_ipc_stream(content) if is_frame else json.loads(content), at)
            after = last

    def frames(self, after: int = 0, until: int | None = None, since: float = float("-inf")) -> Iterator[pl.DataFrame]:
        """Yield the rows, with runs of single records put together."""
        records: list[dict[str, Any]] = []
        for entry in self.entries(after, until, since):
            if records and (entry.kind in (READ, PUSHED) or len(records) == _PAGE_ENTRIES):
                yield _of_records(records)
                records = []
            if entry.kind == RECORD:
                records.append(entry.content)
            elif entry.kind in ROWS:
                yield entry.content
        if records:
            yield _of_records(records)

    def drop(self, database: Database, until: int, before: float = float("inf")) -> None:
        """Drop entries up to an id that are older than a moment, a few at a time, so that no other writer waits."""
        oldest = "SELECT id, at FROM journal WHERE monitor = ? AND id <= ? ORDER BY id LIMIT 100"
        while old := [(number,) for number, at in database.rows(oldest, self._monitor, until) if at < before]:
            with database.transaction() as connection:
                connection.executemany("DELETE FROM journal WHERE id = ?", old)


def _of_records(records: list[dict[str, Any]]) -> pl.DataFrame:
    names = dict.fromkeys(name for record in records for name in record)
    return pl.DataFrame(
        {name: pl.Series([text_of(each.get(name)) for each in records], dtype=pl.String) for name in names}
    )
