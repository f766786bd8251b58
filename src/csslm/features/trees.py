"""Decision trees as plain arrays, and the sums of their leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, NO_COUNT, bit_count, count_greater, fma, load, lowest_bit, splat, store
from csslm.kernels.machine.threads import over_rows

# So many rows go down a tree side by side, one for each bit of a word.
_ABREAST = 64
# The steps between two counts of the rows that have arrived.
_STRIDE = 4
#: The cut of a leaf.
NEVER = float(np.finfo(np.float64).max)


class Tree(NamedTuple):
    """One tree's nodes, the root first, as in `Trees`."""

    features: Ints
    cuts: Floats
    children: Ints
    values: Floats
    depth: int

    @classmethod
    def oblivious(cls, features: Ints, cuts: Floats, values: Floats) -> "Tree":
        """Build a full tree from each level's question, and the values of its leaves."""
        inner, widths = np.arange(len(values) - 1), 1 << np.arange(len(cuts) + 1)
        children = np.concatenate([2 * inner + 1, len(inner) + np.arange(len(values))])
        per_node = np.repeat(np.append(features, 0), widths), np.repeat(np.append(cuts, NEVER), widths)
        return cls(*per_node, children, np.append(np.zeros(len(inner)), values), len(cuts))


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
    def _laid_out(self) -> list[NDArray[Any]]:
        """The arguments of `_descend`."""
        oblivious = np.array(list(map(self._is_oblivious, self.roots, self.depths)))
        links = (self.features * _ABREAST).astype(np.uint32), self.children.astype(np.uint32)
        arrays = *links, self.cuts, self.values, self.roots, self.sums, self.depths, oblivious
        return [np.ascontiguousarray(array) for array in arrays]

    def _is_oblivious(self, root: int, depth: int) -> bool:
        """Tell a full tree, stored level by level, in which the nodes of a level are alike."""
        if not 0 < depth <= 16 or root + (2 << depth) - 1 > len(self.cuts):
            return False
        inner = np.arange((1 << depth) - 1)
        firsts = root + np.repeat((1 << np.arange(depth)) - 1, 1 << np.arange(depth))
        alike = (self.features[root + inner] == self.features[firsts]) & (self.cuts[root + inner] == self.cuts[firsts])
        return bool((alike & (self.children[root + inner] == root + 2 * inner + 1)).all())

    def apply(self, rows: Floats, n_jobs: int | None) -> Floats:
        """Return each row's sums."""
        out, rows = np.zeros((len(rows), self.width)), np.ascontiguousarray(rows)

        def task(start: int, stop: int) -> None:
            _descend(rows[start:stop], out[start:stop], *self._laid_out)

        over_rows(task, len(rows), 32.0 * len(self.roots), n_jobs)
        return out


@usual(Job.SCORING)
@compiled
def _descend(
    rows: Matrix[Floats],
    out: Out[Matrix[Floats]],
    places: NDArray[np.uint32],
    children: NDArray[np.uint32],
    cuts: Floats,
    values: Floats,
    roots: Ints,
    sums: Ints,
    depths: Ints,
    oblivious: Bools,
) -> None:
    """`places` tells where each node's feature starts in a block, which holds some rows by column."""
    block, totals = zeros(rows.shape[1] * _ABREAST, np.float64), empty((out.shape[1], _ABREAST), np.float64)
    numbers, nodes = empty(_ABREAST, np.float64), empty(_ABREAST, np.uint32)
    for top in range(0, len(rows), _ABREAST):
        count = min(_ABREAST, len(rows) - top)
        fill(totals, 0.0)
        for row in range(count):
            for feature in range(rows.shape[1]):
                block[np.uintp(feature * _ABREAST + row)] = min(rows[top + row, feature], NEVER)
        for tree in range(len(roots)):
            if oblivious[tree]:
                _by_levels(block, count, places, cuts, roots[tree], depths[tree], numbers, nodes)
            else:
                _by_steps(block, count, places, children, cuts, roots[tree], depths[tree], nodes)
            total = np.uintp(sums[tree])
            for row in range(count):
                totals[total, row] += values[nodes[row]]
        for row in range(count):
            for group in range(out.shape[1]):
                out[top + row, group] = totals[group, row]


@inlined
def _by_levels(
    block: Floats, count: int, places: Ints, cuts: Floats, root: int, depth: int, numbers: Floats, nodes: Ints
) -> None:
    """Find the leaves of an oblivious tree, in which a row's answers are the binary digits of its leaf's number."""
    for level in range(depth):
        node = np.uintp(root + (1 << level) - 1)
        place, cut = np.intp(places[node]), cuts[node]
        for first in range(0, count, LANES):
            doubled = fma(load(numbers, first), 2.0, -NO_COUNT) if level else splat(NO_COUNT)
            store(numbers, first, count_greater(load(block, place + first), cut, doubled))
    for row in range(count):
        nodes[row] = np.int32(numbers[row] - NO_COUNT) + root + (1 << depth) - 1


@inlined
def _by_steps(
    block: Floats, count: int, places: Ints, children: Ints, cuts: Floats, root: int, depth: int, nodes: Ints
) -> None:
    """Find the leaves of any tree. Rows take turns, so that no step waits for the last.

    All go on together for as long as half of them have not arrived. After that, a word's bits tell which go on.
    """
    for lane in range(count):
        nodes[lane] = root
    going, steps = ~(-2 << count - 1), min(depth // 2, 2 * _STRIDE)
    while 2 * bit_count(going) > count:
        for _ in range(steps - 1):
            for lane in range(count):
                node = np.uintp(nodes[lane])
                nodes[lane] = children[node] + np.uintp(block[places[node] + np.uintp(lane)] > cuts[node])
        going, steps = 0, _STRIDE
        for lane in range(count - 1, -1, -1):
            node = np.uintp(nodes[lane])
            nodes[lane] = reached = children[node] + np.uintp(block[places[node] + np.uintp(lane)] > cuts[node])
            going = going + going + (children[reached] != reached)
    while going:
        waiting, going = going, 0
        while waiting:
            row, waiting = np.uintp(lowest_bit(waiting)), waiting & waiting - 1
            node = np.uintp(nodes[row])
            for _ in range(2):
                node = children[node] + np.uintp(block[places[node] + row] > cuts[node])
            nodes[row] = node
            going |= int(np.int64(children[node] != node) << np.int64(row))
