"""A file as people save it reads like a clean one, or is refused with the flag that settles it."""

import csv
import gzip
import io
import warnings
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from sklearn.datasets import dump_svmlight_file

from csslm import read_table
from csslm.tables import decoding, overlap
from csslm.tables.formats import delimited, parquet, workbook
from csslm.tables.formats.dialect import Dialect
from csslm.tables.layout import Layout
from tests.effort import examples
from tests.payments import payments
from tests.reference import DATA, needs_data


def assert_same(found, expected):
    assert_frame_equal(found, expected, check_dtypes=False, check_exact=True)


dialects = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]),
        "negative": st.sampled_from(["-{}", "({})", "{}-"]),
        "dates": st.sampled_from(
            [
                "%Y-%m-%dT%H:%M:%SZ",
                "%d/%m/%Y %H:%M:%S",
                "%m/%d/%y %I:%M:%S %p",
                "%d.%m.%Y %H:%M:%S",
                "%b %d, %Y %H:%M:%S",
            ]
        ),
        "booleans": st.sampled_from([("false", "true"), ("FALSE", "TRUE"), ("No", "Yes")]),
        "missing": st.sampled_from(["", "NA", "n/a", "NULL", "None", "#N/A", "?", "-"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "title": st.sampled_from(
            [[], [["Payments"], []], [["Payments by day", *[""] * 7], ["Exported:", "2024-05-01", *[""] * 6]]]
        ),
        "footer": st.sampled_from([[], [[], [""] * 8], [["Total", "", "9", *[""] * 5]], [["End of report"]]]),
        **dict.fromkeys(["header", "spaces", "gaps", "gzip"], st.booleans()),
        "block": st.sampled_from([200, 1 << 20]),
    }
)


def saved(table, dialect):
    def cell(value):
        if value is None:
            return dialect["missing"]
        if isinstance(value, bool):
            return dialect["booleans"][value]
        if isinstance(value, datetime):
            return value.strftime(dialect["dates"])
        if isinstance(value, str):
            return value
        digits = f"{abs(value):,}".translate(str.maketrans(dict(zip(".,", dialect["marks"], strict=True))))
        return dialect["negative"].format(digits) if value < 0 else digits

    rows = [table.columns] * dialect["header"] + [[cell(value) for value in row] for row in table.rows()]
    rows = [[f" {text} " for text in row] for row in rows] if dialect["spaces"] else rows
    rows[5:5] = [[], [""] * 8] * dialect["gaps"]
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["delimiter"], lineterminator=dialect["newline"], quoting=dialect["quoting"]
    )
    writer.writerows(dialect["title"] * dialect["header"] + rows + dialect["footer"])
    content = text.getvalue().encode(dialect["encoding"])
    return gzip.compress(content) if dialect["gzip"] else content


@examples(120)
@given(st.integers(0, 1000), st.integers(15, 120), dialects)
def test_any_dialect_reads_back_equal(tmp_path_factory, seed, rows, dialect):
    table = payments(rows, seed).with_columns(pl.col("change") + 0.0)
    # The first row shows the date order and the decimal mark, which a stream must settle from its first chunk.
    table[0, "time"], table[0, "amount"] = datetime(2024, 1, 31, 13), 1234.5
    path = tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(saved(table, dialect))
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(decoding, "BLOCK_CHARACTERS", 6 * dialect["block"])
        found = read_table(path)
    assert_same(
        found if dialect["header"] else found.rename(dict(zip(found.columns, table.columns, strict=True))), table
    )


@pytest.mark.parametrize("form", ["parquet", "folder", "jsonl", "json", "xlsx"])
def test_every_format_gives_the_same_table(tmp_path, form, monkeypatch):
    table, path = payments(50).with_columns(pl.col("amount") / 7e9), tmp_path / "table"
    monkeypatch.setattr(parquet, "CHUNK_CELLS", 100)
    if form == "folder":
        path.mkdir()
        for number, part in enumerate(table.iter_slices(4)):
            part.write_parquet(path / f"part.{number}.parquet")
    else:
        with path.open("wb") as stream:
            getattr(table, {"jsonl": "write_ndjson", "xlsx": "write_excel"}.get(form, f"write_{form}"))(stream)
    assert_frame_equal(read_table(path), table, check_dtypes=False, rel_tol=1e-14, abs_tol=0)


