"""The products that save work by symmetry or by rounding, against SciPy's distances."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from csslm.kernels.functions import CompiledKernel
from csslm.kernels.machine import threads
from csslm.kernels.sums import in_float32, in_int16


@settings(max_examples=30)
@given(
    st.sampled_from([("rbf", "sqeuclidean"), ("laplacian", "cityblock")]),
    st.sampled_from([1e-9, 0.3, 30.0, 1e4]),
    st.sampled_from([768, 1031, 1400]),
    st.sampled_from([3e8, 1e5]),
    st.integers(1, 9),
)
def test_a_product_among_its_own_rows_is_exact_on_any_number_of_threads(names, gamma, count, task_work, columns):
    rng = np.random.default_rng(columns)
    X = rng.normal(size=(1400, columns)).round(2) + 1e6
    places, coef = np.sort(rng.permutation(len(X))[:count]), rng.normal(size=count)
    kernels = [CompiledKernel(names[0], gamma, 1, 0.0, n_jobs) for n_jobs in (1, 3)]
    with mock.patch.object(threads, "_MOST_WORK", task_work):
        one, three = (kernel.product_among(X, X[places], coef, places) for kernel in kernels)
    K = np.expm1(-gamma * cdist(X, X[places], names[1]))
    np.testing.assert_allclose(one, K @ coef, rtol=0, atol=1e-15 * np.abs(K).max() * np.abs(coef).sum())
    np.testing.assert_array_equal(one, three)


@settings(max_examples=40)
@given(
    st.sampled_from([12, 13, 70]),
    st.sampled_from([1e-4, 0.3, 3.0, 100.0]),
    st.sampled_from([3, 100]),
    st.sampled_from([0.0, 1.0]),
    st.sampled_from([1e-8, 1e-6, 1e-4]),
)
def test_a_rough_product_is_about_as_near_as_was_asked(columns, sharpness, freedom, mean, error):
    rng, gamma = np.random.default_rng(columns), sharpness / columns
    X = rng.standard_t(freedom, (2500, columns)) + 1e8
    Z, coef = X[:901].copy(), (rng.normal(size=901) + mean) / 901
    X[-3:] += [[10], [1e3], [1e200]]
    found = CompiledKernel("rbf", gamma, 1, 0.0, None).product_within(X, Z, coef, error)
    off = np.abs(found - np.expm1(-gamma * cdist(X, Z, "sqeuclidean")) @ coef)
    assert np.sqrt(np.mean(off**2)) < 5 * error
    assert off.max() < 40 * error


@pytest.mark.parametrize("columns", [1, 2, 21])
def test_on_a_grid_the_values_are_those_of_the_rounded_rows(monkeypatch, columns):
    monkeypatch.setattr(in_int16, "_FEWEST_COLUMNS", 1)
    X, gamma = np.random.default_rng(0).normal(size=(333, columns)), 2 / columns
    grid = in_int16.Grid.within(CompiledKernel("rbf", gamma, 1, 0.0, None).formula, X[:200], 1e-4)
    X[-2] = grid.origin + 32_600 * grid.step * np.eye(columns)[0]
    X[-1] = grid.origin - 32_800 * grid.step * np.eye(columns)[0]
    found, moved = grid.product(X, X[:200], np.eye(200)[7], None), np.rint((X - grid.origin) / grid.step) * grid.step
    assert np.isnan(found[-2:]).tolist() == [False, True]
    expected = np.exp(-gamma * ((moved - moved[7]) ** 2).sum(axis=1))
    np.testing.assert_allclose(found[~np.isnan(found)], expected[~np.isnan(found)], rtol=1e-5, atol=1e-15)


def test_the_float32_bound_holds_when_large_terms_cancel_and_shrinks_with_the_values():
    rng = np.random.default_rng(0)
    Z = np.repeat(rng.normal(size=(500, 3)), 2, axis=0) + 1e-3 * rng.normal(size=(1000, 3))
    X, coef = np.vstack([Z[:200], Z[:50] + 6]), np.tile([1.0, -1.0], 500) * np.repeat(rng.lognormal(0, 4, 500), 2)
    found, bounds = in_float32.product(0.1, X, Z, coef, None)
    assert (np.abs(found - np.exp(-0.1 * cdist(X, Z, "sqeuclidean")) @ coef) <= bounds).all()
    assert np.median(bounds[200:]) < 1e-6 * np.abs(coef).sum() < np.median(bounds[:200])
