"""The exact solver against a general QP solver, LIBSVM and the paper's theorems."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import OneClassSVM

from csslm import CSSLM
from csslm.problem.sample import canonical
from csslm.solvers.exact import block_solver, coordinate_descent, descent_rounds, small
from csslm.solvers.exact.working_set import WorkingSet
from csslm.solvers.stores.thinning import thinned
from tests import reference
from tests.effort import examples
from tests.reference import two_classes

pytestmark = pytest.mark.filterwarnings("ignore:The sphere has no volume")


def rational(X, Z):
    return 3.0 / (1.0 + ((X[:, None] - Z[None]) ** 2).sum(axis=2)) + X @ Z.T


KERNELS = ["rbf", "laplacian", "poly", "linear", rational]

# ν and μ as shares of m/ℓ, and b as a multiple of m/n.
CASES = {
    "sphere with a margin": ("sphere", 0.1, 0.4, 1.0),
    "sphere pressed to t = 0": ("sphere", 0.02, 0.01, 1.0),
    "sphere with mu = 0": ("sphere", 0.2, 0.0, 0.5),
    "sphere with mu = bn/l": ("sphere", 0.1, 0.3, 0.3),
    "point": ("point", 0.8, 0.5, 1.0),
    "point on the border": ("point", 0.75, 0.25, 2.0),
    "mean": ("mean", 1.3, 0.0, 1.0),
    "mean on the border": ("mean", 1.0, 0.0, 1.0),
}


def assert_optimal(model, K, y, w, scores):
    """Check the fit's own figures by recomputing them, and its optimality by the KKT conditions."""
    nu, mu, b, r, t = model.nu_, model.mu_, model.b_, model.radius_squared_, model.margin_
    beta = reference.coefficients(model, len(y))
    d2 = reference.distances(K, beta)
    g, scale = reference.objective(d2, y, w, nu, mu, b, r, t)
    noise = 1e-12 * np.abs(K).max() * np.abs(beta).sum() ** 2
    np.testing.assert_allclose(-scores, d2, atol=noise)
    assert model.objective_ == pytest.approx(g, abs=noise)
    assert model.certificate_.converged
    assert r >= 0
    assert t >= 0

    total = w.sum()
    net = total * nu if model.regime_ == "sphere" else w[y == 0].sum() - total * mu
    dual = net / (2 * total) * (beta @ np.diag(K) - beta @ K @ beta)
    assert model.certificate_.dual == pytest.approx(dual, abs=noise)
    assert g - dual <= model.tol * scale + noise

    sign = np.where(y == 1, -1, 1)
    alpha, bound = sign * beta * net, w * np.where(y == 1, b, 1)
    assert beta.sum() == pytest.approx(1, abs=1e-9)
    assert (alpha >= 0).all()
    assert (alpha <= bound * (1 + 1e-12)).all()
    close = 2e-6 * 2 * total * scale / alpha.sum() + noise
    assert alpha[y == 1].sum() >= total * mu * (1 - 1e-9)
    assert t <= close or alpha[y == 1].sum() == pytest.approx(total * mu, rel=1e-9)
    beyond = sign * (d2 - r - t * y)
    assert (beyond[alpha < bound * (1 - 1e-9)] <= close).all()
    assert (beyond[alpha > 0] >= -close).all()
    return scale


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kernel", [*KERNELS, "precomputed"])
@pytest.mark.parametrize("case", CASES)
def test_objective_agrees_with_clarabel(case, kernel, weighted):
    regime, nu, mu, b = CASES[case]
    X, y = two_classes(seed=len(case))
    w = np.random.default_rng(1).uniform(0.2, 3, len(y)) if weighted else np.ones(len(y))
    m, n = w[y == 0].sum(), w[y == 1].sum()
    nu, mu, b = nu * m / (m + n), mu * m / (m + n), b * m / n
    model = CSSLM(nu=nu, mu=mu, b=b, kernel=kernel)
    if kernel == "precomputed":
        K = rational(X, X)
        scores = model.fit(K, y, w).score_samples(K, diagonal=np.diag(K))
    else:
        scores = model.fit(X, y, w).score_samples(X)
        K = reference.gram(model, X)
    assert model.regime_ == regime
    scale = assert_optimal(model, K, y, w, scores)
    assert abs(model.objective_ - reference.primal_optimum(K, y, w, nu, mu, b)) <= 1e-6 * scale


