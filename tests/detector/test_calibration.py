import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csslm import AutoCSSLM
from csslm.detector.scoring.calibration import Calibration, rows_needed
from tests.effort import slow_but_for

DRAWS = {
    "gaussian": lambda rng, rows: rng.normal(size=(rows, 4)),
    "heavy tails": lambda rng, rows: rng.standard_cauchy((rows, 3)),
    "few values": lambda rng, rows: rng.poisson(0.7, (rows, 3)),
    "two bits": lambda rng, rows: rng.random((rows, 2)) < [0.5, 0.03],
    "all alike": lambda rng, rows: np.ones((rows, 2)),
}


@pytest.mark.parametrize("kind", slow_but_for(["gaussian"], DRAWS))
def test_normal_rows_are_flagged_at_the_rate_or_below(kind):
    rng, runs = np.random.default_rng(0), 30
    p_values = np.array([AutoCSSLM().fit(DRAWS[kind](rng, 500)).p_values(DRAWS[kind](rng, 1000)) for _ in range(runs)])
    for rate in (0.01, 0.05):
        error = 3 * np.sqrt(rate * (1 / 100 + 1 / 1000) / runs)
        assert (p_values <= rate).mean() <= rate + error
        assert kind not in ("gaussian", "heavy tails") or (p_values <= rate).mean() >= rate - error


@given(st.lists(st.integers(0, 6), min_size=1, max_size=40), st.floats(0.01, 0.99))
def test_of_any_exchangeable_scores_at_most_the_rate_are_flagged(scores, rate):
    scores = np.array(scores, float)
    flagged = 0
    for row in range(len(scores)):
        others = Calibration.of(np.delete(scores, row))
        alarm = others.p_values(scores[row]) <= rate
        assert alarm == (scores[row] > others.threshold(rate))
        flagged += alarm
    assert flagged <= rate * len(scores) + 1e-9


def test_held_out_rows_are_unseen_by_every_sphere():
    model = AutoCSSLM(trim=0).fit(DRAWS["gaussian"](np.random.default_rng(0), 1000))
    assert [sphere._fitted.parameters.m for sphere in model.estimators_] == [1000 - model.n_calibration_]
    assert [member.weights.sum() for member in model._detector.ensemble.neighbours] == [1000 - model.n_calibration_]


def test_the_rate_changes_without_a_new_fit():
    rng = np.random.default_rng(0)
    model, new = AutoCSSLM().fit(rng.normal(size=(1000, 3))), 1.5 * rng.normal(size=(500, 3))
    for rate in (0.01, 0.05, 0.3):
        flagged = model.set_params(false_alarm_rate=rate).predict(new) == -1
        np.testing.assert_array_equal(flagged, model.p_values(new) <= rate)
        np.testing.assert_array_equal(flagged, model.decision_function(new) < 0)
        assert flagged.any()


@pytest.mark.parametrize("rate", [0.05, 0.01, 0.03])
def test_too_few_rows_are_reported_and_the_advice_is_right(rate):
    rows = np.random.default_rng(0).normal(size=(2 * rows_needed(rate), 2))
    with pytest.warns(UserWarning, match=f"too few normal rows.*at least {len(rows)} normal rows"):
        short = AutoCSSLM(rate).fit(rows[1:])
    with pytest.warns(UserWarning, match="no row can be flagged"):
        assert short.predict([[50, 50]]) == [1]
    assert short.decision_function([[50, 50]]) > 0
    assert AutoCSSLM(rate).fit(rows).predict([[50, 50]]) == [-1]
