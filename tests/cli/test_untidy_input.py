"""Unreadable cells, odd labels and columns that give the label away."""

import csv
import io
import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import csslm
from csslm.cli import app
from csslm.jobs import scorers

rng = np.random.default_rng(0)
BAD = np.arange(300) % 10 == 0
TABLE = pl.DataFrame({"a": rng.normal(size=300) + BAD, "b": rng.normal(size=300)})


def run(*arguments, table, status=0):
    text = table if isinstance(table, str) else table.write_csv()
    result = CliRunner().invoke(app, list(arguments), input=text, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("model", [csslm.AutoCSSLM(), csslm.CSSLM()], ids=["default", "sphere"])
def test_an_unreadable_cell_flags_its_row_and_no_other(model):
    csslm.save(model.fit(TABLE), "model")
    table = "a,b,y\n0.1,0.2,0\npending,0,1\n0,0.1,0\n0.2,?!,1\n"
    done = run("score", "model", "-", table=table)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [(row["a"], row["anomaly"], row["reason"]) for row in rows] == [
        *[("0.1", "0", ""), ("pending", "1", "a = pending (not a number)")],
        *[("0", "0", ""), ("0.2", "1", "b = ?! (not a number)")],
    ]
    assert "'pending' in row 3" in done.stderr
    assert json.loads(run("evaluate", "model", "-", "--label", "y", "--json", table=table).stdout)["recall"] == 1
    assert "Row 3, column 'a'" in run("score", "model", "-", "--strict", table=table, status=2).stderr
    assert "Most of the column" in run("score", "model", "-", table="a,b\nx,1\ny,1\n3,1\n", status=2).stderr


@pytest.mark.parametrize(
    ("normal", "anomaly", "flags"),
    [
        ("-", "+", ["--anomaly", "+"]),
        ("+", "-", ["--normal", "+"]),
        ("+", "-", ["--anomaly", "-"]),
        ("-", "fault", ["--normal", "-"]),
        ("-", "1", []),
        ("ok", "?", ["--anomaly", "?"]),
    ],
)
def test_a_dash_can_be_a_label(normal, anomaly, flags):
    table = TABLE.with_columns(y=np.where(BAD, anomaly, normal))
    assert "270 normal and 30 anomalies" in run("fit", "-", "-o", "m", "--label", "y", *flags, table=table).stdout
    assert json.loads(run("evaluate", "m", "-", "--json", table=table).stdout)["anomalies"] == 30


@pytest.mark.parametrize(
    ("labels", "advice"),
    [
        (np.where(BAD, "disk", "-"), "'-' (270), 'disk' (30). Say which are normal, as in --normal '-'"),
        (np.where(BAD, "disk", ""), "as in --anomaly 'disk'"),
        (np.arange(300), "hardly labels"),
    ],
)
def test_advice_on_labels_makes_sense(labels, advice):
    assert advice in run("fit", "-", "-o", "m", "--label", "y", table=TABLE.with_columns(y=labels), status=2).stderr


def test_advice_on_too_few_rows_makes_sense():
    said = run("fit", "-", "-o", "m", table=TABLE.head(3)).stderr
    assert "too few normal rows" in said
    assert "a rate of at least" not in said


@pytest.mark.parametrize(
    ("cause", "leaks"),
    [
        (np.where(BAD, rng.choice(["heat", "wear"], 300), "none"), True),
        (np.where(BAD, rng.choice(["heat", "wear"], 300), rng.choice(["ok", "fine"], 300)), True),
        (pl.Series(np.where(BAD, rng.uniform(size=300), np.nan), nan_to_null=True), True),
        (pl.Series(np.where(BAD, np.nan, rng.uniform(size=300)), nan_to_null=True), True),
        (np.arange(300) % 20 == 0, True),
        (rng.uniform(size=300) + BAD, True),
        (rng.normal(size=300) + 2 * BAD, False),
        (rng.random(300) < 0.05 + 0.5 * BAD, False),
        (rng.integers(0, 100, 300).astype(str) + np.array("x"), False),
    ],
)
def test_fit_notes_a_column_that_gives_the_label_away(cause, leaks):
    said = run("fit", "-", "-o", "m", "--label", "y", table=TABLE.with_columns(cause=cause, y=BAD)).stderr
    assert ("'cause' gives the label away" in said) == leaks == ("label away" in said)


def test_a_fault_of_our_own_or_a_librarys_is_one_plain_line(monkeypatch):
    def panic(*arguments):
        raise pl.exceptions.PanicException("called unwrap on None")

    monkeypatch.setattr(scorers, "load_scorer", panic)
    said = run("score", "model", "-", table="", status=1).stderr
    assert "CSSLM_DEBUG" in said
    assert "unwrap" not in said
    monkeypatch.setenv("CSSLM_DEBUG", "1")
    with pytest.raises(pl.exceptions.PanicException):
        run("score", "model", "-", table="")
