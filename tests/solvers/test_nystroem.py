import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from csslm import CSSLM
from tests import reference

X, y = reference.two_classes(250, 50)
W = np.random.default_rng(0).uniform(0.5, 2, 300)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "linear"])
@pytest.mark.parametrize("settings", [{}, {"nu": 0.1, "mu": 0.0}, {"nu": 0.02, "mu": 0.3}])
def test_it_solves_the_restricted_problem_and_bounds_the_exact_one(kernel, settings):
    exact = CSSLM(kernel=kernel, **settings).fit(X, y, W)
    model = CSSLM(kernel=kernel, solver="nystroem", n_components=12, **settings).fit(X, y, W)
    nu, mu, b, K = model.nu_, model.mu_, model.b_, reference.gram(exact, X)
    d2 = reference.distances(K, reference.coefficients(model, 300))
    g, scale = reference.objective(d2, y, W, nu, mu, b, model.radius_squared_, model.margin_)
    np.testing.assert_allclose(-model.score_samples(X), d2, rtol=1e-7, atol=1e-9)
    assert len(model.support_) <= 12
    assert (model.certificate_.problem, model.certificate_.converged) == ("nystroem", True)
    assert model.objective_ == pytest.approx(g, abs=1e-8 * scale)
    assert g >= exact.certificate_.dual - 1e-9 * scale

    values, vectors = np.linalg.eigh(K[np.ix_(model.support_, model.support_)])
    F = K[:, model.support_] @ vectors / np.sqrt(values)
    a, s, t = cp.Variable(F.shape[1]), cp.Variable(), cp.Variable(nonneg=True)
    losses = cp.pos(cp.multiply(1 - 2 * y, (np.diag(K) + s) / 2 - F @ a) + y * t / 2)
    restricted = cp.Problem(
        cp.Minimize(nu / 2 * (cp.sum_squares(a) - s) - mu / 2 * t + W * np.where(y, b, 1) @ losses / W.sum())
    )
    assert g == pytest.approx(restricted.solve("CLARABEL"), abs=1e-6 * scale)


@pytest.mark.parametrize(
    "form", [np.asarray, lambda rows: sparse.hstack([sparse.csr_array(rows), sparse.csr_array((300, 500))])]
)
def test_with_a_landmark_for_every_row_it_is_exact(form):
    model = CSSLM(solver="nystroem", kernel="laplacian").fit(form(X), y)
    assert model.objective_ == pytest.approx(CSSLM(kernel="laplacian").fit(X, y).objective_, rel=1e-6)


@pytest.mark.slow
def test_it_never_holds_rows_by_landmarks():
    rows, labels = reference.two_classes(200_000, 1000, 6)
    CSSLM(solver="nystroem").fit(rows[:3000], labels[:3000])
    tracemalloc.start()
    model = CSSLM(solver="nystroem").fit(rows, labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.certificate_.converged
    assert peak < 0.25 * 8 * len(rows) * len(model.support_)


def test_copies_of_a_landmark_do_not_swell_the_support():
    rows, labels = X.repeat(3, axis=0), y.repeat(3)
    model = CSSLM(solver="nystroem", n_components=12).fit(rows, labels)
    assert len(model.support_) == 12
    d2 = reference.distances(reference.gram(model, rows), reference.coefficients(model, 900))
    np.testing.assert_allclose(-model.score_samples(rows), d2)
