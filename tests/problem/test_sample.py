"""Canonical rows."""

import numpy as np

from csslm.problem import sample


def test_copies_merge_even_when_every_hash_shares_its_high_bits(monkeypatch):
    X = np.random.default_rng(0).integers(0, 40, (500, 1)).astype(float)
    weights = np.arange(500.0) % 3
    monkeypatch.setattr(sample, "_hash_rows", lambda *_: 2 * X[:, 0].astype(np.uint64))
    found, position = sample.canonical(X, np.zeros(500, bool), weights)
    np.testing.assert_array_equal(found.rows[:, 0], np.arange(40))
    np.testing.assert_array_equal(found.weights, np.bincount(X[:, 0].astype(int), weights))
    np.testing.assert_array_equal(position, np.where(weights > 0, X[:, 0], -1))
