"""The banded factor against LAPACK, and proximal steps against the optimality conditions."""

from unittest import mock

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from csslm import CSSLM
from csslm.kernels.functions import CompiledKernel
from csslm.solvers.exact import proximal
from csslm.solvers.exact.banded import LEFT_OUT, Band, BandSolver
from csslm.solvers.exact.working_set import WorkingSet
from tests.reference import two_classes
from tests.solvers.test_exact import assert_optimal


def matrix(X, name, gamma):
    return np.exp(-gamma * cdist(X, X, "sqeuclidean" if name == "rbf" else "cityblock"))


@pytest.mark.parametrize("name", ["rbf", "laplacian"])
@pytest.mark.parametrize(("rows", "gamma"), [(1, 1.0), (3, 1.0), (67, 0.1), (700, 30.0), (701, 1e4)])
def test_a_band_holds_every_neighbour_and_solves_as_the_whole_matrix_does(name, rows, gamma):
    rng = np.random.default_rng(rows)
    X, kept = rng.normal(size=(rows, 2)) + 9 * rng.integers(3, size=(rows, 1)), np.arange(rows) % 5 != 4
    formula = CompiledKernel(name, gamma, 3, 0.0, 1).formula
    band = Band.of(formula, X).among(kept)
    K, size = matrix(X[band.order], name, gamma), kept.sum()
    assert sorted(band.order) == np.flatnonzero(kept).tolist()
    assert (K[np.arange(size) >= band.ends[:, None]] <= LEFT_OUT).all()
    assert rows < 700 or band.widths().mean() < size / 5
    ridges, sides = rng.uniform(0.01, 1, size), rng.normal(size=(3, size))
    expected = np.linalg.solve(K + np.diag(ridges), sides.T).T
    np.testing.assert_allclose(BandSolver(formula).solve(X, band, ridges, sides), expected, atol=1e-5)


def test_a_singular_matrix_is_refused():
    X, formula = np.zeros((9, 2)), CompiledKernel("rbf", 1.0, 3, 0.0, 1).formula
    assert BandSolver(formula).solve(X, Band.of(formula, X), np.zeros(9), np.ones((1, 9))) is None


@pytest.mark.parametrize(
    ("anomalies", "mass", "slack", "presses"),
    [(0, 0.0, 0.0, None), (150, 30.0, 0.0, True), (150, 30.0, 5.0, True), (150, 0.01, 0.0, False)],
)
def test_proximal_steps_keep_both_sums_and_end_with_no_violating_pair(anomalies, mass, slack, presses):
    X, y = two_classes(600, anomalies, 2, apart=3.0)
    X, K = X[np.argsort(y)], matrix(X[np.argsort(y)], "rbf", 10.0)
    x = np.append(np.full(600, (100 + mass) / 600), np.full(anomalies, -mass / max(anomalies, 1)))
    lower = np.append(np.zeros(600), np.full(anomalies, -2.0))
    work = WorkingSet(X, 600, x.copy(), lower, np.where(lower, 0.0, 1.0), -0.02 * K @ x, slack, 0.02, 0.0)
    assert proximal.solve(CompiledKernel("rbf", 10.0, 3, 0.0, 1), work, 1e-11)
    assert work.x.sum() == pytest.approx(100, abs=1e-10)
    assert work.slack == pytest.approx(slack + (x - work.x)[600:].sum(), abs=1e-10)
    assert (work.lower <= work.x).all()
    assert (work.x <= work.upper).all()
    assert presses is None or (work.slack == 0) == presses
    work.gradient = -0.02 * K @ work.x
    assert work.violation() < 2e-11


@pytest.mark.parametrize("anomalies", [0, 200])
def test_a_tiny_tolerance_under_an_ill_conditioned_kernel_is_met_by_proximal_steps(anomalies):
    X, y = two_classes(3000, anomalies, 2, apart=3.0)
    with mock.patch.object(proximal, "solve", side_effect=proximal.solve) as solve:
        model = CSSLM(nu=0.01, gamma=30, tol=1e-11).fit(X, y)
    assert solve.called
    assert model.certificate_.gap <= 1e-11
    assert_optimal(model, matrix(X, "rbf", 30), y, np.ones(len(y)), model.score_samples(X))
