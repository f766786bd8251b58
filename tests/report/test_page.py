"""The report in a real browser."""

import re

import pandas as pd
import polars as pl
import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from csslm.cli import app
from csslm.detector.scanning import findings
from csslm.jobs import trust
from tests.browser import HOSTILE, needs_chromium, watched_page
from tests.commands import run
from tests.entities import at, hosts
from tests.payments import payments


@needs_chromium
@pytest.mark.parametrize("labelled", [True, False])
def test_the_page_is_self_contained_inert_and_fits_a_phone(tmp_path, labelled):
    train, new, model, report = (tmp_path / name for name in ("train.csv", "new.csv", "model", "report.html"))
    payments(400).rename({"amount": HOSTILE}).write_csv(train)
    rows = payments(300, seed=1).with_columns(city=pl.when("fraud").then(pl.lit(HOSTILE * 3)).otherwise("city"))
    rows.rename({"amount": HOSTILE}).drop([] if labelled else ["fraud"]).write_csv(new)
    for arguments in (["fit", train, "-o", model, "--label", "fraud"], ["evaluate", model, new, "--report", report]):
        assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 0

    with sync_playwright() as playwright:
        page, problems, requests = watched_page(playwright)
        page.goto(report.as_uri())
        page.locator("summary").first.click()
        assert problems == []
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        assert HOSTILE in page.inner_text("details[open]")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * (1 + labelled)
        assert ("Alarms against labels" in page.inner_text("body")) == labelled
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        yield watched_page(playwright)[0]


def opened(page, *arguments):
    """Run a command that ends with its report, and return the page's text."""
    run(*arguments)
    page.goto(arguments[-1].as_uri())
    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    return page.inner_text("body")


@needs_chromium
def test_each_finding_opens_to_its_rows_and_a_list_that_is_cut_says_so(page, tmp_path, monkeypatch):
    table = payments(900).drop("fraud").to_pandas().assign(memo="two\nlines", id=range(900))
    table.loc[::20, "amount"], table.loc[20, "change"] = -999, 251.20000000000002
    table.to_csv(path := tmp_path / "table.csv", index=False)
    text = opened(page, "scan", path, "-o", tmp_path / "out.csv", "--report", tmp_path / "report.html")
    assert text.index("Findings") < text.index("Left out as identifiers")
    page.locator(".finding summary").first.click()
    rows = page.locator("details[open] tr:has(td)")
    assert rows.locator("td:first-child").all_inner_texts() == [str(row + 2) for row in range(0, 900, 20)]
    assert rows.nth(1).locator("mark").all_inner_texts() == ["-999.0", "251.2"]
    monkeypatch.setattr(findings, "_MOST_EACH", 30)
    opened(page, "scan", path, "-o", tmp_path / "out.csv", "--report", tmp_path / "report.html")
    assert "These are 30 of 45 rows" in page.text_content("body")


@needs_chromium
def test_the_verdict_tells_a_good_model_from_a_flattered_one_and_from_chance(page, tmp_path):
    def verdict(table):
        table.write_csv(tmp_path / "new.csv")
        return opened(page, "evaluate", tmp_path / "model", tmp_path / "new.csv", "--report", tmp_path / "report.html")

    train, new = payments(600), payments(600, seed=1)
    train.write_csv(tmp_path / "train.csv")
    run("fit", tmp_path / "train.csv", "--label", "fraud", "-o", tmp_path / "model")
    assert "The model catches" in (text := verdict(new)) and "flatter" not in text
    assert "This table has the rows that the model was fitted to" in verdict(train.reverse())
    assert re.search(r"has about [45]\d% of the rows", verdict(pl.concat([train[:300], new])))
    text = verdict(new.with_columns(pl.col("fraud").shuffle(0)))
    missed = int(re.search(r"no better than chance\.\s+It caught \d+ of \d+ anomalies and missed (\d+)", text)[1])
    assert page.locator("h2:text-is('Missed') + p + table tbody tr").count() == missed > 10
    train.with_columns(refunded="fraud").write_csv(tmp_path / "train.csv")
    run("fit", tmp_path / "train.csv", "--label", "fraud", "-o", tmp_path / "model")
    assert "'refunded' gives the label away" in verdict(new.with_columns(refunded="fraud"))


@needs_chromium
@pytest.mark.slow
def test_each_incident_of_a_fleet_has_its_plot_number_and_local_times(page, tmp_path):
    table = hosts(1100, 3)
    faults = {"web-0": (950, 956, 30), "web-1": (1050, 1053, 30), "web-2": (1000, 1003, 0)}
    for host, (start, stop, size) in faults.items():
        table.loc[at(table, host, start, stop), "bad"] = 1
        table.loc[at(table, host, start, stop), "temp"] += size
    local = (table.time + pd.Timedelta("41D")).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    table = table.assign(time=local.map(pd.Timestamp.isoformat), bad=table.bad.fillna(0)).drop(columns="cpu")
    history, new, report = (tmp_path / name for name in ("history.csv", "new.csv", "report.html"))
    table[:2700].to_csv(history, index=False)
    table[2700:].to_csv(new, index=False)
    run("fit", history, "--time", "time", "--by", "host", "--label", "bad", "-o", tmp_path / "model")
    text, incidents = opened(page, "evaluate", tmp_path / "model", new, "--report", report), page.locator(".incident")
    assert incidents.locator("img").count() == incidents.count() >= 2
    for host, (start, stop, _) in faults.items():
        first, last = (f"{local[3 * row]:%Y-%m-%d %H:%M}" for row in (start, stop - 1))
        pattern = (
            rf"Missed.*{host}\s+{first}\s+{last}"
            if host == "web-2"
            else rf"Incident \d+: {host}.*From {first} to {last}"
        )
        assert re.search(pattern, text, re.DOTALL)
    table.to_csv(new, index=False)
    text = opened(page, "scan", new, "--time", "time", "--by", "host", "--ignore", "bad", "--report", report)
    assert "csslm review --time time --by host" in text and table.time[3 * 1050] in text


def test_every_phrase_of_a_reason_says_why(tmp_path):
    payments(400).drop("fraud").write_csv(path := tmp_path / "table.csv")
    run("fit", path, "--false-alarm-rate", 0.2, "-o", tmp_path / "model")
    reasons = pl.read_csv(run("score", tmp_path / "model", path).stdout.encode())["reason"].drop_nulls()
    phrases = [phrase for reason in reasons for phrase in reason.split("; ") if " = " in phrase]
    assert len(phrases) > 30 and all(phrase.endswith(")") for phrase in phrases)


def test_alarms_that_are_all_true_are_no_chance_whatever_the_other_rows_score():
    figures = {"rows": 1000, "normal_rows": 980, "anomalies": 20, "auroc": 0.55, "flagged": 4}
    assert [trust.is_chance(figures | {"true_positives": caught}) for caught in (0, 1, 4)] == [True, True, False]
