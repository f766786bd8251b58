"""A review saves only what a person meant, and says what is so."""

import os
import pty
import select
import subprocess
import sys
import time
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright

import csslm
from csslm.detector.settings import DetectorSettings
from csslm.jobs import example_series
from csslm.jobs.questions import ReviewTable
from csslm.jobs.review_file import Session
from csslm.jobs.training_table import Request
from csslm.model_file import files
from csslm.tables.source import Options, Source
from tests.browser import needs_chromium, watched_page
from tests.entities import cards
from tests.payments import payments
from tests.web.test_review_page import running, session_of, stored

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and a terminal")


@needs_chromium
@pytest.mark.slow
def test_only_what_was_meant_is_saved_and_the_page_says_what_changed(tmp_path):
    payments(300).write_csv(tmp_path / "table.csv")
    with sync_playwright() as playwright, running(tmp_path, "review", "table.csv", "--no-browser") as (_, address):
        (page, problems, _), path = watched_page(playwright), tmp_path / "table.answers.csv"
        page.set_viewport_size({"width": 1200, "height": 400})
        page.goto(address)
        expect(page.locator("#question")).to_contain_text("Is this row an anomaly")
        expect(page.locator("#notes")).to_contain_text("'fraud' is used like any other")
        expect(page.locator("aside")).to_contain_text("csslm fit table.csv --answers table.answers.csv")
        items, box = page.locator("#answers li"), page.locator("#anomaly").bounding_box()

        # The page's clock says how far apart two clicks are, however slow this machine is.
        page.evaluate("Object.defineProperty(Event.prototype, 'timeStamp', { get: () => window.when })")
        for when in (1000, 1250):
            page.evaluate(f"window.when = {when}")
            page.mouse.click(box["x"] + 9, box["y"] + 9)
            expect(items).to_have_count(1)
        page.keyboard.press("Space")
        expect(page.locator("#table")).not_to_be_in_viewport()
        assert len(stored(path)) == 1

        items.first.locator("select").focus()
        for key in ("ArrowDown", "n"):
            page.keyboard.press(key)
        expect(items).to_have_count(2)
        assert [answer for _, answer in stored(path)] == ["anomaly", "normal"]

        second = page.context.browser.new_page()
        second.goto(address)
        expect(second.locator("h1")).to_have_text(page.locator("h1").inner_text())
        page.keyboard.press("a")
        expect(items).to_have_count(3)
        second.keyboard.press("n")
        expect(second.locator("#said")).to_contain_text("has since been answered “anomaly”")
        assert stored(path)[-1][1] == "anomaly"
        second.keyboard.press("n")
        expect(second.locator("#said")).to_contain_text("from “anomaly” to “normal”")
        second.keyboard.press("u")
        expect(second.locator("#said")).to_contain_text("is “anomaly” again")
        assert not problems


@needs_chromium
@pytest.mark.slow
def test_the_page_says_when_to_stop_what_was_skipped_and_that_the_server_has_gone(tmp_path):
    payments(22).drop("fraud").write_csv(tmp_path / "table.csv")
    arguments = "review", "table.csv", "--no-browser", "-o", "model"
    with sync_playwright() as playwright, running(tmp_path, *arguments) as (process, address):
        page, _, _ = watched_page(playwright)
        page.goto(address)
        expect(page.locator("#advice")).to_contain_text("Stop when you like")
        for count, key in enumerate("s" + "n" * 21, start=1):
            page.keyboard.press(key)
            expect(page.locator("#answers li")).to_have_count(count)
        expect(page.locator("#advice")).to_contain_text("The last 21 answers brought no anomaly")
        expect(page.locator("h1")).to_contain_text("You skipped 1")
        process.kill()
        page.evaluate("showModel({ file: 'model', current: false })")
        expect(page.locator("#model")).to_contain_text("The review has stopped")


@needs_chromium
@pytest.mark.slow
@pytest.mark.parametrize("ending", ["Ctrl-C", "the terminal is closed"])
def test_the_browser_is_let_in_by_its_ticket_and_the_model_outlasts_the_terminal(tmp_path, ending):
    payments(300).drop("fraud").write_csv(tmp_path / "table.csv")
    os.mkfifo(tmp_path / "opened")
    (terminal, its_end), environment = pty.openpty(), os.environ | {"BROWSER": "sh -c 'echo \"$0\" > opened' %s"}
    start = "import os, sys; os.login_tty(0); os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
    command = [sys.executable, "-c", start, "-m", "csslm", "review", "table.csv", "-o", "model"]
    with (
        subprocess.Popen(command, cwd=tmp_path, env=environment, stdin=its_end) as process,
        sync_playwright() as playwright,
    ):
        try:
            os.close(its_end)
            page, _, _ = watched_page(playwright)
            page.goto((tmp_path / "opened").read_text().strip())
            expect(page.locator("#card")).to_be_visible()
            assert "ticket" not in page.url
            for count, key in enumerate("aan", start=1):
                page.keyboard.press(key)
                expect(page.locator("#answers li")).to_have_count(count)
            if ending == "Ctrl-C":
                os.write(terminal, b"\x03")
                said, deadline = b"", time.monotonic() + 120
                while b"normal rows are in" not in said and time.monotonic() < deadline:
                    said += os.read(terminal, 4096) if select.select([terminal], [], [], 1)[0] else b""
                assert b"2 anomalies and 1 normal" in said and process.wait(120) == 0
            os.close(terminal)
            process.wait(120)
        finally:
            process.kill()
    detector = files.read(tmp_path / "model").detector
    assert (detector.anomalies, detector.checked) == (2, 3)


