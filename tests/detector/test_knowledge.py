"""What a user can tell the detector: that the rows are clean, which are checked, and which side is bad."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from csslm import AutoCSSLM, Review
from tests import effort


def caught(model, rows):
    return (model.predict(rows) == -1).mean()


def test_clean_rows_give_a_sharper_score_than_nearest_neighbours():
    rng = np.random.default_rng(0)

    def sheet(rows, lift):
        a, b = rng.uniform(-2, 2, (2, rows))
        return np.column_stack([a, b, np.sin(2 * a) * np.cos(b) + lift + 0.01 * rng.normal(size=rows)])

    train, new, truth = sheet(1500, 0), np.vstack([sheet(500, 0), sheet(100, 0.2)]), np.arange(600) >= 500
    clean, dirty = (AutoCSSLM(clean=flag).fit(train) for flag in (True, False))
    peer = roc_auc_score(truth, NearestNeighbors().fit(train).kneighbors(new)[0][:, -1])
    assert roc_auc_score(truth, -clean.score_samples(new)) > max(
        peer, 0.9, roc_auc_score(truth, -dirty.score_samples(new))
    )
    assert (clean.trim_, dirty.trim_) == (0, 0.1)


def test_a_small_mode_of_clean_rows_is_normal():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1700, 4))
    rows[:40], rows[1500:] = 0.3 * rows[:40] + 9, 0.3 * rows[1500:] + 9
    assert caught(AutoCSSLM(clean=True).fit(rows[:1500]), rows[1500:]) < 0.1
    assert caught(AutoCSSLM().fit(rows[:1500]), rows[1500:]) > 0.9


@pytest.mark.parametrize(("count", "labels"), [(1, 0), (15, 0), (4, 10)])
def test_rows_like_the_checked_ones_stop_alarming_and_no_others(count, labels):
    rng = np.random.default_rng(0)

    def backup(rows):
        return 0.15 * rng.normal(size=(rows, 4)) + [5, 0, -6, 0]

    table = np.vstack([rng.normal(size=(1500, 4)), backup(count)])
    table[:labels, 0] += 4
    y, checked = np.arange(len(table)) < labels, np.arange(len(table)) >= 1500
    model = AutoCSSLM().fit(table, y, checked)
    assert caught(AutoCSSLM().fit(table, y), backup(100)) > 0.9
    assert caught(model, backup(100)) < 0.1
    assert caught(model, -backup(100)) == 1
    assert 0.02 < caught(model, rng.normal(size=(2000, 4))) < 0.1
    assert model.n_calibration_ == (1500 + count - labels) // 5


@pytest.mark.parametrize(("among", "spread"), [(3, 1.0), (30, 0.4), (30, 1.0)])
def test_three_dismissed_alarms_quieten_their_kind(among, spread):
    rng, shares = np.random.default_rng(0), []
    for _ in range(4):
        odd = spread * rng.normal(size=(among + 200, 5)) + [6, -6, 0, 0, 0]
        review = Review(np.vstack([rng.normal(size=(1500, 5)), odd[:among]]))
        review.answer(review.next(3), False)
        shares.append([caught(review.model, rows) for rows in (odd[among:], odd[among:] + np.eye(5)[2] * 7, -odd)])
    assert (np.mean(shares, axis=0) > [0.2, 0.95, 0.99]).tolist() == [False, True, True]


@pytest.mark.sampled
@pytest.mark.parametrize("answers", [30, 100])
def test_a_review_keeps_the_false_alarm_rate(answers):
    rng, runs, p_values = np.random.default_rng(0), 40 if effort.in_full else 8, []
    for _ in range(runs):
        review = Review(rng.normal(size=(500, 5)))
        while len(review.answers) < answers:
            review.answer(review.next(10), False)
        p_values.append(review.model.p_values(rng.normal(size=(1000, 5))))
    for rate in (0.01, 0.05):
        assert (np.array(p_values) <= rate).mean() == pytest.approx(rate, abs=3 * np.sqrt(rate * 0.011 / runs))


def test_a_checked_row_with_a_category_of_its_own_passes():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"port": ["odd", *rng.choice(["a", "b"], 999)], "load": rng.normal(size=1000)})
    model = AutoCSSLM().fit(table, checked=table["port"] == "odd")
    assert model.predict(table[:1]) == [1]
    assert model.predict(table[:1].assign(port="new")) == [-1]


def test_a_table_that_is_checked_throughout_is_still_calibrated_and_not_trimmed():
    rows = np.random.default_rng(0).normal(size=(3000, 3))
    model = AutoCSSLM().fit(rows[:1000], checked=np.ones(1000, bool))
    assert model.estimators_[0]._fitted.parameters.m == 1000 - model.n_calibration_ == 800
    assert 0.02 < caught(model, rows[1000:]) < 0.09


def test_checked_anomalies_count_for_more_than_the_other_labelled_ones():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 4))
    rows[:10, 0] += 3
    rows[10:20, 1] += 3
    probes, place = [[3, 0, 0, 0], [0, 3, 0, 0]], np.arange(1000)
    first, second = (np.diff(AutoCSSLM().fit(rows, place < 20, place // 10 == k).score_samples(probes)) for k in (0, 1))
    assert first > second


@pytest.mark.parametrize("checked", [[1, 2, 3], np.arange(50), np.full(50, np.nan), ["yes"] * 50, [None] * 50])
def test_checked_must_be_a_mask(checked):
    with pytest.raises(ValueError, match=r"checked must hold.*np\.isin"):
        AutoCSSLM().fit(np.random.default_rng(0).normal(size=(50, 2)), checked=checked)


@pytest.mark.parametrize(("side", "sign"), [("high", 1), ("low", -1)])
@pytest.mark.parametrize(("labels", "clean"), [(0, False), (0, True), (20, False)])
def test_the_harmless_side_is_never_to_blame(side, sign, labels, clean):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(1800, 4)), columns=["fee", "tax", "age", "rate"])
    table["tax"] += 1.5 * table["fee"]
    table.loc[: labels - 1, "age"] += 4
    model = AutoCSSLM(clean=clean, directions={"fee": side, 1: side}).fit(table[:1500], np.arange(1500) < labels)
    new = table[1500:]
    for harmless in (new.assign(fee=-9 * sign), new.assign(fee=-1e9 * sign, tax=-1e9 * sign)):
        assert caught(model, harmless) < 0.1
        assert (model.explain(harmless.assign(rate=9))["fee"] == 0).all()
        assert caught(model, harmless.assign(rate=9)) == 1
    assert caught(model, new.assign(fee=9 * sign)) == 1


def _in_context(context, rng):
    time, shop = pd.date_range("2025-01-06", periods=6000, freq="h"), rng.integers(5, size=6000)
    evening, speed = np.asarray((time.hour >= 18) & (time.hour < 22)), rng.normal(size=6000)
    levels = rng.uniform(2, 10, 5)[shop]
    columns, usual = {
        "shops": ({"shop": [f"s{k}" for k in shop]}, levels),
        "many shops": ({"shop": [f"s{k}" for k in np.arange(6000) % 90]}, rng.uniform(2, 10, 90)[np.arange(6000) % 90]),
        "time": ({"time": time}, 4 + 4 * evening),
        "hour": ({"hour": time.hour}, 4 + 4 * evening),
        "weekend": ({"time": time}, 4 + 4 * np.asarray(time.weekday > 4)),
        "number": ({"speed": speed}, 2 * speed),
        "two in shops": ({"shop": [f"s{k}" for k in shop], "fee": 20 - levels + rng.normal(0, 0.2, 6000)}, levels),
    }[context]
    return pd.DataFrame(columns | {"rate": usual + rng.normal(0, 0.2, 6000)})


@pytest.mark.filterwarnings("ignore:These rows follow")
@pytest.mark.parametrize(("side", "sign"), [("high", 1), ("low", -1)])
@pytest.mark.parametrize("context", ["shops", "many shops", "time", "hour", "weekend", "number", "two in shops"])
def test_a_direction_is_judged_in_context_so_one_side_never_alarms_and_the_other_is_never_hidden(context, side, sign):
    table = _in_context(context, np.random.default_rng(sign + 1))
    directions = {name: side for name in ("rate", "fee") if name in table}
    model, new = AutoCSSLM(directions=directions).fit(table[:4500]), table[4500:]
    for step in (1.6, 4, 100):
        assert caught(model, new.assign(rate=new["rate"] - sign * step)) < caught(model, new) + 0.02 < 0.1
    assert caught(model, new.assign(rate=new["rate"] + sign * 1.6)) > 0.9


def test_the_harmless_side_of_two_kinds_of_row_is_not_put_between_them():
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 0.2, (3000, 2)) + np.outer(rng.random(3000) < 0.4, [8, 0])
    model = AutoCSSLM(directions={0: "high"}).fit(rows[:2000])
    assert caught(model, rows[2000:] - [20, 0]) < 0.08
    assert caught(model, rows[2000:] + np.array([0, 1.5])) > 0.9


def test_high_for_its_group_is_high_though_low_for_the_table():
    rng = np.random.default_rng(0)
    shop = rng.integers(40, size=2100)
    table = pd.DataFrame({"shop": [f"s{k}" for k in shop], "refund": 1.2**shop * rng.normal(10, 0.3, 2100)})
    model, new = AutoCSSLM(directions={"refund": "high"}).fit(table[:2000]), table[2000:][shop[2000:] < 15]
    assert caught(model, new.assign(refund=2 * new["refund"])) == 1
    assert caught(model, new.assign(refund=0.3 * new["refund"])) < 0.2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"directions": {"fee": "up"}}, "must be 'high' or 'low'"),
        ({"directions": ["fee"]}, "must be a dict"),
        ({"directions": {"fe": "high"}}, "names the column 'fe'"),
        ({"directions": {"shop": "low"}}, "read as a category, so it has no low side"),
        ({"clean": "yes"}, "clean must be True or False"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        AutoCSSLM(**settings).fit(pd.DataFrame({"shop": ["a", "b"] * 30, "fee": np.linspace(0, 1, 60)}))


def test_a_constant_column_may_change_on_its_harmless_side():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 2)), columns=["a", "b"]).assign(battery=80.0)
    model = AutoCSSLM(directions={"battery": "low"}).fit(table)
    np.testing.assert_array_equal(model.score_samples(table.assign(battery=100.0)), model.score_samples(table))
    assert caught(model, table.assign(battery=79.0)) == 1


@pytest.mark.filterwarnings("ignore:These rows follow")
def test_a_row_checked_in_one_group_does_not_excuse_the_others():
    rng = np.random.default_rng(0)
    shop = np.arange(1600) % 80
    table = pd.DataFrame({"shop": [f"s{k}" for k in shop], "sales": 100 * shop + rng.normal(size=1600)})
    table.loc[5, "sales"] += 60
    model = AutoCSSLM().fit(table, checked=table.index == 5)
    assert model.predict(table[5:6]) == [1]
    assert caught(model, table[10:70].assign(sales=table["sales"] + 15)) > 0.95
