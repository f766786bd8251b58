"""Drift, the selection of rows at a false discovery rate, and the usual values in reasons."""

import re
from datetime import datetime
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from scipy.stats import false_discovery_control

import csslm
from csslm import AutoCSSLM
from csslm.detector.scoring import false_discoveries
from csslm.detector.scoring.calibration import Calibration
from tests.payments import payments
from tests.reference import DATA, needs_data

pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def ordinary(rows, seed, fraud_share=0.0):
    return payments(rows, seed, fraud_share).drop("fraud").with_columns(hour=pl.col("time").dt.hour())


@pytest.fixture(scope="module")
def model():
    return AutoCSSLM().fit(ordinary(3000, 0))


@pytest.mark.parametrize("rows", [1, 50, 500, 25_000])
def test_the_same_rows_a_few_more_anomalies_and_later_times_are_no_drift(model, rows):
    later = ordinary(rows, 1).with_columns(pl.col("time").dt.offset_by("1y"))
    one_afternoon = ordinary(rows, 2).with_columns(time=pl.datetime(2025, 3, 4, 15), hour=15)
    for batch in (later, one_afternoon, ordinary(rows, 3, 0.03)):
        found = model.drift(batch)
        assert (found.drifted, found.columns) == (False, [])
        assert found.alarm_rate == (model.predict(batch) == -1).mean()


@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("change", pl.col("change") + 5, r"was usually -8 to \d, and is now usually -\d to 1\d"),
        ("amount", pl.col("amount") * 100, r"now usually \d{5} to \d{6}"),
        ("items", pl.when(pl.col("items") % 2 == 0).then("items"), r"blank in 5\d% of rows"),
        ("city", pl.col("city").replace("Lyon", "Lagos"), r"now .*Lagos \(2\d%\)"),
        ("online", pl.lit(True), r"was true in [45]\d% of rows, and is now true in 100%"),
    ],
)
def test_a_column_that_moved_is_named_with_its_old_and_new_values(model, column, change, words):
    found = model.drift(ordinary(2000, 1).with_columns(change.alias(column)).to_pandas())
    assert (found.drifted, found.columns) == (True, [column])
    assert re.search(words, str(found))
    assert "fit again" in str(found)


def regions(rows, names, seed, blank=0.0, odds=None):
    rng = np.random.default_rng(seed)
    price = np.where(rng.random(rows) < blank, np.nan, rng.lognormal(3, 0.5, rows))
    return pl.DataFrame({"price": price, "region": rng.choice(list(names), rows, p=odds)})


@pytest.mark.parametrize(
    ("batch", "drifted", "words"),
    [
        (regions(2000, "ABCDEFGHIJ", 1, 0.12), True, r"price was blank in no rows, and is now blank in 1\d%"),
        (regions(2000, "ABCDEFGHIJ", 1, 0.015), True, r"price was blank in no rows, and is now blank in 1\.\d%"),
        (regions(2000, "ABCDEFGHIJZ", 1), True, r"region was Z in no rows, and is now Z in \d\.\d%"),
        (regions(2000, "BCDEFGHIJ", 1), True, r"region was A in .*, and is now A in no rows"),
        (regions(2000, [*"ABCDEFGHIJ", ""], 1), True, r"region was blank in no rows"),
        (regions(2000, "ABCDEFGHIJZ", 1, odds=[0.098] * 10 + [0.02]), False, r"now Z in [12]\.\d%.*either anomalies"),
    ],
)
def test_a_small_but_certain_change_is_named(batch, drifted, words):
    found = AutoCSSLM(0.01).fit(regions(5000, "ABCDEFGHIJ", 0)).drift(batch)
    assert (found.drifted, len(found.columns)) == (drifted, 1)
    assert re.search(words, str(found))


def test_rare_categories_and_blanks_that_only_chance_moves_are_no_change():
    odds = 1 / np.arange(1, 301) / (1 / np.arange(1, 301)).sum()
    names = [f"r{k}" for k in range(300)]
    model = AutoCSSLM(0.01).fit(regions(3000, names, 0, 0.005, odds))
    for seed, rows in enumerate([20, 200, 2000, 20_000] * 10, start=1):
        assert str(model.drift(regions(rows, names, seed, 0.005, odds))).startswith("These rows are like")


@pytest.mark.parametrize(("share", "drifted"), [(0.04, False), (0.13, True)])
def test_it_never_reassures_while_alarms_are_far_above_the_rate(share, drifted):
    train, new = np.random.default_rng(0).normal(size=(2, 4000, 20))
    new[: int(4000 * share)] *= 2
    found = AutoCSSLM(0.01).fit(train).drift(new)
    assert (found.drifted, found.columns, "like the training" in str(found)) == (drifted, [], False)


def test_reasons_keep_the_tables_own_spelling_and_digits():
    rng = np.random.default_rng(0)
    shop = rng.choice(["Registry", *"ABCDE"], 900)
    amount = np.where(shop == "Registry", 3.0, rng.uniform(10, 100, 900).round(2))
    time = np.datetime64("2025-01-06T00:30") + rng.integers(24 * 60, size=900).astype("m8[h]").astype("m8[us]")
    table = pl.DataFrame({"unit": rng.choice(["VR", "m²"], 900, p=[0.7, 0.3]), "shop": shop, "amount": amount})
    table = table.with_columns(time=time, load=rng.normal(size=900) + 20 * (pl.Series(time).dt.hour() > 11).to_numpy())
    usual = {"unit": "VR", "shop": "A", "amount": 50.0, "time": datetime(2025, 2, 3, 15, 30), "load": 20.0}
    changes = [{"unit": "VL"}, {"amount": 36314.42}, {"shop": "Registry", "amount": 6.0}, {"load": 9.0}]
    reasons = (
        AutoCSSLM().fit(table)._detector.alarms(pl.DataFrame([usual | change for change in changes]), 0.05, 1).reasons
    )
    expected = [
        "usually VR or m²",
        "= 36314.42 (",
        "Registry, always 3)",
        "low from 15:00 to 16:00 on weekdays, usually",
    ]
    assert [reason for words, reason in zip(expected, reasons, strict=True) if words not in reason] == []


