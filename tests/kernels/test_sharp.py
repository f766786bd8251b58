"""Products and matrices that skip far tiles, against the whole matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from csslm.kernels.functions import CompiledKernel
from csslm.kernels.sums import tile_skipping
from csslm.kernels.sums.compact_matrix import STRIP, UNIT, StripMaker

METRICS = {"rbf": "sqeuclidean", "laplacian": "cityblock"}


@st.composite
def cases(draw):
    rng, name = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from(list(METRICS)))
    Z = rng.normal(size=(draw(st.sampled_from([256, 301, 1100])), draw(st.integers(1, 5))))
    Z = Z.round(draw(st.sampled_from([1, 15]))) + draw(st.sampled_from([0.0, 1e6]))
    X = np.vstack([Z[:50] + 0.02 * rng.normal(size=Z[:50].shape), Z[50:53], Z[:2] + 1e200])
    return CompiledKernel(name, draw(st.sampled_from([300.0, 1e4])), 1, 0.0, None), METRICS[name], X, Z, rng


@settings(max_examples=60)
@given(cases())
def test_a_product_loses_only_rounding_and_a_row_scores_alike_alone(case):
    kernel, metric, X, Z, rng = case
    coef = rng.normal(size=len(Z))
    assert tile_skipping.suits(kernel.formula, Z)
    found = kernel.product(X, Z, coef)
    expected = np.expm1(-kernel.formula.gamma * cdist(X, Z, metric)) @ coef
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-15 * np.abs(coef).sum())
    np.testing.assert_array_equal(found[::9], [kernel.product(row[None], Z, coef)[0] for row in X[::9]])


def unpacked(strips):
    """Write out a matrix that is held in strips, with one strip of columns to spare."""
    found = np.zeros((len(strips.starts), len(strips.starts) + STRIP))
    for row, values in enumerate(found):
        for strip in range(strips.starts[row], strips.stops[row]):
            values[strips.columns[strip] :][:STRIP] = strips.values[strip * STRIP :][:STRIP] / UNIT
    return found


@settings(max_examples=30)
@given(cases())
def test_strips_hold_exactly_the_larger_values(case):
    kernel, metric, _, Z, _ = case
    assert StripMaker(kernel.formula, None, 100).matrix(Z, 1e-4) is None
    strips, order = StripMaker(kernel.formula, None, 10**7).matrix(Z, 1e-4)
    K, found = np.exp(-kernel.formula.gamma * cdist(Z[order], Z[order], metric)), unpacked(strips)
    assert sorted(order) == list(range(len(Z)))
    np.testing.assert_allclose(found, np.pad(np.where(K > 1e-4, K, 0), [(0, 0), (0, STRIP)]), atol=0.8 / UNIT)
    np.testing.assert_array_equal(found[:, : len(Z)], found[:, : len(Z)].T)
    assert (found.diagonal() == 1).all()


@pytest.mark.parametrize("name", ["rbf", "laplacian", "poly", "linear"])
def test_a_smooth_kernel_skips_nothing(name):
    Z = np.random.default_rng(0).normal(size=(500, 4))
    assert not tile_skipping.suits(CompiledKernel(name, 0.25, 2, 0.0, None).formula, Z)


@pytest.mark.parametrize("rows", [64, 203, 1500])
def test_strips_of_a_smooth_kernel_come_near_every_value(rows):
    Z = np.random.default_rng(0).normal(size=(rows, 13)) + 1e7
    Z[1] = Z[0]
    strips, order = StripMaker(CompiledKernel("rbf", 0.07, 1, 0.0, None).formula, 2, 10**7).matrix(Z, 1e-5)
    found = unpacked(strips)[:, :rows]
    np.testing.assert_allclose(found, np.exp(-0.07 * cdist(Z[order], Z[order], "sqeuclidean")), atol=1e-4)
    np.testing.assert_array_equal(found, found.T)
