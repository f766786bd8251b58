import sqlite3
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest

from csslm.service.config import MonitorConfig
from csslm.service.sources import sql
from csslm.service.sources.protocol import Bookmark
from tests.service.rig import MINUTE, OF_A_TABLE, START, insert, readings

FORMS = {
    "with a space": lambda when: f"{when:%Y-%m-%d %H:%M:%S}",
    "with a fraction": lambda when: f"{when:%Y-%m-%dT%H:%M:%S.%f}Z",
    "with an offset": lambda when: when.astimezone(timezone(timedelta(hours=9))).isoformat(),
    "Unix seconds": lambda when: int(when.timestamp()),
    "Unix milliseconds": lambda when: int(1000 * when.timestamp()),
    "Unix fractions": lambda when: when.timestamp() + 0.25,
}


def source_in(folder, bookmark=None, **settings):
    settings = {"table": "readings"} | settings
    return closing(
        sql.Sql(MonitorConfig("a", "sql", "sqlite:///readings.db", folder=folder, **settings), bookmark or Bookmark())
    )


def frames(source, minute):
    return [batch.frame for batch in source.read(START + minute * MINUTE) if batch.frame.height]


@pytest.mark.parametrize("form", FORMS)
def test_every_row_is_taken_once_however_late_it_is_committed(tmp_path, monkeypatch, form):
    """Some rows are exact copies, one is dated a year ahead, old ones are purged, and the source is started afresh."""
    monkeypatch.setattr(sql, "_ROWS_A_READ", 40)
    rng, taken, position = np.random.default_rng(len(form)), [], None
    seconds = np.sort(rng.integers(0, 3 * 3600, 900) // 20 * 20)
    commits = seconds + (rng.random(900) < 0.1) * rng.integers(0, 2 * 3600, 900)
    seconds[300] += 365 * 86400
    times = [FORMS[form](datetime.fromtimestamp(START / 1e6 + second, UTC)) for second in seconds.tolist()]
    rows = pl.DataFrame({"time": times, "value": rng.integers(0, 3, 900)})
    for first in range(0, 330, 30):
        with source_in(tmp_path, Bookmark(position, taken=iter(list(taken)))) as source:
            for minute in range(first + 10, first + 40, 10):
                insert(tmp_path, rows.filter(commits // 600 == minute // 10 - 1))
                for batch in source.read(START + minute * MINUTE):
                    taken, position = taken + [batch.frame] * bool(batch.frame.height), batch.position
            with closing(sqlite3.connect(tmp_path / "readings.db")) as connection, connection:
                connection.execute("DELETE FROM readings WHERE time = ?", [times[0]] if first == 300 else [None])
    assert Counter(pl.concat(taken).rows()) == Counter((str(time), str(value)) for time, value in rows.rows())


def test_the_history_is_counted_back_from_the_latest_row_that_is_not_far_ahead(tmp_path):
    insert(tmp_path, rows := pl.concat([readings(0, 300), readings(10**7, 10**7 + 1)]))
    with source_in(tmp_path, history=100 * MINUTE) as source:
        assert pl.concat(frames(source, 10**6))["time"].to_list() == rows["time"][3 * 199 :].to_list()
        assert not frames(source, 10**6)


def test_days_are_times_too(tmp_path):
    with source_in(tmp_path) as source:
        for day in ("2025-02-27", "2025-02-28", "2025-03-01"):
            insert(tmp_path, pl.DataFrame({"time": [day], "sales": [1]}))
            assert [frame.rows() for frame in frames(source, 0)] == [[(day, "1")]]


def test_a_batch_that_was_not_taken_comes_again(tmp_path):
    insert(tmp_path, readings(0, 5))
    with source_in(tmp_path) as source:
        assert next(source.read(START + 5 * MINUTE)).frame.equals(*frames(source, 5))


def test_names_stay_names(tmp_path):
    name, time = 'a.b"; DROP TABLE readings; --', 'when" :x %s'
    insert(tmp_path, rows := readings(0, 2).rename({"time": time, "cpu": "*"}), name)
    insert(tmp_path, rows)
    with source_in(tmp_path, table=name, fit={"time": time}) as source:
        assert frames(source, 2)[0].columns == rows.columns
    query = """SELECT *, ':a::b %' AS note FROM readings WHERE host LIKE 'd%' -- a comment"""
    with source_in(tmp_path, table=None, query=query, fit={"time": time}) as source:
        assert frames(source, 2)[0]["note"].to_list() == [":a::b %"] * 2


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (None, "There is no database"),
        ({"when": ["2025-01-01"]}, "no column 'time'. Set time to one of 'when'"),
        ({"time": ["31/01/2025"]}, "convert the times in a query"),
        ({"time": [17]}, "no timestamp"),
    ],
)
def test_a_table_that_cannot_be_followed_is_refused(tmp_path, rows, words):
    if rows:
        insert(tmp_path, pl.DataFrame(rows))
    with source_in(tmp_path) as source, pytest.raises((ValueError, OSError), match=words):
        frames(source, 0)


@pytest.mark.parametrize(
    ("ending", "zone", "began"),
    [("+09:00", "", "10:05:00+09:00"), ("", "", "10:05:00"), ("", 'zone = "Europe/Berlin"', "10:05:00+01:00")],
)
def test_long_form_is_watched_and_its_times_keep_their_zone(tmp_path, start, ending, zone, began):
    def lines(first, last):
        rows = readings(first, last, [("db", 605, 620)]).with_columns(pl.col("time").str.slice(0, 19) + ending)
        return rows.unpivot(index=["time", "host"])

    insert(tmp_path, lines(0, 600))
    (rig := start(f'{OF_A_TABLE}metric = "variable"\nvalue = "value"\n{zone}')).turn(600)
    insert(tmp_path, lines(600, 610))
    rig.turn(610)
    found = [(each.facts["entity"], each.facts["columns"], each.facts["start"]) for each in rig.incidents()]
    assert found == [({"host": "db"}, ["cpu"], f"2025-03-03T{began}")]


def test_only_so_many_rows_are_remembered_and_none_comes_twice_for_that(tmp_path, monkeypatch):
    monkeypatch.setattr(sql, "_MOST_REMEMBERED", 30)
    insert(tmp_path, readings(0, 100))
    with source_in(tmp_path) as source:
        assert pl.concat(frames(source, 100)).height == 300 and not frames(source, 100)
        assert len(source._hashes) == 30
