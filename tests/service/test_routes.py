import http.client
import json
from pathlib import Path

import httpx
import numpy as np
import polars as pl
import pytest

import csslm
from csslm.monitor.events import memory
from csslm.monitor.ingest import intake
from csslm.service import running_model
from csslm.service.sources import pushed
from tests.service.conftest import HOOK
from tests.service.rig import OF_A_TABLE, TOKEN, readings

ROWS = "/api/monitors/cards/rows"


def test_all_but_health_needs_the_token_and_this_host(rig):
    client = rig.client()
    paths = ["/", "/metrics", "/api/incidents", "/api/status", "/api/monitors/hosts/entities", "/grafana.json"]
    for path in paths:
        assert client.get(path).status_code == 200
        assert httpx.get(rig.address + path).status_code == 401
        assert client.get(path, headers={"Authorization": "Bearer wrong"}).status_code == 401
        assert client.get(path, headers={"Host": "elsewhere.example"}).status_code == 403
        assert client.get(path, headers={"Origin": "http://127.0.0.1:1"}).status_code == 403
    for path in ("/api/mutes", "/api/incidents/1/answer", "/api/monitors/hosts/rows", "/api/session"):
        assert httpx.post(rig.address + path, params={"token": TOKEN}, json={}).status_code == 401
    assert httpx.get(f"{rig.address}/health").json() == {"status": "ok"}


def test_the_token_or_the_ticket_buys_a_cookie_that_is_neither(rig):
    rig.client()
    with httpx.Client(base_url=rig.address) as browser:
        assert browser.get("/?token=wrong").status_code == 401 and not browser.cookies
        answer = browser.get(f"/?incident=3&token={TOKEN}")
        assert answer.headers["location"] == "./?incident=3" and "HttpOnly" in answer.headers["set-cookie"]
        assert TOKEN not in answer.headers["set-cookie"] and browser.get("/api/incidents").status_code == 200
    ticket = f"{rig.address}/?ticket={rig.keys.ticket}"
    assert [httpx.get(ticket).status_code for _ in range(2)] == [303, 401]


def test_behind_a_proxy_it_answers_at_its_url(rig):
    rig.service.url = "https://ops.example/csslm"
    headers = {"Host": "ops.example", "Origin": "https://ops.example"}
    assert "Secure" in rig.client().post("/api/session", headers=headers).headers["set-cookie"]


def test_incidents_are_listed_answered_and_plotted(rig):
    rig.feed(600, 645, [("Web-1", 605, 615), ("db", 630, 700)])
    client = rig.client()
    listed = lambda **query: [each["id"] for each in client.get("/api/incidents", params=query).json()]  # noqa: E731
    assert (listed(), listed(status="resolved"), listed(entity='{"host": "web-1"}'), listed(monitor="'")) == (
        [2, 1],
        [1],
        [1],
        [],
    )
    plot = client.get("/api/monitors/hosts/plot", params={"entity": '{"host": "db"}'}).json()
    assert plot["columns"][0]["most"] == readings(600, 645, [("db", 630, 700)]).filter(host="db")["cpu"].to_list()
    assert client.post("/api/incidents/1/answer", json={"answer": "real"}).json()["answer"] == "anomaly"
    assert client.post("/api/incidents/2/answer", json={"answer": "normal"}).json()["ending"] == "accepted"
    rig.feed(645, 700, [("db", 630, 700)])
    assert listed(status="firing") == [] and [each["status"] for each in rig.outbox() if each["id"] == 2] == [
        "firing",
        "resolved",
    ]


def test_a_muted_host_is_not_reported_until_the_mute_is_ended(rig):
    client, faults = rig.client(), [("db", 605, 700)]
    said = client.post("/api/mutes", json={"monitor": "hosts", "entity": {"host": "db"}, "for": "2h"}).json()
    assert said["mutes"][0]["end"] == "2025-03-03T11:59:00+00:00"
    rig.feed(600, 630, faults)
    assert not rig.incidents()
    assert client.request("DELETE", "/api/mutes", json={"entity": {"host": "db"}}).json()["mutes"] == []
    rig.feed(630, 640, faults)
    assert [each.facts["entity"] for each in rig.incidents()] == [{"host": "db"}]


def test_a_request_that_cannot_be_met_is_told_why_and_changes_nothing(rig):
    rig.feed(600, 610, [("db", 605, 700)])
    client, entry = rig.client(), rig.runner.last_entry
    for path, body, status, words in [
        ("incidents/1/answer", {"answer": ["real"]}, 400, "for a real one"),
        ("incidents/1/answer", "{", 400, "must be JSON"),
        (f"incidents/{10**30}/answer", {"answer": "real"}, 404, "no incident"),
        ("mutes", {}, 400, "when the mute ends"),
        ("mutes", {"host": "db", "for": "1h"}, 400, "some of monitor, entity"),
        ("mutes", {"monitor": "hosts", "entity": {"hots": "db"}, "for": "1h"}, 400, "its keys are 'host'"),
        ("mutes", {"for": "soon"}, 400, "a length such as"),
        ("mutes", {"for": "99999y"}, 400, "beyond the year"),
        ("mutes", {"end": "2020-01-01"}, 400, "before it starts"),
        ("mutes", {"end": [1]}, 400, "must be a datetime"),
        ("mutes", {"monitor": [], "for": "1h"}, 404, "The monitors are 'hosts'"),
        ("monitors/hosts/rows", {}, 400, "reads its rows from sql"),
    ]:
        answer = client.post(f"/api/{path}", content=body if isinstance(body, str) else json.dumps(body))
        assert answer.status_code == status and words in answer.text, answer.text
    for query in (
        "incidents?limit=-1",
        "incidents?entity=[",
        "monitors/hosts/plot",
        'monitors/hosts/plot?entity={"host":"db"}&start=nan',
    ):
        assert client.get(f"/api/{query}").status_code == 400
    assert rig.runner.last_entry == entry


