"""The review as a person meets it: a real server, and a real browser."""

import csv
import http.client
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright

import csslm
from csslm.detector.reviewing.proposer import Proposer
from csslm.detector.settings import DetectorSettings
from csslm.jobs import example_series, fit_file
from csslm.jobs.questions import ReviewTable
from csslm.jobs.review_file import Session
from csslm.jobs.training_table import Request
from csslm.model_file import files
from csslm.tables.source import Options, Source
from tests.browser import HOSTILE, needs_chromium, watched_page
from tests.payments import payments

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")
TABLE = payments(300).drop("fraud").rename({"amount": HOSTILE}).with_columns(remark=pl.lit(HOSTILE))


@contextmanager
def running(folder, *arguments, environment=None):
    command = [sys.executable, "-m", "csslm", *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


def stored(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [(row["id"], row["answer"]) for row in csv.DictReader(file)]


@needs_chromium
@pytest.mark.slow
def test_answers_by_keyboard_outlast_a_kill_and_a_sorted_table(tmp_path):
    TABLE.write_csv(tmp_path / "table.csv")
    before, given = (tmp_path / "table.csv").read_bytes(), []
    with sync_playwright() as playwright:
        page, problems, requests = watched_page(playwright)
        items, identifier = page.locator("#answers li"), page.locator("h1 small")

        with running(tmp_path, "review", "table.csv", "--no-browser") as (process, address):
            page.goto(address)
            for key, word in zip("anSan", ["anomaly", "normal", "skipped", "anomaly", "normal"], strict=True):
                given.append((identifier.inner_text().removeprefix("id "), word))
                page.keyboard.press(key)
                expect(items).to_have_count(len(given))
                assert stored(tmp_path / "table.answers.csv") == given
            page.keyboard.press("u")
            expect(identifier).to_have_text(f"id {given.pop()[0]}")
            items.last.locator("select").select_option("normal")
            given[0] = given[0][0], "normal"
            expect(page.locator("#count")).to_have_text("1 anomaly in 3 answers, 1 skipped")

            assert page.inner_text("#cells").count(HOSTILE) == 4
            assert page.locator("#blamed svg .this-row").count() >= 1
            for width in (1280, 360):
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert problems == []
            assert {urlsplit(url).netloc for url in requests} <= {urlsplit(address).netloc, ""}
            process.send_signal(signal.SIGKILL)
            process.wait()
            page.click("#anomaly")
            expect(page.locator("#fault")).to_contain_text("not confirmed")
        assert (tmp_path / "table.csv").read_bytes() == before

        TABLE.sort("items").write_csv(tmp_path / "table.csv")
        with running(tmp_path, "review", "table.csv", "--no-browser", "-o", "model") as (process, address):
            page.goto(address)
            expect(items).to_have_count(4)
            shown = [
                (item.locator("span").inner_text()[3:], item.locator("select").input_value()) for item in items.all()
            ]
            assert shown[::-1] == given == stored(tmp_path / "table.answers.csv")
            page.keyboard.press("a")
            expect(items).to_have_count(5)
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 0
    detector = csslm.load(tmp_path / "model")._detector
    assert (detector.anomalies, detector.checked) == (2, 4)


def test_only_its_own_page_gets_in(tmp_path):
    os.mkfifo(tmp_path / "opened")
    environment = os.environ | {"BROWSER": "sh -c 'echo \"$0\" > opened' %s"}
    with running(tmp_path, "demo", "--review", environment=environment) as (_, address):
        url, ticket = urlsplit(address), urlsplit((tmp_path / "opened").read_text().strip()).query
        (token,) = parse_qs(url.query)["token"]
        assert url.hostname == "127.0.0.1"
        assert token not in ticket

        def status(path, body=None, **headers):
            connection = http.client.HTTPConnection(url.hostname, url.port, timeout=60)
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request("GET" if body is None else "POST", path, body, headers)
            return connection.getresponse().status

        answer = json.dumps({"row": 3, "answer": "anomaly"})
        assert [status(f"/?{ticket}"), status(f"/?{ticket}"), status(f"/?token={token}")] == [303, 403, 200]
        refused = [
            *(status(path) for path in ("/", "/?token=%C3%A9", "/state", "/?ticket=")),
            status("/answer", answer),
            status("/answer", answer, X_Token=token[:-1]),
            status("/answer", answer, X_Token=token, Origin="http://127.0.0.1:1"),
            status("/answer", answer, X_Token=token, Origin="null"),
            status("/answer", answer, X_Token=token, Host=f"other.invalid:{url.port}"),
        ]
        assert set(refused) == {403}
        assert status("/answer", answer + " " * 5000, X_Token=token) == 413
        bad = ["", "[]", '{"row": true, "answer": "normal"}', '{"row": 1, "answer": "maybe"}', "[" * 4000]
        assert {status("/answer", body, X_Token=token) for body in bad} == {400}
        assert status("/answer", '{"row": 9999, "answer": "normal"}', X_Token=token) == 409
        assert not (tmp_path / "csslm-demo.answers.csv").exists()
        assert status("/answer", answer, X_Token=token, Origin=f"http://{url.netloc}") == 200


def session_of(table, folder, model=None):
    source = Source.whole("parquet", table, range(1, len(table) + 1))
    read = ReviewTable.read(source, Options(), Request(None, [], [], {}, {}), DetectorSettings(), False)
    return Session(read, folder / "answers.csv", model)


def test_the_page_never_waits_for_a_fit(tmp_path, monkeypatch):
    released, learn, fit = threading.Event(), Proposer.learn, fit_file.fit

    def held(function):
        def waiting(*arguments):
            assert threading.current_thread() is threading.main_thread() or released.wait(60)
            return function(*arguments)

        return waiting

    monkeypatch.setattr(Proposer, "learn", held(learn))
    monkeypatch.setattr(fit_file, "fit", held(fit))
    with session_of(TABLE, tmp_path, tmp_path / "model") as session:
        for turn in range(15):
            session.answer(session.state()["card"]["position"], turn % 3 == 0)
        assert (len(session.answers), session.model_status()["current"]) == (15, False)
        released.set()
    assert session.model_status() == {"file": str(tmp_path / "model"), "current": True, "fault": None}


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"x": [1.0]}),
        pl.DataFrame({"x": [1.0, None, float("inf"), 4.0, 2.0, 3.0], "*": [True, False, None] * 2, "same": [7] * 6}),
        payments(12).select("time", "city", day=pl.col("time").dt.date()),
    ],
)
def test_every_row_of_an_odd_table_can_be_shown_and_answered(tmp_path, table):
    with session_of(table, tmp_path) as session:
        while card := json.loads(json.dumps(session.state(), allow_nan=False))["card"]:
            assert card["blamed"] or len(table) < 7
            session.answer(card["position"], len(session.answers) % 2 == 0)
        assert len(session.answers) == len(table)


