"""The search for the nearest rows, against a sort of all distances."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from csslm.kernels.nearest import nearest
from csslm.kernels.sums.kd_tiles import Tiles


@settings(max_examples=150)
@given(
    st.sampled_from([1, 5, 32, 33, 300, 3000]),
    st.sampled_from([1, 2, 9]),
    st.sampled_from([1, 10, 41, 250]),
    st.sampled_from(["smooth", "tied", "far"]),
    st.integers(0, 99),
)
def test_it_finds_the_nearest_and_the_earlier_of_equals(stored, columns, count, kind, seed):
    rng = np.random.default_rng(seed)
    Z, X = rng.normal(size=(stored, columns)), 2 * rng.normal(size=(1 + seed, columns))
    if kind == "tied":
        Z, X = Z.round(), X.round()
    if kind == "far":
        X[0] = 1e100
    squares, kept = cdist(X, Z, "sqeuclidean"), min(count, stored)
    found, order = nearest(Tiles.of(Z), X, count, None), np.argsort(squares, axis=1, kind="stable")[:, :kept]
    np.testing.assert_array_equal(found.places[:, :kept], order)
    np.testing.assert_allclose(found.squares[:, :kept], np.take_along_axis(squares, order, 1), rtol=1e-12)
    assert (found.places[:, kept:] == -1).all()