@pytest.fixture(scope="module")
def payments():

    rng, count = np.random.default_rng(0), 4000
    card = rng.integers(0, 150, count)
    times = np.datetime64("2025-01-06", "us") + np.cumsum(rng.integers(1, 600, count)).astype("m8[s]")
    amounts = rng.lognormal(2 + card % 5 / 2, 0.3).round(2)
    amounts[3950] *= 300
    rows = pl.DataFrame(
        {"time": times, "card": [f"C{each}" for each in card], "shop": rng.integers(0, 9, count), "amount": amounts}
    )
    rows = rows.with_columns(pl.col("time").dt.to_string("%Y-%m-%dT%H:%M:%SZ"))
    return csslm.Monitor("time", by=["card", "shop"], false_incidents="1/week").fit(rows[:3900]), rows[3900:]


@pytest.fixture
def cards(payments, tmp_path, start):
    csslm.save(payments[0], tmp_path / "cards.csslm")
    (rig := start('[[monitor]]\nname = "cards"\nmodel = "cards.csslm"\n' + HOOK)).turn()
    return rig


def test_pushed_rows_get_python_s_verdicts_in_every_form_and_across_kills(cards, payments):
    (monitor, rows), verdicts = payments, []
    forms = [
        lambda some: [json.dumps(row) for row in some.to_dicts()],
        lambda some: [some.write_json()],
        lambda some: [json.dumps([row]) for row in some.to_dicts()],
        lambda some: [some.write_ndjson()],
        lambda some: [some.write_csv(separator=";", decimal_comma=True)],
    ]
    for form, some in zip(forms, rows.iter_slices(20), strict=True):
        client = cards.client()
        verdicts += [each for body in form(some) for each in client.post(ROWS, content=body).raise_for_status().json()]
        cards.start()
        cards.turn()
    expected = monitor.score(rows)
    assert [each["score"] for each in verdicts] == pytest.approx(expected["score"].to_list(), abs=1e-9)
    assert [(each["anomaly"], each["incident"], each["reason"]) for each in verdicts] == expected[:, 2:].rows()
    told = next(each for each in cards.outbox() if each["id"] == verdicts[50]["incident"])
    assert told["entity"] == {"card": rows["card"][50]}
    plot = cards.client().get("/api/monitors/cards/plot", params={"entity": '{"shop": 3}'}).json()
    assert plot["columns"][0]["most"] == rows.filter(shop=3)["amount"].to_list()


def test_a_payment_that_is_sent_again_pages_once(cards, payments):
    client, row = cards.client(), payments[1].row(50, named=True)
    assert [client.post(ROWS, json=row).json()[0]["anomaly"] for _ in range(2)] == [1, 0] and len(cards.outbox()) == 1


def test_odd_rows_are_answered_with_a_note_or_refused(cards, payments):
    client, row = cards.client(), payments[1].row(0, named=True)
    assert (
        "no 'amount', which counts as missing"
        in client.post(ROWS, json={k: v for k, v in row.items() if k != "amount"}).json()[0]["notes"][0]
    )
    assert "'amount'" in client.post(ROWS, json=row | {"amount": "a lot"}).json()[0]["notes"][0]
    assert client.post(ROWS, json=row | {"time": None}).json()[0]["score"] is None
    entry = cards.runner.last_entry
    for body in (
        b"",
        b"[]",
        b"{}",
        b"[1]",
        b'{"time": ',
        b"\xff\x00\x01",
        b"[" * 100_000,
        b'{"a": "\\ud800"}',
        b"card,shop,amount\n1,2,3",
    ):
        answer = client.post(ROWS, content=body)
        assert answer.status_code == 400 and "/tmp" not in answer.text, (body[:20], answer.text)
    assert cards.runner.last_entry == entry


