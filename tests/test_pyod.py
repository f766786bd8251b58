import numpy as np
from pyod.models.combination import average
from pyod.models.feature_bagging import FeatureBagging
from pyod.models.knn import KNN
from pyod.models.lscp import LSCP
from pyod.utils.utility import standardizer
from sklearn.base import clone
from sklearn.metrics import roc_auc_score

from csslm.pyod import CSSLM
from tests.reference import two_classes

X, y = two_classes(190, 10, 4, apart=4)


def test_it_follows_pyods_conventions():
    model = clone(CSSLM(contamination=0.05)).fit(X, y)
    np.testing.assert_array_equal(model.decision_scores_, model.decision_function(X))
    np.testing.assert_array_equal(model.labels_, y)
    np.testing.assert_array_equal(model.predict(X), y)
    assert model.predict_proba(X).shape == (200, 2)
    assert model.predict(X, return_confidence=True)[1].shape == (200,)


def test_it_works_in_pyods_combinations():
    scores = np.column_stack([model.fit(X).decision_scores_ for model in (CSSLM(), KNN(n_neighbors=20))])
    assert roc_auc_score(y, average(standardizer(scores))) > 0.95
    for model in (
        FeatureBagging(CSSLM(), n_estimators=3, check_estimator=False, random_state=0),
        LSCP([CSSLM(), CSSLM(nu=0.3)], n_bins=2, random_state=0),
    ):
        assert roc_auc_score(y, model.fit(X).decision_function(X)) > 0.95
