"""A thinned copy of a sample, which stands for the whole in a rough solve."""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.problem.sample import Sample

THINNING = 8
FEWEST_THINNED = 192
_MOST_FAVOURED = 0.3


def thinned(sample: Sample, factor: float, fewest: int, phase: float = 0.5, b: float = 1.0) -> Sample:
    """Keep about one row in `factor`, and `fewest` of a class that has so many, with the same class totals.

    An anomaly can pull on the centre `b` times as hard as a normal row. It gets that much more chance, up to a share of
    the places, or else a few heavy anomalies would make most of the sample's error.
    """
    normal, anomalies = sample.weights[: sample.normal], sample.weights[sample.normal :]
    places, pull = len(sample) / factor, b * float(anomalies.sum())
    share = min(pull / (pull + normal.sum()), _MOST_FAVOURED) if b > 1 and pull else 0.0
    anomaly_places = max(len(anomalies) / factor, min(share * places, len(anomalies)))
    thin = np.concatenate(
        [
            _thin(normal, max(places - anomaly_places, fewest), phase),
            _thin(anomalies, max(anomaly_places, fewest), phase),
        ]
    )
    index = np.flatnonzero(thin > 0)
    return sample.take(index, thin[index])


def _thin(weights: Floats, wanted: float, phase: float) -> Floats:
    """Sample one class systematically, with chances in proportion to weight. A heavy row is always kept."""
    if wanted >= len(weights):
        return weights
    # Find the weight per kept row at which the chances, capped at one, add up to about `wanted`.
    stride = float(weights.sum()) / wanted
    while (chances := np.minimum(weights / stride, 1.0)).sum() < 0.8 * wanted:
        stride *= float(chances.sum()) / wanted
    marks = np.floor(np.append(0.0, np.cumsum(chances) + phase))
    marks[-1] = max(marks[-1], 1.0)
    thin = np.maximum(weights, stride) * (marks[1:] > marks[:-1])
    return thin * (weights.sum() / thin.sum())
