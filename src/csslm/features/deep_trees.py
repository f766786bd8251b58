"""Trees that are grown until their leaves are pure, so that they can find a small pocket of anomalies.

A pure leaf of one row proves little. So each node's share of anomalies is drawn towards its parent's, as if the
node had some more rows like the parent's. One tree serves for any number of such rows, and so for any sharpness.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csslm.features.forest import uniform
from csslm.features.trees import NEVER, Tree
from csslm.kernels.arrays import Floats, Ints, Keys, Words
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


class Growth(NamedTuple):
    """How many features compete for a split, whether each offers a random cut or its best, and a leaf's least rows."""

    tries: int
    at_random: bool
    least_rows: int


class _Bins(NamedTuple):
    """Room for a node's ranks, and for each bin's count of plain rows and sums over the marked ones."""

    gathered: Words
    counts: Words
    sums: Floats


def grow(ranked: Ranked, masses: Floats, rows: Ints, growth: Growth, priors: Floats, seed: int) -> Tree:
    """Grow a tree on some rows, whose `masses` are their weight as an anomaly and their weight.

    Its values have a column for each number of rows in `priors`.
    """
    is_marked = (masses[rows, 0] != 0) | (masses[rows, 1] != 1)
    rows = np.concatenate([rows[is_marked], rows[~is_marked]]).astype(np.int32)
    nodes, values = np.zeros((2 * len(rows), 4), np.int64), np.empty((2 * len(rows), len(priors)))
    size, depth = _grow(ranked.ranks, masses, rows, *growth, priors, np.array([seed], np.uint64), nodes, values)
    features, below, above, children = nodes[:size].T.copy()
    starts = ranked.starts[features]
    cuts = np.where(
        children == np.arange(size), NEVER, (ranked.values[starts + below] + ranked.values[starts + above]) / 2
    )
    return Tree(ranked.features[features], cuts, children, values[:size].copy(), depth)


@helper
def _range_of(ranks: Ints, rows: Ints, gathered: Ints) -> tuple[int, int]:
    """Copy some rows' ranks, and return the least and the greatest."""
    for place in range(len(rows)):
        gathered[place] = ranks[np.uintp(rows[place])]
    low = high = gathered[0]
    for place in range(len(rows)):
        low, high = min(low, gathered[place]), max(high, gathered[place])
    return low, high


@helper
def _count(gathered: Ints, low: int, shift: int, only: int, counts: Ints) -> None:
    """Count the ranks in each bin or, if there is `only` one cut to try, just those on each side of it."""
    if only >= 0:
        below, limit = np.int32(0), np.int32(low + ((only + 1) << shift))
        for place in range(len(gathered)):
            below = np.int32(below + np.int32(gathered[place] < limit))
        counts[only], counts[only + 1] = below, len(gathered) - below
    else:
        for place in range(len(gathered)):
            counts[np.uintp(gathered[place] - low) >> np.uintp(shift)] += 1


@helper
def _best_cut(
    ranks: Ints, masses: Floats, rows: Ints, marked: int, least_rows: int, luck: float, bins: _Bins
) -> tuple[float, int]:
    """Return the purity of a feature's best cut, or of the one at the share `luck` of its range, and the rank above.

    The purity is −1 if the feature does not vary. After the first `marked` rows, all are normal and weigh one.
    """
    gathered, counts, sums = bins.gathered[: len(rows)], bins.counts, bins.sums
    low, high = _range_of(ranks, rows, gathered)
    if low == high:
        return -1.0, 0
    shift = 0
    while (high - low) >> shift >= min(_BINS, 4 * len(rows)):
        shift += 1
    last = (high - low) >> shift
    only = -1 if luck < 0 else int(luck * last)
    fill(counts[: last + 1], 0)
    fill(sums[: last + 1], 0.0)
    _count(gathered[marked:], low, shift, only, counts)
    anomalies, total = 0.0, float(len(rows) - marked)
    for place in range(marked):
        row, slot = np.uintp(rows[place]), np.uintp((gathered[place] - low) >> shift)
        sums[slot, 0], sums[slot, 1] = sums[slot, 0] + masses[row, 0], sums[slot, 1] + masses[row, 1]
        sums[slot, 2] += 1.0
        anomalies, total = anomalies + masses[row, 0], total + masses[row, 1]
    best, best_rank, bad, weight, count = 0.0, 0, 0.0, 0.0, 0.0
    for number in range(last):
        bad, weight = bad + sums[number, 0], weight + sums[number, 1] + counts[number]
        here = sums[number, 2] + counts[number]
        count += here
        if (here > 0 if only < 0 else number == only) and least_rows <= count <= len(rows) - least_rows:
            purity = bad * bad / weight + (anomalies - bad) ** 2 / (total - weight)
            if purity > best * (1 + 1e-9):
                best, best_rank = purity, low + ((number + 1) << shift)
    return best, best_rank


