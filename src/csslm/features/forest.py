"""Extremely randomised trees (Geurts, Ernst and Wehenkel, Machine Learning 63, 2006) for a rare class.

Each tree sees most of the anomalies and a small sample of the normal rows, and the two classes weigh the same. An
anomaly that hides among the normal rows is then absent from most trees.
"""

import math

import numpy as np

from csslm.features.trees import NEVER, Tree
from csslm.kernels.arrays import Bools, Floats, Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper, inlined
from csslm.kernels.machine.memory import empty, zeros
from csslm.kernels.machine.signatures import Matrix, Out

_LEAST_NORMAL, _MOST_ROWS, _ANOMALY_SHARE = 256, 1500, 0.7
_LEAST_LEAF, _MOST_DEPTH = 2, 16


def grow(features: Floats, anomalous: Bools, weights: Floats, count: int, rng: np.random.Generator) -> list[Tree]:
    """Grow trees whose leaves hold the anomalies' share of their weight."""
    by_feature, classes = np.ascontiguousarray(features.T), (np.flatnonzero(~anomalous), np.flatnonzero(anomalous))
    anomalies = len(classes[1])
    sizes = min(max(4 * anomalies, _LEAST_NORMAL), _MOST_ROWS), min(math.ceil(_ANOMALY_SHARE * anomalies), _MOST_ROWS)
    tries, trees = max(round(math.sqrt(features.shape[1])), 1), []
    for _ in range(count):
        masses, drawn = np.zeros((len(features), 2)), []
        for label, (rows, size) in enumerate(zip(classes, sizes, strict=True)):
            places, shares = subsample(weights[rows], size, rng)
            masses[rows[places], label] = shares / shares.sum()
            drawn.append(rows[places])
        rows = np.concatenate(drawn)
        (asked, children), (cuts, values) = np.zeros((2, 2 * len(rows)), np.int64), np.zeros((2, 2 * len(rows)))
        state = rng.integers(1, 2**63, 1, np.uint64)
        size, depth = _grow(by_feature, masses, rows, tries, state, asked, cuts, children, values)
        trees.append(Tree(asked[:size], cuts[:size], children[:size], values[:size], depth))
    return trees


def subsample(weights: Floats, size: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw rows, the heavy ones more surely, and return their places and the weight that each stands for."""
    if size >= len(weights):
        return np.arange(len(weights)), weights
    priorities = weights / (1.0 - rng.random(len(weights)))
    limit = np.partition(priorities, -size - 1)[-size - 1]
    places = np.flatnonzero(priorities > limit)
    return places, np.maximum(weights[places], limit)


@inlined
def uniform(state: Ints) -> float:
    """Step a linear congruential generator, and return its upper bits as a number in [0, 1)."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (state[0] >> np.uint64(11)) * 2.0**-53


@helper
def _best_cut(
    by_feature: Floats, masses: Floats, rows: Ints, order: Ints, tries: int, state: Ints
) -> tuple[int, float]:
    """Cut a few features at random, and return the cut with the least Gini impurity. The feature is −1 for none."""
    best, best_feature, best_cut = 0.0, -1, NEVER
    for turn in range(len(order)):
        other = turn + int(uniform(state) * (len(order) - turn))
        order[turn], order[other] = order[other], order[turn]
        values, low, high = by_feature[order[turn]], np.inf, -np.inf
        for row in rows:
            low, high = min(low, values[row]), max(high, values[row])
        if high - low <= 1e-9:
            continue
        cut, below = low + uniform(state) * (high - low), 0
        normal_below = anomalies_below = normal_above = anomalies_above = 0.0
        for row in rows:
            side = values[row] <= cut
            below += side
            normal_below = normal_below + side * masses[row, 0]
            anomalies_below = anomalies_below + side * masses[row, 1]
            normal_above = normal_above + (1 - side) * masses[row, 0]
            anomalies_above = anomalies_above + (1 - side) * masses[row, 1]
        if _LEAST_LEAF <= below <= len(rows) - _LEAST_LEAF:
            purity = (normal_below**2 + anomalies_below**2) / (normal_below + anomalies_below)
            purity += (normal_above**2 + anomalies_above**2) / (normal_above + anomalies_above)
            if purity > best:
                best, best_feature, best_cut = purity, order[turn], cut
        tries -= 1
        if tries == 0:
            break
    return best_feature, best_cut


@usual(Job.LEARNING_WITH_LABELS)
@compiled
def _grow(
    by_feature: Matrix[Floats],
    masses: Matrix[Floats],
    rows: Out[Ints],
    tries: int,
    state: Out[Keys],
    features: Out[Ints],
    cuts: Out[Floats],
    children: Out[Ints],
    values: Out[Floats],
) -> tuple[int, int]:
    """Split level by level until the leaves are pure or small. Return the number of nodes, and the depth."""
    starts, stops, depths = zeros(len(cuts), np.int64), zeros(len(cuts), np.int64), zeros(len(cuts), np.int64)
    order = empty(len(by_feature), np.int64)
    stops[0] = len(rows)
    node = 0
    size = 1
    for feature in range(len(order)):
        order[feature] = feature
    while node < size:
        node_rows, normal, anomalies = rows[starts[node] : stops[node]], 0.0, 0.0
        for row in node_rows:
            normal, anomalies = normal + masses[row, 0], anomalies + masses[row, 1]
        values[node], cuts[node], children[node] = anomalies / (normal + anomalies), NEVER, node
        feature, cut = -1, NEVER
        if normal > 0 and anomalies > 0 and len(node_rows) >= 2 * _LEAST_LEAF and depths[node] < _MOST_DEPTH:
            feature, cut = _best_cut(by_feature, masses, node_rows, order, tries, state)
        if feature >= 0:
            below = 0
            for place in range(len(node_rows)):
                if by_feature[feature, node_rows[place]] <= cut:
                    node_rows[place], node_rows[below] = node_rows[below], node_rows[place]
                    below += 1
            features[node], cuts[node], children[node] = feature, cut, size
            starts[size], stops[size] = starts[node], starts[node] + below
            starts[size + 1], stops[size + 1] = stops[size], stops[node]
            depths[size] = depths[size + 1] = depths[node] + 1
            size += 2
        node += 1
    return size, depths[size - 1]
