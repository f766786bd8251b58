"""Trees that are grown until their leaves are pure, so that they can find a small pocket of anomalies.

A pure leaf of one row proves little. So each node's share of anomalies is drawn towards its parent's, as if the
node had some more rows like the parent's. One tree serves for any number of such rows, and so for any sharpness.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csslm.features.forest import uniform
from csslm.features.trees import NEVER, Tree
from csslm.kernels.arrays import Floats, Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out

MOST_DEPTH = 32
# A node's range of ranks is cut into at most so many bins. Deeper nodes have narrower ranges, down to single values.
_BINS = 256


class Ranked(NamedTuple):
    """The dense ranks of the features that vary. Each one's distinct values stand in `values` from its `starts` on."""

    features: Ints
    ranks: NDArray[np.int32]
    values: Floats
    starts: Ints

    @classmethod
    def of(cls, rows: Floats) -> "Ranked | None":
        """Give None if no feature varies. Values that differ only by rounding are one."""
        if not len(varying := np.flatnonzero(np.ptp(rows, axis=0) > 1e-9)):
            return None
        distinct, ranks = zip(*(np.unique(rows[:, k].round(11), return_inverse=True) for k in varying), strict=True)
        return cls(varying, np.array(ranks, np.int32), np.concatenate(distinct), np.cumsum([0, *map(len, distinct)]))


class Habit(NamedTuple):
    """How many features compete for a split, whether each offers a random cut or its best, and a leaf's least rows."""

    tries: int
    at_random: bool
    least_rows: int


def grow(ranked: Ranked, masses: Floats, rows: Ints, habit: Habit, priors: Floats, seed: int) -> Tree:
    """Grow a tree on some rows, whose `masses` are their weight as an anomaly and their weight.

    Its values have a column for each number of rows in `priors`.
    """
    nodes, values = np.zeros((2 * len(rows), 4), np.int64), np.empty((2 * len(rows), len(priors)))
    size, depth = _grow(ranked.ranks, masses, rows, *habit, priors, np.array([seed], np.uint64), nodes, values)
    features, below, above, children = nodes[:size].T.copy()
    starts = ranked.starts[features]
    cuts = np.where(
        children == np.arange(size), NEVER, (ranked.values[starts + below] + ranked.values[starts + above]) / 2
    )
    return Tree(ranked.features[features], cuts, children, values[:size].copy(), depth)


@helper
def _best_cut(
    ranks: Ints, masses: Floats, rows: Ints, least_rows: int, luck: float, sums: Floats, scratch: Ints
) -> tuple[float, int]:
    """Return the purity of a feature's best cut, or of the one at the share `luck` of its range, and the rank above.

    The purity is −1 if the feature does not vary.
    """
    low, high = ranks[rows[0]], ranks[rows[0]]
    for place, row in enumerate(rows):
        scratch[place] = ranks[row]
        low, high = min(low, ranks[row]), max(high, ranks[row])
    if low == high:
        return -1.0, 0
    shift = 0
    while (high - low) >> shift >= min(_BINS, 4 * len(rows)):
        shift += 1
    last = (high - low) >> shift
    fill(sums[: last + 1], 0.0)
    anomalies = total = 0.0
    for place, row in enumerate(rows):
        own = np.uintp((scratch[place] - low) >> shift)
        sums[own, 0], sums[own, 1] = sums[own, 0] + masses[row, 0], sums[own, 1] + masses[row, 1]
        sums[own, 2] += 1.0
        anomalies, total = anomalies + masses[row, 0], total + masses[row, 1]
    best, best_rank, bad, weight, count = 0.0, 0, 0.0, 0.0, 0.0
    for number in range(last):
        bad, weight, count = bad + sums[number, 0], weight + sums[number, 1], count + sums[number, 2]
        is_tried = sums[number, 2] > 0 if luck < 0 else number == int(luck * last)
        if is_tried and least_rows <= count <= len(rows) - least_rows:
            purity = bad * bad / weight + (anomalies - bad) ** 2 / (total - weight)
            if purity > best * (1 + 1e-9):
                best, best_rank = purity, low + ((number + 1) << shift)
    return best, best_rank


@usual(Job.LEARNING_WITH_LABELS)
@compiled
def _grow(
    ranks: Matrix[NDArray[np.int32]],
    masses: Matrix[Floats],
    rows: Out[Ints],
    tries: int,
    at_random: bool,
    least_rows: int,
    priors: Floats,
    state: Out[Keys],
    nodes: Out[Matrix[Ints]],
    values: Out[Matrix[Floats]],
) -> tuple[int, int]:
    """Fill in each node's feature, the ranks on either side of its cut, and its child. Return the size and depth."""
    # Each node's first row and last, depth and parent.
    spans, order = zeros((len(nodes), 4), np.int64), empty(len(ranks), np.int64)
    sums, scratch = empty((_BINS, 3), np.float64), empty(len(rows), np.int64)
    for feature in range(len(order)):
        order[feature] = feature
    spans[0, 1], node, size = len(rows), 0, 1
    while node < size:
        own, anomalies, total = rows[spans[node, 0] : spans[node, 1]], 0.0, 0.0
        for row in own:
            anomalies, total = anomalies + masses[row, 0], total + masses[row, 1]
        for k, prior in enumerate(priors):
            above = values[spans[node, 3], k] if node else anomalies / total
            values[node, k] = (anomalies + prior * above) / (total + prior)
        nodes[node, 3], best, rank, left = node, anomalies * anomalies / total, 0, tries
        is_open = 0 < anomalies < total * (1 - 1e-9) and len(own) >= 2 * least_rows and spans[node, 2] < MOST_DEPTH
        for turn in range(len(order) * is_open):
            other = turn + int(uniform(state) * (len(order) - turn))
            order[turn], order[other] = order[other], order[turn]
            luck = uniform(state) if at_random else -1.0
            purity, cut = _best_cut(ranks[order[turn]], masses, own, least_rows, luck, sums, scratch)
            if purity > best * (1 + 1e-9):
                best, rank, nodes[node, 0] = purity, cut, order[turn]
            left -= purity >= 0
            if left <= 0 and rank:
                break
        if rank:
            chosen, count, nodes[node, 2] = ranks[nodes[node, 0]], 0, len(masses)
            for place, row in enumerate(own):
                if chosen[row] < rank:
                    own[place], own[count], count = own[count], row, count + 1
                    nodes[node, 1] = max(nodes[node, 1], chosen[row])
                else:
                    nodes[node, 2] = min(nodes[node, 2], chosen[row])
            nodes[node, 3], middle = size, spans[node, 0] + count
            spans[size, 0], spans[size, 1], spans[size + 1, 0] = spans[node, 0], middle, middle
            spans[size + 1, 1] = spans[node, 1]
            spans[size, 2] = spans[size + 1, 2] = spans[node, 2] + 1
            spans[size, 3] = spans[size + 1, 3] = node
            size += 2
        node += 1
    return size, spans[size - 1, 2]
