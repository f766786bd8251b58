"""Decision trees as plain arrays, and the sums of their leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, read_only
from csslm.kernels.jit import compiled
from csslm.kernels.threads import over_rows

# So many rows go down a tree side by side, which hides the wait for each one's next node.
_ABREAST = 64


class Tree(NamedTuple):
    """One tree's nodes, the root first, as in `Trees`."""

    features: Ints
    cuts: Floats
    children: Ints
    values: Floats
    depth: int


@dataclass(frozen=True)
class Trees:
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

    @property
    def width(self) -> int:
        """The number of sums."""
        return int(self.sums.max()) + 1

    def apply(self, rows: Floats, n_jobs: int | None) -> Floats:
        """Return each row's sums."""
        out, rows = np.zeros((len(rows), self.width)), read_only(rows)
        arrays = [read_only(getattr(self, field.name)) for field in fields(self)]

        def task(start: int, stop: int) -> None:
            _descend(rows[start:stop], out[start:stop], *arrays)

        over_rows(task, len(rows), 16.0 * float(self.depths.sum()), n_jobs)
        return out


#: The cut of a leaf.
NEVER = float(np.finfo(np.float64).max)


@compiled
def _descend(
    rows: Floats,
    out: Floats,
    features: Ints,
    cuts: Floats,
    children: Ints,
    values: Floats,
    roots: Ints,
    depths: Ints,
    sums: Ints,
) -> None:
    places = np.empty(_ABREAST, np.uintp)
    for top in range(0, len(rows), _ABREAST):
        block, totals = rows[top : top + _ABREAST], out[top : top + _ABREAST]
        for tree in range(len(roots)):
            for row in range(len(block)):
                places[row] = roots[tree]
            for _ in range(depths[tree]):
                for row in range(len(block)):
                    node = places[row]
                    above = min(block[row, np.uintp(features[node])], NEVER) > cuts[node]
                    places[row] = children[node] + above
            for row in range(len(block)):
                totals[row, sums[tree]] += values[places[row]]
