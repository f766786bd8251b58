"""A scorer has the right sign for every kind of estimator, through every wrapper, or refuses."""

import numpy as np
import pytest
import sklearn
from pyod.models.knn import KNN
from sklearn.base import BaseEstimator
from sklearn.ensemble import BaggingClassifier, IsolationForest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from csslm import CSSLM, CSSLMClassifier, anomaly_error, g_means, get_scorer, normal_error
from csslm.pyod import CSSLM as PyodCSSLM

rng = np.random.default_rng(0)
ANOMALOUS = np.arange(300) % 20 == 0
X = rng.normal(size=(300, 3)) + 4 * ANOMALOUS[:, None] * rng.choice([-1, 1], (300, 3))
FOLDS = StratifiedKFold(2)


def search(model, **options):
    return GridSearchCV(model, {}, **{"scoring": get_scorer("roc_auc"), "cv": FOLDS} | options)


def piped(model):
    return make_pipeline(StandardScaler(), model)


@pytest.mark.filterwarnings("ignore:y should not be presented")
@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: piped(search(piped(model)))])
@pytest.mark.parametrize(
    ("model", "labels"),
    [
        (CSSLM(normal_label=1), (1, 0)),
        (CSSLMClassifier(normal_label="ok"), ("ok", "bad")),
        (PyodCSSLM(), (0, 1)),
        (PyodCSSLM(), (1, -1)),
        (KNN(n_neighbors=20), (0, 1)),
        (IsolationForest(n_estimators=20, random_state=0), (0, 1)),
        (BaggingClassifier(random_state=0), (1, -1)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_good_detector_scores_well(model, labels, wrap):
    y = np.array(labels)[ANOMALOUS.astype(int)]
    fitted = wrap(model).fit(X, y)
    for estimator in (fitted, FrozenEstimator(fitted)):
        assert min(get_scorer(name)(estimator, X, y) for name in ("roc_auc", "average_precision", "g_means")) > 0.85


class Flipped(BaseEstimator):
    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y):
        return self

    def decision_function(self, X):
        return -self.estimator.decision_function(X)

    def predict(self, X):
        return (self.decision_function(X) > 0).astype(int)


def test_a_wrapper_of_unknown_make_is_judged_by_its_answers_or_refused():
    flipped = Flipped(CSSLM().fit(X, ANOMALOUS))
    assert get_scorer("roc_auc")(flipped, X, ANOMALOUS) > 0.99
    for model, rows in ((flipped, X + 99), (LinearRegression().fit(X, ANOMALOUS), X)):
        with pytest.raises(ValueError, match="cannot be told"):
            get_scorer("g_means")(model, rows, ANOMALOUS)


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_every_scorer_of_a_dict(routing):
    noisy, weights = X + 3 * rng.normal(size=X.shape), rng.uniform(0.1, 5, len(X))
    train, test = next(FOLDS.split(X, ANOMALOUS))
    scores = -CSSLM().fit(noisy[train], ANOMALOUS[train], weights[train]).score_samples(noisy[test])
    scoring = {"auc": get_scorer("roc_auc"), "g": get_scorer("g_means")}
    with sklearn.config_context(enable_metadata_routing=routing):
        model = CSSLM().set_fit_request(sample_weight=True) if routing else CSSLM()
        found = search(model, scoring=scoring, refit="auc").fit(noisy, ANOMALOUS, sample_weight=weights).cv_results_
        assert found["split0_test_auc"][0] == roc_auc_score(ANOMALOUS[test], scores, sample_weight=weights[test])
        if routing:
            unweighted = get_scorer("roc_auc").set_score_request(sample_weight=False)
            found = cross_validate(
                model, noisy, ANOMALOUS, scoring=unweighted, cv=FOLDS, params={"sample_weight": weights}
            )
            assert found["test_score"][0] == roc_auc_score(ANOMALOUS[test], scores)


@pytest.mark.parametrize("labels", [(0, 1), (1, -1), ("ok", "bad")])
def test_metrics_read_pyods_predictions(labels):
    y, predicted = np.array(labels)[[0, 0, 0, 0, 1, 1]], [0, 0, 0, 1, 1, 1]
    found = [metric(y, predicted, normal_label=labels[0]) for metric in (normal_error, anomaly_error, g_means)]
    assert found == [0.25, 0.0, 0.75**0.5]
