"""Anomalies that anyone would see."""

from datetime import datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import spearmanr

from csslm import AutoCSSLM
from csslm.detector.guard import tails
from csslm.detector.guard.calibration_map import calibration_maps
from csslm.detector.scoring.calibration import Calibration
from csslm.estimators.state import state_of
from tests.export.test_onnx import assert_agree
from tests.orders import TOWNS, orders
from tests.payments import payments


def caught(model, rows):
    return (model.predict(rows) == -1).mean()


def reasons(model, frame):
    return model._detector.alarms(frame, 0.05, None).reasons


def with_labels(rng, rows, columns, labels):
    table = rng.normal(size=(rows, columns))
    table[:labels, 0] += 4
    return table, np.arange(rows) < labels


@pytest.mark.parametrize(
    ("columns", "labels", "clean"), [(8, 1, False), (8, 80, False), (150, 0, False), (150, 10, True)]
)
def test_one_far_cell_alarms_and_is_blamed_whatever_the_labels_and_width(columns, labels, clean):
    rng = np.random.default_rng(0)
    model = AutoCSSLM(clean=clean).fit(*with_labels(rng, 1200, columns, labels))
    rows, culprits = rng.normal(size=(60, columns)), rng.integers(columns, size=60)
    rows[np.arange(60), culprits] = rng.choice([-9, 9], 60)
    assert caught(model, rows) == 1
    np.testing.assert_array_equal(model.explain(rows).argmax(axis=1), culprits)


def test_sparse_columns_mask_nothing_even_at_a_low_rate():
    rng = np.random.default_rng(0)

    def table(rows):
        flags, mostly_zero = (
            rng.random((rows, 8)) < 0.01,
            (rng.random((rows, 3)) < 0.05) * rng.lognormal(3, 1, (rows, 3)),
        )
        return np.column_stack([rng.normal(size=(rows, 3)), flags, mostly_zero])

    model, rows = AutoCSSLM(0.01).fit(table(4000)), table(200)
    rows[:, 1] = 7
    assert caught(model, rows) > 0.95


@pytest.mark.parametrize("draw", ["lognormal", "poisson", "random", "standard_exponential"])
def test_a_whole_range_beyond_the_maximum_alarms_whatever_the_distribution(draw):
    rng = np.random.default_rng(0)
    table = getattr(rng, draw)(size=(1700, 12)).astype(float)
    table[:20, :3] = np.quantile(table, 0.98)
    model, rows = AutoCSSLM().fit(table[:1500], np.arange(1500) < 20), table[1500:].copy()
    columns = rng.integers(12, size=200)
    rows[np.arange(200), columns] = (table.max(axis=0) + np.ptp(table, axis=0))[columns]
    assert caught(model, rows) > 0.98


def test_errors_in_training_do_not_blind_their_column():
    rng = np.random.default_rng(0)
    table, labels = with_labels(rng, 1500, 40, 20)
    table[100:110, 7] = 9999
    rows = rng.normal(size=(100, 40))
    rows[:, 7] = 12
    assert caught(AutoCSSLM().fit(table, labels), rows) == 1


@pytest.mark.parametrize(("labels", "names"), [(0, True), (15, True), (0, False)])
def test_a_value_that_is_wrong_for_its_group(labels, names):
    rng = np.random.default_rng(0)
    levels, spreads = rng.permutation(np.geomspace(10, 1e4, 300)), rng.permutation(np.geomspace(0.2, 20, 300))
    levels[0] = 1e6

    def table(rows, offset=None):
        pump = rng.integers(300, size=rows)
        flow = levels[pump] + spreads[pump] * (rng.normal(size=rows) if offset is None else offset)
        return pl.DataFrame(
            {"pump": [f"p{k}" for k in pump] if names else pump, "flow": flow, "heat": rng.normal(size=rows)}
        )

    train = table(7000).with_columns(heat=pl.col("heat") + 4 * (pl.int_range(7000) < labels))
    model, wrong = AutoCSSLM().fit(train, np.arange(7000) < labels), table(200, -9)
    assert caught(model, wrong) > 0.95
    assert reasons(model, wrong).str.contains(r"^flow = \S+ \(low for pump = p?\d+, usually ").mean() > 0.9
    assert caught(model, table(2000)) < 0.07
    # The pump that is far above all others is not taken for a run of errors.
    assert (
        model._detector.ensemble.guard.sound_tails.places[1, 0, 1]
        == model._detector.ensemble.guard.tails.places[1, 0, 1]
    )


def test_a_broken_relation_alarms_beside_labels_of_another_kind():
    rng = np.random.default_rng(0)
    table, labels = with_labels(rng, 2200, 12, 40)
    table[:, 11] = table[:, 9] + table[:, 10] + 0.05 * table[:, 11]
    model, rows = AutoCSSLM().fit(table[:2000], labels[:2000]), table[2000:].copy()
    rows[:, 11] += 1
    assert caught(model, rows) > 0.95
    assert (
        reasons(model, pl.DataFrame(rows, [f"x{k}" for k in range(12)])).str.contains("for the other columns").mean()
        > 0.8
    )


