import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from csslm import CSSLM


@pytest.mark.filterwarnings("ignore:y has the labels")
@parametrize_with_checks([CSSLM(), CSSLM(kernel="linear")])
def test_estimator_checks(estimator, check):
    check(estimator)
