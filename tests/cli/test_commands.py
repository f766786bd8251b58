"""The commands, as an analyst runs them."""

import contextlib
import csv
import io
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest

import csslm
from csslm.tables import decoding
from tests.commands import run
from tests.effort import slow_but_for
from tests.payments import payments
from tests.reference import DATA, needs_data

TRAIN, NEW = payments(400), payments(200, seed=1)


def scored(*arguments, **options):
    return pl.read_csv(io.StringIO(run("score", *arguments, **options).stdout), infer_schema=False)


@pytest.fixture(scope="module")
def first_fit(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("first")):
        TRAIN.write_csv("train.csv")
        NEW.write_csv("new.csv")
        return folder, run("fit", "train.csv", "-o", "model", "--label", "fraud")


@pytest.fixture(autouse=True)
def files(first_fit, tmp_path, monkeypatch):
    folder, printed = first_fit
    monkeypatch.chdir(shutil.copytree(folder, tmp_path, dirs_exist_ok=True))
    return printed


def test_fit_prints_what_it_understood(files):
    frauds = TRAIN["fraud"].sum()
    for line in (
        f"400: {400 - frauds} normal and {frauds} anomalies",
        "amount, change, items",
        "id (identifier)",
        "global optimum",
    ):
        assert line in files.stdout
    assert json.loads(run("info", "model", "--json").stdout)["columns"]["time"] == "date"
    assert "Sphere 3" in run("info", "model").stdout


def test_score_keeps_every_cell_and_agrees_with_python(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2000)
    found = scored("model", "new.csv")
    assert found[:, :8].equals(pl.read_csv("new.csv", infer_schema=False))
    assert found.columns[8:] == ["score", "p_value", "anomaly", "reason"]
    table, new = csslm.read_table("train.csv"), csslm.read_table("new.csv")
    with warnings.catch_warnings(action="ignore"):
        model = csslm.AutoCSSLM().fit(table.drop("fraud"), table["fraud"])
    np.testing.assert_array_equal(found["score"].cast(float), -model.score_samples(new))
    np.testing.assert_array_equal(found["p_value"].cast(float), model.p_values(new))
    np.testing.assert_array_equal(found["anomaly"] == "1", model.predict(new) == -1)
    assert (found["reason"].is_not_null() == (found["anomaly"] == "1")).all()
    first = found.filter(pl.col("anomaly") == "1")["reason"].str.extract(r"^(\w+)")
    assert first.to_list() == model.explain(new.filter(found["anomaly"] == "1")).to_pandas().idxmax(axis=1).to_list()


@pytest.mark.parametrize(
    "save",
    [
        lambda table: table[:, ::-1].drop("fraud").rename(str.upper).with_columns(extra=1).write_csv(),
        lambda table: table.write_csv(separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M:%S"),
        lambda table: table.write_csv(include_header=False),
        lambda table: table.drop("fraud").write_csv(include_header=False),
        lambda table: table.write_ndjson(),
    ],
)
def test_other_forms_of_the_data_score_alike_from_standard_input(save):
    assert scored("model", "-", input=save(NEW))["score"].equals(scored("model", "new.csv")["score"])


def test_one_row_is_read_as_training_was():
    settings = {"separator": ";", "decimal_comma": True, "datetime_format": "%d/%m/%Y %H:%M:%S"}
    run("fit", "-", "-o", "german", "--label", "last", input=TRAIN.write_csv(**settings))
    row = NEW.filter(pl.col("time").dt.day() == 3).head(1).with_columns(amount=1.234, change=None)
    assert scored("german", "-", input=row.write_csv(**settings))["score"].equals(
        scored("german", "-", input=row.write_csv())["score"]
    )


@pytest.mark.parametrize(
    ("normal", "anomaly", "flags"),
    [
        *[("0", "1", []), ("+1", "-1", []), ("", "1", []), ("", "-1", []), ("No", " YES ", []), ("0.0", "1.0", [])],
        *[
            ("Normal", "Anomaly", []),
            ("", "x", ["--anomaly", "X"]),
            ("ok", "bad", ["--normal", "OK"]),
            ("1", "0", ["--normal", "1"]),
        ],
    ],
)
def test_labels(files, normal, anomaly, flags):
    table = TRAIN.with_columns(fraud=pl.when("fraud").then(pl.lit(anomaly)).otherwise(pl.lit(normal))).write_csv()
    assert (
        run("fit", "-", "-o", "other", "--label", "Fraud", *flags, input=table).stdout.split("\n")[0]
        == files.stdout.split("\n")[0]
    )
    assert json.loads(run("evaluate", "other", "-", "--json", input=table).stdout)["anomalies"] == TRAIN["fraud"].sum()


def test_evaluate_counts_what_score_flags():
    flagged, figures = (
        scored("model", "new.csv")["anomaly"] == "1",
        json.loads(run("evaluate", "model", "new.csv", "--json").stdout),
    )
    assert (figures["true_positives"], figures["false_positives"]) == (
        (flagged & NEW["fraud"]).sum(),
        (flagged & ~NEW["fraud"]).sum(),
    )
    assert figures["auroc"] > 0.95
    assert (
        json.loads(run("evaluate", "model", "new.csv", "--json", "--false-alarm-rate", 0.5).stdout)["flagged"]
        > 2 * flagged.sum()
    )
    assert "no label column" in run("evaluate", "model", "-", input=NEW.drop("fraud").write_csv()).stderr


def test_text_never_becomes_a_formula_and_numbers_stay_numbers():
    texts = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", " =A1", "-5", "-1,5", "007", "{=A1}"]
    NEW.head(9).with_columns(pl.Series("=name", texts)).write_csv("risky.csv")
    cells = [row[8] for row in csv.reader(io.StringIO(run("score", "model", "risky.csv").stdout))]
    assert cells == [f"'{text}" for text in ["=name", *texts[:5]]] + texts[5:]
    run("score", "model", "risky.csv", "-o", "out.xlsx")
    cells = [row[8] for row in openpyxl.load_workbook("out.xlsx").active.iter_rows()]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (-5, "n") if text == "-5" else (text, "s") for text in ["=name", *texts]
    ]


