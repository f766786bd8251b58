"""Files as other tools write them."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import csslm
from csslm import Monitor
from csslm.tables.cells import styles
from csslm.tables.cells.forms import Form
from csslm.tables.schema import Schema
from tests.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = pd.date_range("2023-03-13", periods=400, freq="h")
LOAD = (20 + 5 * np.sin(np.arange(400) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.3, 400)).round(2)


@pytest.mark.parametrize(
    ("date", "name", "clock", "time"),
    [
        ("%Y-%m-%d", "Time", "%H:%M:%S", "Date"),
        ("%d/%m/%Y", "Time", "%H.%M.%S", "Date"),
        ("%d.%m.%Y", "Uhrzeit", "%H:%M", "Uhrzeit"),
        ("%Y%m%d", "time", "%H.%M", "Date"),
        ("%m/%d/%Y", "hr", "%-H", "Date"),
    ],
)
def test_a_date_beside_a_clock_is_one_time_in_fitting_scoring_and_watching(tmp_path, date, name, clock, time):
    table = pd.DataFrame({"Date": TIMES.strftime(date), name: TIMES.strftime(clock), "load": LOAD})
    history, model = tmp_path / "history.csv", tmp_path / "model"
    table[:360].to_csv(history, index=False)
    assert "together make the time" in run("fit", history, "--time", time, "-o", model).stderr
    whole = pd.DataFrame({"time": TIMES, "load": LOAD})
    expected = Monitor("time", random_state=0).fit(whole[:360]).score(whole[360:]).score
    lines = run("watch", model, input=table[360:].to_json(orient="records", lines=True)).stdout.splitlines()
    np.testing.assert_allclose([json.loads(line)["score"] for line in lines], expected, rtol=1e-6)
    assert csslm.load(model).update(table.iloc[360].to_dict())["score"][0] == pytest.approx(expected[360])


def test_a_clock_beside_dates_that_come_once_is_no_part_of_the_time():
    table = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=400), "time": TIMES.strftime("%H:%M"), "x": LOAD})
    assert Monitor("date").fit(table).left_out_ == {"time": "another date"}


@pytest.mark.parametrize(
    ("form", "year"),
    [
        *((form, 2023) for form in ("%d %m %Y %H:%M", "%Y %m %d %H %M %S", "%d/%m/%Y %H.%M.%S", "%d.%m.%y %H.%M")),
        *((form, 1904) for form in ("%d-%m %H:%M:%S", "%m-%d %H:%M:%S.000", "%m/%d %H:%M", "%d.%m. %H:%M")),
    ],
)
def test_dates_with_spaces_dots_or_no_year(read, form, year):
    times = pd.date_range("2023-03-10 10:10", periods=120, freq="h")
    found = read(pd.DataFrame({"time": times.strftime(form), "x": range(120)}).to_csv(index=False))
    assert found["time"].to_list() == [time.replace(year=year) for time in times]


def test_without_a_year_or_a_day_past_the_twelfth_the_order_is_that_which_keeps_the_days_together(read):
    for form in ("%d-%m %H:%M:%S", "%m-%d %H:%M:%S"):
        times = pd.date_range("1904-03-04", periods=60, freq="h")
        assert read(pd.DataFrame({"time": times.strftime(form), "x": 1}).to_csv(index=False))["time"].to_list() == list(
            times
        )


def test_prices_and_versions_are_no_dotted_clocks(read):
    found = read("price,version\n" + "".join(f"{k:02}.{k + 10},10.{k + 20}.{k + 30}\n" for k in range(12)))
    assert found.dtypes == [pl.Float64, pl.String]


INFLUX = """#group,false,false,false,false,true,true
#datatype,string,long,dateTime:RFC3339,double,string,string
#default,_result,,,,,hall
,result,table,_time,_value,_field,room
,,0,2024-03-01T00:00:00Z,304.5,lux,r1
,,0,2024-03-01T00:00:10Z,293.5,lux,

