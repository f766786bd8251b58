"""The search for the nearest rows, against a sort of all distances."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from csslm.kernels.nearest import RoundedRows, TiledRows, searchable


@settings(max_examples=250)
@given(
    st.sampled_from([1, 5, 32, 33, 300, 3000]),
    st.sampled_from([1, 2, 9, 70]),
    st.sampled_from([1, 10, 41, 250]),
    st.sampled_from(["smooth", "tied", "far", "crowded", "shifted"]),
    st.sampled_from([RoundedRows.of, TiledRows]),
    st.integers(0, 99),
)
def test_it_finds_the_nearest_and_the_earlier_of_equals(stored, columns, count, kind, layout, seed):
    rng = np.random.default_rng(seed)
    Z, X = rng.normal(size=(stored, columns)), 2 * rng.normal(size=(1 + seed, columns))
    if kind == "tied":
        Z, X = Z.round(), X.round()
    if kind == "far":
        X[0], X[-1] = 1e100, 4 * np.abs(Z).max() * columns**-0.5
    if kind == "crowded":
        Z[0] = 3000.0
    if kind == "shifted":
        Z, X = Z + 1e6, X + 1e6
    squares, kept = cdist(X, Z, "sqeuclidean"), min(count, stored)
    found, order = layout(Z).nearest(X, count, None), np.argsort(squares, axis=1, kind="stable")[:, :kept]
    np.testing.assert_array_equal(found.places[:, :kept], order)
    np.testing.assert_allclose(found.squares[:, :kept], np.take_along_axis(squares, order, 1), rtol=1e-12)
    assert (found.places[:, kept:] == -1).all()


@pytest.mark.parametrize("scale", [1e-150, 1e-30, 1e30, 1e145])
def test_the_scale_of_the_rows_changes_nothing(scale):
    Z, X = np.split(np.random.default_rng(0).normal(size=(250, 5)), [200])
    expected = np.argsort(cdist(X, Z), axis=1)[:, :7]
    np.testing.assert_array_equal(searchable(scale * Z).nearest(scale * X, 7, None).places, expected)