def test_limits_are_refused_before_the_work(rig, monkeypatch):
    (rig.folder / "hosts.csslm").write_bytes(next(rig.service.database.folder.iterdir()).read_bytes())
    rig.start('[[monitor]]\nname = "cards"\nmodel = "hosts.csslm"' + OF_A_TABLE)
    rig.turn()
    client = rig.client()
    for path, length in ((ROWS, 9 << 20), ("/api/mutes", 5000)):
        connection = http.client.HTTPConnection("127.0.0.1", rig.keys.port, timeout=10)
        connection.request("POST", path, headers={"Authorization": f"Bearer {TOKEN}", "Content-Length": str(length)})
        assert connection.getresponse().status == 413
        connection.close()
    assert "'host'" in client.post(ROWS, content=readings(600, 601).drop("host").write_csv()).text
    monkeypatch.setattr(pushed, "MOST_PUSHED_ROWS", 5)
    monkeypatch.setattr(running_model, "MOST_SERIES", 8)
    rows = readings(600, 603), readings(600, 601, hosts="xy"), readings(600, 601, hosts="x")
    assert [client.post(ROWS, content=some.write_json()).status_code for some in rows] == [413, 413, 200]


def test_without_a_model_rows_are_kept_and_then_fitted(start):
    (rig := start('[[monitor]]\nname = "cards"\nby = "host"')).turn()
    client = rig.client()
    assert "no column 'host'" in client.post(ROWS, content=readings(0, 1).drop("host").write_csv()).text
    for row in readings(0, 2).to_dicts():
        answer = client.post(ROWS, json=row)
    assert answer.status_code == 202 and answer.json()[0]["score"] is None
    assert client.post("/api/mutes", json={"monitor": "cards", "for": "1h"}).status_code == 409
    client.post(ROWS, content=readings(2, 200).write_csv())
    rig.turn()
    assert rig.runner.running.model.training.normal_rows == 600
    assert client.post(ROWS, json=readings(200, 201, [("db", 0, 999)]).to_dicts()).json()[2]["incident"] == 1


@pytest.mark.filterwarnings("ignore")
def test_one_payment_is_read_the_quick_way_just_as_the_long_way(payments):
    model, quick = payments[0]._model, 0
    spellings = [
        "C7",
        " c7 ",
        "007",
        7,
        7.0,
        -3,
        None,
        "",
        "N/A",
        "a  B",
        "Ｃ7",
        "ǅ",
        "İx",
        "ΑΣ",
        "\u200bx",
        True,
        2**70,
    ]
    for card in spellings:
        record = payments[1].row(0, named=True) | {"card": card}
        if (row := intake.plain_row(record, model)) is not None:
            slow, quick = next(intake.rows_of(intake.table(record, model), model)), quick + 1
            assert [row.entity_keys.entity(key, 0) for key in (0, 1)] == [
                slow.entity_keys.entity(key, 0) for key in (0, 1)
            ]
            assert row.prints(True) == slow.prints(True) and row.times == slow.times
    assert quick >= 10


@pytest.mark.parametrize("name", ["format5_monitor", "format6_fleet", "format6_events"])
def test_a_released_model_is_served_with_its_old_scores(tmp_path, start, name):
    fixture = Path(__file__).parents[1] / "fixtures" / name
    rows = pl.DataFrame(json.loads(fixture.with_suffix(".json").read_text())["rows"])
    rig, verdicts = start(f'[[monitor]]\nname = "cards"\nmodel = "{fixture}.csslm"\nfalse_incidents = false'), []
    for some in rows.iter_slices(len(rows) // 2 + 1):
        rig.start()
        rig.turn()
        verdicts += rig.client().post(ROWS, content=some.write_json()).json()
    expected = csslm.load(f"{fixture}.csslm").update(rows)["score"]
    assert [each["score"] for each in verdicts] == pytest.approx(expected.to_list(), abs=1e-9)


@pytest.mark.parametrize("time", ["step", None])
def test_times_may_be_plain_numbers_or_the_rows_order(tmp_path, start, time):
    rows = readings(0, 320, [("db", 310, 320)], ["db"]).select(
        "cpu", "ms", **{"step": pl.int_range(320)} if time else {}
    )
    csslm.save(csslm.Monitor(time).fit(rows[:300]), tmp_path / "model")
    (rig := start('[[monitor]]\nname = "cards"\nmodel = "model"\n' + HOOK)).turn()
    client = rig.client()
    number = client.post(ROWS, content=rows[300:].write_csv()).json()[-1]["incident"]
    assert client.get(f"/api/incidents/{number}").json()["start"] == 310
    assert len(client.get("/api/monitors/cards/plot").json()["moments"]) == 20
    assert client.post("/api/mutes", json={"for": 5}).json()["mutes"][0]["end"] == 324


@pytest.mark.filterwarnings("ignore")
def test_the_label_of_one_payment_is_not_dropped_by_the_quick_way(payments):
    rows = payments[1].with_columns(card=pl.col("shop"))
    monitor = csslm.Monitor("time", by="card", label_delay="1m", false_alarm_rate=0.05)
    history = pl.concat(
        [rows.with_columns(pl.col("time").str.replace("2025", str(year))) for year in (2022, 2023, 2024)]
    )
    monitor.fit(history.drop("shop"), np.arange(300) % 20 == 0)
    for label, count in ((0, 0), (1, 1)):
        before = memory.unpacked(monitor._state.tables, monitor._model.extractor).held.anomalous.sum()
        monitor.update(rows.drop("shop").row(label, named=True), [label])
        assert memory.unpacked(monitor._state.tables, monitor._model.extractor).held.anomalous.sum() == before + count