@pytest.mark.parametrize("cell", ["-2+3", "-nan", "=1"])
def test_a_formula_among_a_models_own_numbers_is_defused_too(cell):
    name = next(column.name for column in NEW if column.dtype.is_float())
    cells = ["-1.5"] * 29 + [cell]
    NEW.head(30).with_columns(pl.Series(name, cells)).write_csv("risky.csv")
    written = [row[name] for row in csv.DictReader(io.StringIO(run("score", "model", "risky.csv").stdout))]
    assert written == [*cells[:-1], f"'{cell}"]


def test_names_cannot_steer_the_terminal():
    printed = run("fit", "-", "-o", "other", input=TRAIN.rename({"city": "[red]\x1b[2J"}).write_csv()).stdout
    assert "[red]\\x1b[2J" in printed


@pytest.mark.parametrize("name", ["out.parquet", "out.tsv", "out.csv.gz", "out.jsonl", "out.xlsx"])
def test_every_output_format_reads_back(name):
    NEW.write_parquet("new.parquet")
    run("score", "model", "new.parquet", "-o", name)
    found = csslm.read_table(name)
    assert found[:, :8].rows() == NEW.rows()
    np.testing.assert_allclose(found["score"], scored("model", "new.csv")["score"].cast(float))


def test_a_model_saved_from_python_is_scored():
    columns = TRAIN["amount", "items"]
    csslm.save(model := csslm.CSSLM().fit(columns), "plain")
    np.testing.assert_array_equal(scored("plain", "train.csv")["score"].cast(float), -model.score_samples(columns))
    assert "AUROC" in run("evaluate", "plain", "train.csv", "--label", "fraud", "--report", "report.html").stdout
    assert "Sphere 1" in run("info", "plain").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -o model", "no file absent.csv"),
        ("fit train.csv -o ./train.csv", "also an input"),
        ("fit train.csv -o nowhere/model", "does not exist"),
        ("fit train.csv -o model --label frod", "no column 'frod'"),
        ("fit train.csv -o model --label city", "--normal"),
        ("fit train.csv -o model --label city --anomaly Rome", "No row has the label 'rome'"),
        ("fit train.csv -o model --normal x", "need --label"),
        ("fit train.csv -o model --label fraud --mu 2", "admissible range"),
        ("fit train.csv -o model --kernel cubic", "kernel must be"),
        ("fit train.csv -o model --false-alarm-rate 5", "0.05 for 5%"),
        ("fit train.csv -o model --encoding klingon", "is unknown"),
        ("fit train.csv -o model --checked city", "Row 2, column 'city'"),
        ("fit train.csv -o model --label fraud --checked fraud", "a column of their own"),
        ("fit train.csv -o model --high city", "has no high side"),
        ("fit train.csv -o model --label fraud --low fraud", "has no low side"),
        ("fit train.csv -o model --high items --low items", "pass neither"),
        ("score model new.csv -o model", "also an input"),
        ("score new.csv model", "not a csslm model"),
        ("score model model", "a model file, not a table"),
        ("score absent new.csv", "absent: No such file"),
        ("score model narrow.csv -o train.csv", "needs the column 'amount'"),
        ("score model late.csv -o train.csv --strict", "Row 202, column 'amount': 'soon'"),
        ("evaluate model new.csv --report new.csv", "also an input"),
    ],
)
def test_a_mistake_is_a_message_and_changes_no_file(tmp_path, arguments, message, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2000)
    NEW.drop("amount").write_csv("narrow.csv")
    (tmp_path / "late.csv").write_text(NEW.write_csv() + "9,2024-01-01,soon,1,1,Lyon,true,false\n", "utf-8")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert message in run(*arguments.split(), status=2).stderr
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_local_cluster_fits_and_scores_a_folder_of_parquet(tmp_path):
    (tmp_path / "folder").mkdir()
    for number, part in enumerate(TRAIN.iter_slices(150)):
        part.write_parquet(f"folder/{number}.parquet")
    run("fit", "folder", "-o", "other", "--label", "fraud", "--cluster", "local")
    expected = scored("model", "train.csv")["score"].cast(float)
    np.testing.assert_allclose(
        scored("other", "folder", "--cluster", "local")["score"].cast(float), expected, atol=1e-4
    )


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "csslm", "fit", "--help"], capture_output=True, text=True, check=True
    )
    assert "--label" in done.stdout
    assert [name for name in ("numba", "sklearn", "polars", "numpy") if f" {name}\n" in done.stderr] == []


