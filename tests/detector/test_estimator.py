"""AutoCSSLM on the tables that people have."""

import warnings
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import roc_auc_score

from csslm import AutoCSSLM
from csslm.detector.learning import recipe
from csslm.detector.settings import DetectorSettings
from csslm.partitions import parts
from csslm.tables import labelled as tables
from tests.payments import payments
from tests.reference import two_classes

pytestmark = pytest.mark.filterwarnings("ignore:Left out as identifiers")
TRAIN, TEST = payments(1000), payments(600, seed=1)
X, y = TRAIN.drop("fraud"), TRAIN["fraud"]


@pytest.fixture(scope="module")
def model():
    with pytest.warns(UserWarning, match="identifiers.*'id'"):
        return AutoCSSLM().fit(X, y)


def test_it_says_what_it_understood(model):
    kinds = {
        "time": "date",
        "amount": "number",
        "change": "number",
        "items": "number",
        "city": "category",
        "online": "boolean",
    }
    assert (model.column_types_, model.left_out_) == (kinds, {"id": "identifier"})
    assert max(model.column_weights_, key=model.column_weights_.get) in ("time", "amount")
    assert all(sphere.certificate_.converged and sphere.certificate_.problem == "exact" for sphere in model.estimators_)
    assert sum(settings["share"] for settings in model.settings_) == pytest.approx(1)


@pytest.mark.parametrize("labels", [0, 1, 3, 50])
def test_any_number_of_labels_finds_the_fraud(labels):
    marked = y.to_numpy() & (y.to_numpy().cumsum() <= labels)
    assert roc_auc_score(TEST["fraud"], -AutoCSSLM().fit(X, marked).score_samples(TEST)) > (0.96 if labels else 0.9)


def test_labels_find_the_few_columns_that_matter():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3000, 40))
    truth = rng.random(3000) < 0.05
    rows[truth, :2] = rng.normal([1.8, -1.8], 0.5, (truth.sum(), 2))
    found = AutoCSSLM().fit(rows[:1500], truth[:1500] & (np.arange(1500) % 4 == 0))
    assert set(sorted(found.column_weights_, key=found.column_weights_.get)[-2:]) == {"x0", "x1"}
    assert roc_auc_score(truth[1500:], -found.score_samples(rows[1500:])) > 0.95


@pytest.mark.parametrize(
    "form",
    [
        pl.DataFrame.to_pandas,
        lambda table: table.to_pandas().convert_dtypes(),
        lambda table: table.to_pandas().astype({"city": "category", "online": object, "amount": object}),
        lambda table: table.to_pandas().assign(time=lambda rows: rows["time"].dt.tz_localize("Asia/Tokyo")),
        lambda table: table.cast(pl.String),
        lambda table: table.to_pandas().to_numpy(),
        pl.DataFrame.lazy,
    ],
)
def test_every_form_of_the_table_gives_the_same_scores(model, form):
    scores = AutoCSSLM().fit(form(X), y).score_samples(form(TEST.drop("fraud")))
    np.testing.assert_allclose(scores, model.score_samples(TEST), atol=1e-5)


def test_columns_are_matched_by_name(model):
    shuffled = TEST.drop("id").select(pl.all().name.to_uppercase())[:, ::-1]
    np.testing.assert_array_equal(model.score_samples(shuffled), model.score_samples(TEST))
    with pytest.raises(ValueError, match="needs the column 'city'"):
        model.predict(TEST.drop("city"))


@pytest.mark.parametrize(
    ("column", "value"),
    [("city", "Lagos"), ("amount", float("inf")), ("amount", 1e300), ("time", datetime(1970, 1, 2, 14))],
)
def test_what_training_never_showed_is_flagged_and_blamed(model, column, value):
    rows = TEST.filter(~pl.col("fraud")).with_columns(pl.lit(value).alias(column))
    assert (model.predict(rows) == -1).mean() > 0.9
    assert (model.explain(rows).to_pandas().idxmax(axis=1) == column).mean() > 0.9


def test_later_dates_are_not_anomalies(model):
    later = TEST.with_columns(pl.col("time").dt.offset_by("104w"))
    np.testing.assert_allclose(model.score_samples(later), model.score_samples(TEST), atol=1e-6)


def test_constant_and_empty_columns_change_nothing_until_they_change(model):
    extra = {"version": pl.lit(3), "remark": pl.lit(None), "site": pl.lit("north")}
    wider = AutoCSSLM().fit(X.with_columns(**extra), y)
    assert wider.left_out_["remark"] == "empty"
    np.testing.assert_allclose(wider.score_samples(TEST.with_columns(**extra)), model.score_samples(TEST), atol=1e-5)
    assert (wider.predict(TEST.with_columns(**extra | {"version": pl.lit(4)})) == -1).mean() > 0.9


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_units_do_not_matter(factor):
    rows, labels = two_classes(200, 10)
    scaled = rows * [factor, 1, 1]
    expected = AutoCSSLM().fit(rows, labels).score_samples(rows)
    np.testing.assert_allclose(AutoCSSLM().fit(scaled, labels).score_samples(scaled), expected, atol=1e-5)


