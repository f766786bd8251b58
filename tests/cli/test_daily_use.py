"""Sorting, keeping only alarms, false discovery rates, drift, and honest figures from `fit`."""

import io
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.metrics import roc_auc_score

import csslm
from csslm.tables import decoding
from csslm.tables.formats import parquet
from tests.commands import run
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRAIN, NEW = payments(1500), payments(300, seed=1, fraud_share=0.1)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model"
    run("fit", "-", "--label", "fraud", "-o", path, input=TRAIN.write_csv())
    return path


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 8000)
    monkeypatch.setattr(parquet, "CHUNK_CELLS", 800)


@pytest.mark.parametrize("form", ["csv", "parquet", "jsonl", "xlsx"])
def test_sorted_alarms_keep_their_own_cells(model, form):
    getattr(NEW, {"jsonl": "write_ndjson", "xlsx": "write_excel"}.get(form, f"write_{form}"))(f"in.{form}")
    for name, flags in {
        "all": [],
        "top": ["--sort", "--alarms-only"],
        "none": ["--alarms-only", "--false-alarm-rate", 1e-6],
    }.items():
        run("score", model, f"in.{form}", "-o", f"{name}.{form}", *flags)
    expected = csslm.read_table(f"all.{form}").filter(anomaly=1).sort("score", descending=True)
    assert csslm.read_table(f"top.{form}").cast({"id": int}).rows() == expected.cast({"id": int}).rows()
    assert 30 < len(expected) < 60
    with pytest.raises(ValueError, match=r"no rows|empty"):
        csslm.read_table(f"none.{form}")


def test_a_false_discovery_rate_is_applied_to_the_whole_file(model):
    found = pl.read_csv(
        io.StringIO(run("score", model, "-", "--false-discovery-rate", 0.1, input=NEW.write_csv()).stdout)
    )
    np.testing.assert_array_equal(found["anomaly"], csslm.load(model).select(NEW, 0.1))
    assert (found["reason"].is_not_null() == (found["anomaly"] == 1)).all()
    assert found["anomaly"].sum() > 20
    assert "too few" in run("score", model, "-", "--false-discovery-rate", 1e-4, input=NEW.write_csv()).stderr


def test_drift_is_told_unasked_and_only_when_there_is_some(model):
    moved = NEW.with_columns(pl.col("amount") * 50).write_csv()
    assert "Drift" not in run("score", model, "-", input=NEW.write_csv()).stderr
    assert re.search(r"amount was usually \d+ to \d+, and is now", run("score", model, "-", input=moved).stderr)
    done = run("evaluate", model, "-", "--json", "--report", "report.html", input=moved)
    assert "fit again" in done.stderr
    assert [change["column"] for change in json.loads(done.stdout)["drift"]["changes"]] == ["amount"]
    assert "The data has moved" in Path("report.html").read_text("utf-8")


def test_labelled_anomalies_are_no_drift_however_many(model):
    flood = payments(300, seed=2, fraud_share=0.6).write_csv()
    assert "Drift" in run("score", model, "-", input=flood).stderr
    assert "Drift" not in run("evaluate", model, "-", input=flood).stderr


def test_the_table_of_rates_is_what_each_rate_gives(model):
    rates = json.loads(run("evaluate", model, "-", "--json", input=NEW.write_csv()).stdout)["rates"]
    for line in rates[2::2]:
        found = json.loads(
            run(
                "evaluate", model, "-", "--json", "--false-alarm-rate", line["false_alarm_rate"], input=NEW.write_csv()
            ).stdout
        )
        assert [line[key] for key in ("alarms", "caught", "precision")] == [
            found[key] for key in ("flagged", "true_positives", "precision")
        ]


@pytest.mark.parametrize("as_stored", [pl.col("time"), pl.col("time").dt.epoch("s")])
def test_a_later_part_is_unseen_and_measured(as_stored):
    late = TRAIN["time"] > np.datetime64("2024-08-01", "us").item()
    table = TRAIN.with_columns(as_stored)
    printed = run(
        "fit", "-", "--label", "fraud", "--test-after", "Time=2024-08-01", "-o", "m", input=table.write_csv()
    ).stdout
    model, test = csslm.load("m"), TRAIN.filter(late)
    assert re.findall(r"Rows +([\d,]+)", printed) == [f"{(~late).sum():,}", f"{late.sum():,}"]
    assert f"{roc_auc_score(test['fraud'], -model.score_samples(test)):.4f}" in printed
    expected = csslm.AutoCSSLM().fit(TRAIN.filter(~late).drop("fraud"), TRAIN.filter(~late)["fraud"])
    np.testing.assert_allclose(model.score_samples(test), expected.score_samples(test), atol=1e-6)


def test_labels_that_mean_nothing_look_good_only_on_rows_that_were_seen():
    noise = TRAIN.with_columns(pl.col("fraud").shuffle(0)).write_csv()
    printed = run("fit", "-", "--label", "fraud", "--test-share", 0.4, "-o", "m", input=noise).stdout
    assert abs(int(re.findall(r"Rows +(\d+)", printed)[1]) - 600) < 15
    assert float(re.search(r"AUROC +(\S+)", printed)[1]) < 0.65
    assert json.loads(run("evaluate", "m", "-", "--json", input=noise).stdout)["auroc"] > 0.7


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--test-share 20", "0.2 for a fifth"),
        ("--test-share 0.2 --test-after items=3", "not both"),
        ("--test-after items", "a column and a value"),
        ("--test-after city=Lyon", "dates or numbers"),
        ("--test-after time=soon", "'soon' is not a date"),
        ("--test-after time=2030-01-01", "holds no row"),
        ("--test-after items=-1", "holds every row"),
    ],
)
def test_a_part_that_cannot_be_set_aside(flags, message):
    assert message in run("fit", "-", "-o", "m", *flags.split(), input=NEW.write_csv(), status=2).stderr