@helper
def _partition(ranks: Ints, rows: Ints, cut: int, spare: Ints) -> tuple[int, int, int]:
    """Bring the rows below a rank to the front, in order. Return how many they are, and the ranks beside the cut."""
    below, above, last_below, first_above = 0, 0, 0, len(ranks)
    for row in rows:
        rank = ranks[np.uintp(row)]
        rows[np.uintp(below)] = spare[np.uintp(above)] = row
        below, above = below + (rank < cut), above + (rank >= cut)
        last_below = max(last_below, rank * (rank < cut))
        first_above = min(first_above, rank + len(ranks) * (rank < cut))
    for place in range(above):
        rows[np.uintp(below + place)] = spare[place]
    return below, last_below, first_above


@usual(Job.LEARNING_WITH_LABELS)
@compiled
def _grow(
    ranks: Matrix[NDArray[np.int32]],
    masses: Matrix[Floats],
    rows: Out[Words],
    tries: int,
    at_random: bool,
    least_rows: int,
    priors: Floats,
    state: Out[Keys],
    nodes: Out[Matrix[Ints]],
    values: Out[Matrix[Floats]],
) -> tuple[int, int]:
    """Fill in each node's feature, the ranks on either side of its cut, and its child. Return the size and depth.

    The marked rows, which are anomalies or weigh other than one, come first. They stay first in every node.
    """
    # Each node's first row and last, depth and parent.
    spans, order = zeros((len(nodes), 4), np.int64), empty(len(ranks), np.int64)
    bins = _Bins(empty(len(rows), np.int32), empty(_BINS, np.int32), empty((_BINS, 3), np.float64))
    for feature in range(len(order)):
        order[feature] = feature
    spans[0, 1], node, size = len(rows), 0, 1
    while node < size:
        here, anomalies, total, marked = rows[spans[node, 0] : spans[node, 1]], 0.0, 0.0, 0
        for row in here:
            if masses[row, 0] == 0 and masses[row, 1] == 1:
                break
            anomalies = anomalies + masses[row, 0]
            total = total + masses[row, 1]
            marked = marked + 1
        total += len(here) - marked
        for k, prior in enumerate(priors):
            above = values[spans[node, 3], k] if node else anomalies / total
            values[node, k] = (anomalies + prior * above) / (total + prior)
        nodes[node, 3], best, rank, left = node, anomalies * anomalies / total, 0, tries
        is_open = 0 < anomalies < total * (1 - 1e-9) and len(here) >= 2 * least_rows and spans[node, 2] < MOST_DEPTH
        for turn in range(len(order) * is_open):
            other = turn + int(uniform(state) * (len(order) - turn))
            order[turn], order[other] = order[other], order[turn]
            luck = uniform(state) if at_random else -1.0
            purity, cut = _best_cut(ranks[order[turn]], masses, here, marked, least_rows, luck, bins)
            if purity > best * (1 + 1e-9):
                best, rank, nodes[node, 0] = purity, cut, order[turn]
            left -= purity >= 0
            if left <= 0 and rank:
                break
        if rank:
            count, nodes[node, 1], nodes[node, 2] = _partition(ranks[nodes[node, 0]], here, rank, bins.gathered)
            nodes[node, 3], middle = size, spans[node, 0] + count
            spans[size, 0], spans[size, 1], spans[size + 1, 0] = spans[node, 0], middle, middle
            spans[size + 1, 1] = spans[node, 1]
            spans[size, 2] = spans[size + 1, 2] = spans[node, 2] + 1
            spans[size, 3] = spans[size + 1, 3] = node
            size += 2
        node += 1
    return size, spans[size - 1, 2]
