"""Average precision without scikit-learn's input checks, which cost more than a warm-started fit."""

import numpy as np

from csslm.kernels.arrays import Bools, Floats, dot


def average_precision(anomalous: Bools, scores: Floats, weights: Floats) -> float:
    """Return the weighted average precision of scores that are high for anomalies. Ties share a threshold."""
    order = np.argsort(-scores)
    descending, weights = scores[order], weights[order]
    is_last = np.concatenate([descending[1:] != descending[:-1], [True]])
    found, flagged = (weights * anomalous[order]).cumsum()[is_last], weights.cumsum()[is_last]
    return dot(found - np.concatenate([[0.0], found[:-1]]), found / flagged) / float(found[-1])