#group,false,false,false,false,true,true
#datatype,string,long,dateTime:RFC3339,long,string,string
#default,_result,,,,,
,result,table,_time,_value,host,_field
,,1,2024-03-01T00:00:00Z,7,"a,b",load
"""


@pytest.mark.parametrize(("title", "mark"), [("", ","), ("An export\n\n", ";")])
def test_influxdbs_tables_are_put_together_with_their_defaults(read, title, mark):
    found = read((title + INFLUX).replace("\n", "\r\n").replace(",", mark))["_value", "_field", "room", "host"]
    assert found.rows() == [(304.5, "lux", "r1", None), (293.5, "lux", "hall", None), (7.0, "load", None, f"a{mark}b")]


REQUEST = '192.0.2.1 - ann [01/Mar/2024:00:00:14 +0100] "GET /a b?x=1;y HTTP/1.1" 200 3270'


@pytest.mark.parametrize(
    ("line", "more"),
    [
        (REQUEST, {}),
        (REQUEST + r' "-" "Kit/6 (A; \"B\", C)"', {"referrer": None, "agent": r"Kit/6 (A; \"B\", C)"}),
        (f'shop.test:443 {REQUEST} "/" "x" 0.25', {"site": "shop.test:443", "agent": "x", "extra_1": 0.25}),
    ],
)
def test_an_access_log_has_its_fields_and_all_its_rows(read, line, more):
    found = read("\n".join([line] * 3 + [line.replace('"GET /a b?x=1;y HTTP/1.1" 200 3270', r'"\x16\x03" 400 -')]))
    first = {"client": "192.0.2.1", "user": "ann", "time": dt.datetime(2024, 2, 29, 23, 0, 14), "path": "/a b?x=1;y"}
    assert (first | more | {"status": "200", "bytes": 3270}).items() <= found.row(0, named=True).items()
    assert found["method", "path", "bytes"].row(3) == (None, r"\x16\x03", None)
    with pytest.raises(ValueError, match="Row 3 is not like the other lines"):
        read("\n".join([line, line, line[:40], line]))


def test_a_log_that_names_its_fields_may_name_them_anew(read):
    top = "#Software: A server\n#Fields: date time c-ip sc-status\n2024-03-01 00:00:14 192.0.2.1 200\n"
    found = read(top + "#Fields: date time sc-status time-taken\n2024-03-01 00:00:15 404 31\n")
    assert found["c-ip", "sc-status", "time-taken"].rows() == [("192.0.2.1", "200", None), (None, "404", 31)]
    assert read("#separator \\x09\n#fields\tts\tnote\n#types\ttime\tstring\n1.5\ta b\n#close\n").rows() == [
        (1.5, "a b")
    ]
    with pytest.raises(ValueError, match="Row 4 has 3 cells, but its header names 4"):
        read(top + "2024-03-01 00:00:15 192.0")


@pytest.mark.parametrize("word", ["undefined", "No data"])
def test_a_placeholder_beside_one_number_is_a_blank(read, word):
    assert (
        read("x,n\n" + "".join(f"{cell},1\n" for cell in [word] * 5 + [0] * 9))["x"].to_list() == [None] * 5 + [0] * 9
    )


@pytest.mark.parametrize(("mark", "level"), [(-200, 20), (-200, 900), (-999, 20), (-127, 5)])
def test_a_dead_sensor_is_found_in_every_row_however_often_it_dies(mark, level):
    values, dead = LOAD * level / 20, np.arange(400) % 50 >= 38
    found = csslm.scan(pd.DataFrame({"time": TIMES, "x": np.where(dead, mark, values)}), time="time")
    assert found.reason[dead].eq(f"x = {mark} (probably a stand-in for unknown)").all()
    assert found.anomaly[~dead].sum() <= 2 and found.score[dead].min() > found.score[found.anomaly == 0].max()


def test_a_scan_in_time_finds_typos_too():
    table = pd.DataFrame({"time": TIMES, "x": LOAD, "mode": np.where(TIMES.hour < 12, "heating", "cooling")})
    table.loc[200, "mode"] = "haeting"
    assert "probably heating" in csslm.scan(table, time="time").reason[200]


def test_a_workbook_refuses_a_cell_that_is_too_long_in_its_own_units(tmp_path):
    for count, status in ((16_383, 0), (16_384, 2)):
        pd.DataFrame({"x": LOAD[:20], "memo": ["😀" * count] + ["a"] * 19}).to_csv(tmp_path / "t.csv", index=False)
        said = run("scan", tmp_path / "t.csv", "-o", tmp_path / "out.xlsx", status=status).stderr
    assert "counted twice" in said and csslm.read_table(tmp_path / "out.xlsx")["memo"][0] == "😀" * 16_383


def test_rows_are_numbered_as_a_spreadsheet_numbers_them(read):
    lines = ["A title", '"the\nmemo",x', *(f'"two\nlines",{k}' for k in range(20)), "", "plain,twenty"]
    with pytest.raises(ValueError, match="Row 24, column 'x'"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("form", "mark", "expected"),
    [
        ("%", ".", "share = 7% (low, usually 50% to 100% at 03:00); a: share has been 7% for 3 hours; n = 0.07"),
        (
            "$",
            ".",
            "share = $0.07 (low, usually $0.5 to $1 at 03:00); a: share has been $0.07 for 3 hours; n = 0.07",
        ),
        (
            "kg",
            ",",
            "share = 0,07 kg (low, usually 0,5 kg to 1 kg at 03:00); a: share has been 0,07 kg for 3 hours; n = 0.07",
        ),
    ],
)
def test_a_reason_is_shown_in_its_columns_unit(form, mark, expected):
    schema = Schema([], True, {"share": "number", "n": "number"}, [], {"share": mark}, {"share": Form(form)})
    reason = "share = 0.07 (low, usually 0.5 to 1 at 03:00); a: share has been 0.07 for 3 hours; n = 0.07"
    assert styles.restyled(reason, schema) == expected


def test_stray_digits_go_and_the_ends_of_a_range_differ():
    cells = [251.20000000000002, "0.30000000000000004", 0.1234567890123456, "1.0000001", None]
    assert list(map(styles.tidy, cells)) == ["251.2", "0.3", "0.1234567890123456", "1.0000001", ""]
    assert [styles.apart(1.23456, 98765.4), styles.apart(100_001.25, 100_003.5)] == [
        ("1.235", "98770"),
        ("100001.2", "100003.5"),
    ]
