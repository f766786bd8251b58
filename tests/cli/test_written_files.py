"""`score` gives the user's cells back as they were, with their types, in the format that the name asks for."""

import bz2
import csv
import datetime as dt
import decimal
import gzip
import json
import lzma

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from typer.testing import CliRunner

import csslm
from csslm.cli import app
from csslm.tables import decoding

START = dt.datetime(2024, 1, 1)
TEXTS = ["12E3", "007", "a, b", 'say "hi"', "two\nlines", "Zürich", "<r>x</r>", " padded ", "1.2.3", "NA", "-"]
MAKERS = {
    "integer": lambda rng: int(rng.integers(-(10**14), 10**14)),
    "number": lambda rng: float(rng.normal() * 10.0 ** rng.integers(-9, 12)),
    "boolean": lambda rng: bool(rng.integers(2)),
    "text": lambda rng: str(rng.choice(TEXTS)),
    "day": lambda rng: START.date() + dt.timedelta(int(rng.integers(999))),
    "moment": lambda rng: START + dt.timedelta(seconds=int(rng.integers(1, 10**8))),
}
FORMS = ["csv", "xlsx", "parquet", "jsonl"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model"
    csslm.save(csslm.AutoCSSLM().fit(pl.DataFrame({"x": np.random.default_rng(0).normal(size=100)})), path)
    return path


@pytest.fixture
def score(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(source, output):
        result = CliRunner().invoke(app, ["score", str(model), source, "-o", output])
        assert result.exit_code == 0, result.stderr
        return result.stderr

    return run


def random_table(rng):
    kinds = [*MAKERS, *rng.choice(list(MAKERS), 2)]
    rng.shuffle(kinds)
    columns = {
        f"{kind} {k}": [MAKERS[kind](rng) if rng.random() > 0.15 else None for _ in range(30)]
        for k, kind in enumerate(kinds)
    }
    return [
        dict(zip(["x", *columns], row, strict=True))
        for row in zip(rng.normal(size=30).tolist(), *columns.values(), strict=True)
    ]


def as_text(value):
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def save(rows, name):
    if name.endswith("xlsx"):
        with xlsxwriter.Workbook(name) as book:
            sheet, style = book.add_worksheet(), book.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
            for row, cells in enumerate([rows[0], *(row.values() for row in rows)]):
                for column, cell in enumerate(cells):
                    if cell == "<r>x</r>":
                        sheet.write_rich_string(row, column, "<", "r>x<", "/r>")
                    else:
                        sheet.write(row, column, cell, style if isinstance(cell, dt.date) else None)
    elif name.endswith("parquet"):
        pq.write_table(pa.Table.from_pylist(rows), name)
    else:
        with open(name, "w", encoding="utf-8", newline="") as file:  # noqa: PTH123
            if name.endswith("csv"):
                csv.writer(file).writerows([rows[0], *(map(as_text, row.values()) for row in rows)])
            else:
                file.writelines(json.dumps(row, default=str) + "\n" for row in rows)


def load(name):
    """Read a file with a library that the package does not read it with, less the added columns."""
    if name.endswith("xlsx"):
        names, *cells = openpyxl.load_workbook(name).active.iter_rows(values_only=True)
        rows = [dict(zip(names, row, strict=True)) for row in cells]
    elif name.endswith("parquet"):
        rows = pl.read_parquet(name).to_dicts()
    else:
        with open(name, encoding="utf-8", newline="") as file:  # noqa: PTH123
            rows = list(csv.DictReader(file) if name.endswith("csv") else map(json.loads, file))
    return [
        {key: cell for key, cell in row.items() if key not in ("score", "p_value", "anomaly", "reason")} for row in rows
    ]


def is_same(found, value, source, output):
    if output == "csv":
        readers = {float: float, dt.date: dt.date.fromisoformat, dt.datetime: dt.datetime.fromisoformat}
        return readers[type(value)](found) == value if type(value) in readers else found == as_text(value)
    if isinstance(value, dt.date) and "jsonl" in (source, output):
        return isinstance(found, str) and type(value).fromisoformat(found) == value
    if type(value) is dt.date and output == "xlsx":
        return found == dt.datetime.combine(value, dt.time())
    return found == value and type(found) is type(value)


@pytest.mark.parametrize("output", FORMS)
@pytest.mark.parametrize("source", FORMS)
def test_random_typed_tables_come_back_unchanged(score, source, output):
    for seed in range(3):
        rows = random_table(np.random.default_rng([seed, FORMS.index(source), FORMS.index(output)]))
        if source == "xlsx":
            rows = [{key: float(f"{v:.16g}") if isinstance(v, float) else v for key, v in row.items()} for row in rows]
        save(rows, f"in.{source}")
        score(f"in.{source}", f"out.{output}")
        found = load(f"out.{output}")
        assert [list(row) for row in found] == [list(row) for row in rows]
        pairs = ((new[key], old[key]) for new, old in zip(found, rows, strict=True) for key in old)
        assert [pair for pair in pairs if not is_same(*pair, source, output)] == []
        if source == output:
            assert found == load(f"in.{source}")


def test_each_cell_of_a_workbook_keeps_its_own_type(score):
    cells = [7, "7", "12E3", True, "true", START, dt.time(9, 30), dt.timedelta(hours=50), "#DIV/0!", 0.1, "=A1"]
    book = openpyxl.Workbook()
    for row in [("x", "mixed"), *enumerate(cells)]:
        book.active.append(row)
    book.active.cell(len(cells) + 1, 2).data_type = "s"
    book.save("in.xlsx")
    score("in.xlsx", "out.xlsx")
    assert [(row["mixed"], type(row["mixed"])) for row in load("out.xlsx")] == [(cell, type(cell)) for cell in cells]
    score("in.xlsx", "out.jsonl")
    assert [row["mixed"] for row in load("out.jsonl")][:5] == cells[:5]
    assert "'mixed' mixes text" in score("in.xlsx", "out.parquet")


def test_json_records_keep_their_shape(score, tmp_path):
    records = [{"x": 1, "a": {"b": [1, 2.5], "c": {}}, "big": 10**30}, {"x": 2.0, "s": "1", "none": None}]
    (tmp_path / "in.json").write_text(json.dumps(records, indent=2))
    score("in.json", "out.jsonl")
    assert load("out.jsonl") == records
    score("in.json", "out.parquet")
    assert load("out.parquet")[0] == {"x": 1, "a.b": [1, 2.5], "big": str(10**30), "s": None, "none": None}


def test_parquet_keeps_every_type(score):
    table = pd.DataFrame(
        {
            "x": np.float32([0.1, 0.2]),
            "small": pd.array([1, None], "UInt8"),
            "grade": pd.Categorical(["low", "high"], ["low", "mid", "high"], ordered=True),
            "month": pd.period_range("2024-01", periods=2, freq="M"),
            "zoned": pd.date_range("2024", periods=2, tz=dt.timezone(dt.timedelta(hours=5, minutes=30))),
            "span": pd.to_timedelta(["50h", "1s"]),
            "money": [decimal.Decimal("1.50"), None],
            "range": pd.interval_range(0, 2),
            "tags": [["a"], []],
        },
        index=[9, 4],
    )
    table.to_parquet("in.parquet")
    score("in.parquet", "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet").iloc[:, :9], pd.read_parquet("in.parquet"))
    score("in.parquet", "out.jsonl")
    assert load("out.jsonl")[0] == {
        **{"x": 0.1, "small": 1, "grade": "low", "month": "2024-01", "zoned": "2024-01-01T00:00:00+05:30"},
        **{"span": "50:00:00", "money": 1.5, "range": {"left": 0, "right": 1}, "tags": ["a"]},
    }


def test_the_whole_of_a_text_file_settles_its_types(score, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 300)
    (tmp_path / "in.csv").write_text("x;n;code;sum\n" + "0,5;1;12;1.234,5\n" * 60 + "1,5;2,5;007;NA\n")
    score("in.csv", "out.parquet")
    assert load("out.parquet")[::60] == [
        {"x": 0.5, "n": 1.0, "code": "12", "sum": 1234.5},
        {"x": 1.5, "n": 2.5, "code": "007", "sum": None},
    ]


@pytest.mark.parametrize(
    ("name", "unpack", "start"),
    [
        *[
            ("o.jsonl.gz", gzip.decompress, b'{"x":1.5,'),
            ("o.NDJSON", bytes, b'{"x":1.5,'),
            ("o.json", bytes, b'[\n{"x"'),
        ],
        *[
            ("o.pq", bytes, b"PAR1"),
            ("o.parquet.gz", gzip.decompress, b"PAR1"),
            ("o.tsv.bz2", bz2.decompress, b"x\tscore"),
        ],
        *[("o.xz", lzma.decompress, b"x,score"), ("o.2024", bytes, b"x,score"), ("o", bytes, b"x,score")],
    ],
)
def test_the_ending_names_the_format(score, tmp_path, name, unpack, start):
    (tmp_path / "in.csv").write_text("x\n1.5\n2.5\n")
    score("in.csv", name)
    content = unpack((tmp_path / name).read_bytes())
    assert content.startswith(start)
    (tmp_path / "plain").write_bytes(content)
    assert csslm.read_table("plain")["x"].to_list() == [1.5, 2.5]
