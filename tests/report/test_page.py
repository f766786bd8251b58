"""The report in a real browser."""

import polars as pl
import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from csslm.cli import app
from tests.browser import HOSTILE, needs_chromium, watched_page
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
