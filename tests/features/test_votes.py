import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesClassifier, HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from csslm.features import boosting, forest, vote_learning
from csslm.features.trees import Trees
from csslm.features.views import View

ROWS = np.random.default_rng(0).normal(size=(4000, 6))
CORNERS = (ROWS[:, 0] * ROWS[:, 1] > 1.2) | (ROWS[:, 2] > 2)
X, y, ONES = ROWS[:2000], CORNERS[:2000], np.ones(2000)


@pytest.mark.parametrize(
    ("grow", "peer"),
    [
        (forest.grow, ExtraTreesClassifier(min_samples_leaf=2, class_weight="balanced", random_state=0)),
        (boosting.grow, HistGradientBoostingClassifier(random_state=0)),
    ],
)
def test_the_trees_rank_as_well_as_scikit_learns(grow, peer):
    trees = Trees.of(grow(X, y, ONES, 100, np.random.default_rng(0)), [0] * 100)
    ours = roc_auc_score(CORNERS[2000:], trees.apply(ROWS[2000:], None)[:, 0])
    assert ours > roc_auc_score(CORNERS[2000:], peer.fit(X, y).predict_proba(ROWS[2000:])[:, 1]) - 0.01


@pytest.mark.parametrize("grow", [forest.grow, boosting.grow])
def test_joined_trees_give_what_a_walk_down_each_does(grow):
    grown, rows = grow(X, y, ONES, 6, np.random.default_rng(0)), np.vstack([ROWS[:70], np.full((1, 6), np.inf)])
    expected = np.zeros((len(rows), 2))
    for place, row in enumerate(rows):
        for number, tree in enumerate(grown):
            node = 0
            while tree.children[node] != node:
                node = tree.children[node] + (row[tree.features[node]] > tree.cuts[node])
            expected[place, number % 2] += tree.values[node]
    np.testing.assert_array_equal(Trees.of(grown, [0, 1] * 3).apply(rows, None), expected)


def test_a_subsample_stands_for_all_the_weight_and_keeps_the_heavy_rows():
    rng, weights, totals = np.random.default_rng(0), np.append(np.ones(200), 100.0), np.zeros(201)
    for _ in range(2000):
        places, shares = forest.subsample(weights, 30, rng)
        totals[places] += shares / 2000
    assert totals[-1] == pytest.approx(100)
    assert totals[:-1].mean() == pytest.approx(1, abs=0.02)


def test_the_plane_is_a_ridged_logistic_regression():
    peer = LogisticRegression(class_weight={True: 1, False: y.sum() / (~y).sum()}, tol=1e-10).fit(0.8 * X, y)
    np.testing.assert_allclose(vote_learning._plane(0.8 * X, y, ONES), peer.coef_[0], atol=1e-6)


def test_a_very_wide_table_is_whitened_along_its_true_leading_axes():
    rng = np.random.default_rng(0)
    rows = 5 * rng.normal(size=(400, 3)) @ rng.normal(size=(3, 1100)) + rng.normal(size=(400, 1100))
    exact = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False).Vh[:3]
    np.testing.assert_allclose(np.abs(View.decorrelating(rows).axes[:3] @ exact.T), np.eye(3), atol=1e-6)