def test_the_most_changed_column_comes_first_and_rounding_is_no_change():
    rng = np.random.default_rng(0)
    train, new = rng.normal(size=(2, 1000, 5))
    train[:, 4] = new[:, 4] = 0.1
    found = AutoCSSLM().fit(train).drift((new + np.array([1, 0, 500, 50, 0])).astype(np.float32))
    assert found.columns == ["x2", "x3", "x0"]


def test_a_broken_relation_is_drift_though_no_column_has_moved():
    rng = np.random.default_rng(0)
    train, new = rng.normal(size=(2, 1500, 1)) + 0.05 * rng.normal(size=(2, 1500, 2))
    found = AutoCSSLM().fit(train).drift(new * [1, -1])
    assert (found.drifted, found.columns) == (True, [])


def test_a_model_from_an_earlier_format_sees_drift_in_its_scores():
    path = Path(__file__).parents[1] / "fixtures" / "format1_command.csslm"
    rows = payments(600, 1).with_columns(fee=1e4, tax=-1e3, seen=False, amount=1e6)
    with pytest.warns(UserWarning, match="Fit it again"):
        assert csslm.load(path).drift(rows).drifted


@needs_data
@pytest.mark.filterwarnings("ignore:These rows follow")
def test_the_pump_on_another_day():
    model = AutoCSSLM().fit(csslm.read_table(DATA / "raw" / "skab_anomaly_free.csv"))
    found = model.drift(csslm.read_table(DATA / "raw" / "skab_valve1_0.csv"))
    assert found.alarm_rate == 1
    assert {"Volume Flow RateRMS", "Accelerometer1RMS", "Accelerometer2RMS"} <= set(found.columns[:4])
    assert "Pressure" not in found.columns


@pytest.mark.parametrize("rate", [0.05, 0.2])
def test_selection_is_scipys_and_keeps_its_rate(rate):
    rng, false = np.random.default_rng(0), []
    for _ in range(400):
        p_values = Calibration.of(rng.normal(size=499)).p_values(rng.normal(size=300) + 3 * (np.arange(300) < 40))
        chosen = p_values <= false_discoveries.select(false_discoveries.tally(p_values, 499), rate).cut
        np.testing.assert_array_equal(chosen, false_discovery_control(p_values) <= rate * (1 + 1e-9))
        false.append(chosen[40:].sum() / max(chosen.sum(), 1))
    assert 0.6 * rate < np.mean(false) <= rate


def test_select_marks_the_anomalies_or_says_that_it_is_powerless(model):
    batch = ordinary(400, 1).with_columns(amount=pl.col("amount") * np.where(np.arange(400) < 30, 1e4, 1))
    chosen = model.select(batch)
    assert (chosen.dtype, chosen[:30].all(), chosen[30:].sum() <= 8) == (bool, True, True)
    with pytest.warns(UserWarning, match="600 held-out rows are too few.*no sign that all are normal"):
        assert not model.select(pl.concat([batch[:3], ordinary(3000, 2)]), 0.02).any()
    with pytest.raises(ValueError, match=r"false_discovery_rate must be a share below 1"):
        model.select(batch, 10)

    frame = dd.from_pandas(batch.to_pandas(), 3).shuffle("items")
    np.testing.assert_array_equal(frame.assign(chosen=model.select(frame)).compute().sort_index().chosen, chosen)
    assert model.drift(frame).alarm_rate == model.drift(batch).alarm_rate


def test_reasons_give_the_usual_values():
    rng = np.random.default_rng(0)
    speed, site = rng.uniform(1000, 3000, 3000), rng.choice(["north", "south"], 3000, p=[0.7, 0.3])
    table = pl.DataFrame(
        {
            **{"speed": speed, "torque": 100 - speed / 40 + rng.normal(0, 2, 3000), "site": site},
            **{"flow": np.where(site == "north", 50, 200) + rng.normal(0, 3, 3000), "heat": rng.uniform(0, 100, 3000)},
        }
    ).with_columns(version=3)
    usual = {"speed": 2000.0, "torque": 50.0, "site": "north", "flow": 50.0, "heat": 50.0, "version": 3}
    changes = [{"heat": 900.0}, {"torque": 71.0}, {"flow": 120.0}, {"site": "east"}, {"version": 4}]
    rows = pl.DataFrame([usual | change for change in changes])
    reasons = AutoCSSLM().fit(table)._detector.alarms(rows, 0.05, None).reasons
    expected = [
        r"^heat = 900 \(high, usually [456] to 9[456]\)",
        r"torque = 71 \(high, usually 46\.\d to 53\.\d at this speed\)",
        r"^flow = 120 \(high for site = north, usually 4[45]\.?\d? to 5[45]\.?\d?\)",
        r"^site = east \(rare, usually north or south\)",
        r"^version = 4 \(was always 3\)",
    ]
    assert [reason for form, reason in zip(expected, reasons, strict=True) if not re.search(form, reason)] == []
