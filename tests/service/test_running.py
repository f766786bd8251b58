"""The loop, the journal, checkpoints and fits."""

import itertools
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import csslm
from csslm.service import api, condition, fit_process, loop, pager, runner, upkeep
from csslm.service.store import database
from tests.entities import ledger
from tests.service.conftest import HOOK
from tests.service.rig import HOSTS, MINUTE, OF_A_TABLE, START, insert, readings

FAULTS = [("Web-1", 610, 625), ("db", 640, 650), ("web-2", 641, 700)]


def told(rig):
    return [(each["id"], each["status"], each["entity"]["host"]) for each in rig.outbox()]


@pytest.mark.filterwarnings("ignore:The history is too short")
def test_its_incidents_are_those_of_the_same_model_in_python(rig):
    monitor = csslm.load(next(rig.service.database.folder.iterdir()))
    rig.feed(600, 680, FAULTS)
    expected = monitor.incidents(monitor.update(readings(600, 680, FAULTS)))
    found = [(each.facts["entity"]["host"], each.facts["reason"], each.is_open) for each in rig.incidents()]
    assert monitor.false_incidents == "1/week" and found == expected.select("entity", "reason", "open").rows()
    assert told(rig) == [
        (1, "firing", "Web-1"),
        (2, "firing", "db"),
        (3, "firing", "web-2"),
        (1, "resolved", "Web-1"),
        (2, "resolved", "db"),
    ]
    assert [each["group"] for each in rig.outbox()[:3]] == [1, 2, 2]


class Killed(BaseException):
    pass


@pytest.mark.sampled
def test_a_kill_on_either_side_of_any_write_loses_nothing_and_repeats_nothing(rig, fitted_folder, monkeypatch, request):
    """The run has rows, an answer, a mute, checkpoints and a new fit."""
    real, left = database.Database.transaction, [0]

    def count_down():
        left[0] -= 1
        if not left[0]:
            raise Killed

    @contextmanager
    def transaction(store):
        with real(store) as connection:
            yield connection
            count_down()
        count_down()

    def outcome(kill_at):
        rig.close()
        shutil.rmtree(rig.folder)
        shutil.copytree(fitted_folder, rig.folder)
        insert(rig.folder, readings(600, 600 + 1))
        rig.start(OF_A_TABLE + HOOK)
        rig.turn(601)
        left[0] = kill_at
        steps = [
            (lambda: insert(rig.folder, readings(601, 620, FAULTS)), lambda: rig.turn(620)),
            (bool, lambda: api.answer(rig.service, 1, {"answer": "real"})),
            (bool, lambda: rig.runner.checkpoint()),
            (bool, lambda: api.mute(rig.service, {"entity": {"host": "db"}, "end": "2025-03-03 11:00Z"})),
            (lambda: insert(rig.folder, readings(620, 655, FAULTS)), lambda: rig.turn(655)),
        ]
        for prepare, step in steps:
            prepare()
            try:
                step()
            except Killed:
                rig.start()
                rig.turn()
                step()
        plot = api.plot(rig.watch, {"entity": '{"host": "web-2"}', "start": START, "end": rig.now})
        writes, left[0] = -left[0], 0
        rig.runner.checkpoint()
        assert rig.service.database.rows("SELECT sum(length(points)) FROM plots") == [(48 * 3 * 55,)]
        return [each.facts | {"opened": 0} for each in rig.incidents()], told(rig), plot["score"], writes

    monkeypatch.setattr(database.Database, "transaction", transaction)
    *expected, writes = outcome(0)
    assert [each["answer"] for each in expected[0]] == ["anomaly", None] and len(expected[2]) == 55
    for kill_at in range(1, writes + 1, 1 if request.config.getoption("--slow") else 3):
        assert list(outcome(kill_at)[:3]) == expected, kill_at


def test_a_full_disk_is_reported_and_its_rows_are_judged_later(rig):
    connection = rig.service.database._connection
    connection.execute("PRAGMA query_only = 1")
    with pytest.raises(OSError, match="Check its disk"):
        rig.feed(600, 620, FAULTS, stride=20)
    assert not rig.service.is_healthy and not rig.runner.running.points
    connection.execute("PRAGMA query_only = 0")
    rig.turn()
    assert rig.service.is_healthy and told(rig) == [(1, "firing", "Web-1")]


def test_after_downtime_only_what_is_open_or_just_over_is_paged(rig):
    rig.feed(600, 615, FAULTS[:1])
    insert(rig.folder, readings(615, 1000, [FAULTS[0], ("db", 700, 720), ("web-2", 990, 1000)]))
    rig.start()
    rig.turn(1000)
    assert [(each.facts["entity"]["host"], each.is_paged) for each in rig.incidents()] == [
        ("Web-1", True),
        ("db", False),
        ("web-2", True),
    ]
    assert told(rig) == [(1, "firing", "Web-1"), (1, "resolved", "Web-1"), (3, "firing", "web-2")]


