import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from csslm import CSSLM, CSSLMCV, SSLM, SVDD, AutoCSSLM, CSSLMClassifier

ESTIMATORS = [
    AutoCSSLM(),
    *(CSSLM(), CSSLM(kernel="linear"), CSSLM(solver="nystroem"), CSSLM(solver="ssgm", tol=0.01)),
    *(SVDD(), SSLM(), CSSLMClassifier(), CSSLMCV(param_grid={"gamma": [0.1, 1.0], "b": ["auto"]})),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)
