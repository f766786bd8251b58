import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from csslm import CSSLM
from csslm.problem.sample import canonical
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:The sphere has no")
X, y = reference.two_classes(500, 100)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 600)


@pytest.mark.parametrize("solver", ["ssgm", "ssgm-printed"])
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "linear", "poly"])
@pytest.mark.parametrize("settings", [{}, {"nu": 0.1, "mu": 0.0}, {"nu": 0.7, "mu": 0.3}, {"nu": 1.0}])
def test_the_certificate_is_true_however_early_it_stops(solver, kernel, settings):
    exact = CSSLM(kernel=kernel, **settings).fit(X, y, WEIGHTS)
    model = CSSLM(kernel=kernel, solver=solver, max_iter=3, **settings).fit(X, y, WEIGHTS)
    d2 = reference.distances(reference.gram(exact, X), reference.coefficients(model, 600))
    g, scale = reference.objective(d2, y, WEIGHTS, model.nu_, model.mu_, model.b_, model.radius_squared_, model.margin_)
    np.testing.assert_allclose(-model.score_samples(X), d2, rtol=1e-8, atol=1e-9)
    assert model.objective_ == pytest.approx(g)
    assert model.certificate_.dual - 1e-9 <= exact.objective_ <= model.objective_ + 1e-7 * scale
    assert model.certificate_.gap == pytest.approx((g - model.certificate_.dual) / scale, abs=1e-9)


@pytest.mark.parametrize(
    "settings", [{}, {"nu": 0.001, "mu": 0.05, "b": 1}, {"nu": 0.001, "mu": 0}, {"nu": 0.7, "mu": 0.3}]
)
def test_the_default_variant_certifies_one_per_cent_even_at_small_nu(settings):
    model = CSSLM(solver="ssgm", tol=0.01, **settings).fit(X, y)
    assert model.certificate_.converged
    assert model.objective_ == pytest.approx(CSSLM(**settings).fit(X, y).objective_, rel=0.03)


def test_the_printed_method_takes_the_papers_steps():
    nu, mu, b = 0.2, 0.1, 2.0
    sample, _ = canonical(X, y == 1, np.ones(600))
    a, s, t = np.zeros(3), 0.0, 0.0
    for k, row in enumerate(np.random.default_rng(5).choice(600, 600, p=np.full(600, 1 / 600)), start=1):
        x, gradient = sample.rows[row], np.array([*nu * a, -nu / 2, -mu / 2])
        if row < sample.normal and a @ x < (x @ x + s) / 2:
            gradient += [*-x, 0.5, 0]
        if row >= sample.normal and a @ x > (x @ x + s - t) / 2:
            gradient += b * np.array([*x, -0.5, 0.5])
        a, (s, t) = a - gradient[:3] / (nu * k), (s, t) - gradient[3:] / (nu * k)
    model = CSSLM(nu=nu, mu=mu, b=b, kernel="linear", solver="ssgm-printed", max_iter=1, random_state=5).fit(X, y)
    np.testing.assert_allclose(model.dual_coef_ @ X[model.support_], a)


def test_it_is_seeded_and_warns_when_it_stops_short():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter or tol"):
        values = [CSSLM(solver="ssgm", max_iter=2, random_state=seed).fit(X, y).objective_ for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]
