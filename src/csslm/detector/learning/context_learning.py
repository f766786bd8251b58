"""Learn what is usual for each directed number, given the rest of its row.

A value that is moved must land where normal rows are, or the move itself looks odd. A line alone cannot follow a
working day, and a mean falls between two kinds of row. So a tree of medians follows what a plane leaves.
"""

from collections.abc import Iterator

import numpy as np

from csslm.detector.scoring.imputation import Context, Imputer
from csslm.features.encoder import Encoder
from csslm.features.trees import NEVER, Tree, Trees
from csslm.kernels.arrays import Floats

_MOST_VALUES, _ROWS = 400_000, (2000, 12_000)
_LEAVES, _LEAST_LEAF, _RIDGE = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512), 5, 1e-4
# One row in so many chooses among the candidates, and a more intricate one must gain this share.
_FOLDS, _LEAST_GAIN = 4, 0.02


def learn(encoder: Encoder, normal: Floats) -> Imputer | None:
    """Fit to the features of normal rows in random order. Give None if no column has a direction."""
    columns, starts = np.unique(encoder.owners, return_index=True)
    # A constant has no feature but that of its blanks.
    directed = np.array([encoder.sides[k] != 0 and getattr(encoder.columns[k].coder, "scale", 0) != 0 for k in columns])
    if not directed.any():
        return None
    places, width = starts[directed], normal.shape[1]
    normal = normal[: np.clip(_MOST_VALUES // width, *_ROWS)]
    others = np.where(np.isin(np.arange(width), places), 0.0, normal)
    planes, trees = zip(*(_best(others, normal[:, place]) for place in places), strict=True)
    context = Context(np.array(planes), Trees.of(trees, range(len(trees))))

    left, slopes = normal[:, places] - context.usual(normal, 1), np.zeros((len(places), width))
    for direction, values in enumerate(left.T):
        slopes[direction, places] = _plane(left * (places != places[direction]), values, 3 * len(places) / len(left))
        slopes[direction, places[direction]] = -1.0
    return Imputer(np.zeros(width), places, encoder.sides[columns[directed]], slopes, context)


def _plane(rows: Floats, values: Floats, ridge: float = _RIDGE) -> Floats:
    rows = rows - rows.mean(axis=0)
    gram = rows.T @ rows
    return np.linalg.solve(gram + np.diag(ridge * gram.diagonal() + 1e-9), rows.T @ values)


def _best(rows: Floats, values: Floats) -> tuple[Floats, Tree]:
    """Try trees of each size with no plane, and then with one."""
    tried, least = len(rows) // _FOLDS, np.inf
    found = []
    for plane in (np.zeros(rows.shape[1]), _plane(rows[tried:], values[tried:]))[: 1 + (tried >= _LEAST_LEAF)]:
        left = values - rows @ plane
        for tree in _trees(rows[tried:], left[tried:]):
            error = np.abs(left[:tried] - Trees.of([tree], [0]).apply(rows[:tried], 1)[:, 0]).sum()
            if error < (1 - _LEAST_GAIN) * least:
                least = error
                found.append((plane, tree))
    return found[-1]


def _trees(rows: Floats, values: Floats) -> Iterator[Tree]:
    """Grow one tree with its best splits first, so that its first nodes make the smaller trees."""
    from sklearn.tree import DecisionTreeRegressor

    grown = DecisionTreeRegressor(min_samples_leaf=_LEAST_LEAF, max_leaf_nodes=_LEAVES[-1], random_state=0)
    paths, nodes = grown.fit(rows, values).decision_path(rows).tocsc(), grown.tree_
    members = np.split(paths.indices, paths.indptr[1:-1])
    medians = np.array([np.partition(values[rows], len(rows) // 2)[len(rows) // 2] for rows in members])
    for size in sorted({min(2 * leaves - 1, nodes.node_count) for leaves in _LEAVES}):
        children = nodes.children_left[:size]
        inner = (children > 0) & (children < size)
        cuts, children = np.where(inner, nodes.threshold[:size], NEVER), np.where(inner, children, np.arange(size))
        depth = int(nodes.compute_node_depths()[:size].max()) - 1
        yield Tree(np.where(inner, nodes.feature[:size], 0), cuts, children, medians[:size], depth)
