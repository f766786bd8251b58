"""Small problems in one compiled call, alone and in batches, against certificates recomputed by brute force."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given

from csslm import CSSLM, CSSLMCV
from csslm.kernels.functions import CompiledKernel
from csslm.problem.regimes import resolve
from csslm.problem.sample import canonical
from csslm.solvers.exact import batch, dispatch, small
from tests import reference
from tests.effort import examples
from tests.reference import two_classes
from tests.solvers.test_screening import gram, problems, recomputed


@examples(150)
@given(problems())
def test_the_certificate_is_that_of_all_rows(problem):
    model, X, y, w = problem
    with mock.patch.object(small, "_MOST_SWEEP_WORK", np.inf):
        model.fit(X, y, w)
    d2, g, scale, dual = recomputed(model, X, y, w)
    noise = 1e-13 * np.abs(model.dual_coef_).sum() ** 2
    assert (model.objective_, model.certificate_.dual) == pytest.approx((g, dual), abs=noise, rel=0)
    assert g - dual <= model.tol * scale + noise
    found = model.optimal_set_
    for r, outer in zip(found.radius_squared, found.outer_radius_squared, strict=True):
        at_the_end, _ = reference.objective(d2, y, w, model.nu_, model.mu_, model.b_, r, outer - r)
        assert at_the_end == pytest.approx(g, abs=noise + 1e-12)


@pytest.mark.parametrize(
    ("rows", "anomalies", "nu"), [(500, 0, 0.01), (8000, 0, 0.01), (5000, 0, 0.06), (3000, 40, 0.01)]
)
def test_a_smooth_problem_never_reaches_the_general_loop(rows, anomalies, nu):
    X, y = two_classes(rows, anomalies, 5)
    with mock.patch.object(dispatch, "Run", None):
        assert CSSLM(nu=nu, mu=0.01 * bool(anomalies), gamma=0.1).fit(X, y).certificate_.converged


def test_what_one_call_leaves_uncertified_is_finished_by_the_loop(monkeypatch):
    X, y = two_classes(6000, 0, 3)
    whole = CSSLM(nu=0.01, gamma=1.0).fit(X, y)
    monkeypatch.setattr(small, "MOST_ROUNDS", 1)
    with mock.patch.object(dispatch, "Run", side_effect=dispatch.Run) as run:
        resumed = CSSLM(nu=0.01, gamma=1.0).fit(X, y)
    assert any(len(call.args[0]) == len(X) for call in run.mock_calls)
    assert resumed.certificate_.converged
    assert resumed.objective_ == pytest.approx(whole.objective_, rel=2e-7)


def path_of(seed, name):
    X, y = two_classes(30 + 170 * seed, 5 * seed, 3, seed)
    sample = canonical(X, y == 1, np.random.default_rng(seed).integers(1, 4, len(y)).astype(float))[0]
    prices = [(0.1, 0.02, 3.0), (0.1, 0.02, 9.0), (0.02, 0.05, 9.0), (0.02, 0.0, 1.0)][: 1 + seed % 4]
    steps = [resolve(nu, mu * bool(seed), b, sample.m, sample.n) for nu, mu, b in prices]
    return batch.Problems(sample, CompiledKernel(name, 0.1 + 0.1 * seed, 1, 0.0, None).formula, steps)


def test_a_batch_certifies_each_problem_whatever_the_threads(monkeypatch):
    names = ["rbf", "laplacian"] * 4
    paths = [path_of(seed, name) for seed, name in enumerate(names)]
    alone = batch.solve(paths, 1e-8, 1)
    monkeypatch.setattr(batch, "_ROWS_A_CALL", 1)
    for name, path, solutions, others in zip(names, paths, batch.solve(paths, 1e-8, 3), alone, strict=True):
        rows, weights, normal = path.sample.rows, path.sample.weights, path.sample.normal
        K, y = gram(name, path.formula.gamma, rows, rows), np.arange(len(rows)) >= normal
        for parameters, (x, outcome), other in zip(path.problems, solutions, others, strict=True):
            np.testing.assert_array_equal(x, other.x)
            beta, prices = x / parameters.net_mass, (parameters.nu, parameters.mu, parameters.b)
            alpha = np.where(y, -x / parameters.b, x)
            assert ((alpha >= 0) & (alpha <= weights * (1 + 1e-12))).all()
            assert beta.sum() == pytest.approx(1, abs=1e-12)
            assert -x[y].sum() >= parameters.margin_mass * (1 - 1e-12)
            radii = outcome.radius_squared, outcome.margin
            g, scale = reference.objective(reference.distances(K, beta), y.astype(int), weights, *prices, *radii)
            assert outcome.primal == pytest.approx(g, abs=1e-12)
            assert g - parameters.nu / 2 * (1 - beta @ K @ beta) <= 1e-8 * scale + 1e-12


def test_a_path_stops_at_a_problem_that_it_cannot_certify():
    assert [len(solved) for solved in batch.solve([path_of(3, "rbf")], 1e-30, 1)] < [4]


def test_a_search_on_large_folds_shares_calls_and_scores_as_without():
    X, y = two_classes(5000, 100, 3, apart=0.8)
    grid = {"gamma": [0.2, 100.0], "b": [20.0, 50.0], "mu": [0.0, 0.01], "nu": [0.02]}
    with mock.patch.object(batch, "solve", side_effect=batch.solve) as solve:
        together = CSSLMCV(param_grid=grid, cv=3).fit(X, y)
    assert [len(call.args[0]) for call in solve.mock_calls] == [3, 3]
    with mock.patch.object(small, "_MOST_SWEEP_WORK", 0):
        apart = CSSLMCV(param_grid={**grid, "gamma": [0.2]}, cv=3).fit(X, y)
    scores = together.cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    smooth = together.cv_results_["param_gamma"] == 0.2
    np.testing.assert_allclose(scores[smooth], apart.cv_results_["mean_test_score"], atol=1e-4)