@st.composite
def problems(draw):
    m, n = draw(st.integers(1, 60)), draw(st.integers(0, 25))
    seed = draw(st.integers(0, 10**6))
    X, y = two_classes(m, n, draw(st.integers(1, 4)), seed, draw(st.sampled_from([0.0, 1.0, 4.0])))
    if draw(st.booleans()):
        X = X.round()
    rng = np.random.default_rng(seed)
    w = draw(st.sampled_from([np.ones(m + n), rng.integers(1, 4, m + n) * 1.0, rng.lognormal(0, 2, m + n)]))
    m, n = w[y == 0].sum(), w[y == 1].sum()
    b = draw(st.sampled_from([0.1, 1.0, 7.0]))
    mu = draw(st.sampled_from([0.0, 0.01, 0.2, 0.5, 1.0])) * min(0.9 * m, b * n) / (m + n)
    nu = draw(st.sampled_from([1e-3, 0.05, 0.25, 0.5, 1.0])) * m / (m + n)
    model = CSSLM(nu=nu, mu=mu, b=b, kernel=draw(st.sampled_from(KERNELS)), gamma=draw(st.sampled_from([0.05, 1.0])))
    return model, X, y, w


@examples(400)
@given(problems())
def test_kkt_conditions_hold(problem):
    model, X, y, w = problem
    model.fit(X, y, w)
    assert_optimal(model, reference.gram(model, X), y, w, model.score_samples(X))


@settings(max_examples=200)
@given(problems())
def test_nu_property_holds_and_its_counts_are_true(problem):
    model, X, y, w = problem
    report = model.fit(X, y, w).nu_property_
    assert report.holds
    beyond = np.where(y == 1, -1, 1) * (-model.score_samples(X) - model.radius_squared_ - model.margin_ * y)
    close = 1e-5 * (model.radius_squared_ + model.margin_ + np.abs(beyond).max()) + 1e-9
    supports = np.isin(np.arange(len(y)), model.support_)
    for label, counts in enumerate([report.normal, report.anomaly]):
        class_weights = w * (y == label)
        assert counts.support_vectors == pytest.approx(class_weights[supports].sum())
        assert (
            class_weights[beyond > close].sum() - 1e-9
            <= counts.margin_errors
            <= class_weights[beyond > -close].sum() + 1e-9
        )
    if model.margin_ > close and model.regime_ == "sphere":
        assert report.normal.max_margin_errors == pytest.approx(w.sum() * (model.nu_ + model.mu_))
        assert report.anomaly.min_support_vectors == pytest.approx(w.sum() * model.mu_ / model.b_)


@pytest.mark.parametrize("kernel", ["poly", "rbf", "linear"])
def test_where_whole_anomalies_fill_the_margin_no_row_keeps_a_crumb_of_multiplier(kernel):
    rng, y = np.random.default_rng(0), np.repeat([0, 1], 4)
    for _ in range(60):
        model = CSSLM(nu=0.0005, mu=0.025, b=0.1, kernel=kernel, gamma=0.05).fit(X := rng.normal(size=(8, 1)), y)
        assert np.abs(model.dual_coef_).min() > 1e-9
        inside = -model.score_samples(X[4:]) < model.radius_squared_ + model.margin_ - 1e-6
        assert model.nu_property_.anomaly.margin_errors >= inside.sum()


