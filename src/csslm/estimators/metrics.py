"""The paper's metrics, and scorers that have the right sign for detectors.

Each metric takes the true labels, in any convention that `CSSLM.fit` accepts, and predictions. Predictions in
{+1, −1} are a detector's, so −1 is an anomaly, and so is True. Any others are read like the true
labels, as a classifier's are.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import average_precision_score, roc_auc_score

from csslm.estimators.inputs import as_weights
from csslm.estimators.labels import as_labels, find_normal_label, tally
from csslm.kernels.arrays import Bools, Floats


def _truth(y_true: Any, sample_weight: Any, normal_label: Any) -> tuple[Bools, Floats, Any]:
    weights = as_weights(sample_weight, len(y_true))
    labels = as_labels(y_true, len(weights))
    totals = tally(labels, weights)
    normal = find_normal_label(totals, None) if normal_label is None else normal_label
    return np.asarray(labels != normal), weights, normal


def _error_rate(
    anomalies: bool, y_true: Any, y_pred: Any, normal_label: Any, sample_weight: Any, *, either: bool = False
) -> float:
    anomalous, weights, normal = _truth(y_true, sample_weight, normal_label)
    predicted = as_labels(y_pred, len(weights))
    signs = predicted.dtype.kind in "if" and np.isin(predicted, (-1, 1)).all()
    # Whether 1 means that all pass or that all are flagged, one error rate is 1 and G-means is 0.
    if signs and not either and normal != 1 and (predicted == 1).all() and (np.asarray(y_true) == 1).any():
        raise ValueError(
            "Every prediction is 1, which a detector uses for normal but y_true for an anomaly. Give y_true as "
            "+1 and -1, or the predictions as booleans that are true for an anomaly, or use get_scorer."
        )
    if signs:
        flagged = predicted == -1
    else:
        flagged = predicted if predicted.dtype == bool and normal is not True else predicted != normal
    rows = weights * (anomalous == anomalies)
    if not rows.any():
        raise ValueError(f"y_true has no {'anomaly' if anomalies else 'normal row'}, so this error rate is undefined.")
    return float(rows[flagged != anomalies].sum() / rows.sum())


def normal_error(y_true: Any, y_pred: Any, *, normal_label: Any = None, sample_weight: Any = None) -> float:
    """Return e₊, the share of normal rows that are flagged."""
    return _error_rate(False, y_true, y_pred, normal_label, sample_weight)


def anomaly_error(y_true: Any, y_pred: Any, *, normal_label: Any = None, sample_weight: Any = None) -> float:
    """Return e₋, the share of anomalies that are missed."""
    return _error_rate(True, y_true, y_pred, normal_label, sample_weight)


def g_means(y_true: Any, y_pred: Any, *, normal_label: Any = None, sample_weight: Any = None) -> float:
    """Return √((1 − e₊)(1 − e₋))."""
    errors = (
        _error_rate(anomalies, y_true, y_pred, normal_label, sample_weight, either=True) for anomalies in (False, True)
    )
    return math.sqrt(math.prod(1 - error for error in errors))


_ON_SCORES = {"average_precision": average_precision_score, "roc_auc": roc_auc_score}
_ON_FLAGS = {"g_means": g_means, "neg_normal_error": normal_error, "neg_anomaly_error": anomaly_error}


class _Scorer:
    def __init__(self, name: str, normal_label: Any) -> None:
        self.name, self.normal_label = name, normal_label

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
        known = (self.normal_label, getattr(last, "normal_label_", None), getattr(last, "normal_label", None))
        anomalous, weights, normal = _truth(y, sample_weight, next((k for k in known if k is not None), None))
        classifier = is_classifier(estimator)
        if self.name in _ON_FLAGS:
            flagged = estimator.predict(X) != (normal if classifier else 1)
            value = _ON_FLAGS[self.name](anomalous, flagged, normal_label=False, sample_weight=weights)
            return -value if self.name.startswith("neg_") else value
        has_margin = hasattr(estimator, "decision_function")
        scores = estimator.decision_function(X) if has_margin else estimator.predict_proba(X)[:, 1]
        sign = 1 if classifier and estimator.classes_[0] == normal else -1
        return float(_ON_SCORES[self.name](anomalous, sign * scores, sample_weight=weights))

    def __repr__(self) -> str:
        return f"get_scorer({self.name!r})"


def get_scorer(name: str, *, normal_label: Any = None) -> Callable[..., float]:
    """Return a ``scoring`` argument for scikit-learn's searches, with anomalies as the positive class.

    `name` is "average_precision", "roc_auc", "g_means", "neg_normal_error" or "neg_anomaly_error". Higher is
    better for all. It suits any scikit-learn outlier detector or binary classifier. `normal_label` defaults to
    the estimator's.
    """
    if name not in _ON_SCORES | _ON_FLAGS:
        raise ValueError(f"There is no scorer {name!r}. Choose from {', '.join(_ON_SCORES | _ON_FLAGS)}.")
    return _Scorer(name, normal_label)
