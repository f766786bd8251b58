"""Newton-boosted trees for the logistic loss, with the two classes weighing the same.

Every node on a level asks the same question, and only a few random cuts of a few features compete for it. Both keep
a handful of labels from being learnt by heart.
"""

import numpy as np
from numpy.typing import NDArray

from csslm.features.forest import subsample
from csslm.features.trees import Tree
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Cube, Matrix, Out

_DEPTH, _PACE, _RIDGE = 5, 0.06, 1.0
_BINS, _CUTS_TRIED, _MOST_FEATURES_TRIED = 32, 3, 24
_LEAST_NORMAL, _MOST_ROWS = 500, 4000


def grow(features: Floats, anomalous: Bools, weights: Floats, count: int, rng: np.random.Generator) -> list[Tree]:
    """Grow trees whose leaves add up to the log odds of an anomaly. A class weighs as much as there are anomalies."""
    cuts = [_cuts(values, anomalous) for values in features.T]
    bins = np.array(
        [np.searchsorted(column_cuts, values) for column_cuts, values in zip(cuts, features.T, strict=True)], np.uint8
    )
    cut_counts = np.array([len(column_cuts) for column_cuts in cuts])
    classes = (np.flatnonzero(~anomalous), np.flatnonzero(anomalous))
    weights, anomalies = balanced(weights, anomalous), len(classes[1])
    sizes = min(max(2 * anomalies, _LEAST_NORMAL), _MOST_ROWS), _MOST_ROWS
    tried = min(max(round(0.3 * len(cuts)), 3), _MOST_FEATURES_TRIED, len(cuts))
    odds, trees = np.zeros(len(features)), []
    for _ in range(count):
        likely = 0.5 + 0.5 * np.tanh(0.5 * odds)
        slopes, curvatures = anomalous - likely, likely * (1.0 - likely)
        drawn = [subsample(weights[rows], size, rng) for rows, size in zip(classes, sizes, strict=True)]
        rows = np.concatenate([rows[places] for rows, (places, _) in zip(classes, drawn, strict=True)])
        shares = np.concatenate([drawn_weights for _, drawn_weights in drawn])
        candidates = np.argsort(rng.random((_DEPTH, len(cuts))), axis=1)[:, :tried].copy()
        places = (rng.random((_DEPTH, tried, _CUTS_TRIED)) * cut_counts[candidates][..., None]).astype(np.int64)
        leaves = np.zeros(len(features), np.int64)
        questions = _questions(bins, rows, shares * slopes[rows], shares * curvatures[rows], candidates, places, leaves)
        slope, curvature = (
            np.bincount(leaves, weights * derivative, 1 << _DEPTH) for derivative in (slopes, curvatures)
        )
        values = _PACE * slope / (curvature + _RIDGE)
        odds += values[leaves]
        trees.append(
            Tree.oblivious(questions[:, 0], np.array([cuts[feature][cut] for feature, cut in questions]), values)
        )
    return trees


def balanced(weights: Floats, anomalous: Bools) -> Floats:
    """Scale the weights so that each class's add up to the number of anomalies."""
    return weights * anomalous.sum() / np.bincount(anomalous, weights)[anomalous.astype(int)]


def _cuts(values: Floats, anomalous: Bools) -> Floats:
    """Return cuts halfway between values: all of them if they are few, and otherwise at both classes' quantiles."""
    distinct = np.unique(values)
    # Values that differ only by rounding are one.
    distinct = distinct[np.diff(distinct, append=np.inf) > 1e-9]
    if len(distinct) == 1:
        return distinct
    places = np.arange(len(distinct) - 1)
    if len(distinct) > _BINS:
        marks = np.quantile(values[~anomalous], np.linspace(0, 1, 19).clip(0.01, 0.99), method="lower")
        if anomalous.sum() >= 12:
            marks = np.append(marks, np.quantile(values[anomalous], np.arange(1, 13) / 13, method="lower"))
        places = np.unique(np.minimum(np.searchsorted(distinct, marks), len(distinct) - 2))
    return (distinct[places] + distinct[places + 1]) / 2


@usual(Job.LEARNING_WITH_LABELS)
@compiled
def _questions(
    bins: Matrix[NDArray[np.uint8]],
    rows: Ints,
    slopes: Floats,
    curvatures: Floats,
    candidates: Matrix[Ints],
    places: Cube[Ints],
    leaves: Out[Ints],
) -> Ints:
    """Choose each level's feature and cut on some rows, and send every row to its leaf."""
    questions, sums = zeros((_DEPTH, 2), np.int64), empty((1 << _DEPTH, _BINS, 2), np.float64)
    for level in range(_DEPTH):
        best = -1.0
        for turn in range(candidates.shape[1]):
            row_bins = bins[candidates[level, turn]]
            fill(sums[: 1 << level], 0.0)
            for place, row in enumerate(rows):
                sums[leaves[row], row_bins[row], 0] += slopes[place]
                sums[leaves[row], row_bins[row], 1] += curvatures[place]
            for cut in places[level, turn]:
                gain = 0.0
                for leaf in range(1 << level):
                    for start, stop in ((0, cut + 1), (cut + 1, _BINS)):
                        slope, curvature = 0.0, _RIDGE
                        for number in range(start, stop):
                            slope, curvature = slope + sums[leaf, number, 0], curvature + sums[leaf, number, 1]
                        gain += slope * slope / curvature
                # Of cuts that are equally good but for rounding, the first wins.
                if gain > best * (1 + 1e-9) + 1e-15:
                    best, questions[level, 0], questions[level, 1] = gain, candidates[level, turn], cut
        chosen = bins[questions[level, 0]]
        for row in range(len(leaves)):
            leaves[row] = 2 * leaves[row] + (chosen[row] > questions[level, 1])
    return questions
