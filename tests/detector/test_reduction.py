"""A reduced centre, and the sample that stands for a very large table."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.metrics.pairwise import pairwise_kernels

import csslm
from csslm import CSSLM, AutoCSSLM
from csslm.detector.learning import recipe, row_order
from csslm.fitting.reduction import reduced
from tests.reference import two_classes

X, y = two_classes(3000, 200, 4)
NEW, TRUTH = two_classes(2000, 500, 4, seed=1)


@pytest.mark.parametrize("solver", ["exact", "nystroem"])
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "linear"])
def test_the_error_is_the_distance_between_the_centres(kernel, solver):
    model = CSSLM(nu=0.2, kernel=kernel, gamma=0.5, solver=solver).fit(X[:800] + 1, y[:800])
    whole = model.__csslm_state__().sphere
    small = reduced(whole, 3, 1)
    a, b = whole.solution.centre, small.solution.centre
    settings = {"metric": kernel, "filter_params": True, "gamma": 0.5, "degree": model.degree, "coef0": model.coef0}
    rows, difference = np.vstack([a.rows, b.rows]), np.append(a.coef, -b.coef)
    assert len(b.coef) <= 3
    assert small.reduction.support_vectors == len(model.support_)
    assert small.reduction.error**2 == pytest.approx(difference @ pairwise_kernels(rows, **settings) @ difference)
    K = pairwise_kernels(np.vstack([NEW[:20], b.rows]), **settings)
    expected = K.diagonal()[:20] - 2 * K[:20, 20:] @ b.coef + b.coef @ K[20:, 20:] @ b.coef
    np.testing.assert_allclose(small.distances(NEW[:20], 1), expected, rtol=1e-9)
    np.testing.assert_array_equal(X[small.solution.support] + 1, b.rows)


@pytest.mark.parametrize("labels", [None, y])
def test_only_the_automatic_solver_reduces_and_it_loses_next_to_nothing(labels, tmp_path):
    small, whole = AutoCSSLM().fit(X, labels), AutoCSSLM(solver="exact").fit(X, labels)
    assert whole.reduction_error_ == 0 < small.reduction_error_
    for ours, full in zip(small.settings_, whole.settings_, strict=True):
        assert ours["support_vectors"] <= recipe.CENTRE_ROWS < full["support_vectors"] == ours["reduced_from"]
        assert full["reduced_from"] is None
    assert small.certificate_ == whole.certificate_
    aurocs = [roc_auc_score(TRUTH, -model.score_samples(NEW)) for model in (small, whole)]
    assert aurocs[0] >= aurocs[1] - 0.002
    csslm.save(small, tmp_path / "model")
    assert csslm.load(tmp_path / "model").settings_ == small.settings_


def test_a_sample_stands_for_a_very_large_table_whatever_its_order(monkeypatch):
    whole = AutoCSSLM().fit(X, y)
    monkeypatch.setattr(recipe, "MOST_FITTED_ROWS", 1000)
    with pytest.warns(UserWarning, match="a random sample of 1,200 rows"):
        first, second = (AutoCSSLM().fit(X[::step], y[::step]) for step in (1, -1))
    np.testing.assert_array_equal(first.score_samples(NEW), second.score_samples(NEW))
    assert np.corrcoef(first.score_samples(NEW), whole.score_samples(NEW))[0, 1] > 0.99
    for ours, full in zip(first.settings_, whole.settings_, strict=True):
        assert [ours[name] for name in ("nu", "mu", "b")] == pytest.approx([full[name] for name in ("nu", "mu", "b")])
    pinned = AutoCSSLM(solver="exact").fit(X, y)
    assert pinned.certificate_ == whole.certificate_


def test_a_draw_does_not_depend_on_how_many_keys_are_sorted_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    keys = rng.integers(2**64, size=900, dtype=np.uint64)[rng.integers(900, size=5000)]
    expected = keys[row_order.first_in_random_order([keys], 700, 5)]
    monkeypatch.setattr(row_order, "_SORTED_ROWS", 500)
    places = row_order.first_in_random_order(np.split(keys, [0, 10, 3000]), 700, 5)
    assert len(set(places)) == 700
    np.testing.assert_array_equal(keys[places], expected)
