"""`scan` flags what the rest of a table shows to be wrong, however little or much that is."""

import datetime as dt

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest

from csslm import scan
from csslm.detector.learning import sampling
from csslm.detector.scanning import gaps
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DRAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.gamma(2.0, size=shape),
    "counts": lambda rng, shape: rng.poisson(9, shape).astype(float),
}


def flagged(X, **settings):
    return np.flatnonzero(scan(X, **settings)["anomaly"]).tolist()


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize(("rows", "errors"), [(12, 1), (30, 4), (200, 2), (700, 100)])
def test_gross_errors_are_caught_however_many_agree(draw, rows, errors):
    rng = np.random.default_rng(rows)
    X = DRAWS[draw](rng, (rows, 4))
    X[:errors, 2] = X[:, 2].max() + 6 * np.ptp(X[:, 2])
    found = scan(X)
    assert found["anomaly"][:errors].sum() == errors
    assert found["anomaly"][errors:].sum() <= 1
    assert all(reason.startswith("x2 = ") and "(high" in reason for reason in found["reason"][:errors])
    assert found.filter(anomaly=1)["score"].min() > found.filter(anomaly=0)["score"].max()
    assert (found["reason"] != "").equals(found["anomaly"] == 1, check_names=False)


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("rows", [12, 50, 2000])
def test_a_clean_column_is_seldom_cut(draw, rows):
    rng, cut = np.random.default_rng(0), 0
    for _ in range(100):
        values = DRAWS[draw](rng, rows)
        low, high, *_ = gaps.limits(values, gaps.GapStandard(8, 1.0, of_cells=True))
        cut += ((values < low) | (values > high)).sum()
    assert cut <= 8


def test_near_equal_rows_and_tiny_tables_raise_nothing():
    rng = np.random.default_rng(0)
    for X in [*(10 + 0.01 * rng.normal(size=(6, 3)) for _ in range(10)), np.ones((6, 2)), np.ones((1, 2)), np.eye(3)]:
        assert flagged(X) == []
    assert flagged(np.array([[10.1], [10.2], [9.9], [10.0], [10.3], [1000.0]])) == [5]


def test_every_kind_of_wrong_cell_gets_its_reason():
    rng = np.random.default_rng(0)
    table = (
        payments(1500)
        .drop("fraud")
        .with_columns(
            fee=pl.col("city").str.len_chars() * 50 + rng.normal(size=1500),
            tax=2 * pl.col("items") + rng.normal(size=1500),
        )
    )
    table = table.with_columns(weight=pl.Series(rng.normal(70, 5, 1500).round(1)).cast(pl.String))
    table[0, "amount"], table[1, "city"], table[2, "items"], table[3, "weight"] = float("inf"), "Lyno", None, "heavy"
    table[4, "time"], table[5, "city"], table[5, "fee"] = dt.datetime(1924, 1, 1), "Lyon", 450.0
    table[6, "items"], table[6, "tax"] = 3, 50.0
    found = scan(table).with_row_index().filter(anomaly=1)
    expected = [
        "amount = inf",
        "Lyno (probably Lyon)",
        "items is missing",
        "weight = heavy (not a number)",
        "far from the other dates",
    ]
    expected += ["fee = 450 (high for city = Lyon, usually 198.4 to 201.6)", "for the other columns)"]
    assert found["index"].to_list()[:7] == list(range(7))
    assert len(found) < 10
    assert [words for words, reason in zip(expected, found["reason"], strict=False) if words not in reason] == []


def test_what_is_usual_for_its_group_is_no_error():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.where(np.arange(400) < 30, "big", rng.choice(list("abc"), 400))})
    table["volume"] = rng.normal(size=400) + 100 * (table.site == "big")
    table.loc[399, "volume"] = 100.0
    assert flagged(table) == [399]


def test_rows_that_are_far_only_as_a_whole_do_not_vouch_for_one_another():
    X = np.random.default_rng(0).normal(size=(600, 25))
    X[:80] += 3.5
    found = scan(X)
    assert np.flatnonzero(found["anomaly"]).tolist() == list(range(80))
    assert found["reason"][0].startswith("far from the other rows: x")


def test_limits_from_a_sample_hold_for_the_other_rows(monkeypatch):
    monkeypatch.setattr(sampling, "_SAMPLE_ROWS", (500, 500))
    X = np.random.default_rng(0).normal(size=(20_000, 3))
    X[:3, 0] = [-25, 25, 400]
    assert flagged(X) == [0, 1, 2]


def test_row_order_and_units_play_no_part():
    rng = np.random.default_rng(0)
    X, order = rng.normal(size=(300, 3)), rng.permutation(300)
    X[:5, 1] = 30
    np.testing.assert_allclose(scan(X[order] * 1024)["score"], scan(X)["score"][order], atol=1e-6)


@pytest.mark.parametrize("spread", [1, 3, 5])
def test_one_column_of_whole_numbers_or_with_a_direction_is_not_flagged_for_its_tail(spread):
    for seed in range(5):
        values = np.random.default_rng([seed, spread]).normal(50, spread, (400, 1))
        assert len(flagged(values.round())) + len(flagged(values, directions={0: "high"})) <= 2


@pytest.mark.parametrize("size", [2, 3])
def test_a_small_group_need_not_be_as_tight_as_constant_ones(size):
    rng = np.random.default_rng(0)
    party = np.repeat(np.arange(200), size)
    table = pd.DataFrame({"party": [f"p{k}x" for k in party], "fare": rng.uniform(10, 90, 200).round(2)[party]})
    table.loc[0, "fare"] += 0.6
    assert flagged(table) == []


def test_labels_settings_and_libraries():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), range(500, 700), ["a", "b"])
    table.iloc[0, 0], table.iloc[1, 0], table.iloc[2, 1] = 40, -40, 40
    found = scan(table, np.arange(200) == 9)
    assert (found.index.tolist(), found.columns.tolist()) == (table.index.tolist(), ["score", "anomaly", "reason"])
    assert found.index[found.anomaly == 1].tolist() == [500, 501, 502, 509]
    assert flagged(table, directions={"a": "high"}, column_types={"b": "ignore"}) == [0]
    with pytest.raises(TypeError, match="no setting 'rate'"):
        scan(table, rate=0.1)
    with pytest.raises(ValueError, match="compute"):
        scan(da.ones((20, 2)))


def far_rows(count, spread, seed=0):
    """Sound rows, and so many more whose cells are each within their column's range, though the rows are far out."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(20_000, 30))
    X[:count] = spread(rng, (count, 30))
    return X


def test_a_large_group_is_one_note_and_hides_no_error():
    X = far_rows(2500, lambda rng, shape: 3.0 + 0.8 * rng.normal(size=shape))
    X[-1] = 4.5 * (-1) ** np.arange(30)
    with pytest.warns(UserWarning, match=r"About 2,[45]00 rows \(1[23]%\) form a group"):
        found = scan(X)
    assert np.flatnonzero(found["anomaly"]).tolist() == [len(X) - 1]


@pytest.mark.parametrize(
    ("count", "spread"),
    [
        (300, lambda rng, shape: 3.0 + 0.8 * rng.normal(size=shape)),
        (1500, lambda rng, shape: rng.choice([-3.2, 3.2], shape)),
    ],
)
def test_a_small_group_and_many_scattered_rows_are_still_errors(count, spread):
    assert np.asarray(scan(far_rows(count, spread))["anomaly"])[:count].mean() > 0.95
