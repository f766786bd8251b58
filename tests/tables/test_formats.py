"""A format's own rules come before guesses, and ordinary untidy files are read right."""

import bz2
import datetime as dt
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from csslm import AutoCSSLM, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def rows(count, form="r{0},{0},7"):
    return "".join(form.format(k) + "\n" for k in range(count))


@pytest.mark.parametrize(
    ("content", "shape", "last"),
    [
        ("p1 0.5 1 ok\np2 ? 2 ok\np3 0.25 3 bad\np4 0.75 4 ok\n", (4, 4), ("p4", 0.75, 4, "ok")),
        ('18.0   8   307.0\t"ford torino"\n15.0   8   350.0\t"amc rebel"\n' * 2, (4, 4), (15, 8, 350, "amc rebel")),
        ("1.5\t2\t\t3\n4.5\t5\t6\n7.5\t8\t9\n", (3, 3), (7.5, 8, 9)),
        ("# made by hand\np1 0.5 ok\np2 1.5 ok\n", (2, 3), ("p2", 1.5, "ok")),
        ("# x y\n1 0.5\n2 1.5\n", (2, 2), (2, 1.5)),
        ("seat,n\n1D,1\n2H,2\n", (2, 2), ("2H", 2)),
        ("a,b,c\n" + rows(9, "{0},{0},7") + "Footnotes,,\n[1],,\n", (9, 3), (8, 8, 7)),
        ("street\nMain St 12\nHigh St 7\n", (2, 1), ("High St 7",)),
        ("mass,n\n045,1\n120,2\n230,3\n310,4\n415,5\n", (5, 2), (415, 5)),
        ("area,n\n02134,1\n" + rows(9, "9410{0},2"), (10, 2), ("94108", 2)),
        ("'a','b'\n'1','x, y'\n'-2','it''s'\n", (2, 2), (-2, "it's")),
        ("song,n\n'Til Dawn,1\nRockin',2\n", (2, 2), ("Rockin'", 2)),
        ('a,b\n1,"say \\"hi\\", go"\n2,"x \\"y\\""\n', (2, 2), (2, 'x "y"')),
        ("a,b\n" + rows(400, "r{0},{0}") + "x\\, y,9\n", (401, 2), ("x, y", 9)),
        ("path,n\nC:\\logs\\,1\nD:\\data\\,2\n", (2, 2), ("D:\\data\\", 2)),
        ("a,b,c\n" + rows(9) + "\nSource: a survey,,\n####,,\n", (9, 3), ("r8", 8, 7)),
        ("a,b,c\n" + rows(9) + "* provisional,,\nNote: kg, not lb,\n", (9, 3), ("r8", 8, 7)),
        ("a,b\n" + rows(9, "r{0},{0}") + "\nFigures are rounded\n", (9, 2), ("r8", 8)),
        ("a,b,c\n" + rows(9) + "r9,,\n", (10, 3), ("r9", None, None)),
        ("Order No,n\n" + rows(20, "{0},1") + "A-77,2\n", (21, 2), ("A-77", 2)),
        ("x,n\n" + rows(10, "2084{0},1") + "20849-6303,2\n", (11, 2), ("20849-6303", 2)),
        ("x,n\n12E3,1\n45E7,2\n", (2, 2), ("45E7", 2)),
        ("a,b,c,\n" + rows(400, "r{0},{0},7,") + "z,1,2,late\n", (401, 4), ("z", 1, 2, "late")),
        ("day,heat,town\n–,kW,-\n2011-01-01,1,N\n2011-01-02,3,S\n", (2, 3), (dt.datetime(2011, 1, 2), 3, "S")),
        ('id,fee,place\n1,2,x\n2,3,"Unit 4\nyard, bay 2, left"\n', (2, 3), (2, 3, "Unit 4\nyard, bay 2, left")),
        ("sign,n\n+,1\n-,2\n", (2, 2), ("-", 2)),
        ('{"land": "DE"}\n{"land": "NA"}\n', (2, 1), ("NA",)),
        (bz2.compress(b"a,b\n1,2\n"), (1, 2), (1, 2)),
        (lzma.compress(b"a,b\n1,2\n"), (1, 2), (1, 2)),
    ],
    ids=lambda value: repr(value[:16]) if isinstance(value, str | bytes) else "",
)
def test_an_ordinary_file(read, content, shape, last):
    found = read(content)
    assert (found.shape, found.row(-1)) == (shape, last)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title,stars\nA,8.2\nB, again,8.5\nC,8.3\n", "Row 3 has 3 cells"),
        ("title,stars\nA,8.2\nB, again,8.5\nC, too,8.3\n", "Row 3 has 3 cells"),
        ("name,city\nAl,Rome\nBo, Jr,Oslo\nCy,Bern\n", "Row 3 has 3 cells"),
        ("amount,n\n" + rows(10, "2084{0},1") + "2O849,2\n", "'2O849' is not a number. Correct it"),
    ],
)
def test_a_fault_is_named_and_no_row_is_dropped_for_it(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_arff_follows_its_specification(read):
    head = (
        "@relation r % why\n@attribute\tgrade\t{NA, -, '?', none} % four\n@attribute code string\n@attribute n real\n"
    )
    data = "@data\nNA,007,030, {2.5}\n-\t12\t1e2 % tabs\n'?' '5% off' ?\n?,?,3\n{2 4, 0 none}, {3}\n"
    with pytest.warns(UserWarning, match="weights are not used"):
        found = read(head + data)
    assert found.rows() == [
        ("NA", "007", 30),
        ("-", "12", 100),
        ("?", "5% off", None),
        (None, None, 3),
        ("none", "0", 4),
    ]


@pytest.mark.parametrize(
    ("form", "cell", "expected"),
    [
        ("MM.dd.yyyy", "01.02.2024", dt.datetime(2024, 1, 2)),
        ("yyMMddHHmm", "2401020304", dt.datetime(2024, 1, 2, 3, 4)),
        ("EEE, d MMM yyyy h:mm a Z", "Tue, 2 Jan 2024 1:30 PM +0100", dt.datetime(2024, 1, 2, 12, 30)),
        ("yyyy-MM-dd'T'HH:mm:ss.SSS", "2024-01-02T03:04:05.060", dt.datetime(2024, 1, 2, 3, 4, 5, 60_000)),
        ("yyyy/DDD", "2024/060", dt.datetime(2024, 2, 29)),
        ("yyyy", "2024", dt.datetime(2024, 1, 1)),
    ],
)
def test_arff_dates_follow_their_declared_format(read, form, cell, expected):
    head = f'@relation r\n@attribute d date "{form}"\n@data\n"{cell}"\n?\n'
    assert read(head)["d"].to_list() == [expected, None]
    with pytest.raises(ValueError, match=r"Row 6.*is not a date"):
        read(head + "2024-01-02\n")


def test_a_declared_category_is_not_a_blank_to_the_model():
    table = pl.DataFrame({"region": pl.Series(["NA", "EU"] * 100, dtype=pl.Categorical), "x": np.arange(200) % 7})
    new = pl.DataFrame({"region": ["NA", None], "x": [3, 3]})
    assert AutoCSSLM().fit(table).predict(new).tolist() == [1, -1]


def test_hive_partitions_are_columns(tmp_path):
    table = pd.DataFrame({"x": [1.5, 2.5, 3.5], "shop": [7, 10, 10], "town": ["São Paulo", "a/b=c", None]})
    table.to_parquet(tmp_path / "run=1", partition_cols=["shop", "town"])
    assert read_table(tmp_path / "run=1").sort("x").rows() == [
        (1.5, 7, "São Paulo"),
        (2.5, 10, "a/b=c"),
        (3.5, 10, None),
    ]


def test_types_that_differ_between_files_are_unified(tmp_path):
    first = {"n": pa.array([1], pa.int8()), "note": [None], "day": [dt.date(2024, 1, 1)], "code": [7], "on": [True]}
    second = {"on": [0], "n": [2.5], "note": pa.array(["x"]).dictionary_encode(), "day": [dt.datetime(2024, 1, 2, 3)]}
    pq.write_table(pa.table(first), tmp_path / "0.parquet")
    pq.write_table(pa.table(second | {"code": ["A7"]}), tmp_path / "1.parquet")
    assert read_table(tmp_path).rows() == [
        (1, None, dt.datetime(2024, 1, 1), "7", 1),
        (2.5, "x", dt.datetime(2024, 1, 2, 3), "A7", 0),
    ]


@pytest.mark.parametrize("ending", ["xls", "ods"])
def test_other_workbooks(ending):
    assert read_table(FIXTURES / f"from_1904.{ending}").rows() == [
        (dt.datetime(2011, 1, 1), dt.datetime(2024, 1, 30, 4), 5400, 1.234, "007", True),
        (dt.datetime(2011, 1, 2), dt.datetime(2024, 1, 31), 180_000, None, "012", False),
    ]


def test_xlsb(tmp_path):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def number(value):
        return value.to_bytes(4, "little")

    def wide(text):
        return number(len(text)) + text.encode("utf-16-le")

    def row(place, cells):
        bodies = ((6, wide(cell)) if isinstance(cell, str) else (5, np.float64(cell).tobytes()) for cell in cells)
        cells = b"".join(record(kind, number(k) + number(0) + body) for k, (kind, body) in enumerate(bodies))
        return record(0, number(place) + bytes(21)) + cells

    sheets = record(143) + record(156, number(0) + number(1) + wide("r1") + wide("Data")) + record(144)
    extent = record(148, number(0) + number(1) + number(0) + number(1))
    cells = record(145) + row(0, ["date", "kg"]) + row(1, [39082, 2.5]) + record(146)
    with zipfile.ZipFile(tmp_path / "book.xlsb", "w") as archive:
        archive.writestr("xl/workbook.bin", record(131) + record(153, number(1) + bytes(8)) + sheets + record(132))
        archive.writestr("xl/worksheets/1.bin", record(129) + extent + cells + record(130))
        link = '<Relationship Id="r1" Type="x/worksheet" Target="worksheets/1.bin"/>'
        archive.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{link}</Relationships>")
        link = '<Relationship Id="r" Type="x/relationships/officeDocument" Target="xl/workbook.bin"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{link}</Relationships>")
    assert read_table(tmp_path / "book.xlsb").rows() == [(dt.datetime(2011, 1, 1), 2.5)]


def test_an_error_cell_is_a_blank(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["ratio", 1.5])
        sheet.write_formula(2, 0, "=1/0", None, "#DIV/0!")
        sheet.write_column(0, 1, ["n", 1, 2])
    assert read_table(tmp_path / "book.xlsx").rows() == [(1.5, 1), (None, 2)]


@pytest.mark.parametrize("form", ["xls", "xlsx", "parquet"])
def test_a_damaged_file_is_refused_in_our_own_words(tmp_path, read, form):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.save(tmp_path / "xlsx")
    pl.DataFrame({"a": range(50), "b": ["x"] * 50}).write_parquet(tmp_path / "parquet", compression="uncompressed")
    content = np.frombuffer((FIXTURES / "from_1904.xls" if form == "xls" else tmp_path / form).read_bytes(), np.uint8)
    rng, messages = np.random.default_rng(0), []
    for _ in range(40):
        damaged = content.copy()
        damaged[rng.integers(8, 1500 if form == "xls" else len(content), 6)] = rng.integers(0, 128, 6)
        try:
            read(damaged[: rng.choice([len(content), len(content) // 2])].tobytes())
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 15
    assert all(message.startswith("Cannot read") for message in messages)