def test_a_source_that_failed_is_caught_up_with_likewise(rig, monkeypatch):
    monkeypatch.setattr(pager, "_JUST_OVER", 45 * MINUTE)
    insert(rig.folder, readings(600, 800, [("db", 620, 630), ("web-2", 750, 760)]))
    with closing(sqlite3.connect(rig.folder / "readings.db")) as connection:
        connection.execute("ALTER TABLE readings RENAME TO away")
        with pytest.raises(OSError, match="no such table"):
            rig.turn(700)
        connection.execute("ALTER TABLE away RENAME TO readings")
    rig.turn(800)
    assert told(rig) == [(2, "firing", "web-2"), (2, "resolved", "web-2")]


def test_a_gap_that_downtime_left_pages_only_where_a_fault_follows_it(rig):
    insert(rig.folder, readings(700, 701))
    rig.start()
    rig.turn(701)
    assert len(rig.incidents()) == 3 and not told(rig)
    rig.feed(701, 740, [("db", 701, 710)])
    assert [(status, host) for _, status, host in told(rig)] == [("firing", "db"), ("resolved", "db")]


def test_a_model_is_not_replaced_by_one_of_the_little_that_a_long_stop_has_left(rig):
    rig.start(OF_A_TABLE.replace("refit = false", 'history = "10h"\nrefit = "1d"'))
    rig.turn()
    old = rig.runner.running
    for first, last, is_replaced in ((5000, 5250, False), (5250, 5310, True)):
        insert(rig.folder, readings(first, last))
        rig.turn(last)
        assert (rig.runner.running is not old) == is_replaced


def test_a_batch_that_comes_on_time_pages_for_what_it_holds(rig):
    rig.feed(600, 720, FAULTS[:1], stride=120)
    assert told(rig) == [(1, "firing", "Web-1"), (1, "resolved", "Web-1")]
    assert [each["end"] for each in rig.outbox()] == [None, "2025-03-03T10:24:00+00:00"]


def test_a_table_that_stops_is_reported_but_one_that_cannot_be_read_blames_no_host(rig, monkeypatch):
    (rig.folder / "readings.db").rename(rig.folder / "away.db")
    rig.start()
    rig.watch.tend()
    rig.now += 60 * MINUTE
    with rig.watch.of_source.trying():
        rig.watch.poll()
    rig.service.supervise()
    assert not rig.incidents() and "There is no database" in rig.log[-1]
    monkeypatch.setattr(loop, "TROUBLE_SECONDS", 0.0)
    rig.service.supervise()
    assert "The source of hosts is failing. There is no database" in rig.outbox()[0]["reason"]
    (rig.folder / "away.db").rename(rig.folder / "readings.db")
    with rig.watch.of_source.trying():
        rig.watch.poll()
    rig.service.supervise()
    rig.turn(700)
    assert [(each["status"], each["reason"][:7]) for each in rig.outbox()[1:]] == [
        ("resolved", "The sou"),
        *[("firing", "no rows")] * 3,
    ]


