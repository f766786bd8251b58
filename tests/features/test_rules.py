"""Single rules that the tests of whole encoders do not notice."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from csslm.features import deep_trees
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.dates import Date
from csslm.features.language.near_copies import NearCopies


def test_a_word_with_another_ending_is_no_typo_but_a_category_with_one_is():
    known = NearCopies.of({"payment": 50, "transfer": 40})
    assert [slip.meant for slip in known.among(["payments"])] == ["payment"]
    assert replace(known, inflected=True).among(["payments"]) == []


def test_the_anomalies_dates_do_not_widen_the_usual_range():
    days = [datetime(2025, 1, 1) + timedelta(day) for day in range(100)]
    anomalous = np.arange(110) >= 100
    coder = Date.fit(pl.Series(days + [datetime(1999, 1, 1)] * 10), Marks(anomalous, np.zeros(110, bool)), Scaling())
    assert coder.last - coder.first < 100 * 86_400


def test_features_that_do_not_vary_in_a_node_use_up_none_of_a_trees_tries():
    rng = np.random.default_rng(0)
    features = np.zeros((200, 30))
    features[0] = 1.0  # No tree sees this row.
    features[:, [5, 17]] = rng.normal(size=(200, 2))
    anomalous = features[:, 17] > 1
    masses = np.column_stack([anomalous, np.ones(200)]).astype(float)
    ranked, growth = deep_trees.Ranked.of(features), deep_trees.Growth(2, False, 1)
    rows = np.arange(1, 200)
    trees = [deep_trees.grow(ranked, masses, rows, growth, np.zeros(1), seed) for seed in range(10)]
    assert [tree.features[0] for tree in trees] == [17] * 10