def test_identifiers_are_told_from_measurements():
    rng = np.random.default_rng(0)
    table = pl.DataFrame(
        {
            **{"row": rng.permutation(300), "card": rng.integers(4 * 10**15, 5 * 10**15, 300)},
            **{
                "cents": rng.choice(10**6, 300, replace=False),
                "shopId": rng.integers(0, 5, 300),
                "paid": rng.integers(0, 9, 300),
            },
        }
    )
    found = AutoCSSLM().fit(table)
    assert found.column_types_ == {"cents": "number", "shopId": "category", "paid": "number"}
    assert "row" in AutoCSSLM(column_types={"row": "number", 1: "ignore"}).fit(table).column_types_


def test_a_stray_word_counts_as_missing_with_a_warning():
    table = X.to_pandas().astype({"amount": object})
    table.loc[3, "amount"] = "pending"
    with pytest.warns(UserWarning, match="'amount'.*'pending'"):
        assert AutoCSSLM().fit(table, y).column_types_["amount"] == "number"


@pytest.mark.parametrize(
    "pins",
    [
        {"nu": 0.2},
        {"mu": 0.1},
        {"b": 2.0},
        {"gamma": 0.3},
        {"kernel": "rbf"},
        {"kernel": "poly"},
        {"solver": "nystroem"},
        {"nu": 0.01, "mu": 0.02, "b": 1.0},
    ],
)
def test_a_pinned_setting_holds_for_every_sphere(pins):
    found = AutoCSSLM(**pins).fit(X, y)
    assert all(pins.items() <= settings.items() and settings["regime"] == "sphere" for settings in found.settings_)


def test_pinned_views_and_weights():
    found = AutoCSSLM(decorrelate=False, column_weights={"items": 5.0}, scaling="standard").fit(X, y)
    assert [settings["decorrelated"] for settings in found.settings_] == [False] * 3
    assert (found.column_weights_["items"], found.column_weights_["amount"]) == (5, 1)


def test_it_switches_to_nystroem_by_cost_and_says_so(monkeypatch):
    monkeypatch.setattr(recipe, "MOST_EXACT_WORK", 1e6)
    with pytest.warns(UserWarning, match="Nyström solver is used"):
        assert AutoCSSLM().fit(X, y).certificate_.problem == "nystroem"
    assert AutoCSSLM(solver="exact").fit(X, y).certificate_.problem == "exact"


def test_a_table_in_temporary_files_gives_the_same_model(model, monkeypatch):
    monkeypatch.setattr(tables, "_PART_CELLS", 2000)
    monkeypatch.setattr(parts, "MEMORY_BYTES", 0)
    np.testing.assert_allclose(AutoCSSLM().fit(X, y).score_samples(TEST), model.score_samples(TEST), atol=1e-5)


@pytest.mark.parametrize(
    "rows",
    [
        *(np.ones((1, 2)), np.ones((50, 2)), np.eye(3)),
        pytest.param(np.random.default_rng(0).normal(size=(30, 1500)), marks=pytest.mark.slow),
    ],
)
def test_degenerate_tables_are_fitted(rows):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are too few")
        found = AutoCSSLM().fit(rows)
    assert np.isfinite(found.decision_function(rows + 1)).all()
    assert np.isfinite(found.explain(rows[:2] + 1)).all()


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"false_alarm_rate": 5}, X, "0.05 for 5%"),
        ({"column_types": {"town": "category"}}, X, "'town'"),
        ({"column_types": {"city": "words"}}, X, "must be 'number'"),
        ({}, X[:, :1], "'id' .identifier."),
        ({}, X[:0], "0 samples"),
        ({}, pd.DataFrame([[1, 2]], columns=["a", "a"]), "more than one column"),
    ],
)
def test_mistakes_are_named(settings, table, message):
    with pytest.raises(ValueError, match=message):
        AutoCSSLM(**settings).fit(table)


def test_a_tight_cluster_of_hidden_anomalies_does_not_pass_for_normal():
    rng = np.random.default_rng(0)
    rows, hidden = rng.normal(size=(2000, 4)), np.arange(2000) < 100
    rows[hidden] = 4 + 0.05 * rows[hidden]
    trimmed, whole = (
        roc_auc_score(hidden, -AutoCSSLM(trim=trim).fit(rows).score_samples(rows)) for trim in ("auto", 0)
    )
    assert trimmed > 0.99 > whole


def test_the_commands_and_the_class_have_the_same_defaults():
    assert vars(DetectorSettings()) == AutoCSSLM().get_params()


def test_a_flood_of_equal_anomalies_does_not_pass_for_normal():
    rng = np.random.default_rng(0)
    rows, flood = rng.standard_t(3, size=(2000, 6)), np.arange(2000) < 240
    rows[flood] = [5, 5, 0, 0, 0, 0]
    # It is more than trimming removes, and the densest spot of all.
    assert roc_auc_score(flood, -AutoCSSLM().fit(rows).score_samples(rows)) > 0.65
