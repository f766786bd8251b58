import numpy as np
import pytest

from csslm import CSSLM, IllPosedError
from tests import reference


def surrounded(seed, m=20, n=60):
    rng = np.random.default_rng(seed)
    return np.vstack([0.7 * rng.normal(size=(m, 2)), 1.2 * rng.normal(size=(n, 2))]), np.repeat([0, 1], [m, n])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kernel", ["linear", "poly", "precomputed", lambda X, Z: (X @ Z.T + 2) ** 2])
@pytest.mark.parametrize("seed", range(3))
def test_objective_agrees_with_clarabel(seed, kernel, weighted):
    X, y = surrounded(seed)
    w = np.random.default_rng(seed).uniform(0.5, 2, len(y)) if weighted else np.ones(len(y))
    mu = w[y == 0].sum() / w.sum()
    model = CSSLM(nu=0.1, mu=mu, b=2.0, kernel=kernel, degree=2)
    precomputed = kernel == "precomputed"
    K = X @ X.T if precomputed else reference.gram(CSSLM(kernel=kernel, degree=2).fit(X, y, w), X)
    optimum = reference.primal_optimum(K, y, w, 0.1, mu, 2.0)
    if optimum == -np.inf:
        assert seed == 0, "the other draws are there to be bounded"
        with pytest.raises(IllPosedError):
            model.fit(K if precomputed else X, y, w)
        return
    model.fit(K if precomputed else X, y, w)
    d2 = reference.distances(K, reference.coefficients(model, len(y)))
    g, scale = reference.objective(d2, y, w, 0.1, mu, 2.0, 0.0, model.margin_)
    assert (model.regime_, model.radius_squared_, model.certificate_.converged) == ("linear", 0, True)
    assert model.nu_property_.holds
    assert model.objective_ == pytest.approx(g, abs=1e-9 * scale)
    assert abs(g - optimum) <= 1e-6 * scale


@pytest.mark.parametrize("kernel", ["linear", "rbf", "poly"])
def test_the_papers_two_point_example_is_unbounded(kernel):
    with pytest.raises(IllPosedError, match=r"0 <= mu < 0\.5"):
        CSSLM(nu=0.1, mu=0.5, b=1, kernel=kernel).fit([[1, 0], [0, 1]], [1, -1])


def test_a_mean_inside_the_hull_but_outside_the_reduced_hull_is_unbounded():
    X, y = [[0.9], [0.0], [1.0]], [0, 1, 1]
    assert CSSLM(mu=1 / 3, b=0.95, kernel="linear").fit(X, y).regime_ == "linear"
    with pytest.raises(IllPosedError):
        CSSLM(mu=1 / 3, b=0.85, kernel="linear").fit(X, y)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
def test_a_strictly_definite_kernel_is_bounded_only_if_anomalies_repeat_the_normal_rows(kernel):
    X, y = surrounded(0, 5, 10)
    with pytest.raises(IllPosedError):
        CSSLM(mu=5 / 15, b=2, kernel=kernel).fit(X, y)
    X[5:10] = X[:5]
    model = CSSLM(nu=0.1, mu=5 / 15, b=2, kernel=kernel).fit(X, y)
    optimum = reference.primal_optimum(reference.gram(model, X), y, np.ones(15), 0.1, 5 / 15, 2)
    assert model.certificate_.converged
    assert model.objective_ == pytest.approx(optimum, abs=1e-7)
    assert np.isfinite(model.score_samples(X)).all()
