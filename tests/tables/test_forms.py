"""Units, placeholders, zones and code pages, and kinds that only a whole table shows."""

import datetime as dt
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import csslm
from csslm import AutoCSSLM
from csslm.tables import decoding
from csslm.tables.cells import zones
from csslm.tables.formats import parquet
from tests.commands import run

SIZES = np.arange(10.0, 70.0)


def column(read, cells, name="x", **options):
    with warnings.catch_warnings(record=True, action="always") as told:
        found = read(pl.DataFrame({name: cells, "n": range(len(cells))}).write_csv(), **options)
    return found[name].to_list(), " ".join(str(warning.message) for warning in told)


def written(*forms):
    return [forms[k % len(forms)].format(size) for k, size in enumerate(SIZES)]


@pytest.mark.parametrize(
    ("cells", "expected", "note"),
    [
        (written("{} oz", "{} oz.", "{} Ounces", "{}OZ. Silo Can"), SIZES, "in 'oz'"),
        (written("{} kg", "{}"), SIZES, "so are the cells without a unit"),
        (written("{} widgets", "{} widget"), SIZES, "in 'widget'"),
        (written("{}%", "{}", "{}"), SIZES, "at face value"),
        (written("{}%", "0.{:.0f}"), SIZES / 100, "12% is the same as 0.12"),
        (written("{} kg", "{} kg", "{:.0f}000 g"), SIZES, "Those in 'g' are converted"),
        (written("{} MB", "{} MB", "{} GB"), SIZES * np.resize([1, 1, 1000], 60), "Those in 'GB' are converted"),
        (written("{}k", "{:.0f}000", "0.0{:.0f}M"), SIZES * 1000, "multiplied out"),
        (written("{}%", "{}%", "empty"), np.resize([0.01, 0.01, np.nan], 60) * SIZES, "'empty' counts as a missing"),
        (written("{}", "k.A.", "{}", "Not Recorded"), np.resize([1, np.nan], 60) * SIZES, "'k.a.' or 'not recorded'"),
    ],
)
def test_measurements_are_numbers_with_a_note(read, cells, expected, note):
    values, told = column(read, cells)
    np.testing.assert_allclose(np.array(values, float), expected)
    assert note in told


@pytest.mark.parametrize(
    ("cells", "note"),
    [
        (written("{} kg", "{} l"), "different units, such as"),
        (written("${}", "€{}"), "different units, such as"),
        (written("{} °C", "{} °F"), "different units, such as"),
        (["1 car"] * 80 + ["2 cars"] * 14 + ["3 to 4"] * 6, "because of cells such as '3 to 4'"),
        (written("{}", "{}", "{:.0f}-99"), "read as text, because of cells such as '12-99'"),
    ],
)
def test_numbers_that_cannot_be_merged_stay_text_with_a_note(read, cells, note):
    values, told = column(read, cells)
    assert values == cells
    assert note in told
    assert "--" not in told


def test_a_model_reads_later_cells_in_its_own_unit(tmp_path):
    with pytest.warns(UserWarning, match="'tbc' counts as"):
        model = AutoCSSLM().fit({"mass": written("{} kg", "{} kg", "tbc") * 5, "share": written("{}%", "{}") * 5})
    csslm.save(model, tmp_path / "model")
    model, plain = csslm.load(tmp_path / "model"), model.score_samples({"mass": [20.0, None], "share": [30.0, 30.0]})
    with pytest.warns(UserWarning, match="converted|face value"):
        np.testing.assert_allclose(model.score_samples({"mass": ["20000 g", "TBC"], "share": ["30%", "30%"]}), plain)
    with pytest.warns(UserWarning, match="not numbers in 'kg', such as '20 l'|in 'kg'"):
        assert model.score_samples({"mass": "20 l", "share": 30}) == plain[1]


