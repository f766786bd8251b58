"""The commands with keys, as a user runs them."""

import json
import re

import pandas as pd
import polars as pl
import pytest

import csslm
from csslm.detector.settings import DetectorSettings
from csslm.jobs.questions import ReviewTable
from csslm.jobs.review_file import Session
from csslm.jobs.training_table import Request
from csslm.model_file import files
from csslm.tables.source import Options, Source
from tests.cli.test_in_time import verdicts
from tests.commands import run
from tests.entities import at, cards, hosts

TABLE = cards(3000).assign(fraud=lambda rows: rows.fraud.map({0: "no", 1: "yes"}))
TRAIN, FIRST, SECOND = TABLE[:2000], TABLE[2000:2600], TABLE[2600:]
KEYS = ["--time", "time", "--by", "card", "--by", "shop"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("entities")
    tables = {"train": TRAIN, "new": TABLE[2000:], "first": FIRST.drop(columns="fraud"), "second": SECOND}
    for name, table in (tables | {"frauds": FIRST[FIRST.fraud == "yes"][["time", "card", "shop"]]}).items():
        table.to_csv(folder / f"{name}.csv", index=False)
    labels = "--label", "fraud", "--label-delay", "2d", "--false-alarm-rate", 0.05
    shown = run("fit", folder / "train.csv", *KEYS, *labels, "-o", folder / "model").stdout
    assert "events by card, over " in shown and "210 entities of " in shown
    return folder


def test_score_watch_and_python_agree(folder):
    scored = verdicts(run("score", folder / "model", folder / "new.csv").stdout)
    assert verdicts(run("watch", folder / "model", input=(folder / "new.csv").read_bytes()).stdout).equals(scored)
    found = csslm.load(folder / "model").score(TABLE[2000:], TABLE.fraud[2000:] == "yes")
    assert found.reason.tolist() == scored["reason"].to_list() and "known anomal" in found.reason.str.cat()


def test_labels_that_are_told_later_reach_the_state(folder, tmp_path):
    state, model = ("--state", tmp_path / "state"), folder / "model"
    run("score", model, folder / "first.csv", *state, "--incidents", tmp_path / "incidents.csv")
    assert pl.read_csv(tmp_path / "incidents.csv").columns[:3] == ["incident", "entity", "start"]
    assert "--all-anomalies" in run("tell", model, folder / "frauds.csv", *state, status=2).stderr
    told = run("tell", model, folder / "frauds.csv", *state, "--all-anomalies")
    assert f"Took {(FIRST.fraud == 'yes').sum()} labels" in told.stderr
    later = verdicts(run("score", model, folder / "second.csv", *state).stdout)
    expected = verdicts(run("score", model, folder / "new.csv").stdout)[600:]
    assert later["score"].to_list() == pytest.approx(expected["score"].to_list(), abs=1e-6)


def test_evaluate_ranks_entities_and_measures_the_top_ones_of_each_day(folder, tmp_path):
    given = folder / "model", folder / "new.csv"
    data = json.loads(run("evaluate", *given, "--top", 2, "--json", "--report", tmp_path / "r.html").stdout)
    rows = TABLE[2000:].assign(score=verdicts(run("score", *given).stdout)["score"].to_numpy())
    shops = rows.assign(fraud=rows.fraud == "yes").groupby([rows.time.dt.date, "shop"])[["score", "fraud"]].max()
    expected = shops.sort_values("score").groupby(level=0).tail(2).fraud.groupby(level=0).mean().mean()
    assert data["top_precision"][1] == {"key": "shop", "k": 2, "precision": pytest.approx(expected)}
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<h2>Entities</h2>" in page and "History of shop " in page
    first_card = page.partition("<h2>Entities</h2>")[2].split("<tr>")[2]
    assert first_card.count(re.search(r"card C\d+", first_card)[0]) > 1, "its reason must name the card itself"


def test_flags_that_need_others_say_so(folder, tmp_path):
    fit = "fit", folder / "train.csv", "-o", tmp_path / "m"
    assert "needs --time" in run(*fit, "--by", "card", status=2).stderr
    assert "Pass --time too" in run(*fit, "--label-delay", "1d", status=2).stderr
    assert "holds the labels" in run(*fit, "--time", "time", "--by", "fraud", "--label", "fraud", status=2).stderr


def test_watch_passes_on_a_silence_among_the_alarms(tmp_path):
    table = hosts(400, 3)
    table[:900].to_csv(tmp_path / "train.csv", index=False)
    table[900:][~at(table, "web-2", 350, 400)[900:]].to_csv(tmp_path / "new.csv", index=False)
    assert (
        "a fleet of 3"
        in run("fit", tmp_path / "train.csv", "--time", "time", "--by", "host", "-o", tmp_path / "m").stdout
    )
    found = run(
        "watch", tmp_path / "m", "--alarms-only", "--state", tmp_path / "s", input=(tmp_path / "new.csv").read_bytes()
    )
    assert "meanwhile, no rows from host web-2" in found.stdout and "no rows from host web-2" in found.stderr
    run("evaluate", tmp_path / "m", tmp_path / "new.csv", "--report", tmp_path / "r.html")
    assert "no rows from host web-2 since" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("key", ["card", "host"])
def test_scan_and_review_show_the_entity_and_its_rows(key, tmp_path):
    table, column, name = (
        (TRAIN.drop(columns="fraud"), "amount", "C5") if key == "card" else (hosts(300, 3), "cpu", "web-1")
    )
    wrong = table.index[table[key] == name][-3]
    table.loc[wrong, column] += 150
    table.to_csv(tmp_path / "t.csv", index=False)
    scanned = run(
        "scan",
        tmp_path / "t.csv",
        "--time",
        "time",
        "--by",
        key,
        "-o",
        tmp_path / "o.csv",
        "--report",
        tmp_path / "r.html",
    )
    assert "Flagged 1 of" in scanned.stderr and pd.read_csv(tmp_path / "o.csv").anomaly[wrong]
    assert f"History of {key} {name}" in (tmp_path / "r.html").read_text("utf-8")
    source, request = (
        Source.whole("parquet", pl.from_pandas(table), range(len(table))),
        Request(None, [], [], {}, {}, time="time", by=[key]),
    )
    with Session(
        ReviewTable.read(source, Options(), request, DetectorSettings(), False), tmp_path / "a.csv", tmp_path / "m"
    ) as session:
        card = session.state()["card"]
        assert card["title"].startswith(f"{key} {name}, ") and {row["cells"][1] for row in card["recent"]} == {name}
        assert [row["is_this_row"] for row in card["recent"]] == [False] * 8 + [True, False, False]
        session.answer(card["position"], True)
    assert files.read(tmp_path / "m").fitted.keys == [key]
