"""Average precision without scikit-learn's input checks, which cost more than a warm-started fit."""

import numpy as np

from csslm.kernels.arrays import Bools, Floats, dot


def average_precision(anomalous: Bools, scores: Floats, weights: Floats) -> float:
    """Return the weighted average precision of scores that are high for anomalies. Ties share a threshold."""
    order = np.argsort(-scores)
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(order) - 1)
    found, flagged = np.cumsum((weights * anomalous)[order])[ends], np.cumsum(weights[order])[ends]
    return dot(np.diff(found, prepend=0.0), found / flagged) / float(found[-1])