def test_a_workbook_as_people_make_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    rows = [[], [None, "Readings"], [None, "code", "kg", "typed", "day"], [None, None, "(kg)"]]
    rows += [[None, f"00{k}", 1.234 + k, f"{k},5", datetime(2024, 1, k + 1)] for k in range(9)]
    for row in [*rows, [None, "009", "#DIV/0!", "1.234,5", None], [None, "Total", 99]]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(UserWarning) as caught:
        found = read_table(tmp_path / "book.xlsx")
    assert not [item for item in caught if issubclass(item.category, DeprecationWarning)]
    assert found.rows()[::9] == [("000", 1.234, 0.5, datetime(2024, 1, 1)), ("009", None, 1234.5, None)]
    assert [
        word
        for word in ("'Data'", "row 2, 4", "row 15")
        if word not in str([str(item.message) for item in caught]).replace("rows", "row")
    ] == []


def test_arff(read):
    head = "% note\n@RELATION r\n@attribute 'a b' NUMERIC\n@attribute grade{1,2}\n@attribute s string\n@DATA\n"
    found = read(head + "1.5, 2, 'x, \\'y\\''\n?,?,plain\n{0 7, 2 'p q'}\n")
    assert found.rows() == [(1.5, "2", "x, 'y'"), (None, None, "plain"), (7.0, "1", "p q")]
    assert found.schema["grade"] == pl.Categorical


def test_libsvm(read):
    assert read("+1 1:0.5 3:2\n-1 2:1e-1 # why\n+1\n").to_dict(as_series=False) == {
        "label": [1, -1, 1],
        "f1": [0.5, 0, 0],
        "f2": [0, 0.1, 0],
        "f3": [2, 0, 0],
    }


@needs_data
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("btsc.csv", (748, 5)),
        ("samples/heart_scale", (270, 14)),
        ("samples/ionosphere.arff", (351, 35)),
        ("samples/labor.arff", (57, 17)),
    ],
)
def test_public_files(name, shape):
    assert read_table(DATA / name).shape == shape


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("1 2.5\n3  4\n", {"column_1": [1, 3], "column_2": [2.5, 4]}),
        ("sep=;\na;b\n1.234;2,5\n5.678;1\n", {"a": [1234, 5678], "b": [2.5, 1]}),
        ('a,b\n$5,12%\n"-$1,200.50",0.5 %\n', {"a": [5, -1200.5], "b": [0.12, 0.005]}),
        ("a,b\n１２,−3\ninf,+4\n", {"a": [12, float("inf")], "b": [-3, 4]}),
        (",0,1,2\n0,.5,1.5,2\n1,3.5,4,5\n", {"column_1": [0, 1], "0": [0.5, 3.5], "1": [1.5, 4], "2": [2, 5]}),
        ('a, b\n1, "x, y"\n2, "p\nq"\n', {"a": [1, 2], "b": ["x, y", "p\nq"]}),
        ("a,b,\n1,2,\na,b,\n3,4,\n", {"a": [1, 3], "b": [2, 4]}),
        ("a,b,bad\n1,2\n3,4,x\n", {"a": [1, 3], "b": [2, 4], "bad": [None, "x"]}),
        ("a,a\n1,2\n", {"a": [1], "a_2": [2]}),
        ("^a.*$,*\n1,2\n", {"^a.*$": [1], "*": [2]}),
        ("v,n\n1.2.10,1\n1.3.11,2\n", {"v": ["1.2.10", "1.3.11"], "n": [1, 2]}),
        ("date,n\n45292,1\n45293.5,2\n", {"date": [datetime(2024, 1, 1), datetime(2024, 1, 2, 12)], "n": [1, 2]}),
        ("t\n2024-01-01T05:30+05:30\n", {"t": [datetime(2024, 1, 1)]}),
        ('{"a": {"b": 1}}\n{"c": "x"}\n', {"a.b": [1, None], "c": [None, "x"]}),
    ],
)
def test_particular_forms(read, content, expected):
    assert read(content).to_dict(as_series=False) == expected


NUMBERS = "".join(f"{k}.5,{k}\n" for k in range(30))