@pytest.mark.parametrize("nu", [0.01, 0.1, 0.5])
@pytest.mark.parametrize("rows", [300, 4000])
def test_without_labels_it_is_the_one_class_svm(nu, rows):
    X, _ = two_classes(rows, 0, 4)
    new = 2 * two_classes(500, 0, 4, seed=1)[0]
    ours, peer = CSSLM(nu=nu, gamma=0.3).fit(X), OneClassSVM(nu=nu, gamma=0.3, tol=1e-9).fit(X)
    np.testing.assert_allclose(ours.decision_function(new), 2 * peer.decision_function(new) / (nu * rows), atol=2e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"nu": 0.001, "mu": 0.05, "b": 1, "gamma": 0.3762},
        {"nu": 0.001, "mu": 0.05, "b": 1, "gamma": 1.0, "kernel": "poly"},
        {"nu": 0.05, "mu": 0.3, "kernel": "laplacian"},
        {"nu": 0.01, "mu": 0.0, "gamma": 200.0},
        {"nu": 0.6, "mu": 0.2, "kernel": "linear"},
    ],
)
def test_problems_larger_than_a_block_are_solved_even_when_ill_conditioned(settings):
    X, y = make_moons((2000, 1000), noise=0.25, random_state=0)
    model = CSSLM(**settings).fit(X, y)
    assert_optimal(model, reference.gram(model, X), y, np.ones(len(y)), model.score_samples(X))


def test_rows_of_tiny_weight_also_obey_the_kkt_conditions():
    X, y = two_classes(2500, 100)
    w = np.random.default_rng(0).choice([1e-9, 1.0, 50.0], len(y))
    model = CSSLM().fit(X, y, w)
    assert_optimal(model, reference.gram(model, X), y, w, model.score_samples(X))


@pytest.mark.parametrize("kernel", KERNELS[:4])
def test_wide_sparse_rows_are_solved_like_dense_ones(kernel):
    X = sparse.random_array((300, 2000), density=0.01, random_state=0, format="csr")
    y = (np.arange(300) % 10 == 0).astype(int)
    model = CSSLM(kernel=kernel).fit(X, y)
    assert_optimal(model, reference.gram(model, X.toarray()), y, np.ones(300), model.score_samples(X))


def test_a_kernel_matrix_computed_in_float32_is_solved():
    X, y = make_moons(400, noise=0.2, random_state=0)
    K = rbf_kernel(X.astype(np.float32), gamma=0.5)
    single = CSSLM(kernel="precomputed").fit(K, y)
    assert single.objective_ == pytest.approx(CSSLM(gamma=0.5).fit(X, y).objective_, rel=1e-3)


def test_a_working_set_solved_in_parts_reaches_the_same_optimum(monkeypatch):
    X, y = two_classes(5000, 800)
    direct = CSSLM(mu=0.3).fit(X, y)
    monkeypatch.setattr(block_solver, "MOST_DIRECT_ROWS", 2000)
    with mock.patch.object(WorkingSet, "narrowed", autospec=True, side_effect=WorkingSet.narrowed) as narrowed:
        nested = CSSLM(mu=0.3).fit(X, y)
    assert any(len(call.args) == 3 for call in narrowed.mock_calls)
    assert nested.objective_ == pytest.approx(direct.objective_, abs=1e-7)
    with pytest.warns(ConvergenceWarning):
        assert CSSLM(mu=0.3, max_iter=1).fit(X, y).certificate_.dual < direct.objective_


@pytest.mark.parametrize(("mu", "apart"), [(0.0, 0.5), (0.02, 0.5), (0.3, 3.0)])
def test_rows_dropped_from_a_working_set_are_checked_in_the_end(monkeypatch, mu, apart):
    X, y = two_classes(3000, 800, 14, apart=apart)
    monkeypatch.setattr(block_solver, "_LEAST_SHRUNK", 0)
    monkeypatch.setattr(block_solver, "_MOST_WHOLE", 0)
    monkeypatch.setattr(small, "_MOST_SWEEP_WORK", 0)
    with mock.patch.object(WorkingSet, "narrowed", autospec=True, side_effect=WorkingSet.narrowed) as narrowed:
        model = CSSLM(mu=mu).fit(X, y)
    assert narrowed.called
    assert_optimal(model, rbf_kernel(X, gamma=model.gamma_), y, np.ones(len(y)), model.score_samples(X))