def test_it_gathers_rows_says_how_long_that_takes_and_fits_again_when_they_have_doubled(tmp_path, start):
    insert(tmp_path, readings(0, 50))
    (rig := start(OF_A_TABLE.replace("refit = false", ""))).turn(50)
    assert rig.watch.state == (
        "gathering",
        "It has 50 of the 200 rows of each series that a first fit needs. At this pace that takes 2.5 hours more.",
    )
    sizes = []
    for minute in range(50, 850, 50):
        rig.feed(minute, minute + 50, stride=50)
        sizes.append(rig.runner.running and rig.runner.running.model.training.normal_rows // 3)
    assert [size for size, _ in itertools.groupby(sizes)] == [None, 200, 400, 800]
    assert len(list(rig.service.database.folder.iterdir())) == 1


@pytest.mark.parametrize(("hosts", "members"), [(HOSTS, None), ((*HOSTS, "new"), 4)])
def test_a_newcomer_is_fitted_within_a_day(rig, hosts, members):
    rig.start(OF_A_TABLE.replace("refit = false", 'history = "19h"'))
    rig.turn()
    old = rig.runner.running
    insert(rig.folder, readings(600, 2041, hosts=hosts))
    rig.turn(2041)
    assert (None if rig.runner.running is old else len(rig.runner.running.model.expected)) == members


def test_events_are_fitted_once_they_span_a_day(start):
    (rig := start('[[monitor]]\nname = "cards"\nby = "card"')).turn()
    rng = np.random.default_rng(0)
    times = (START + np.sort(rng.uniform(0, 1500, 3000)) * MINUTE).astype("M8[us]")
    rows = pl.DataFrame({"time": times, "card": rng.integers(0, 500, 3000), "amount": rng.lognormal(3, 0.5, 3000)})
    for some, state in ((rows[:1500], "gathering"), (rows[1500:], "watching")):
        assert not api.push(rig.watch, some.write_csv().encode())[1]
        rig.turn()
        assert rig.watch.state[0] == state
    assert rig.runner.running.model.shape == "events"


def test_a_new_fit_keeps_incidents_learns_from_answers_and_leaves_out_mutes_and_open_faults(rig):
    rig.feed(600, 620, FAULTS)
    api.answer(rig.service, 1, {"answer": "real"})
    api.mute(rig.service, {"entity": {"host": "db"}, "start": "2025-03-03 10:40Z", "end": "2025-03-03 10:49Z"})
    rig.feed(620, 660, FAULTS)
    rig.start(rig.text.replace("refit = false", 'refit = "1h"'))
    rig.watch.tend()
    rig.watch.poll()
    rig.watch.tend()
    assert rig.watch.upkeep.is_fitting
    insert(rig.folder, readings(660, 680, FAULTS))
    rig.now += 20 * MINUTE
    rig.watch.poll()
    assert rig.runner.running.engine.state.last == START + 679 * MINUTE
    rig.turn()
    assert rig.runner.running.model.training[2:4] == (3 * 660 - 15 - 10 - 19, 15)
    rig.feed(680, 735, FAULTS)
    assert told(rig) == [
        (1, "firing", "Web-1"),
        (2, "firing", "web-2"),
        (1, "resolved", "Web-1"),
        (2, "resolved", "web-2"),
    ]
    assert rig.incidents()[1].facts["end"] == "2025-03-03T11:39:00+00:00"


def test_a_fit_runs_in_another_process_and_its_failure_is_reported(tmp_path, start, monkeypatch):
    monkeypatch.setattr(upkeep, "Fit", fit_process.Fit)
    insert(tmp_path, readings(0, 250))
    (rig := start(OF_A_TABLE + 'high = "cpus"')).turn(250)
    assert rig.watch.state[0] == "fitting"
    with pytest.raises(ValueError, match=r"The fit failed.*no column 'cpus'"):
        for _ in range(2000):
            time.sleep(0.05)
            rig.watch.tend()


def test_a_changed_file_takes_effect_at_the_next_start(rig):
    rig.feed(600, 620, FAULTS)
    digest = rig.runner.running.model.digest
    for setting, expected in (('min_duration = "9m"', "9m"), ("", None)):
        rig.start(OF_A_TABLE + setting + "\n" + HOOK)
        rig.turn()
        assert (rig.runner.running.parameters["min_duration"], rig.runner.running.model.digest) == (expected, digest)
    rig.start(OF_A_TABLE.replace('table = "readings"', 'query = "SELECT time, host, cpu FROM readings"') + HOOK)
    rig.turn()
    assert rig.runner.running.columns == ["cpu"] and told(rig) == [(1, "firing", "Web-1")]
    rig.start(
        OF_A_TABLE.replace('by = ["host"]', "").replace(
            'table = "readings"', """query = "SELECT time, ms FROM readings WHERE host = 'db'" """
        )
        + HOOK
    )
    rig.turn()
    assert rig.runner.running.model.shape == "series" and rig.incidents()[0].facts["ending"] == "retired"


def test_a_monitor_that_leaves_the_file_is_ended_and_later_dropped(rig):
    rig.feed(600, 620, FAULTS)
    rig.start('retention = "1d"\n[[monitor]]\nname = "other"\n' + HOOK)
    rig.turn()
    store = rig.service.database
    assert told(rig)[-1] == (1, "resolved", "Web-1") and store.rows("SELECT * FROM journal")
    rig.turn(620 + 1500)
    assert not any(store.rows(f"SELECT * FROM {table}") for table in ("journal", "plots", "incidents", "outbox"))
    assert not list(store.folder.iterdir()) and "2 messages were dropped" in rig.log[-1]


def test_a_new_model_file_is_taken_up_and_a_broken_one_is_not(tmp_path, start, monkeypatch):
    monkeypatch.setattr(upkeep, "_PAUSE", 0.0)
    csslm.save(csslm.Monitor("time", by="host").fit(readings(0, 300)), model := tmp_path / "hosts.csslm")
    (rig := start('[[monitor]]\nname = "hosts"\nmodel = "hosts.csslm"\n' + HOOK)).turn()
    api.push(rig.watch, readings(300, 615, FAULTS).write_csv().encode())
    model.write_bytes(b"half a file")
    with pytest.raises(ValueError, match=r"hosts\.csslm"):
        rig.turn()
    csslm.save(csslm.Monitor("time", by="host").fit(readings(0, 500)), model)
    rig.turn()
    verdicts, _ = api.push(rig.watch, readings(615, 660, FAULTS[:1]).write_csv().encode())
    expected = csslm.load(model).update(readings(500, 660, FAULTS[:1]))["score"][-len(verdicts) :]
    assert [each["score"] for each in verdicts] == pytest.approx(expected.to_list())
    assert rig.runner.running.model.training.normal_rows == 1500
    assert told(rig) == [(1, "firing", "Web-1"), (1, "resolved", "Web-1")]


def test_the_store_stops_growing_at_the_history(rig):
    rig.start(OF_A_TABLE + 'history = "4h"')
    counts = []
    for minute in range(600, 1800, 300):
        rig.feed(minute, minute + 300, stride=20)
        query = "SELECT (SELECT sum(length(content)) FROM journal), sum(length(points)) FROM plots"
        counts.append(rig.service.database.rows(query)[0])
    assert counts[-1][0] == pytest.approx(counts[1][0], rel=0.05)
    assert all(3 * 180 <= size / 48 <= 3 * 320 for _, size in counts[1:])
    assert sum(len(each.points) for each in rig.runner.running.points) <= 3 * 80


@pytest.mark.parametrize("limit", ["_REPLAY_SECONDS", "_WAITING_BYTES"])
def test_a_checkpoint_bounds_the_replay_and_the_memory(rig, monkeypatch, limit):
    rig.feed(600, 605)
    assert rig.runner.running.points
    monkeypatch.setattr(runner, limit, 0)
    rig.turn()
    assert not rig.runner.running.points and rig.runner.checkpoints.facts["entry"] == rig.runner.last_entry


def test_a_source_that_hangs_stops_no_other_and_fails_the_health_check(rig, monkeypatch):
    monkeypatch.setattr(condition, "STALLED_SECONDS", 1.5)
    shutil.copy(rig.folder / "readings.db", rig.folder / "locked.db")
    rig.start(OF_A_TABLE + 'every = "100ms"' + OF_A_TABLE.replace("hosts", "stuck").replace("readings.db", "locked.db"))
    insert(rig.folder, readings(600, 620, FAULTS))
    holder, client = sqlite3.connect(rig.folder / "locked.db", isolation_level=None), rig.client()
    holder.execute("BEGIN EXCLUSIVE")
    with rig.service.running():
        assert client.get("/health").status_code == 200
        for _ in range(600):
            time.sleep(0.05)
            if rig.incidents() and client.get("/health").status_code == 503:
                break
        assert [bool(each["faults"]) for each in client.get("/api/status").json()["monitors"]] == [False, True]
        holder.close()
    assert rig.incidents() and rig.runner.checkpoints.facts["entry"] == rig.runner.last_entry


def test_a_store_is_for_one_service_and_no_other_file_is_taken_for_one(rig):
    for name, words in (
        ("csslm.db", "Another csslm"),
        ("readings.db", "not the state"),
        ("serve.toml", "not the state"),
    ):
        before = (rig.folder / name).read_bytes()
        with pytest.raises(ValueError, match=words), database.opened(rig.folder / name):
            pass
        assert (rig.folder / name).read_bytes() == before


def test_a_store_of_format_1_opens_whole(tmp_path, start):
    """It was killed with an incident open, an answer, a mute, messages in the outbox, and entries to replay."""
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "service-1.zip", tmp_path)
    insert(tmp_path, readings(400, 740, FAULTS))
    (rig := start((tmp_path / "serve.toml").read_text())).turn(740)
    assert [(each.facts["answer"], each.facts["ending"]) for each in rig.incidents()] == [
        ("anomaly", "recovered"),
        (None, "recovered"),
    ]
    assert told(rig) == [
        (1, "firing", "Web-1"),
        (2, "firing", "web-2"),
        (1, "resolved", "Web-1"),
        (2, "resolved", "web-2"),
    ]
    assert len(api.plot(rig.watch, {"entity": '{"host": "db"}'})["moments"]) == 140


def test_a_trouble_outlasts_a_restart_until_its_source_has_worked(rig, monkeypatch):
    monkeypatch.setattr(loop, "TROUBLE_SECONDS", 0.0)
    rig.watch.of_source.fail("It is down")
    rig.service.supervise()
    rig.start()
    rig.service.supervise()
    assert [each["status"] for each in rig.outbox()] == ["firing"]


def test_a_table_of_payments_is_fitted_with_its_exposure(tmp_path, start):
    rows = pl.from_pandas(ledger(1500)).with_columns(pl.col("time").dt.to_string("%Y-%m-%d"))
    insert(tmp_path, rows)
    settings = 'by = ["card", "vendor"]\nexposure = "amount"\nhistory = "200d"'
    (rig := start(OF_A_TABLE.replace('by = ["host"]', settings))).turn(105 * 1440)
    assert rig.runner.running.model.money == "amount"