@pytest.mark.parametrize(
    ("name", "cells", "first"),
    [
        ("x", ["3:10 a.m.", "2:55 P.M."], dt.datetime(1970, 1, 1, 3, 10)),
        ("x", ["3 p.m.", "11am", "4.30 pm"], dt.datetime(1970, 1, 1, 15)),
        ("x", ["4/13/2024 3:10 p. m.", "4/14/2024 1:00 a. m."], dt.datetime(2024, 4, 13, 15, 10)),
        ("x", ["20240304-8:6:7:73", "20240304-18:16:37:173"], dt.datetime(2024, 3, 4, 8, 6, 7, 73_000)),
        ("Time", [f"{8 + k // 9:02d}{k + 6:02d}37" for k in range(40)], dt.datetime(1970, 1, 1, 8, 6, 37)),
        ("dep_time", [100 * (5 + k // 4) + k for k in range(40)], dt.datetime(1970, 1, 1, 5)),
        ("when", [45364.25, 45365.5], dt.datetime(2024, 3, 13, 6)),
        ("time", list(range(10, 58)), 10),
        ("time", list(range(500, 900, 7)), 500),
    ],
)
def test_more_ways_to_write_a_time(read, name, cells, first):
    assert column(read, cells, name)[0][0] == first


def test_a_row_of_dashes_under_the_header_is_one_of_units(read):
    with pytest.warns(UserWarning, match="titles or units: row 2"):
        assert read("a,b,c\n,-,-\n" + "x,1,2\n" * 9).height == 9


@pytest.mark.filterwarnings("ignore:The header")
def test_a_header_that_is_one_cell_short(read):
    assert read("a,b\n" + "".join(f"{k},{k % 3}.5,x\n" for k in range(9))).columns == ["column_1", "a", "b"]
    assert read("a b\n" + "".join(f'"car {k}" {k}.5 2.5\n' for k in range(9))).columns == ["column_1", "a", "b"]
    assert read("id,a,b\n" + "".join(f"{k},{k % 3},1,x\n" for k in range(9))).columns == ["id", "a", "b", "column_4"]
    assert read("a,b,c\n" + "".join(f"{k}.5,{k},1,x\n" for k in range(9))).columns == ["a", "b", "c", "column_4"]


@pytest.mark.parametrize(
    ("words", "page"),
    [
        *(("город Москва Казань Самара Пермь", page) for page in ("cp1251", "koi8_r", "cp866")),
        ("城市 北京 上海 广州 深圳 杭州", "gbk"),
        ("城市 台北 高雄 台中 蘋果 價格", "big5"),
        *(("都市 東京 大阪 名古屋 りんご コーヒー", page) for page in ("cp932", "euc_jp")),
        ("도시 서울 부산 대구 인천", "cp949"),
        ("Größe Zürich Besançon Köln Orléans Düsseldorf Málaga Århus Nîmes São Genève Élée", "cp1252"),
    ],
)
def test_a_code_page_is_told_by_its_letters_wherever_they_stand(read, monkeypatch, words, page):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 300)
    name, *cells = words.split()
    for header, top in ((name, []), ("x", ["plain"] * 200)):
        with pytest.warns(UserWarning, match="not UTF-8, so it is read as"):
            found = read((f"{header},n\n" + "".join(f"{line},1\n" for line in [*top, name, *cells])).encode(page))
        assert found[header].to_list() == [*top, name, *cells]


@pytest.mark.parametrize(
    ("words", "page"), [("πόλη Αθήνα Πάτρα Λάρισα", "cp1253"), ("עיר ירושלים חיפה אילת", "cp1255")]
)
def test_another_script_does_not_pass_for_one_of_those(read, words, page):
    with pytest.raises(ValueError, match="Pass encoding"):
        read("".join(f"{word},1\n" for word in words.split()).encode(page))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe", "America/Sao_Paulo", "Asia/Kathmandu"])
def test_the_wall_clock_is_that_of_pandas(zone):
    times = pd.date_range("1985-01-01", "2030-01-01", freq="97min", tz=zone, unit="us")
    found = zones.on_the_wall(times.asi8.astype(float), np.zeros(len(times)), zone)
    np.testing.assert_array_equal(found, times.tz_localize(None).asi8)


TIMES = pd.date_range("2025-02-10", "2025-04-20", freq="30min", tz="Europe/Berlin")
LOGINS = pd.DataFrame({"time": TIMES, "logins": np.where((TIMES.hour >= 8) & (TIMES.hour < 17), 500, 50)})
LOGINS["logins"] += np.random.default_rng(0).normal(0, 15, len(TIMES))
WINTER, SUMMER = LOGINS[TIMES < "2025-03-25"], LOGINS[TIMES > "2025-03-31"]
FORMS = {
    "pandas": lambda rows: rows,
    "polars": pl.from_pandas,
    "offsets": lambda rows: rows.astype({"time": str}),
    "dicts": lambda rows: rows.to_dict("records"),
    "dask": lambda rows: dd.from_pandas(rows, 2),
}


@pytest.mark.filterwarnings("ignore:These rows follow")
@pytest.mark.parametrize("form", FORMS)
def test_time_of_day_is_local(form):
    local = (rows.assign(time=rows["time"].dt.tz_localize(None)) for rows in (WINTER, SUMMER))
    expected = AutoCSSLM(clean=True).fit(next(local)).score_samples(bare := next(local))
    model = AutoCSSLM(clean=True).fit(FORMS[form](WINTER))
    for other in FORMS.values():
        np.testing.assert_allclose(np.asarray(model.score_samples(other(SUMMER))), expected, atol=1e-6)
        np.testing.assert_allclose(np.asarray(model.score_samples(other(SUMMER[:3]))), expected[:3], atol=1e-6)
    with pytest.warns(UserWarning, match="taken as local"):
        np.testing.assert_allclose(model.score_samples(bare), expected, atol=1e-6)
    in_utc = WINTER.assign(time=WINTER["time"].dt.tz_convert("UTC"))
    for same in (in_utc, in_utc.assign(time=[moment.timestamp() for moment in WINTER["time"]])):
        with warnings.catch_warnings(action="ignore"):
            np.testing.assert_allclose(model.score_samples(same), model.score_samples(WINTER), atol=1e-9)


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_the_commands_keep_local_time_too(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write(WINTER, "winter", index=False), write(SUMMER, "summer", index=False)
    run("fit", "winter", "--clean", "--false-alarm-rate", 0.01, "-o", "model")
    run("score", "model", "summer", "-o", "out.csv")
    found, rows = pl.read_csv("out.csv"), csslm.read_table("summer", wall_clock=True)
    assert found["anomaly"].mean() < 0.025
    np.testing.assert_allclose(-csslm.load("model").score_samples(rows), found["score"], atol=1e-6)
    assert rows["time"][0] - csslm.read_table("summer")["time"][0] == dt.timedelta(hours=2)


def late_table():
    rng, late = np.random.default_rng(0), np.arange(3000) >= 2100
    days = np.datetime64("2024-01-01") + np.arange(3000) // 200
    return pd.DataFrame(
        {
            **{"a": rng.normal(size=3000), "late": np.where(late, rng.normal(size=3000), np.nan)},
            "code": np.where(late, rng.choice(["x", "y", "z"], 3000), rng.choice(["1", "2"], 3000)),
            "when": pd.DatetimeIndex(days).strftime("%d/%m/%Y"),
        }
    )


KINDS = {"a": "number", "late": "number", "code": "category", "when": "date"}


@pytest.mark.parametrize("parts", [1, 7])
def test_kinds_come_from_all_of_a_dask_frame(parts):
    table = pd.concat([late_table().loc[np.arange(3000).repeat(10)]], ignore_index=True)
    assert AutoCSSLM().fit(dd.from_pandas(table, parts)).column_types_ == KINDS


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
@pytest.mark.slow
def test_kinds_come_from_all_of_a_long_file(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write(late_table(), "table", index=False)
    whole = csslm.read_table("table")
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2000)
    monkeypatch.setattr(parquet, "CHUNK_CELLS", 400)
    assert csslm.read_table("table").equals(whole)
    run("fit", "table", "-o", "model")
    model = csslm.load("model")
    assert model.column_types_ == KINDS
    assert model.p_values(whole[-1:].with_columns(late=1e6)) < 0.01


def test_columns_are_found_under_like_names_and_others_can_be_paired(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pl.DataFrame({"shop_name": list("abc") * 40, "amount": np.tile(SIZES, 2)})
    table.write_csv("train.csv")
    run("fit", "train.csv", "-o", "model")
    expected = -csslm.load("model").score_samples(table.rename({"shop_name": "ShopName"}))
    table.rename({"shop_name": "Shop Name", "amount": "amt"}).write_csv("new.csv")
    assert "--rename 'amt=amount'" in run("score", "model", "new.csv", status=2).stderr
    assert "must pair a column" in run("score", "model", "new.csv", "--rename", "amount=amt", status=2).stderr
    run("score", "model", "new.csv", "--rename", "amt=amount", "-o", "out.csv")
    assert pl.read_csv("out.csv").columns[:2] == ["Shop Name", "amt"]
    np.testing.assert_allclose(pl.read_csv("out.csv")["score"], expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"as in \{'amt': 'amount'\}"):
        csslm.load("model").predict(pl.read_csv("new.csv"))
    with pytest.raises(ValueError, match="needs the column 'shop_name'"):
        csslm.load("model").predict({"Shop Name": "a", "shop-name": "b", "amount": 20.0})


def test_a_frames_error_names_no_flag():
    with pytest.raises(ValueError, match=r"Pass date_order='dmy' to csslm\.read_table"):
        AutoCSSLM().fit({"when": ["01/02/2024", "02/03/2024"] * 20, "n": SIZES[:40]})
