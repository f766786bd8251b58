"""The file, its tables, and its transactions. One connection writes, and readers never wait for it."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from csslm.tables import atomic

_APPLICATION, _VERSION = 0x63737376, 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE monitors (name TEXT PRIMARY KEY, facts TEXT NOT NULL);
CREATE TABLE journal (
    id INTEGER PRIMARY KEY AUTOINCREMENT, monitor TEXT NOT NULL, at REAL NOT NULL, kind TEXT NOT NULL,
    content BLOB NOT NULL);
CREATE INDEX journal_by_monitor ON journal (monitor);
CREATE TABLE plots (
    monitor TEXT NOT NULL, shard INTEGER NOT NULL, entry INTEGER NOT NULL, at REAL NOT NULL, first REAL NOT NULL,
    last REAL NOT NULL, columns TEXT NOT NULL, points BLOB NOT NULL);
CREATE INDEX plots_by_shard ON plots (monitor, shard, last);
CREATE INDEX plots_by_age ON plots (monitor, at, entry);
CREATE TABLE incidents (
    id INTEGER PRIMARY KEY AUTOINCREMENT, monitor TEXT NOT NULL, number INTEGER, is_open INTEGER NOT NULL,
    is_paged INTEGER NOT NULL, changed REAL NOT NULL, facts TEXT NOT NULL, UNIQUE (monitor, number));
CREATE INDEX incidents_by_age ON incidents (is_open, changed);
CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, sink TEXT NOT NULL, at REAL NOT NULL, facts TEXT NOT NULL);
CREATE INDEX outbox_by_sink ON outbox (sink);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class Reader:
    """Any thread or process may read."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def rows(self, query: str, *values: Any) -> list[Any]:
        with closing(sqlite3.connect(f"{self.path.resolve().as_uri()}?mode=ro", 60.0, uri=True)) as connection:
            return connection.execute(query, values).fetchall()


class Database(Reader):
    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        super().__init__(path)
        self._connection, self._lock = connection, threading.Lock()
        #: The monitors' checkpoints lie here.
        self.folder = path.with_name(f"{path.name}.models")
        #: Why the latest transaction failed, if it did.
        self.fault: str | None = None

    def size(self) -> int:
        """Count the bytes of the file, its log and the checkpoints."""
        total = 0
        for path in (self.path, Path(f"{self.path}-wal"), *self.folder.iterdir()):
            with suppress(OSError):
                total += path.stat().st_size
        return total

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Once the block has finished, all that it wrote is on the disk. If it fails, none is."""
        with self._lock:
            try:
                with self._connection:
                    self._connection.execute("BEGIN IMMEDIATE")
                    yield self._connection
            except sqlite3.DatabaseError as error:
                self.fault = f"Cannot write {self.path}: {error}. Check its disk."
                raise OSError(self.fault) from None
            self.fault = None


def check(path: Path) -> bool:
    """Refuse a file that is no store of this version. Tell whether it has been made."""
    if not path.parent.is_dir():
        raise ValueError(f"Cannot keep the state in {path}: the folder does not exist. Create it first.")
    if not path.exists():
        return False
    try:
        ((application, version, tables),) = Reader(path).rows(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
    except sqlite3.DatabaseError:
        application, version, tables = 0, 0, 1
    if tables and application != _APPLICATION:
        raise ValueError(f"{path} is damaged, or is not the state of csslm serve. Name another file as state.")
    if version > _VERSION:
        raise ValueError(f"{path} is newer than this csslm reads. Upgrade csslm.")
    return bool(tables)


@contextmanager
def opened(path: Path) -> Iterator[Database]:
    with ExitStack() as stack:
        check(path)
        stack.enter_context(atomic.locked(path, f"Another csslm is using {path}. Stop it, or name another state."))
        try:
            connection = sqlite3.connect(path, 60.0, isolation_level=None, check_same_thread=False)
            stack.enter_context(closing(connection))
            connection.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = {2**24};"
            )
            if not connection.execute("SELECT * FROM sqlite_master").fetchone():
                connection.executescript(_SCHEMA)
        except sqlite3.DatabaseError as error:
            raise OSError(f"Cannot write {path}: {error}. Check its disk and its folder.") from None
        database = Database(path, connection)
        database.folder.mkdir(exist_ok=True)
        yield database
