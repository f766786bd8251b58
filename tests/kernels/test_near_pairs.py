"""The list of near pairs, and what is made of it, against the whole matrix."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from csslm import CSSLM
from csslm.kernels.functions import CompiledKernel
from csslm.kernels.sums import compact_matrix, near_pairs
from csslm.kernels.sums.near_pairs import NearPairs
from csslm.kernels.sums.tile_skipping import UNSEEN
from tests.effort import examples
from tests.reference import two_classes
from tests.solvers.test_screening import recomputed


def formula(gamma):
    return CompiledKernel("rbf", gamma, 1, 0.0, None).formula


@st.composite
def cases(draw):
    """Rows in small clusters, so that many pairs lie near any limit."""
    rng, columns = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from([5, 8, 27]))
    count = draw(st.sampled_from([1024, 1101, 1500]))
    rows = 3 * rng.standard_t(5, (count // 6, columns))[rng.integers(0, count // 6, count)]
    rows += rng.normal(size=rows.shape) * rng.uniform(0, 1.5, (count, 1)) / columns**0.5
    return rows + draw(st.sampled_from([0.0, 1e6])), draw(st.sampled_from([8.0, 30.0]))


@examples(60)
@given(cases(), st.sampled_from([1, 3]))
def test_a_product_lacks_only_what_float64_would_lose(case, threads):
    rows, gamma = case
    coef = np.random.default_rng(0).normal(size=len(rows))
    pairs = NearPairs.of(formula(gamma), rows, UNSEEN, threads)
    matrix = np.exp(-gamma * cdist(rows, rows, "sqeuclidean"))
    np.testing.assert_allclose(pairs.product(coef), matrix @ coef, rtol=0, atol=1e-13)


@examples(60)
@given(cases(), st.sampled_from([1e-3, 1e-5]))
def test_strips_hold_every_value_above_the_limit(case, least):
    rows, gamma = case
    pairs = NearPairs.of(formula(gamma), rows, least, None)
    matrix = np.exp(-gamma * cdist(rows[pairs.order], rows[pairs.order], "sqeuclidean"))
    strips, _ = compact_matrix.StripMaker(formula(gamma), None, 1 << 24).matrix(rows, least, pairs)
    stored = np.zeros((len(rows), len(rows) + compact_matrix.STRIP))
    for row, (start, stop) in enumerate(zip(strips.starts, strips.stops, strict=True)):
        columns = (strips.columns[start:stop, None] + np.arange(compact_matrix.STRIP)).ravel()
        stored[row, columns] = strips.values[start * compact_matrix.STRIP : stop * compact_matrix.STRIP]
    np.testing.assert_array_equal(
        stored[:, : len(rows)], np.floor(matrix * (matrix > least) * compact_matrix.UNIT + 0.5)
    )


@pytest.mark.parametrize("outlier", [1e7, 1e200])
def test_rows_that_sixteen_bits_cannot_resolve_are_refused(outlier):
    rows = np.random.default_rng(0).normal(size=(1200, 8))
    assert NearPairs.of(formula(30.0), rows, UNSEEN, None)
    rows[0] = outlier
    assert NearPairs.of(formula(30.0), rows, UNSEEN, None) is None


def test_more_pairs_than_there_is_room_for_are_refused(monkeypatch):
    monkeypatch.setattr(near_pairs, "_MOST_PAIRS", 100)
    assert NearPairs.of(formula(8.0), np.random.default_rng(0).normal(size=(1200, 8)), UNSEEN, None) is None


@pytest.mark.parametrize("anomalies", [0, 100])
def test_a_sharp_fit_is_certified_from_the_pairs(anomalies):
    X, y = two_classes(3000, anomalies, 12)
    with mock.patch.object(NearPairs, "product", autospec=True, side_effect=NearPairs.product) as product:
        model = CSSLM(nu=0.1, gamma=4.0).fit(X, y)
    assert product.called
    _, g, scale, dual = recomputed(model, X, y, np.ones(len(y)))
    assert (model.objective_, model.certificate_.dual) == pytest.approx((g, dual), abs=1e-13, rel=0)
    assert g - dual <= model.tol * scale
