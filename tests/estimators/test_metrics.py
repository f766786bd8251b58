import numpy as np
import pytest
from sklearn.ensemble import IsolationForest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from csslm import CSSLM, CSSLMClassifier, anomaly_error, g_means, get_scorer, normal_error
from tests.reference import two_classes

TRUTH, FLAGGED = np.array([0, 0, 0, 0, 1, 1]), np.array([0, 0, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("y_true", "y_pred", "normal_label"),
    [
        (TRUTH, 1 - 2 * FLAGGED, None),
        (1 - 2 * TRUTH, 1 - 2 * FLAGGED, None),
        (TRUTH, FLAGGED, None),
        (1 - 2 * TRUTH, FLAGGED == 1, None),
        (np.where(TRUTH, "bad", "ok"), np.where(FLAGGED, "bad", "ok"), "ok"),
        (np.where(TRUTH, "bad", "ok"), 1 - 2 * FLAGGED, "ok"),
    ],
)
def test_every_convention_gives_the_same_figures(y_true, y_pred, normal_label):
    found = [metric(y_true, y_pred, normal_label=normal_label) for metric in (normal_error, anomaly_error, g_means)]
    assert found == pytest.approx([0.25, 0.5, (0.75 * 0.5) ** 0.5])


def test_weights_count():
    assert normal_error(TRUTH, FLAGGED, sample_weight=[1, 1, 1, 3, 1, 1]) == 0.5


def test_what_cannot_be_told_is_refused():
    with pytest.raises(ValueError, match="Every prediction is 1"):
        normal_error(TRUTH, np.ones(6, int))
    assert g_means(TRUTH, np.ones(6, int)) == 0
    with pytest.raises(ValueError, match="no anomaly"):
        g_means([0, 0], [1, -1])


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), CSSLM()),
        CSSLMClassifier(),
        IsolationForest(n_estimators=30, contamination=0.1, random_state=0),
        DecisionTreeClassifier(random_state=0),
    ],
)
def test_scorers_are_high_for_a_good_model(model, signed):
    X, y = two_classes(200, 20, apart=6)
    y = 1 - 2 * y if signed else y
    model.fit(X, y)
    for name in ("average_precision", "roc_auc", "g_means"):
        assert get_scorer(name)(model, X, y) > 0.85
    for name in ("neg_normal_error", "neg_anomaly_error"):
        assert -0.2 < get_scorer(name)(model, X, y) <= 0
