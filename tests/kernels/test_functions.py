"""The compiled kernels against NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from csslm.kernels.choice import KernelChoice, column_moments
from csslm.kernels.machine import simd
from csslm.kernels.machine.elementary import arcsinh
from csslm.kernels.machine.simd import LANES, load

NAMES = ["rbf", "laplacian", "linear", "poly"]


def build(name, gamma=0.3, n_jobs=1):
    return KernelChoice(name, None if name == "linear" else gamma, 3, 0.5).build(n_jobs)


def expected(name, X, Z, gamma=0.3):
    difference = X[:, None] - Z[None]
    return {
        "rbf": np.expm1(-gamma * (difference**2).sum(axis=2)),
        "laplacian": np.expm1(-gamma * np.abs(difference).sum(axis=2)),
        "linear": -0.5 * (difference**2).sum(axis=2),
        "poly": (gamma * X @ Z.T + 0.5) ** 3,
    }[name]


@settings(max_examples=200)
@given(st.sampled_from(NAMES), st.integers(1, 70), st.integers(1, 70), st.integers(1, 9), st.booleans())
def test_every_shape_matches_numpy(name, rows, others, columns, as_sparse):
    rng = np.random.default_rng(rows)
    X, Z = (rng.normal(size=(count, columns)) * (rng.random((count, columns)) < 0.6) for count in (rows, others))
    coef, kernel, truth = rng.normal(size=others), build(name), expected(name, X, Z)
    left, right = (sparse.csr_array(X), sparse.csr_array(Z)) if as_sparse else (X, Z)
    np.testing.assert_allclose(kernel.matrix(left, right), truth, atol=1e-12, rtol=1e-12)
    np.testing.assert_allclose(kernel.product(left, right, coef), truth @ coef, atol=1e-11, rtol=1e-11)
    np.testing.assert_allclose(kernel.diagonal(left), np.diag(expected(name, X, X)), rtol=1e-12)


def test_the_exponential_is_right_to_a_few_units_in_the_last_place():
    x = np.concatenate([[0.0, 1e308], np.geomspace(1e-200, 1e4, 5000), np.linspace(0, 50, 20000)])
    values = build("laplacian", 1.0).matrix(np.zeros((1, 1)), x[:, None])[0]
    np.testing.assert_allclose(values, np.expm1(-x), rtol=1e-15)


def test_the_inverse_hyperbolic_sine_is_right_to_a_few_units_in_the_last_place():
    @numba.njit
    def in_place(values):
        for first in range(0, len(values), LANES):
            simd.store(values, first, arcsinh(load(values, first)))
        return values

    x = np.concatenate([np.geomspace(1e-200, 1e150, 3200), np.arange(-6400, 6400) / 500])
    np.testing.assert_allclose(in_place(x.copy()), np.arcsinh(x), rtol=1e-15)


@pytest.mark.parametrize("name", NAMES[:3])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_column_with_a_huge_offset_loses_nothing(name, store):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (40, 6)).astype(float)
    shifted, coef = store(X + np.eye(6)[2] * 1e9), rng.normal(size=40)
    np.testing.assert_allclose(build(name).product(shifted, shifted, coef), expected(name, X, X) @ coef, atol=1e-11)


@pytest.mark.parametrize("name", ["rbf", "poly"])
def test_a_rows_result_depends_on_neither_threads_nor_neighbours(name):
    rng = np.random.default_rng(0)
    X, coef = rng.normal(size=(5001, 7)), rng.normal(size=333)
    alone = build(name).product(X, X[:333], coef)
    np.testing.assert_array_equal(build(name, n_jobs=3).product(X, X[:333], coef), alone)
    np.testing.assert_array_equal(build(name).product(X[77:80], X[:333], coef), alone[77:80])


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_moments_are_weighted_and_survive_an_offset(store):
    rng = np.random.default_rng(0)
    X, w = rng.integers(0, 3, (50, 4)) + np.array([0, 0, 1e9, 0]), rng.integers(1, 5, 50)
    moments = column_moments(store(X), w.astype(float))
    np.testing.assert_allclose(moments.variance, np.repeat(X, w, axis=0).var(axis=0), rtol=1e-9)
