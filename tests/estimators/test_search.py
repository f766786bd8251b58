import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold

from csslm import CSSLM, CSSLMCV, IllPosedError, get_scorer
from csslm.estimators import search
from csslm.fitting.ranking import average_precision
from csslm.fitting.training import Training
from csslm.kernels.choice import KernelChoice
from csslm.problem.regimes import resolve
from csslm.solvers.exact.path import Path
from csslm.solvers.solution import Settings
from tests.effort import examples
from tests.reference import two_classes

X, y = two_classes(120, 20, apart=0.7)
SMALL = {"gamma": [0.1, 0.5], "b": [2.0, 6.0], "mu": [0.0, 0.1], "nu": [0.02, 0.2]}


@pytest.mark.parametrize("shared_rows", [0, 4096])
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("grid", [SMALL, {"gamma": ["variance", 2.0], "b": ["auto"], "mu": ["auto"], "nu": [0.1]}])
def test_scores_are_those_of_cold_fits(grid, copies, shared_rows, monkeypatch):
    rows, labels = X.repeat(copies, axis=0), y.repeat(copies)
    monkeypatch.setattr(search, "_MOST_SHARED_ROWS", shared_rows)
    ours = CSSLMCV(param_grid=grid).fit(rows, labels)
    peer = GridSearchCV(CSSLM(), grid, scoring=get_scorer("average_precision"), cv=StratifiedKFold(5)).fit(rows, labels)
    assert ours.cv_results_["params"] == peer.cv_results_["params"]
    for name in ("mean_test_score", "std_test_score", "split3_test_score"):
        np.testing.assert_allclose(ours.cv_results_[name], peer.cv_results_[name], atol=1e-9)
    assert ours.best_params_ == peer.best_params_
    np.testing.assert_array_equal(ours.decision_function(rows), peer.decision_function(rows))
    assert ours.certificate_ == peer.best_estimator_.certificate_


def test_the_default_grid_is_the_papers():
    results = CSSLMCV(cv=2).fit(X, y).cv_results_
    assert len(results["params"]) == 9 * 5 * 4 * 2
    np.testing.assert_allclose(np.unique(results["param_gamma"]) * (X**2).sum(axis=1).mean(), 2.0 ** np.arange(-4, 5))
    np.testing.assert_allclose(np.unique(results["param_b"]), [1.5, 3, 6, 12, 24])
    np.testing.assert_allclose(np.unique(results["param_mu"]) * 140 / 120, [0, 0.01, 0.05, 0.1])
    np.testing.assert_allclose(np.unique(results["param_nu"]) * 140 / 120, [0.01, 0.1])


def test_a_precomputed_kernel_is_searched_alike():
    grid = {name: values for name, values in SMALL.items() if name != "gamma"}
    precomputed = CSSLMCV(param_grid=grid, kernel="precomputed").fit(rbf_kernel(X, gamma=0.5), y)
    assert precomputed.best_score_ == pytest.approx(CSSLMCV(param_grid=grid | {"gamma": [0.5]}).fit(X, y).best_score_)


@pytest.mark.parametrize(("anomalies", "folds"), [(3, 3), (2, 2), (1, 0), (0, 0)])
def test_fewer_anomalies_than_folds(anomalies, folds):
    with pytest.warns(UserWarning, match="folds are used" if folds else "middle of the grid"):
        model = CSSLMCV(param_grid={"gamma": [0.1, 0.3, 1.0]}).fit(*two_classes(60, anomalies))
    assert model.n_splits_ == folds
    assert model.certificate_.converged
    assert np.isfinite(model.best_score_) if folds else model.best_params_["gamma"] == 0.3


def test_unbounded_cells_are_dropped():
    model = CSSLMCV(param_grid=SMALL | {"mu": [0.1, 0.5]}).fit(X, y)
    assert {(cell["b"], cell["mu"]) for cell in model.cv_results_["params"]} == {(2, 0.1), (6, 0.1), (6, 0.5)}
    with pytest.raises(IllPosedError, match="Every cell"):
        CSSLMCV(param_grid={"mu": [0.99]}).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"param_grid": {"C": [1]}}, "param_grid must map"),
        ({"param_grid": {"nu": 0.1}}, "non-empty list"),
        ({"cv": KFold(60)}, "lacks one"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        CSSLMCV(**settings).fit(X, y)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 5), st.integers(1, 4)), max_size=30))
def test_average_precision_is_scikit_learns(rows):
    anomalous, scores, weights = np.array([(True, 2, 1), *rows], float).T
    expected = average_precision_score(anomalous, scores, sample_weight=weights)
    assert average_precision(anomalous == 1, scores, weights) == pytest.approx(expected)


@examples(40)
@given(st.integers(0, 10**6), st.sampled_from(["rbf", "laplacian", "linear", "poly"]))
def test_each_stop_on_a_path_has_the_centre_of_a_cold_fit(seed, name):
    rng = np.random.default_rng(seed)
    rows, labels = two_classes(60, 12, apart=rng.uniform(0, 2))
    weights = rng.choice([0.5, 1.0, 3.0], len(rows))
    training = Training.of(rows, labels.astype(bool), weights, name)
    kernel = KernelChoice(name, None if name == "linear" else 0.5, 2, 1.0).build(1)
    path, settings = Path(training, kernel, Settings(1e-10)), {"kernel": name, "gamma": 0.5, "degree": 2, "tol": 1e-10}
    for _ in range(8):
        prices = {
            "nu": rng.choice([0.02, 0.3, 0.9]),
            "mu": rng.choice([0.0, 0.02, 0.1]),
            "b": rng.choice([2.0, 50.0, 99.0]),
        }
        assert path.solve(resolve(*prices.values(), training.m, training.n))
        cold = CSSLM(**prices, **settings).fit(rows, labels, weights)
        expected = -cold.score_samples(rows)
        np.testing.assert_allclose(path.centre.distances(kernel, rows), expected, atol=1e-4 * expected.max())