def test_the_demo(tmp_path):
    lines = {line.split()[0]: line.split() for line in run("demo").stdout.splitlines() if "%" in line}
    assert float(lines["AutoCSSLM"][1]) > float(lines["OneClassSVM"][1]) > 0.9
    assert "Top alarms" in (tmp_path / "csslm-demo.html").read_text("utf-8")


@needs_data
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("btsc.csv", "--label donated"),
        ("samples/heart_scale", ""),
        ("samples/ionosphere.arff", "--label class --normal g"),
        ("samples/labor.arff", "--label class --anomaly bad --false-alarm-rate 0.1"),
    ],
)
def test_public_files(name, flags):
    run("fit", DATA / name, "-o", "other", *flags.split())
    assert json.loads(run("evaluate", "other", DATA / name, "--json").stdout)["auroc"] > 0.7


@pytest.mark.parametrize("output", slow_but_for(["out.xlsx"], ["out.csv", "out.xlsx", "out.parquet", "out.jsonl"]))
def test_unusual_types_and_names(output):
    table = TRAIN.with_columns(
        decimal=pl.col("amount").cast(pl.Decimal(12, 2)),
        duration=pl.duration(seconds="items"),
        clock=pl.col("time").dt.time(),
        zoned=pl.col("time").dt.replace_time_zone("UTC"),
        nested=pl.struct("online"),
        binary=pl.col("city").cast(pl.Binary),
        empty=None,
    )
    table.columns = ["*", "^t.*$", "score", "", *table.columns[4:]]
    table.write_parquet("odd.parquet")
    run("fit", "odd.parquet", "-o", "odd", "--label", "fraud")
    assert "'csslm_'" in run("score", "odd", "odd.parquet", "-o", output).stderr
    assert json.loads(run("evaluate", "odd", "odd.parquet", "--json", "--report", "odd.html").stdout)["auroc"] > 0.95
    assert "csslm_score" in run("fit", output, "-o", "again", "--label", "fraud").stdout


@pytest.mark.parametrize("arguments", ["score model new.csv", "info model", "score plain new.svm", "info plain"])
def test_scoring_and_describing_never_import_scikit_learn(tmp_path, arguments):
    csslm.save(csslm.CSSLM().fit(pl.DataFrame({"f1": [0.0, 1, 2], "f2": [1.0, 0, 3]})), "plain")
    (tmp_path / "new.svm").write_text("1 1:0.5 2:2\n-1 2:7\n")
    command = [sys.executable, "-X", "importtime", "-m", "csslm", *arguments.split()]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert " numpy\n" in imported
    assert "sklearn" not in imported


def test_clean_checked_and_directions_agree_with_python():
    marks = np.where(np.arange(400) % 50 == 0, "x", "")
    TRAIN.with_columns(seen=marks).write_csv("seen.csv")
    flags = ["--label", "fraud", "--clean", "--checked", "Seen", "--high", "amount", "--low", "items"]
    printed = run("fit", "seen.csv", "-o", "other", *flags).stdout
    assert all(words in printed for words in ("8 rows confirmed", "Bad if high", "Bad if low", "hide no anomalies"))
    with warnings.catch_warnings(action="ignore"):
        model = csslm.AutoCSSLM(clean=True, directions={"amount": "high", "items": "low"})
        model.fit(csslm.read_table("train.csv").drop("fraud"), TRAIN["fraud"], marks == "x")
    np.testing.assert_array_equal(scored("other", "new.csv")["score"].cast(float), -model.score_samples(NEW))
    assert csslm.load("other").get_params() == model.get_params() | {"random_state": 0}


def test_a_model_that_the_first_release_fitted_from_a_file_keeps_what_it_knew_of_that_file():
    model = Path(__file__).parents[1] / "fixtures" / "format1_command.csslm"
    record = json.loads(model.with_suffix(".json").read_text("utf-8"))
    table = pl.DataFrame(record["rows"]).write_csv()
    np.testing.assert_allclose(scored(model, "-", input=table)["p_value"].cast(float), record["expected"]["p_values"])
    assert json.loads(run("evaluate", model, "-", "--json", input=table).stdout)["anomalies"] == sum(
        record["rows"]["fraud"]
    )
    run("score", model, "-", input=table.replace(",150.0,", ",gone,"))
    assert "Guard" not in run("info", model).stdout