@pytest.mark.parametrize(
    ("anomalies", "b", "kept"), [(400, 1.0, 50), (400, 20.0, 315), (40, 200.0, 40), (8000, 99.0, 1000)]
)
def test_a_guide_keeps_more_of_the_anomalies_that_pull_harder_and_is_no_larger(anomalies, b, kept):
    X, y = two_classes(8000, anomalies)
    thin = thinned(canonical(X, y == 1, np.ones(len(y)))[0], 8, 1, b=b)
    assert (thin.m, thin.n) == pytest.approx((8000, anomalies))
    assert (len(thin), len(thin) - thin.normal) == pytest.approx((len(y) / 8, kept), abs=2)


@st.composite
def sharp_problems(draw):
    columns, seed = draw(st.sampled_from([2, 6])), draw(st.integers(0, 999))
    X, y = two_classes(1700, draw(st.sampled_from([0, 3, 500])), columns, seed, draw(st.sampled_from([0.0, 3.0])))
    rng = np.random.default_rng(seed)
    X[:300] = X[300:600] + draw(st.sampled_from([0.0, 1e-6, 1.0]))
    w = draw(st.sampled_from([np.ones(len(y)), rng.lognormal(0, 2, len(y))]))
    m, n = w[y == 0].sum(), w[y == 1].sum()
    b = draw(st.sampled_from([0.1, 1.0])) * m / n if n else 1.0
    mu = draw(st.sampled_from([0.0, 0.01, 0.5])) * min(m, b * n) / (m + n)
    nu = draw(st.sampled_from([1e-3, 0.3, 0.9])) * m / (m + n)
    gamma, tol = draw(st.sampled_from([30, 300, 1e5])) / columns**2, draw(st.sampled_from([1e-7, 1e-7, 1e-11]))
    return CSSLM(nu=nu, mu=mu, b=b, kernel=draw(st.sampled_from(KERNELS[:2])), gamma=gamma, tol=tol), X, y, w


@examples(50)
@given(sharp_problems())
def test_kkt_conditions_hold_with_many_free_rows(problem):
    model, X, y, w = problem
    model.fit(X, y, w)
    K = np.exp(-model.gamma * cdist(X, X, "sqeuclidean" if model.kernel == "rbf" else "cityblock"))
    assert_optimal(model, K, y, w, model.score_samples(X))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="this processor has no extended precision")
@pytest.mark.parametrize("seed", range(6))
def test_at_a_tiny_nu_the_gap_is_closed_and_not_by_rounding(seed):
    X, y = two_classes(200, 60, 2, seed)
    model = CSSLM(nu=1e-6, mu=0, gamma=0.1).fit(X, y)
    coef, wide = model.dual_coef_.astype(np.longdouble), X.astype(np.longdouble)
    pull = np.expm1(-0.1 * ((wide[:, None] - wide[model.support_]) ** 2).sum(axis=2)) @ coef
    d2 = coef @ pull[model.support_] - 2 * pull
    g, scale = min(reference.objective(d2, y, np.ones(len(y)), 1e-6, 0, model.b_, r, 0) for r in d2)
    assert np.abs(coef).sum() > 1e4
    assert model.certificate_.converged
    assert g - 1e-6 / 2 * coef @ d2[model.support_] <= 1.2 * model.tol * scale


def test_descent_that_runs_out_of_epochs_goes_on_with_a_ridge_to_the_same_optimum(monkeypatch):
    X, y = two_classes(1700, 300, 2)
    monkeypatch.setattr(descent_rounds, "_TOO_MANY_FOR_NEWTON", 0)
    monkeypatch.setattr(coordinate_descent, "_MOST_EPOCHS", 20)
    with mock.patch.object(coordinate_descent, "descend", side_effect=coordinate_descent.descend) as descend:
        model = CSSLM(nu=0.01, gamma=30).fit(X, y)
    assert any(call.args[-1] for call in descend.mock_calls)
    assert_optimal(model, np.exp(-30 * cdist(X, X, "sqeuclidean")), y, np.ones(len(y)), model.score_samples(X))
