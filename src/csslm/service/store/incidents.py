"""Every monitor's incidents under one set of ids, and the outbox of messages that tell of them."""

import json
import sqlite3
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np

from csslm.history.clock import Clock, on_the_wall
from csslm.monitor.state import Incident
from csslm.service.store.database import Database

FIRING, RESOLVED = "firing", "resolved"
_FIELDS = "id, monitor, number, is_open, is_paged, changed, facts"


class Record(NamedTuple):
    """One of the service's own troubles has no `number`, which is an incident's id in its monitor's state."""

    id: int
    monitor: str
    number: int | None
    is_open: bool
    #: Whether the sinks have been told that it is firing, and when it last changed.
    is_paged: bool
    changed: float
    facts: dict[str, Any]

    @classmethod
    def read(cls, row: Sequence[Any]) -> "Record":
        return cls(row[0], row[1], row[2], bool(row[3]), bool(row[4]), row[5], json.loads(row[6]))

    def message(self, url: str) -> dict[str, Any]:
        """Return what a webhook gets."""
        facts = self.facts
        return {
            "id": self.id,
            "status": FIRING if self.is_open else RESOLVED,
            "monitor": self.monitor,
            **{name: facts[name] for name in ("entity", "start", "end", "reason", "columns")},
            "group": facts["group"] or self.id,
            "url": f"{url}/?incident={self.id}",
        }


def written(moment: float, clock: Clock) -> str | float:
    """Write a moment for a program: in ISO 8601, with an offset if the rows' times had one."""
    if clock.kind != "date":
        return moment
    if not abs(moment) < 2.5e17:
        raise ValueError("That time is beyond the year 9999. Give an earlier one.")
    local = clock.local(np.array([moment])).item()
    is_zoned = clock.zone is not None or clock.offset is not None or clock.unit != 1.0
    zone = timezone(timedelta(microseconds=local - moment)) if is_zoned else None
    return on_the_wall(local).replace(tzinfo=zone).isoformat()


def in_utc(moment: float) -> str:
    return datetime.fromtimestamp(moment / 1e6, UTC).isoformat(timespec="milliseconds")


def facts_of(incident: Incident, clock: Clock) -> dict[str, Any]:
    """Return what may change while it is open."""
    return {
        "start": written(incident.start, clock),
        "end": None if incident.is_open else written(incident.end, clock),
        "moments": [incident.start, incident.end],
        "reason": incident.reason,
        "columns": incident.columns,
        "peak": incident.peak if np.isfinite(incident.peak) else None,
        "rows": incident.rows,
        "ending": incident.ending or None,
        "answer": incident.answer or None,
    }


class Incidents:
    def __init__(self, database: Database, sinks: Sequence[str]) -> None:
        self._database, self._sinks = database, sinks

    def find(self, connection: sqlite3.Connection, monitor: str, number: int) -> Record | None:
        query = f"SELECT {_FIELDS} FROM incidents WHERE monitor = ? AND number = ?"
        return next(map(Record.read, connection.execute(query, (monitor, number))), None)

    def put(self, connection: sqlite3.Connection, record: Record, old: Record | None) -> Record:
        """Store a record, and post a message to each sink for each change that they have not heard of."""
        values = record.id or None, *record[1:-1], json.dumps(record.facts)
        stored = connection.execute("INSERT OR REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        record, changed = record._replace(id=stored.lastrowid or 0), list[Record]()
        if record.is_paged and not (old and old.is_paged):
            changed.append(record._replace(is_open=True, facts=record.facts | {"end": None}))
        if record.is_paged and not record.is_open and (changed or (old and old.is_open)):
            changed.append(record)
        posts = [(sink, record.changed, json.dumps(each)) for each in changed for sink in self._sinks]
        connection.executemany("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", posts)
        return record

    def close(self, connection: sqlite3.Connection, old: Record, ending: str, now: float) -> None:
        """End one that no engine will."""
        facts = old.facts | {"end": in_utc(now), "ending": ending}
        self.put(connection, old._replace(is_open=False, changed=now, facts=facts), old)

    def listed(
        self, condition: str, *values: Any, most: int = -1, connection: sqlite3.Connection | None = None
    ) -> list[Record]:
        """Return the latest that meet a condition of SQL."""
        query = f"SELECT {_FIELDS} FROM incidents WHERE {condition} ORDER BY id DESC LIMIT {most}"
        rows = connection.execute(query, values) if connection else self._database.rows(query, *values)
        return [Record.read(row) for row in rows]

    def last_number(self, monitor: str) -> int:
        return self._database.rows("SELECT max(number) FROM incidents WHERE monitor = ?", monitor)[0][0] or 0

    def waiting(self, sink: str, after: int, most: int) -> dict[int, Record]:
        query = "SELECT id, facts FROM outbox WHERE sink = ? AND id > ? ORDER BY id LIMIT ?"
        return {number: Record(*json.loads(text)) for number, text in self._database.rows(query, sink, after, most)}

    def queued(self) -> dict[str, int]:
        return dict(self._database.rows("SELECT sink, count(*) FROM outbox GROUP BY sink"))

    def delivered(self, messages: Sequence[int]) -> None:
        if messages:
            with self._database.transaction() as connection:
                connection.executemany("DELETE FROM outbox WHERE id = ?", [(number,) for number in messages])

    def drop(self, before: float) -> int:
        """Drop the incidents that ended before a moment, and the messages that are as old. Count those messages."""
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM incidents WHERE is_open = 0 AND changed < ?", (before,))
            return connection.execute("DELETE FROM outbox WHERE at < ?", (before,)).rowcount