@pytest.mark.parametrize("labels", [0, 30])
def test_farther_rows_rank_higher(labels):
    rng = np.random.default_rng(0)
    model, distances = AutoCSSLM().fit(*with_labels(rng, 1500, 6, labels)), np.geomspace(8, 1e5, 48)
    assert spearmanr(-model.score_samples(np.eye(6)[np.arange(48) % 6] * distances[:, None]), distances)[0] > 0.97
    assert (np.diff(model.score_samples(np.eye(6)[3] * np.geomspace(6, 1e60, 100)[:, None])) < 0).all()


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    ("column", "value"), [("city", "Lagos"), ("time", datetime(1900, 1, 1, 14)), ("items", 70), ("change", -60.0)]
)
def test_every_kind_of_column_is_guarded(column, value):
    train, rows = payments(1500), payments(100, seed=1, fraud_share=0).with_columns(pl.lit(value).alias(column))
    model = AutoCSSLM().fit(train.drop("fraud"), train["fraud"])
    assert caught(model, rows) == 1
    assert reasons(model, rows).str.starts_with(column).mean() > 0.95


@given(
    st.lists(
        st.tuples(st.integers(0, 9), st.sampled_from([-np.inf, 1.0, 3.0, 4.0, 6.0, 50.0])), min_size=2, max_size=90
    ),
    st.floats(0.01, 0.6),
)
def test_a_ladder_read_off_the_held_out_rows_keeps_the_guarantee(rows, rate):
    averages, surprisals = np.array(rows).T
    flagged = 0
    for row in range(len(rows)):
        new, held_out = calibration_maps(others := np.delete(averages, row))
        calibration = Calibration.of(np.maximum(others, held_out.at(np.delete(surprisals, row))))
        flagged += calibration.p_values(np.maximum(averages[row], new.at(surprisals[row]))) <= rate
    assert flagged <= rate * len(rows) + 1e-9


def test_surprise_is_near_the_true_tail_probability_of_an_exponential():
    knots = tails.of_varying(np.sort(np.random.default_rng(0).exponential(size=20_000)), -np.inf, 0.0, 0.0)
    values = np.array([6.0, 9.0, 14.0, 1.0, -5.0, np.nan])
    found, _ = tails.Tails(*np.array([[knots, tails.NOTHING]]).transpose(2, 0, 1, 3)).at(values[:, None])
    np.testing.assert_allclose(found[:3, 0], values[:3], rtol=0.15)
    assert (found[3:] == -np.inf).all()


@pytest.mark.parametrize("draw", ["normal", "lognormal", "standard_cauchy"])
def test_a_natural_tail_is_seldom_taken_for_errors(draw):
    samples = np.sort(getattr(np.random.default_rng(0), draw)(size=(200, 1000)))
    assert np.mean([sample > tails.sound_limit(sample) for sample in samples]) < 5e-4


def test_groups_that_are_mostly_constant_do_not_make_the_others_alarm():
    rng = np.random.default_rng(0)
    kind = rng.choice(30, 6000, p=np.append(np.full(29, 0.97 / 29), 0.03))
    table = pl.DataFrame({"kind": [f"k{k}" for k in kind], "price": kind + (kind == 29) * rng.normal(size=6000)})
    detector = AutoCSSLM().fit(table[:3000])._detector
    cells = detector.encoder.encode(table[3000:]).cells
    assert len(detector.ensemble.guard.readings.groups) == 1
    assert (detector.ensemble.guard.findings(cells, detector.ensemble.directions, None).surprisal > 3.5).mean() < 0.004


@pytest.fixture(scope="module")
def of_orders():
    table = orders(3000).drop(columns=["memo", "ref"])
    parts = np.random.default_rng(0).zipf(1.3, 3000) % 5000
    return table.assign(part=[f"AB-{part}" for part in parts], invoice_no=[f"INV{500 + k // 3}" for k in range(3000)])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_checks_of_entered_values_apply_to_new_rows(of_orders):
    model, rows = AutoCSSLM().fit(of_orders[:2400]), of_orders[2400:].reset_index(drop=True)
    rows = rows[model.p_values(rows) > 0.3].reset_index(drop=True)[:60]
    town = rows.town.copy()
    rows.loc[:9, "town"] = [TOWNS[TOWNS.index(name) - 1] for name in town[:10]]
    rows.loc[10:19, "town"] += "e"
    rows.loc[20:29, "amount"], rows.loc[30:39, "part"], rows.loc[40:49, "invoice_no"] = -1, "AB 77?", "INV-?"
    rows.loc[50:, "invoice_no"] = "INV123456"
    found = state_of(model).detector.alarms(pl.from_pandas(rows), 0.05, 1)
    assert found.flagged.tolist() == [True] * 50 + [False] * 10
    expected = [f"probably {name}" for name in town[:20]] + ["amount = -1 (probably a stand-in"] * 10
    expected += ["part = AB 77? (not written like"] * 10 + ["invoice_no = INV-? (not written like"] * 10
    assert [words for words, reason in zip(expected, found.reasons, strict=False) if words not in reason] == []
    assert_agree(model, pl.from_pandas(rows))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_is_common_in_training_or_was_passed_by_a_person_is_no_fault(of_orders):
    table = of_orders.drop(columns=["part", "invoice_no"])
    table.loc[::5, "amount"], table.loc[1, "town"] = -1, TOWNS[TOWNS.index(table.town[1]) - 1]
    model = AutoCSSLM().fit(table, checked=np.arange(3000) == 1)
    assert (model.predict(table[::5]) == -1).mean() < 0.2
    assert model.predict(table[1:2])[0] == 1
