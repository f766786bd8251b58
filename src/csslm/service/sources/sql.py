"""A table or a query, through SQLAlchemy.

A row may be committed long after its time, so no cursor on the time can find them all. The source keeps a hash of each
row that it has taken within `late`. One query counts the table's rows in a few stretches of time, the latest shortest,
and only a stretch whose count differs is read again.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from csslm.history.clock import DAY, HOUR, MINUTE, Clock, on_the_wall
from csslm.kernels.arrays import Bools, Floats, Keys
from csslm.service.config import MonitorConfig
from csslm.service.sources import times
from csslm.service.sources.protocol import Batch, Bookmark
from csslm.service.store.journal import text_of
from csslm.tables.source import find_column

_ROWS_A_READ, _MOST_REMEMBERED = 50_000, 2_000_000
# The stretches begin so many rows before the latest.
_BACK = 16 ** np.arange(6)
# A clock without a zone may be this far ahead of UTC.
_AHEAD = 15 * HOUR


class Sql:
    def __init__(self, config: MonitorConfig, bookmark: Bookmark) -> None:
        self._config, self._bookmark, self._position = config, bookmark, bookmark.position
        self._engine: sa.Engine | None = None
        #: No row before this is looked for. Then the taken rows' times, ascending, and their hashes.
        self._floor = bookmark.earliest
        self._moments = np.empty(0)
        self._hashes = np.empty(0, np.uint64)
        self._rows: Any = None
        self._time, self._sample = config.time, None

    def close(self) -> None:
        if self._engine is not None:
            self._engine.dispose()

    @contextmanager
    def _connected(self) -> Iterator[sa.Connection]:
        """No transaction stays open while rows are judged."""
        try:
            self._engine = self._engine or _engine_for(self._config)
            with self._engine.connect() as connection:
                yield connection
        except sa.exc.SQLAlchemyError as error:
            self._rows, words = None, " ".join(str(getattr(error, "orig", None) or error).split())
            raise OSError(f"The database cannot be read: {words}") from None

    def read(self, now: float) -> Iterator[Batch]:
        latest = self.latest(now) if self._rows is None or self._position is None else self._position
        if latest is None:
            yield Batch(pl.DataFrame(), now, warnings=["The table has no row with a time yet."])
            return
        if self._position is None:
            self._floor = self._position = max(self._floor, min(latest, self._bookmark.latest) - self._config.history)
        for frame in self._bookmark.taken:
            self._remember(*self._prints(frame), np.inf, np.inf)
            self._forget()
        for start, end in self._changed_stretches():
            while start < end:
                frame, stop = self._page(start, end)
                moments, hashes = self._prints(frame)
                position = float(moments[moments <= now].max(initial=self._position))
                yield Batch(frame.filter(self._are_new(hashes, start, stop)), position, has_more=True)
                self._remember(moments, hashes, start, start := stop)
                self._position = position
                self._forget()
        yield Batch(pl.DataFrame(), self._position)

    def latest(self, now: float) -> float | None:
        """Find the table and its column of times, and return the latest time that is not far ahead."""
        with self._connected() as connection:
            rows = _selectable(self._config, connection)
            names = list(connection.execute(sa.select(sa.text("*")).select_from(rows).where(sa.false())).keys())
            if (time := find_column(names, self._config.time)) is None:
                known = ", ".join(map(repr, names[:30]))
                raise ValueError(f"The table has no column {self._config.time!r}. Set time to one of {known}.")
            self._time = time
            query: Any = sa.select(sa.func.max(sa.column(time))).select_from(rows)
            if (sample := connection.scalar(query)) is None:
                return None
            self._sample = sample
            self._moments_of(self._column([sample]))
            sample = connection.scalar(query.where(*self._between(-np.inf, now + _AHEAD))) or sample
        self._rows = rows
        return float(self._moments_of(self._column([sample]))[0])

    def _moments_of(self, column: pl.Series) -> Floats:
        if np.isnan(moments := times.as_sorted(column)).any():
            raise ValueError(
                f"The time {column[int(np.isnan(moments).argmax())]!r} is no timestamp, Unix time or text such as "
                "'2025-01-31 14:05', so the database cannot sort by it. Mend that row, or convert the times in a query."
            )
        return moments

    def _prints(self, frame: pl.DataFrame) -> tuple[Floats, Keys]:
        if not frame.height:
            return np.empty(0), np.empty(0, np.uint64)
        cells = pl.DataFrame([column.to_physical().alias(str(k)) for k, column in enumerate(frame)])
        return self._moments_of(frame.get_column(self._time)), cells.hash_rows().to_numpy()

    def _whole(self, moment: float) -> float:
        """Bounds are whole minutes, or days, so that text with any seconds or offset compares as its time does."""
        is_a_day = type(self._sample) is date or (isinstance(self._sample, str) and len(self._sample) == 10)
        return moment - moment % (DAY if is_a_day else MINUTE) if np.isfinite(moment) else moment

    def _between(self, start: float, end: float) -> list[Any]:
        time: Any = sa.column(self._time)
        lower = [time >= self._bound(start)] if start > -np.inf else [time.is_not(None)]
        return lower + ([time < self._bound(end)] if end < np.inf else [])

    def _bound(self, moment: float) -> Any:
        """Write a moment as the column does."""
        sample, wall = self._sample, on_the_wall(moment := self._whole(moment))
        if isinstance(sample, datetime):
            return wall.replace(tzinfo=UTC) if sample.tzinfo else wall
        if isinstance(sample, date):
            return wall.date()
        if isinstance(sample, str) and not sample.isdecimal():
            return wall.isoformat(sample[10:11] or " ", "minutes")[: len(sample)]
        assert isinstance(sample, int | float | Decimal | str)
        count = round(moment / Clock.learn(False, np.array([float(sample)]), np.empty(0), None).unit)
        return str(count) if isinstance(sample, str) else sa.literal(count, sa.BigInteger)

    def _changed_stretches(self) -> list[tuple[float, float]]:
        starts = self._moments[len(self._moments) - _BACK[len(self._moments) > _BACK]]
        edges = sorted({*map(self._whole, (self._floor, *starts.tolist(), self._bookmark.latest))})
        counts = (sa.func.count(sa.case((sa.and_(*self._between(*ends)), 1))) for ends in pairwise(edges))
        if len(edges) < 2:
            return []
        with self._connected() as connection:
            query = sa.select(*counts).select_from(self._rows).where(*self._between(edges[0], edges[-1]))
            differ = np.array(connection.execute(query).one()) != np.diff(np.searchsorted(self._moments, edges))
        return [ends for ends, differs in zip(pairwise(edges), differ, strict=True) if differs]

    def _page(self, start: float, end: float) -> tuple[pl.DataFrame, float]:
        """Read the first rows of a stretch, in the order of time. Also return where they end."""
        time: Any = sa.column(self._time)
        with self._connected() as connection:
            query = sa.select(time).select_from(self._rows).where(*self._between(start, end)).order_by(time)
            if (beyond := connection.scalar(query.limit(1).offset(_ROWS_A_READ))) is not None:
                moment = float(self._moments_of(self._column([beyond]))[0])
                later = (self._whole(moment + step) for step in (0.0, MINUTE, DAY))
                end = min(next((bound for bound in later if bound > start), end), end)
            query = sa.select(sa.text("*")).select_from(self._rows).where(*self._between(start, end)).order_by(time)
            names, rows = list((result := connection.execute(query)).keys()), result.all()
        columns = {
            name: self._column(cells) if name == self._time else pl.Series(map(text_of, cells), dtype=pl.String)
            for name, cells in zip(names, zip(*rows, strict=True), strict=False)
        }
        return pl.DataFrame(columns), end

    def _column(self, cells: Sequence[Any]) -> pl.Series:
        """Timestamps keep the zone that the database gives them. All else is text, as in a file."""
        if not isinstance(cells[0], datetime):
            column = pl.Series([text_of(cell) for cell in cells], dtype=pl.String)
            return (
                times.of_unix(column) if "zone" in self._config.fit and not isinstance(cells[0], str | date) else column
            )
        origin, zone = datetime(1970, 1, 1, tzinfo=cells[0].tzinfo and UTC), cells[0].tzinfo
        counts = pl.Series([(cell - origin) // timedelta(microseconds=1) for cell in cells], dtype=pl.Int64)
        return counts.cast(pl.Datetime("us", zone and getattr(zone, "key", "UTC")))

    def _are_new(self, hashes: Keys, start: float, end: float) -> Bools:
        """Of several equal rows, as many are old as were taken."""
        known, order = np.sort(self._hashes[slice(*np.searchsorted(self._moments, [start, end]))]), np.argsort(hashes)
        ascending, is_new = hashes[order], np.empty(len(hashes), bool)
        taken = np.searchsorted(known, ascending, "right") - np.searchsorted(known, ascending)
        is_new[order] = np.arange(len(hashes)) - np.searchsorted(ascending, ascending) >= taken
        return is_new

    def _remember(self, moments: Floats, hashes: Keys, start: float, end: float) -> None:
        """Put some rows in the place of those between two moments."""
        is_kept = (self._moments < start) | (self._moments >= end)
        moments, hashes = np.append(self._moments[is_kept], moments), np.append(self._hashes[is_kept], hashes)
        order = np.argsort(moments, kind="stable")
        self._moments, self._hashes = moments[order], hashes[order]

    def _forget(self) -> None:
        assert self._position is not None
        crowded = self._moments[-_MOST_REMEMBERED] if len(self._moments) > _MOST_REMEMBERED else -np.inf
        late = min(self._config.late, self._config.history)
        self._floor = self._whole(max(self._floor, self._position - late, min(crowded, self._position)))
        first = np.searchsorted(self._moments, self._floor)
        self._moments, self._hashes = self._moments[first:], self._hashes[first:]


def _engine_for(config: MonitorConfig) -> sa.Engine:
    try:
        url = sa.make_url(config.address)
    except (sa.exc.ArgumentError, ValueError):
        raise ValueError("sql must be a SQLAlchemy URL, such as 'postgresql://user@host/database'.") from None
    if url.get_backend_name() == "sqlite" and url.database and "uri" not in url.query:
        if not (file := Path(config.folder, url.database)).is_file():
            raise OSError(f"There is no database {file}. Check the name and the folder.")
        url = url.set(database=str(file))
    try:
        if url.get_driver_name().startswith("psycopg"):
            url = url.update_query_dict({"connect_timeout": "10", "keepalives_idle": "30", **url.query})
        return sa.create_engine(url, pool_pre_ping=True, hide_parameters=True)
    except ImportError as error:
        raise OSError(f"This database needs a driver: {error}. Install it with pip, beside csslm.") from None


def _selectable(config: MonitorConfig, connection: sa.Connection) -> Any:
    if config.query is not None:
        # A colon in the user's text is no parameter, and a comment at its end must not swallow the bracket.
        return sa.text(config.query.strip().removesuffix(";").replace(":", r"\:") + "\n").columns().subquery("source")
    schema, _, name = (table := config.table or "").rpartition(".")
    return sa.table(name, schema=schema) if schema and not sa.inspect(connection).has_table(table) else sa.table(table)
