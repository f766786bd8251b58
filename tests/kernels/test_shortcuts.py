"""The products that save work by rounding, against SciPy's distances."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from csslm.kernels.functions import CompiledKernel
from csslm.kernels.sums import in_float32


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


def test_the_float32_bound_holds_when_large_terms_cancel_and_shrinks_with_the_values():
    rng = np.random.default_rng(0)
    Z = np.repeat(rng.normal(size=(500, 3)), 2, axis=0) + 1e-3 * rng.normal(size=(1000, 3))
    X, coef = np.vstack([Z[:200], Z[:50] + 6]), np.tile([1.0, -1.0], 500) * np.repeat(rng.lognormal(0, 4, 500), 2)
    found, bounds = in_float32.product(0.1, X, Z, coef, None)
    assert (np.abs(found - np.exp(-0.1 * cdist(X, Z, "sqeuclidean")) @ coef) <= bounds).all()
    assert np.median(bounds[200:]) < 1e-6 * np.abs(coef).sum() < np.median(bounds[:200])
