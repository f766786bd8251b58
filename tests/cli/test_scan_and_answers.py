"""`csslm scan`, and answers on their way from a review to `csslm fit`."""

import csv
import io
import json
import os
import re
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest

import csslm
from csslm.jobs import answer_book
from csslm.jobs.answer_book import AnswerBook
from csslm.tables import reading
from csslm.tables.answers import cells_as_text
from csslm.tables.source import Options
from tests.commands import run
from tests.orders import orders
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = payments(300).drop("fraud")
ANSWERS = Path("answers.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.write_csv("table.csv")


def book_of(name):
    with reading.opened(name, Options()) as source:
        (chunk,) = reading.rows_of(source)
    return AnswerBook(ANSWERS, cells_as_text(chunk.cells), chunk.lines, [])


def answer(answers, name="table.csv"):
    book = book_of(name)
    for row, verdict in answers.items():
        book.record(row, verdict)
    return book


def test_scan_always_shows_rows_and_says_what_it_checked():
    orders(300).drop(columns="amount").to_csv("sound.csv", index=False)
    done = run("scan", "sound.csv", "-o", "out.csv", "--report", "report.html", "--text", "town")
    assert "Flagged 0 of 300" in done.stderr and "Nothing" not in done.stderr
    for shown in (done.stdout, Path("report.html").read_text("utf-8")):
        assert "Most unusual rows that are not flagged" in shown and "region given postcode" in shown
    assert len(re.findall(r"Row \d+ +\w+ = ", done.stdout)) == 10 and re.search("Text +town, memo", done.stdout)


def test_scan_sums_up_its_findings_and_colours_the_blamed_cells():
    table = orders(400).drop(columns="amount").astype({"items": object})
    table.loc[100:199, "items"], table.loc[3, "items"], table.loc[4, "region"] = -1, "two", None
    table.loc[3, "town"] += "e"
    table.to_csv("dirty.csv", index=False)
    done = run("scan", "dirty.csv", "-o", "out.xlsx", "--report", "report.html")
    assert re.search(r"Findings\n  100 rows  items: stand-in for unknown, as in row 102: items = -1", done.stdout)
    assert Path("report.html").read_text("utf-8").count('<span class="tag anomaly">') == 4
    sheet = openpyxl.load_workbook("out.xlsx").active
    coloured = {cell.coordinate for row in sheet.iter_rows() for cell in row if cell.fill.fill_type}
    assert coloured == {"C5", "E5", "D6", *(f"E{row}" for row in range(102, 202))}
    assert sheet["I5"].value.startswith("items = two (not a number); town = ") and sheet["E102"].value == -1


def test_scan_writes_every_row_and_a_report():
    table = TABLE.with_columns(pl.col("items").cast(pl.String))
    table[4, "amount"], table[9, "items"] = 9e6, "two"
    table.write_csv("dirty.csv")
    done = run("scan", "dirty.csv", "--report", "report.html")
    found = pl.read_csv(io.StringIO(done.stdout), infer_schema=False)
    assert found.columns == [*table.columns, "score", "anomaly", "reason"]
    assert found.filter(anomaly="1")["id"].to_list() == ["0004", "0009"]
    assert found["reason"][9] == "items = two (not a number)"
    assert "Flagged 2 of 300 rows" in done.stderr
    assert "amount, change, items" in done.stderr
    assert "--missing '*'" in done.stderr
    assert "--strict" not in done.stderr
    assert "amount = 9000000 (high" in Path("report.html").read_text("utf-8")
    np.testing.assert_allclose(found["score"].cast(float), csslm.scan(table)["score"])
    assert "Flagged 1 of" in run("scan", "-", "-o", "out.xlsx", "--low", "amount", input=table.write_csv()).stderr


@pytest.mark.parametrize(
    "save",
    [
        lambda table: table.sort("amount").write_csv("again"),
        lambda table: pl.concat([payments(90, 1).drop("fraud"), table]).with_columns(remark=1).write_csv("again"),
        lambda table: table.reverse().write_parquet("again"),
        lambda table: table.reverse().write_excel("again.xlsx") and Path("again.xlsx").rename("again"),
        lambda table: table[:, ::-1].write_csv(
            "again", separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %T"
        ),
    ],
    ids=["sorted", "grown", "parquet", "xlsx", "german"],
)
def test_answers_find_their_rows_in_a_table_that_was_saved_anew(save):
    answer({5: True, 17: False, 250: None})
    save(TABLE)
    book, again = book_of("again"), csslm.read_table("again")
    assert [(again["amount"][row], answer) for row, answer in book.answers.items()] == [
        (TABLE["amount"][row], answer) for row, answer in {5: True, 17: False, 250: None}.items()
    ]
    book.record(0, True)
    assert len(book_of("again").answers) == len(book.stored.entries) == 4


def test_an_answer_that_matches_no_row_is_reported_and_kept():
    answer({5: True, 17: False})
    TABLE[6:].write_csv("shorter.csv")
    book = answer({0: True}, "shorter.csv")
    noted = run("fit", "shorter.csv", "--answers", ANSWERS, "-o", "model").stderr
    assert "1 answer matches no row of the table (once row 7)" in noted
    assert [book.undo(), book.undo(), book.undo()] == [0, 11, None]
    assert book_of("table.csv").answers == {5: True}


def test_corrections_undo_and_edits_by_hand():
    book = answer({1: True, 2: False})
    book.record(1, False)
    assert book_of("table.csv").answers == {1: False, 2: False}
    assert (book.undo(), book_of("table.csv").answers) == (1, {1: True, 2: False})
    edited = pl.read_csv(ANSWERS).with_columns(answer=pl.lit("Anomaly"))
    ANSWERS.write_text("\ufeff" + edited.write_csv(separator=";"), "utf-8")
    book.record(3, None)
    assert book_of("table.csv").answers == {1: True, 2: True, 3: None}


def test_an_answer_is_written_again_after_the_file_was_edited():
    book = answer({1: True})
    ANSWERS.write_text(ANSWERS.read_text("utf-8").replace("anomaly", "normal"), "utf-8")
    book.record(1, True)
    assert book_of("table.csv").answers == {1: True}
    assert (book.undo(), book_of("table.csv").answers) == (1, {1: False})


def test_each_tab_undoes_its_own_steps_unless_another_has_built_on_them():
    answer({9: True})
    book = book_of("table.csv")
    for row, verdict, tab in [(1, True, "a"), (2, True, "a"), (3, False, "b"), (2, False, "b")]:
        book.record(row, verdict, tab)
    assert [book.undo("c"), book.undo("a"), book.undo("a")] == [None, 1, None]
    assert book_of("table.csv").answers == {9: True, 2: False, 3: False}
    assert [book.undo(tab) for tab in "bbac"] == [2, 3, 2, 9]


@pytest.mark.parametrize("ignored", [False, True])
def test_answers_find_rows_that_were_numbered_anew(ignored):
    answer({5: True, 17: False})
    changed = {"items": pl.col("items") + 1} if ignored else {"id": pl.col("id").reverse()}
    TABLE.reverse().with_columns(**changed).write_csv("again.csv")
    done = run("fit", "again.csv", "--answers", ANSWERS, "-o", "model", *["--ignore", "items"] * ignored)
    assert "299 normal and 1 anomaly" in done.stdout
    assert "no row" not in done.stderr


def test_last_months_answers_teach_this_months_model_and_do_not_calibrate_it():
    def month(seed):
        rows = payments(1000, seed, 0.0).drop("fraud")
        return rows.with_columns(
            change=pl.when(pl.int_range(1000) < 40).then(pl.col("change") + 60).otherwise("change")
        )

    month(1).write_csv("table.csv")
    answer({row: row >= 40 for row in range(45)})
    month(2)[40:].write_csv("now.csv")
    done = run("fit", "now.csv", "--answers", ANSWERS, "-o", "model")
    assert "45 answers match no row" in done.stderr
    assert "1,000 normal and 5 anomalies" in done.stdout
    assert f"calibrated on {960 // 5} held out" in done.stdout
    new = month(3)[:40].drop_nulls()
    assert (csslm.load("model").predict(new) == -1).mean() < 0.2
    assert (csslm.AutoCSSLM().fit(month(2)[40:]).predict(new) == -1).mean() > 0.9


def test_an_interrupt_names_the_files_that_were_written(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("csslm.report.page.write", interrupt)
    assert "Only out.csv had been" in run("scan", "table.csv", "-o", "out.csv", "--report", "r", status=130).stderr
    assert "No file was changed" in run("scan", "table.csv", "--report", "r", status=130).stderr


def test_cells_stay_text_in_the_answers_file():
    texts = ["=1+1", "@SUM(A1)", "'quoted", '"a,\nb"', "-5"]
    pl.DataFrame({"=name": texts, "answer": range(5)}).write_parquet("risky.parquet")
    answer(dict.fromkeys(range(5), True), "risky.parquet")
    with ANSWERS.open(encoding="utf-8", newline="") as file:
        assert [row[3] for row in csv.reader(file)] == ["'=name", "'=1+1", "'@SUM(A1)", "''quoted", *texts[3:]]
    assert len(book_of("risky.parquet").answers) == 5


def test_fit_uses_answers_as_checked_labels():
    given = {5: True, 40: True, 17: False, 250: None}
    answer(given)
    TABLE.reverse().with_columns(bad=pl.col("id").is_in(["0017", "0099"])).write_csv("sorted.csv")
    printed = run("fit", "sorted.csv", "--label", "bad", "--answers", ANSWERS, "-o", "model").stdout
    assert "297 normal and 3 anomalies" in printed
    assert json.loads(run("info", "model", "--json").stdout)["checked_rows"] == 3
    rows = np.arange(300)
    expected = csslm.AutoCSSLM().fit(TABLE, np.isin(rows, [5, 40, 99]), np.isin(rows, [5, 40, 17]))
    np.testing.assert_allclose(csslm.load("model").score_samples(TABLE), expected.score_samples(TABLE), atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("review table.csv --answers table.csv", "also an input"),
        ("review table.csv --answers other.csv", "does not begin with the columns answer"),
        ("review table.csv --answers answers.csv -o answers.csv", "two outputs"),
        ("review narrow.csv --answers answers.csv", "a table with other columns"),
        ("review -", "--answers FILE"),
        ("fit narrow.csv --answers answers.csv -o model", "None of the answers"),
        ("fit wider.csv --answers answers.csv -o model", "They have no column 'more'"),
        ("fit table.csv --answers absent.csv -o model", "no answers file"),
        ("fit table.csv --answers maybe.csv -o model", "Row 2 has the answer 'maybe'"),
        ("fit table.csv --answers answers.csv -o answers.csv", "also an input"),
        ("scan table.csv -o table.csv", "also an input"),
    ],
)
def test_a_mistake_is_a_message_and_changes_no_file(arguments, message):
    answer({5: True})
    payments(50, 1).write_csv("other.csv")
    payments(50, 1).with_columns(more=pl.col("items") + 0.5).drop("fraud").write_csv("wider.csv")
    TABLE[:, 2:4].write_csv("narrow.csv")
    Path("maybe.csv").write_text(ANSWERS.read_text("utf-8").replace("anomaly", "maybe"), "utf-8")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert message in run(*arguments.split(), status=2, input="").stderr
    assert {file: file.read_bytes() for file in Path().iterdir() if file.suffix != ".lock"} == before


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_a_second_review_of_one_answers_file_is_refused():
    Path("link.csv").symlink_to(ANSWERS)
    with answer_book.locked(ANSWERS):
        assert "Another review" in run("review", "table.csv", "--answers", "link.csv", status=2).stderr
