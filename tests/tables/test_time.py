"""Time is read as time however it is stored, and later rows do not alarm for being later."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import csslm
from csslm import AutoCSSLM, read_table
from csslm.tables.cells import coded_dates

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MOMENT = dt.datetime(2024, 1, 30, 4, 5, 6)
DAY, JANUARY = dt.datetime(2024, 1, 30), dt.datetime(2024, 1, 1)


@pytest.fixture
def column(tmp_path):
    def read(name, cells, **options):
        (tmp_path / "table").write_text(f"{name}\tn\n" + "".join(f"{cell}\t1\n" for cell in cells), "utf-8")
        return read_table(tmp_path / "table", header=True, **options)[name].to_list()

    return read


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("x", ["Tue Jan 30 04:05:06 2024", "Tue Jan 30 05:05:06 CET 2024", "[30/Jan/2024:09:35:06 +0530]"], MOMENT),
        ("x", ["20240130T040506Z", "20240130_040506", "2024:01:30 04:05:06", "2024-01-30-04.05.06.000"], MOMENT),
        ("x", ["30JAN2024:04:05:06", "20240130-04:05:06:000", "Mon, 29 Jan 2024 23:05:06 EST"], MOMENT),
        ("x", ["Jan 30 04:05:06", "Jan  30 04:05:06", "01-30 04:05:06.000"], MOMENT.replace(year=1904)),
        ("x", ["2024-01", "2024/1", "01/2024", "Jan 2024", "January, 2024", "Jan-24", "2024M01", "2024 Jan"], JANUARY),
        ("x", ["2024Q3", "2024-Q3", "Q3 2024", "Q3-24", "3Q2024", "2024 H2"], dt.datetime(2024, 7, 1)),
        ("x", ["2021-W01", "2021W01", "Week 1, 2021", "2021-W01-1", "2021-01-04/2021-01-10"], dt.datetime(2021, 1, 4)),
        ("x", ["FY2024", "FY24", "2024-25", "2024/2025"], JANUARY),
        ("week", ["2024-05", "2024-05"], dt.datetime(2024, 1, 29)),
        ("year_week", [202405, 202405], dt.datetime(2024, 1, 29)),
        ("month", [202401, 202401], JANUARY),
        ("month", ["2024.10", "2024.10"], dt.datetime(2024, 10, 1)),
        ("quarter", [20241, 20241], JANUARY),
        ("x", [20240130, 20240130], DAY),
        ("date_key", [20240130, 20240130], DAY),
        ("Date", ["240130", "240130"], DAY),
        ("date", ["01302024", "01302024"], DAY),
        ("time", [2024013004, 2024013004], DAY.replace(hour=4)),
        ("x", [20240130040506, 20240130040506], MOMENT),
        *[
            (name, [1706587506 * 1000**k] * 2, MOMENT)
            for k, name in enumerate(["ts", "createdAt", "unixtime", "epoch"])
        ],
        ("event_time", ["1706587506.25", "1706587506.25"], MOMENT.replace(microsecond=250_000)),
    ],
)
def test_a_form_of_time_is_read_and_the_guess_is_told(column, name, cells, expected):
    with pytest.warns(UserWarning, match=f"Column '{name}' is read as dates.*pin it"):
        assert column(name, cells) == [expected] * len(cells)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("bytes", [1706587506, 1706587999]),
        ("response_time_ns", [1206587506, 1706587999]),
        ("invoice_no", [20240130, 20240131]),
        ("time", [12, 1999]),
        ("x", [20240130, 20240199]),
        ("order", ["2024-01", "2024-02", "2024-57"]),
        ("ratio", ["1234-05", "1234-06"]),
    ],
)
def test_what_only_looks_like_time_is_left_alone(column, name, cells):
    assert column(name, cells) == cells


def test_a_pin_settles_it(column):
    assert column("x", [1706587506000], column_types={"x": "date"}) == [MOMENT]
    assert column("x", [2024], column_types={"x": "date"}) == [JANUARY]
    assert column("ts", [1706587506], column_types={"ts": "number"}) == [1706587506]
    with pytest.raises(ValueError, match="date_order='dmy'"):
        column("date", ["01022024"])
    assert column("date", ["01022024"], date_order="dmy") == [dt.datetime(2024, 2, 1)]


@pytest.mark.parametrize(
    ("name", "cells", "seconds"),
    [
        ("x", ["1:30:00", "50:00:00", "-0:00:01.5"], [5400, 180_000, -1.5]),
        ("call_duration", ["01:30:00", "00:00:07"], [5400, 7]),
        ("x", ["0 days 01:30:00", "1 day, 2:00:00", "-1 days +23:00:00"], [5400, 93_600, -3600]),
        ("x", ["PT1H30M", "P1DT2H", "1h 30m", "45s"], [5400, 93_600, 5400, 45]),
    ],
)
def test_durations_are_seconds(column, name, cells, seconds):
    assert column(name, cells) == seconds


@pytest.mark.parametrize("scheme", coded_dates.SCHEMES)
def test_a_coded_date_turns_back_into_its_number(scheme):
    moments = 1e6 * np.random.default_rng(0).integers(2e8, 3e9, 500).astype(float)
    moments = moments % 86_400e6 if scheme in coded_dates.CLOCKS else moments
    numbers = coded_dates.SCHEMES[scheme].to_numbers(moments)
    if scheme == "yyyyww":
        weeks = pl.Series(moments.astype("M8[us]")).dt.to_string("%G%V").cast(float)
        numbers = weeks.to_numpy()
    read = coded_dates.to_moments(numbers, scheme)
    assert ((moments - read > -1) & (moments - read < 366 * 86_400e6)).all()
    np.testing.assert_allclose(coded_dates.SCHEMES[scheme].to_numbers(read), numbers, rtol=1e-14)


def test_a_workbook_that_counts_from_1904_and_its_durations(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"date_1904": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["date", "typed", "call"])
        sheet.write(1, 0, 39082)
        sheet.write(1, 1, DAY, book.add_format({"num_format": "yyyy-mm-dd"}))
        sheet.write(1, 2, 1.5 / 24, book.add_format({"num_format": "[h]:mm:ss"}))
    assert read_table(tmp_path / "book.xlsx").row(0) == (dt.datetime(2011, 1, 1), DAY, 5400)


def test_parquet_periods_and_fixed_offsets(tmp_path):
    lengths = ["Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "W-WED", "D", "h", "min"]
    table = pd.DataFrame(
        {frequency: pd.period_range("1969-11-05", periods=9, freq=frequency).insert(3, pd.NaT) for frequency in lengths}
    )
    table["zoned"] = pd.date_range("2024", periods=10, tz=dt.timezone(dt.timedelta(hours=-3, minutes=-30)))
    table.to_parquet(tmp_path / "times.parquet")
    found = read_table(tmp_path / "times.parquet")
    assert found["zoned"][0] == dt.datetime(2024, 1, 1, 3, 30)
    for length in lengths:
        np.testing.assert_array_equal(found[length].to_numpy(), table[length].dt.start_time.to_numpy("M8[us]"))


WRITTEN = {
    "timestamp": lambda times: times.dt.epoch("s"),
    "created_at": lambda times: times.dt.epoch("ms"),
    "period": lambda times: times.dt.to_string("%Y-%m"),
    "q": lambda times: times.dt.to_string("%YQ") + times.dt.quarter().cast(pl.String),
    "w": lambda times: times.dt.to_string("%G-W%V"),
    "d": lambda times: times.dt.to_string("%Y%m%d").cast(int),
    "log": lambda times: times.dt.to_string("%b %e %T"),
    "year": lambda times: times.dt.year(),
    "month": lambda times: times.dt.month(),
    "Month": lambda times: times.dt.to_string("%B"),
    "week_of_year": lambda times: times.dt.week(),
}


@pytest.mark.parametrize(
    ("name", "days"), [*((name, 150) for name in WRITTEN), ("year", 1400), ("year", 15_000), ("period", 15_000)]
)
def test_later_rows_alarm_no_more_than_others(name, days):
    rng = np.random.default_rng(0)
    offsets = np.concatenate([rng.uniform(-days, 0, 1500), rng.uniform(0, 150, 1500)])
    times = pl.Series(np.datetime64("2024-01-01", "us") + (86_400e6 * offsets).astype(int))
    table = pl.DataFrame({name: WRITTEN[name](times), "amount": rng.normal(size=3000), "fee": rng.normal(size=3000)})
    model = AutoCSSLM().fit(table[:1500])
    assert (model.predict(table[1500:]) == -1).mean() < 0.085


def test_a_whole_cycle_and_a_year_of_birth_stay_in_use():
    rng = np.random.default_rng(0)
    ranges = {"month": (1, 13), "birth_year": (1940, 2000), "calls_last_week": (0, 9), "hour": (9, 18)}
    model = AutoCSSLM().fit(pl.DataFrame({name: rng.integers(*bounds, 300) for name, bounds in ranges.items()}))
    assert model.column_types_ == dict.fromkeys(ranges, "number")


def test_a_clock_that_cannot_be_read_is_pointed_out():
    with pytest.warns(UserWarning, match="'Time' only ever rises"):
        AutoCSSLM().fit(pl.DataFrame({"Time": np.arange(200) // 2 * 1.5, "x": np.arange(200) % 7}))


@pytest.mark.parametrize(("name", "kind"), [("timestamp", "number"), ("d", "number"), ("period", "category")])
def test_a_model_that_did_not_read_a_column_as_dates_scores_it_alike_when_the_reader_does(tmp_path, name, kind):
    rng = np.random.default_rng(0)
    times = pl.Series(np.datetime64("2024-01-01", "us") + 10**6 * rng.integers(0, 10**7, 200))
    table = pl.DataFrame({name: WRITTEN[name](times), "amount": rng.normal(size=200)})
    table.write_csv(tmp_path / "table.csv")
    csslm.save(AutoCSSLM(column_types={name: kind}).fit(table), tmp_path / "model")
    model, read = csslm.load(tmp_path / "model"), read_table(tmp_path / "table.csv")
    assert read[name].dtype == pl.Datetime
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(model.score_samples(read), model.score_samples(table))


def test_times_of_day_that_a_model_knew_as_a_spreadsheets_are_still_usual():
    rng = np.random.default_rng(0)
    clock = (3600e6 * rng.uniform(9, 17, 200)).astype(int)
    old, new = (
        pl.DataFrame({"at": np.datetime64(day, "us") + clock, "x": clock % 97}) for day in ("1899-12-31", "1970-01-01")
    )
    model = AutoCSSLM().fit(old)
    np.testing.assert_allclose(model.score_samples(new), model.score_samples(old), atol=1e-9)
    np.testing.assert_allclose(
        model.score_samples(new.with_columns(at=clock / 1e6)), model.score_samples(old), atol=1e-9
    )