@pytest.mark.parametrize(
    ("content", "message", "mend", "first_row"),
    [
        ("a;b\n1,234;x\n5,678;x\n", "Row 2, column 'a'.*decimal=','", {"decimal": ","}, (1.234, "x")),
        ("d,n\n01/02/2024,1\n", "date_order='mdy'", {"date_order": "mdy"}, (datetime(2024, 1, 2), 1)),
        (
            "a,b\npending,1\n" + NUMBERS,
            "Row 2, column 'a': 'pending'.*missing=..pending",
            {"missing": ["Pending"]},
            (None, 1),
        ),
        (
            "a,b\n5k,1\n" + NUMBERS,
            "'5k' is not a number.*column_types=",
            {"column_types": {"a": "category"}},
            ("5k", 1),
        ),
        ("город,n\nМосква,1\n".encode("cp1251"), "Pass encoding", {"encoding": "cp1251"}, ("Москва", 1)),
        ("x,2020\n" + NUMBERS, "header=True or header=False", {"header": True}, (0.5, 0)),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(read, content, message, mend, first_row):
    with pytest.raises(ValueError, match=message) as error:
        read(content)
    assert "--" not in str(error.value)
    assert read(content, **mend).row(0) == first_row


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n" + NUMBERS + "1,2,3\n", "Row 32 has 3 cells"),
        ("a,b,c\n" + "1,2,3\n" * 5 + "1\n", "Row 7 has 1 cells"),
        ('a,b,c\n1,2,x\n1,2,"x\n3,4,y\n', "Row 3.*quote"),
        ('a,b,c\n1,2,x\n1,2,"x\n3,4,y\n5,6,"z\n7,8,w\n', "Row 3 opens a quote"),
        (gzip.compress(NUMBERS.encode(), mtime=0)[:-9], "cut short"),
        (b"PAR1 and nothing else", "not Parquet"),
        (b"PK\x03\x04 and nothing else", "xlsx"),
        (bytes(range(256)), "neither text nor"),
        ('{"a": 1}\n{"a": \n', "Row 2 is not valid JSON"),
        ("1 1:1 99999999:1\n", "limit is 20,000"),
        (",".join(["1"] * 20_001), "limit is 20,000"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_broken_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"Cannot read .*{message}"):
        read(content)


def test_a_workbook_past_the_limits_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "sprawling.xlsx")
    with pytest.raises(ValueError, match="1,000,000 rows by 16,384 columns"):
        read_table(tmp_path / "sprawling.xlsx")
    monkeypatch.setattr(workbook, "MOST_UNPACKED_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 20_000)
    with pytest.raises(ValueError, match="unpacks to"):
        read_table(tmp_path / "bomb.xlsx")


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_reads_what_scikit_learn_writes(tmp_path, zero_based):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 7)) * (rng.random((60, 7)) < 0.3), rng.integers(3, size=60)
    dump_svmlight_file(X, y, str(tmp_path / "table"), zero_based=zero_based, query_id=y, comment="made up")
    found = read_table(tmp_path / "table")
    assert found.columns[:2] == ["label", "f0" if zero_based else "f1"]
    np.testing.assert_allclose(found.to_numpy(), np.column_stack([y, X]), rtol=1e-15)


@pytest.mark.parametrize("row", ["x 1:2", "1 2:1 1:1", "1 1:1 1:1", "1 1:", "1 -1:2", "1 a:2", "1 7"])
def test_a_bad_libsvm_row_is_named(read, row):
    with pytest.raises(ValueError, match="not valid LIBSVM format: in row 2"):
        read(f"1 1:2\n{row}\n", format="libsvm")


_CELLS = [
    "",
    "1.5",
    " a ",
    "é\ufeff",
    "#",
    "x\x9c\x00",
    '""',
    '"a,b"',
    '"say ""hi"""',
    ",",
    "\n",
    "\r",
    '"',
    '"a\nb"',
    'a"b',
]


@examples(1000)
@given(
    st.lists(st.lists(st.sampled_from(_CELLS), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_polars_parses_a_block_as_the_csv_module_does_or_not_at_all(rows, end, closed):
    block = end.join(map(",".join, rows)) + end * closed
    found = delimited._regular(block, Dialect(","), Layout(["a", "b", "c"], True, [0, 1, 2], 1))
    is_plain = all(cell in _CELLS[:9] for row in rows for cell in row)
    assert found is not None or not is_plain
    if found is not None:
        expected = list(csv.reader(io.StringIO(block, newline="")))
        assert [list(row) for row in found.rows()] == expected and len(expected) == len(decoding.split_lines(block))


def test_work_beside_the_main_thread_keeps_its_order_and_its_errors():
    def items():
        yield from (1, 2)
        raise ValueError("third")

    taken = []
    with pytest.raises(ValueError, match="third"):
        taken.extend(overlap.one_ahead(items()))
    with pytest.raises(ZeroDivisionError), overlap.one_behind(lambda divisor: taken.append(6 // divisor)) as finish:
        for number in (2, 1, 0):
            finish(number)
    assert taken == [1, 2, 3, 6]
