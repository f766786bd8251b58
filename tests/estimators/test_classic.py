"""SVDD and SSLM against their own nonconvex objectives, and against balls that are known."""

import numpy as np
import pytest
from scipy.optimize import minimize

from csslm import SSLM, SVDD, IllPosedError
from tests import reference
from tests.effort import slow_but_for


def own_objective(F, y, reward, prices, a, R, rho):
    beyond = (1 - 2 * y) * (((F - a) ** 2).sum(axis=1) - R**2 - y * rho**2)
    return R**2 - reward * rho**2 + prices @ np.maximum(beyond, 0), beyond


def multistart(F, y, reward, prices):
    """Run SLSQP on the constrained problem in (a, R, ρ, ξ) from random starts, and return the values reached."""
    rank, rng, values = F.shape[1], np.random.default_rng(0), []

    def measure(point):
        return own_objective(F, y, reward, prices, point[:rank], *point[rank : rank + 2])

    for _ in range(6):
        start = rng.normal(size=rank + 2)
        end = minimize(
            lambda point: point[rank] ** 2 - reward * point[rank + 1] ** 2 + prices @ point[rank + 2 :],
            np.append(start, np.maximum(measure(start)[1], 0)),
            method="SLSQP",
            bounds=[(None, None)] * (rank + 2) + [(0, None)] * len(y),
            constraints={"type": "ineq", "fun": lambda point: point[rank + 2 :] - measure(point)[1]},
            options={"maxiter": 300, "ftol": 1e-10},
        )
        values.append(measure(end.x)[0])
    return np.array(values)


@pytest.mark.parametrize("kernel", slow_but_for(["linear"], ["linear", "poly", "rbf"]))
@pytest.mark.parametrize(
    ("model", "reward", "prices"),
    [
        (SVDD(C=0.3, D=0.8), 0.0, (0.3, 0.8)),
        (SVDD(C=2.0, D=0.1), 0.0, (2.0, 0.1)),
        (SSLM(nu=1.5, nu1=0.2, nu2=0.3), 1.5, (1 / (0.2 * 12), 1 / (0.3 * 5))),
        (SSLM(nu=1.5, nu1=0.5, nu2=0.1), 1.5, (1 / (0.5 * 12), 1 / (0.1 * 5))),
    ],
)
def test_a_multistart_local_solver_never_wins(model, reward, prices, kernel):
    X, y = reference.two_classes(12, 5, 2, seed=len(kernel), apart=1.0)
    model.set_params(kernel=kernel, degree=2).fit(X, y)
    F, prices = reference.features(reference.gram(model, X)), np.take(prices, y)
    centre = reference.coefficients(model, len(y)) @ F
    ours, _ = own_objective(F, y, reward, prices, centre, model.radius_squared_**0.5, model.margin_**0.5)
    local = multistart(F, y, reward, prices)
    assert ours == pytest.approx(2 * model.objective_ / model.nu_)
    assert ours <= local.min() + 1e-7
    assert local.min() < ours + 1e-3, "the local solver is too weak for this test to mean anything"


@pytest.mark.parametrize("C", [1, 3.0, 1e9])
@pytest.mark.parametrize(
    ("X", "centre", "radius_squared"),
    [
        ([[0, 0], [2, 0]], [1, 0], 1),
        ([[0, 0], [10, 0], [4, 1]], [5, 0], 25),
        ([[-3, 0], [3, 0], [0, 9], [0, 1]], [0, 4], 25),
        (np.eye(6), np.full(6, 1 / 6), 5 / 6),
        (np.vstack([np.eye(3), -np.eye(3), np.random.default_rng(0).uniform(-0.5, 0.5, (3000, 3))]) + 7, [7] * 3, 1),
    ],
)
def test_the_smallest_enclosing_ball(X, centre, radius_squared, C):
    model = SVDD(C=C, kernel="linear").fit(X)
    np.testing.assert_allclose(model.dual_coef_ @ np.asarray(X)[model.support_], centre, atol=1e-6)
    assert model.radius_squared_ == pytest.approx(radius_squared)
    assert (model.predict(X) == 1).all()


def test_messages_speak_in_the_models_own_parameters():
    X, y = reference.two_classes()
    with pytest.raises(IllPosedError, match=r"1/max\(nu1, nu2\) = 5\."):
        SSLM(nu=6, nu1=0.1, nu2=0.2).fit(X, y)
    with pytest.raises(IllPosedError, match="nu=0"):
        SSLM(nu=1).fit(X)
    with pytest.warns(UserWarning, match="C must be above 1/m = 0.025"):
        SVDD(C=0.01).fit(X, y)
