import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.model_selection import cross_val_score

from csslm import CSSLM, CSSLMClassifier
from tests.reference import two_classes

X, y = two_classes(150, 40, apart=2.5)


@pytest.mark.parametrize(("normal", "anomaly"), [(0, 1), (1, -1), (False, True), ("ok", "bad"), ("fine", "odd")])
def test_it_speaks_the_callers_labels(normal, anomaly):
    labels = np.where(y, anomaly, normal)
    model = CSSLMClassifier(normal_label=normal if isinstance(normal, str) else None)
    flagged = CSSLM().fit_predict(X, y) == -1
    np.testing.assert_array_equal(model.fit(X, labels).predict(X), np.where(flagged, anomaly, normal))
    assert cross_val_score(model, X, labels, scoring="roc_auc").mean() > 0.95
    chances = CalibratedClassifierCV(model).fit(X, labels).predict_proba(X)[:, list(model.classes_).index(anomaly)]
    assert chances[y == 1].mean() > 0.7 > 0.2 > chances[y == 0].mean()