def test_what_stands_out_is_never_the_commonest_value_and_the_ordinary_row_is_ordinary_there(tmp_path):
    rng = np.random.default_rng(0)
    kind = rng.choice(list("abcd"), 1500, p=[0.7, 0.2, 0.08, 0.02])
    table = pl.DataFrame({"kind": kind, "size": rng.lognormal(size=1500) + 5 * (kind != "a")}).with_columns(
        fee=(rng.random(1500) < 0.2) * rng.exponential(size=1500),
        **{f"x{k}": rng.standard_t(4, 1500) for k in range(8)},
    )
    with session_of(table, tmp_path) as session:
        for turn in range(60):
            card = session.state()["card"]
            for name in (column["name"] for column in card["blamed"]):
                assert table[card["position"], name] != {"kind": "a", "fee": 0.0}.get(name)
                cell, values = table[card["normal"]["position"], name], table[name]
                if not card["normal"]["confirmed"]:
                    assert cell != "d" if name == "kind" else values.quantile(0.02) <= cell <= values.quantile(0.98)
            session.answer(card["position"], turn % 4 == 0)


@pytest.mark.slow
def test_the_last_model_is_written_at_the_end_with_the_file_as_it_then_stands(tmp_path, monkeypatch):
    failed, write = threading.Event(), files.write

    def once_full(saved, path):
        if not failed.is_set() and saved.detector.anomalies:
            failed.set()
            raise OSError("No space left")
        write(saved, path)

    monkeypatch.setattr(files, "write", once_full)
    with session_of(TABLE, tmp_path, tmp_path / "model") as session:
        session.answer(3, True)
        assert failed.wait(60)
    assert (session.model_fault, files.read(tmp_path / "model").detector.anomalies) == (None, 1)
    with session_of(TABLE, tmp_path, tmp_path / "model") as session:
        (path := tmp_path / "answers.csv").write_text(path.read_text("utf-8").replace("anomaly", "normal"), "utf-8")
    assert files.read(tmp_path / "model").detector.anomalies == 0


