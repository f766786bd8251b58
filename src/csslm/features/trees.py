"""Decision trees as plain arrays, and the sums of their leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csslm.kernels.arrays import Floats, Ints, read_only
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.layouts import KeepsLayouts
from csslm.kernels.simd import LANES, bits_at_most, if_bit, if_greater, load, splat, store
from csslm.kernels.threads import over_rows

# So many rows go down a tree side by side, one for each bit of a word.
_ABREAST = 64
#: The cut of a leaf.
NEVER = float(np.finfo(np.float64).max)


class Tree(NamedTuple):
    """One tree's nodes, the root first, as in `Trees`."""

    features: Ints
    cuts: Floats
    children: Ints
    values: Floats
    depth: int


@dataclass(frozen=True)
class Trees(KeepsLayouts):
    """From a node, a row goes to `children`, or to the node after that if its feature is above the cut.

    A leaf is its own child, with a cut that no row is above. Each tree adds its leaf's value to one of the sums.
    """

    features: Ints
    cuts: Floats
    children: Ints
    values: Floats
    roots: Ints
    depths: Ints
    sums: Ints

    @classmethod
    def of(cls, trees: Sequence[Tree], sums: Sequence[int]) -> "Trees":
        """Join trees, given the sum that each adds to."""
        sizes = np.array([len(tree.cuts) for tree in trees])
        roots = np.cumsum(sizes) - sizes
        features, cuts, children, values = (np.concatenate([tree[field] for tree in trees]) for field in range(4))
        depths = np.array([tree.depth for tree in trees])
        return cls(features, cuts, children + np.repeat(roots, sizes), values, roots, depths, np.array(sums))

    @cached_property
    def width(self) -> int:
        """The number of sums."""
        return int(self.sums.max()) + 1

    @cached_property
    def _arrays(self) -> list[NDArray[Any]]:
        """The nodes, and for each tree its root, its sum, and its depth if every level asks one question, or else 0."""
        levels = [depth * self._is_oblivious(root, depth) for root, depth in zip(self.roots, self.depths, strict=True)]
        nodes = self.features, self.cuts, self.children, self.values
        return [read_only(own) for own in (*nodes, self.roots, self.sums, np.array(levels, np.int64))]

    def _is_oblivious(self, root: int, depth: int) -> bool:
        """Tell a full tree, stored level by level, in which the nodes of a level are alike."""
        if depth > 16 or root + (2 << depth) - 1 > len(self.cuts):
            return False
        inner = np.arange((1 << depth) - 1)
        firsts = root + np.repeat((1 << np.arange(depth)) - 1, 1 << np.arange(depth))
        alike = (self.features[root + inner] == self.features[firsts]) & (self.cuts[root + inner] == self.cuts[firsts])
        return bool((alike & (self.children[root + inner] == root + 2 * inner + 1)).all())

    def apply(self, rows: Floats, n_jobs: int | None) -> Floats:
        """Return each row's sums."""
        out, rows = np.zeros((len(rows), self.width)), read_only(rows)

        def task(start: int, stop: int) -> None:
            _descend(rows[start:stop], out[start:stop], *self._arrays)

        over_rows(task, len(rows), 32.0 * len(self.roots), n_jobs)
        return out


@compiled
def _descend(
    rows: Floats,
    out: Floats,
    features: Ints,
    cuts: Floats,
    children: Ints,
    values: Floats,
    roots: Ints,
    sums: Ints,
    levels: Ints,
) -> None:
    block, totals = np.zeros((rows.shape[1], _ABREAST)), np.empty((out.shape[1], _ABREAST))
    found, queue = np.zeros(_ABREAST), np.empty((len(cuts) + 2, 2), np.int64)
    for top in range(0, len(rows), _ABREAST):
        count = min(_ABREAST, len(rows) - top)
        for row in range(count):
            for feature in range(rows.shape[1]):
                block[feature, row] = min(rows[top + row, feature], NEVER)
        totals[:] = 0.0
        for tree in range(len(roots)):
            if levels[tree]:
                _by_levels(block, count, features, cuts, values, roots[tree], levels[tree], found)
            else:
                _by_nodes(block, count, features, cuts, children, values, roots[tree], queue, found)
            for place in range(sums[tree] * _ABREAST, (sums[tree] + 1) * _ABREAST, LANES):
                store(totals, place, load(totals, place) + load(found, place % _ABREAST))
        for row in range(count):
            for own in range(out.shape[1]):
                out[top + row, own] = totals[own, row]


@inlined
def _by_levels(
    block: Floats, count: int, features: Ints, cuts: Floats, values: Floats, root: int, depth: int, found: Floats
) -> None:
    """Find the leaves' values in an oblivious tree, where the answers are the binary digits of the leaf's number."""
    for lane in range(0, count, LANES):
        leaves = splat(float(root + (1 << depth) - 1))
        for level in range(depth):
            node = np.uintp(root + (1 << level) - 1)
            asked = load(block, features[node] * _ABREAST + lane)
            leaves = if_greater(asked, cuts[node], leaves + float(1 << depth - 1 - level), leaves)
        store(found, lane, leaves)
    for row in range(count):
        found[row] = values[np.uintp(np.int64(found[row]))]


@inlined
def _by_nodes(
    block: Floats,
    count: int,
    features: Ints,
    cuts: Floats,
    children: Ints,
    values: Floats,
    root: int,
    queue: Ints,
    found: Floats,
) -> None:
    """Find the leaves' values in any tree. Each node that is reached holds a word, with a bit for each of its rows.

    A node passes its value to its rows as a leaf does, and its children overwrite that, so nothing branches.
    """
    queue[0, 0], queue[0, 1] = root, -1 << count ^ -1 if count < _ABREAST else -1
    taken, size = np.uintp(0), np.uintp(1)
    while taken < size:
        node, rows = np.uintp(queue[taken, 0]), queue[taken, 1]
        cut, value, asked, below = cuts[node], values[node], features[node] * _ABREAST, 0
        for lane in range(0, _ABREAST, LANES):
            below |= bits_at_most(load(block, asked + lane), cut) << lane
            store(found, lane, if_bit(rows >> lane, value, load(found, lane)))
        rows, child = rows * (cut < NEVER), children[node]
        queue[size, 0], queue[size, 1] = child, rows & below
        size += np.uintp(rows & below != 0)
        queue[size, 0], queue[size, 1] = child + 1, rows & ~below
        size += np.uintp(rows & ~below != 0)
        taken += np.uintp(1)
