"""Deep trees beside scikit-learn's, and the detector that grows with its labels."""

import numpy as np
import pytest
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.tree import DecisionTreeClassifier

import csslm
from csslm import AutoCSSLM
from csslm.detector.scoring.isolation import Isolation
from csslm.estimators.state import state_of
from csslm.features import deep_trees, forest_learning
from csslm.features.deep_trees import Growth, Ranked
from csslm.features.trees import Trees
from csslm.features.vote_learning import Examples
from csslm.report import description


def pockets(rows, seed):
    """Anomalies lie in forty narrow stripes of one column, where a second is high."""
    X, starts = np.random.default_rng(seed).random((rows, 4)), np.random.default_rng(0).random(40)
    return X, ((X[:, :1] > starts) & (X[:, :1] < starts + 0.0015)).any(axis=1) & (X[:, 1] > 0.3)


def slope(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 4))
    return X, rng.random(rows) < 0.3 / (1 + np.exp(3 - 1.5 * X[:, 0]))


def grown(X, y, weights, priors):
    masses = np.column_stack([weights * y, weights])
    return deep_trees.grow(Ranked.of(X), masses, np.arange(len(X)), Growth(X.shape[1], False, 1), np.array(priors), 1)


@pytest.mark.parametrize("seed", range(5))
def test_a_tree_splits_as_scikit_learns_does_and_ends_in_pure_leaves(seed):
    (X, y), weights = slope(250, seed), np.random.default_rng(seed).uniform(1, 3, 250)
    tree, peer = grown(X, y, weights, [0.0, 5.0]), DecisionTreeClassifier(max_depth=1).fit(X, y, weights).tree_
    assert (tree.features[0], tree.cuts[0]) == (peer.feature[0], pytest.approx(peer.threshold[0], abs=1e-6))
    np.testing.assert_allclose(Trees.of([tree._replace(values=tree.values[:, 0].copy())], [0]).apply(X, 1)[:, 0], y)
    shares, weight = peer.value[:, 0, 1], peer.weighted_n_node_samples[1]
    assert tree.values[1, 1] == pytest.approx((weight * shares[1] + 5 * shares[0]) / (weight + 5))


def test_average_precision_is_scikit_learns_with_ties():
    rng = np.random.default_rng(0)
    scores, y = rng.integers(12, size=300).astype(float), rng.random(300) < 0.2
    assert forest_learning.average_precision(y, scores) == pytest.approx(average_precision_score(y, scores))


def test_unseen_rows_choose_sharp_leaves_for_pockets_and_smooth_ones_for_noise_on_any_threads():
    def learnt(X, y, n_jobs=None):
        return forest_learning.learn(Examples(X, y, np.ones(len(y))), np.random.default_rng(0), n_jobs)

    sharp, smooth = learnt(*pockets(8000, 1)), learnt(*slope(8000, 1))
    assert smooth.sharpness < 0.3 < 0.7 < sharp.sharpness
    np.testing.assert_array_equal(learnt(*pockets(8000, 1), 1).unseen, sharp.unseen)
    X, y = slope(3000, 1)
    shuffled = np.random.default_rng(0).permutation(y)
    assert roc_auc_score(shuffled, learnt(X, shuffled).unseen.sum(axis=1)) < 0.57


@pytest.mark.parametrize("draw", [pockets, slope])
@pytest.mark.slow
def test_with_many_labels_it_is_not_behind_a_forest_and_keeps_what_a_forest_lacks(draw, tmp_path):
    (X, y), (new, truth) = draw(8000, 1), draw(6000, 2)
    csslm.save(AutoCSSLM().fit(X, y), tmp_path / "model")
    model, peer = csslm.load(tmp_path / "model"), RandomForestClassifier(60, min_samples_leaf=2, random_state=0)
    scores, theirs = -model.score_samples(new), peer.fit(X, y).predict_proba(new)[:, 1]
    assert all(measure(truth, scores) >= measure(truth, theirs) for measure in (roc_auc_score, average_precision_score))
    assert 0.03 < (model.predict(new[~truth]) == -1).mean() < 0.07
    gross = new[:200] + 2 * np.ptp(X[:, 3]) * np.eye(4)[3]
    assert (model.predict(gross) == -1).all()
    assert (model.explain(new[truth][scores[truth].argsort()[-30:]]).argmax(axis=1) <= 1).mean() > 0.9
    assert model.certificate_.converged
    assert "had not seen" in dict(description.member_facts(state_of(model)))["Forest"]


def test_the_forests_share_grows_from_nothing_with_the_labels():
    X, y = pockets(6000, 1)
    shares = []
    for labels in (29, 31, 45, 200):
        settings = AutoCSSLM().fit(X, y & (y.cumsum() <= labels)).settings_
        shares.append(sum(setting["share"] for setting in settings if "leaves" in setting["name"]))
    assert shares[0] == 0 < shares[1] < 0.03 < shares[2] < shares[3]


def test_random_cuts_rank_rows_as_an_isolation_forest_does():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(size=2000), rng.normal(size=(2000, 4))])
    ours = Isolation.fit(X, np.ones(2000), X, 1.0, rng)
    theirs = -IsolationForest(max_samples=64, random_state=0).fit(X).score_samples(X)
    assert np.corrcoef(ours.scores(X, 1), theirs)[0, 1] > 0.85
    assert ours.scores(np.full((1, 5), 1e9), 1) <= ours.ceiling()
    assert Isolation.fit(np.ones((50, 2)), np.ones(50), X[:, :2], 1.0, rng) is None