def test_a_review_goes_on_from_the_answers_to_another_month(tmp_path):
    last, now = (payments(600, seed).with_columns(id=pl.col("id") + str(seed)) for seed in (1, 2))
    with session_of(last.drop("fraud"), tmp_path) as session:
        for row in [*last["fraud"].arg_true()[:8], *(~last["fraud"]).arg_true()[:4]]:
            session.answer(row, last["fraud"][row])
    with session_of(now.drop("fraud"), tmp_path, tmp_path / "model") as session:
        state = session.state()
        assert (state["rows"], state["answers"][0]["title"][:11]) == (600, "Earlier row")
        assert now["fraud"][state["card"]["position"]]
        session.answer(state["card"]["position"], True)
    assert session.in_the_file()[0].count(True) == files.read(tmp_path / "model").detector.anomalies == 9


@needs_chromium
@pytest.mark.slow
def test_undo_leaves_another_tabs_answer_alone(tmp_path):
    TABLE.write_csv(tmp_path / "table.csv")
    with sync_playwright() as playwright, running(tmp_path, "review", "table.csv", "--no-browser") as (_, address):
        first, _, _ = watched_page(playwright)
        second = first.context.browser.new_page()
        for count, (page, key) in enumerate([(first, "a"), (second, "n")], start=1):
            page.goto(address)
            expect(page.locator("#card")).to_be_visible()
            expect(page.locator("#undo")).to_be_disabled()
            page.keyboard.press(key)
            expect(page.locator("#answers li")).to_have_count(count)
        first.reload()
        first.click("#undo")
        expect(first.locator("#answers li")).to_have_count(1)
    assert [answer for _, answer in stored(tmp_path / "table.answers.csv")] == ["normal"]


@needs_chromium
@pytest.mark.slow
def test_a_review_in_time_shows_incidents_in_their_surroundings(tmp_path):
    example_series.server().drop("fault").rename({"cpu": HOSTILE}).write_csv(tmp_path / "table.csv")
    with sync_playwright() as playwright:
        page, problems, _ = watched_page(playwright)
        with running(tmp_path, "review", "table.csv", "--time", "time", "--no-browser") as (_, address):
            page.goto(address)
            reasons = []
            for count in range(1, 5):
                expect(page.locator("#plots .line").first).to_be_visible()
                reasons.append(page.locator("#reason").inner_text())
                page.keyboard.press("a")
                expect(page.locator("#answers li")).to_have_count(count)
    assert all(words in " ".join(reasons) for words in ("requests = ", HOSTILE, "has been 41.27", "no rows for"))
    assert not problems


@pytest.mark.slow
def test_an_answer_on_an_incident_covers_its_rows_and_teaches_a_monitor(tmp_path):
    table = example_series.server()[:3300].drop("cpu")
    source, request = (
        Source.whole("parquet", table, range(table.height)),
        Request(None, [], [], {"ignore": ["fault"]}, {}, time="time"),
    )
    read, path = ReviewTable.read(source, Options(), request, DetectorSettings(), False), tmp_path / "answers.csv"
    with Session(read, path, None) as session:
        card = session.state()["card"]
        assert (card["title"], card["plots"][0]["name"]) == ("2025-02-07 12:00", "requests")
        session.answer(card["position"], True)
        second = session.state()["card"]["position"]
        session.answer(second, False)
        session.undo()
        with pytest.raises(ValueError, match="no incident at"):
            session.answer(0, True)
    written = pl.read_csv(path)
    assert written["fault"].to_list() == ["the busy hours are quiet"] * 8 and set(written["answer"]) == {"anomaly"}
    with Session(read, path, tmp_path / "model") as session:
        assert (list(session.answers), session.state()["card"]["position"]) == ([card["position"]], second)
    assert files.read(tmp_path / "model").fitted.training.anomalies == 8
