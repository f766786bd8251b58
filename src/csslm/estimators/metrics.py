"""The paper's metrics.

Each metric takes the true labels, in any convention that `CSSLM.fit` accepts, and predictions. Predictions in
{+1, −1} are a detector's, so −1 is an anomaly, and so is True. Predictions in {0, 1} beside true labels
that have no 0 are PyOD's, so 1 is. Any others are read like the true labels, as a classifier's are.
"""

import math
from typing import Any

import numpy as np

from csslm.kernels.arrays import Bools, Floats
from csslm.tables.intake.companions import as_weights, computed
from csslm.tables.intake.labels import as_labels, find_normal_label, tally


def truth(y_true: Any, sample_weight: Any, normal_label: Any) -> tuple[Bools, Floats, Any]:
    """Return which rows are anomalies, their weights, and the normal label."""
    weights = as_weights(sample_weight, len(y_true))
    labels = as_labels(y_true, len(weights))
    totals = tally(labels, weights)
    normal = find_normal_label(totals, None) if normal_label is None else normal_label
    return np.asarray(labels != normal), weights, normal


def _error_rate(
    anomalies: bool, y_true: Any, y_pred: Any, normal_label: Any, sample_weight: Any, *, either: bool = False
) -> float:
    y_true, y_pred, sample_weight = computed(y_true, y_pred=y_pred, sample_weight=sample_weight)
    anomalous, weights, normal = truth(y_true, sample_weight, normal_label)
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
    elif predicted.dtype.kind in "if" and np.isin(predicted, (0, 1)).all() and 0 not in np.asarray(y_true).tolist():
        flagged = predicted == 1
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