def test_a_card_says_mostly_only_of_most_rows_and_colours_only_what_is_odd(tmp_path):
    rng = np.random.default_rng(0)
    size = rng.uniform(50, 100, 600).round()
    table = pl.DataFrame(
        {"state": ["al"] * 590 + ["xl"] * 10, "town": [f"t{k % 50}x" for k in range(600)], "size": size}
    )
    table = table.with_columns(share=pl.Series([f"{value:.0f}%" for value in size]), twice=2 * size + 1e-14)
    with session_of(table, tmp_path) as session:
        cards_ = session._questions._cards
        state, town, share = (cards_._blamed(cards_._columns[name], 595) for name in ("state", "town", "share"))
    assert (state["usual"], state["is_odd"]) == ("mostly al (98%); this is in 10 of 600 rows", True)
    assert town["usual"].startswith("no value is common; this is in 12 of") and not town["is_odd"]
    assert share["usual"].startswith("usually 5") and share["ends"] == ["50%", "100%"]


def series(rows):
    rng, values = np.random.default_rng(0), 10 * np.sin(np.arange(3000) * np.pi / 48)
    values = values + rng.normal(size=3000)
    for start, length, size in ((300, 6, 9), (700, 40, 6), (1100, 1, 5.5), (2200, 30, 40), (2600, 5, -60)):
        values[start : start + length] += size
    times = pd.date_range("2025-03-14", periods=3000, freq="15min", tz="Europe/Berlin")
    return pl.DataFrame({"time": [time.isoformat() for time in times], "x": values.round(2)})[:rows]


def in_time(table, folder, model=None, **request):
    source = Source.whole("csv", table, range(2, table.height + 2))
    read = ReviewTable.read(
        source, Options(), Request(None, [], [], {}, {}, time="time", **request), DetectorSettings(), False
    )
    return Session(read, folder / "answers.csv", model)


@pytest.mark.slow
def test_answers_in_time_cover_the_fault_outlast_a_longer_table_and_count_line_by_line(tmp_path):
    with in_time(series(1500), tmp_path) as session:
        for turn in range(10):
            if card := session.state()["card"]:
                session.answer(card["position"], turn < 2)
        before = [(each["title"], each["answer"]) for each in session.state()["answers"]]
    written = pl.read_csv(path := tmp_path / "answers.csv")
    assert set(written.filter(answer="anomaly")["row"] - 2) == {*range(300, 306), *range(700, 740)}
    # One more was answered when it seemed unusual, and a line in the middle of a stretch is corrected by hand.
    extra = (
        written[:1].with_columns(answer=pl.lit("normal"), row=902, **series(3000)[900].to_dict()).cast(written.schema)
    )
    corrected = pl.when(pl.col("row") == 722).then(pl.lit("normal")).otherwise("answer")
    pl.concat([written.with_columns(answer=corrected), extra]).write_csv(path)
    with in_time(series(3000), tmp_path, tmp_path / "model") as session:
        state = session.state()
        assert [(each["title"], each["answer"]) for each in state["answers"]] == [
            *before,
            ("2025-03-23 09:00", "normal"),
        ]
        assert "have different answers" in state["notes"][0] and session.state(900)["card"]["position"] == 900
        # The clocks have gone forward since the first answers, and before this fault.
        assert state["card"]["title"] in (series(3000)["time"][row][:16].replace("T", " ") for row in (2200, 2600))
    assert files.read(tmp_path / "model").fitted.training.anomalies == 45


def test_rows_that_share_their_times_are_plotted_one_after_another(tmp_path):
    table = cards(1500).drop(columns="fraud").assign(time=lambda rows: rows.time.dt.floor(timedelta(20)))
    with in_time(pl.from_pandas(table), tmp_path, by=["shop"]) as session:
        axis = session.state()["card"]["axis"]
    assert axis["moments"] == list(range(len(axis["labels"]))) and len(set(axis["labels"])) <= 4


def test_python_asks_about_the_same_whole_faults():
    review = csslm.Review(series(1500), time="time")
    review.answer(review.next(2), True)
    assert csslm.estimators.state.state_of(review.model).fitted.training.anomalies == 46


def test_a_stuck_sensors_question_begins_where_it_stuck():
    table = example_series.server()[2000:3700]
    review = csslm.Review(table.drop("fault"), time="time")
    review.answer([row for row in review.next(9) if table["fault"][int(row)] == "a sensor sticks"], True)
    assert csslm.estimators.state.state_of(review.model).fitted.training.anomalies == 40
