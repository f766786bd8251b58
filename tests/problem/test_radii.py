"""The optimal set against brute force, and in cases that can be worked by hand."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from csslm import CSSLM
from csslm.problem.radii import best_radii
from csslm.problem.regimes import resolve
from tests import reference
from tests.effort import examples

weighted_rows = st.tuples(st.integers(0, 8), st.integers(1, 3))


@examples(500)
@given(
    st.lists(weighted_rows, min_size=1, max_size=7),
    st.lists(weighted_rows, min_size=1, max_size=5),
    st.integers(1, 24),
    st.integers(0, 12),
    st.sampled_from([0.5, 1.0, 2.0]),
)
def test_the_ranges_hold_exactly_the_optimal_points(normal, anomalies, volume, margin, b):
    d2, w = np.array(normal + anomalies, float).T
    y = np.arange(len(w)) >= len(normal)
    m, n = w[~y].sum(), w[y].sum()
    assume(margin / 2 <= min(m, b * n))
    parameters = resolve(volume / 2 / (m + n), margin / 2 / (m + n), b, m, n)
    found = best_radii(d2.copy(), w * np.where(y, b, 1), len(normal), parameters.prices)

    def g(r, t):
        return reference.objective(d2, y, w, parameters.nu, parameters.mu, b, r, t)[0]

    values = {point: g(*point) for point in itertools.product(range(11), repeat=2)}
    least = min(values.values())
    assert g(found.radius_squared, found.margin) == pytest.approx(least, abs=1e-12)
    for (r, t), value in values.items():
        ranges = zip((found.inner, found.between, found.outer), (r, t, r + t), strict=True)
        assert all(low <= x <= high for (low, high), x in ranges) == (value <= least + 1e-12)


def test_without_a_free_support_vector_the_middle_is_taken():
    X = np.array([[-1.0], [1], [-2], [2], [-4], [4], [-6], [6]])
    model = CSSLM(nu=1 / 8, mu=1 / 8, b=0.5, kernel="linear").fit(X, [0, 0, 0, 0, 1, 1, 1, 1])
    found = model.optimal_set_
    assert found.radius_squared == pytest.approx((1, 4))
    assert found.outer_radius_squared == pytest.approx((16, 36))
    assert found.margin == pytest.approx((12, 35))
    assert not (found.unique or found.radius_unique or found.margin_unique)
    assert (model.radius_squared_, model.margin_) == pytest.approx((2.5, 23.5))


def test_an_unbounded_range_gives_its_finite_end():
    X = np.array([[-1.0], [1], [-2], [2], [-4], [4]])
    model = CSSLM(nu=1 / 6, mu=1 / 6, b=0.5, kernel="linear").fit(X, [0, 0, 0, 0, 1, 1])
    assert model.optimal_set_.margin.high == math.inf
    assert model.radius_squared_ + model.margin_ == pytest.approx(16)


def test_without_a_reward_the_margin_is_zero():
    model = CSSLM(nu=0.1, mu=0, kernel="linear").fit([[-1.0], [1], [5]], [0, 0, 1])
    assert model.margin_ == 0
    assert model.optimal_set_.radius_unique
    assert model.optimal_set_.margin == pytest.approx((0, 24))


@pytest.mark.parametrize("seed", range(10))
def test_free_support_vectors_make_it_unique_even_when_the_counts_are_whole(seed):
    X, y = reference.two_classes(160, 40, seed=seed)
    model = CSSLM(nu=0.05, mu=0.05, b=1, gamma=1.0).fit(X, y)
    alpha = np.abs(model.dual_coef_) * 10
    assert set(y[model.support_[alpha < 1 - 1e-6]]) == {0, 1}
    assert model.optimal_set_.unique


@given(st.integers(0, 999), st.floats(1e-5, 1), st.sampled_from([0, 1, 4]), st.sampled_from([1, 9]))
def test_on_many_rows_the_radius_is_still_the_weighted_quantile(seed, nu, skew, decimals):
    rng = np.random.default_rng(seed)
    d2, w = rng.exponential(size=9000).round(decimals), rng.lognormal(0, skew, 9000)
    low, high = best_radii(d2, w, 9000, resolve(nu, 0, 1, w.sum(), 0).prices).inner
    assert w[d2 > low].sum() <= nu * w.sum() * (1 + 1e-9)
    assert w[d2 >= high].sum() >= nu * w.sum() * (1 - 1e-9)
