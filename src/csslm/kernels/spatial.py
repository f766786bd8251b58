"""Rows in a spatial order, as tiles with a box round each. A whole tile can then be proved far from a point."""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, read_only
from csslm.kernels.dense import panels_of
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.simd import LANES, Vector, fma, load, maximum, splat

#: The rows in a tile. It is a whole number of vectors.
TILE = 32


class Tiles(NamedTuple):
    """The leaves of a k-d tree. A node's tiles are halved, so a split is known by the first tile of its upper half."""

    #: The place that each row had.
    order: Ints
    #: The rows, and the boxes' corners, as `panels_of` lays them out.
    panels: Floats
    lows: Floats
    highs: Floats
    #: Each split's column and value.
    axes: Ints
    cuts: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Tiles":
        """Split on the column that varies most. Rows at infinity fill up the last tile."""
        count = -(-len(rows) // TILE)
        order, axes, cuts = np.arange(len(rows)), np.zeros(count, np.int64), np.zeros(count)
        nodes = [(0, count)]
        for first, last in nodes:
            if last - first > 1:
                own, middle = order[first * TILE : last * TILE], (first + last) // 2
                with np.errstate(over="ignore", invalid="ignore"):
                    axes[middle] = rows[own[:: len(own) // 256 + 1]].var(axis=0).argmax()
                own[:] = own[np.argpartition(rows[own, axes[middle]], (middle - first) * TILE)]
                cuts[middle] = rows[order[middle * TILE], axes[middle]]
                nodes += [(first, middle), (middle, last)]
        ordered, starts = rows[order], np.arange(0, len(rows), TILE)
        corners = (panels_of(extreme.reduceat(ordered, starts)) for extreme in (np.minimum, np.maximum))
        filled = np.vstack([ordered, np.full((count * TILE - len(rows), rows.shape[1]), np.inf)])
        return cls(order, panels_of(filled), next(corners), next(corners), axes, cuts)

    def homes(self, X: Floats) -> Ints:
        """Return the tile in whose cell each row falls."""
        return _homes(read_only(X), self.axes, self.cuts)


@compiled
def _homes(X: Floats, axes: Ints, cuts: Floats) -> Ints:
    homes = np.empty(len(X), np.int64)
    for row in range(len(X)):
        first, last = 0, len(cuts)
        while last - first > 1:
            middle = (first + last) // 2
            above = X[row, axes[middle]] >= cuts[middle]
            first, last = first + above * (middle - first), middle + above * (last - middle)
        homes[row] = first
    return homes


@inlined
def squares_to_boxes(X: Floats, row: int, lows: Floats, highs: Floats, first: int) -> Vector:
    """Return a row's squared distance from a vector of boxes. No row in a box is nearer, even after rounding."""
    squares = splat(0.0)
    for column in range(X.shape[1]):
        place = first * X.shape[1] + column * LANES
        step = maximum(maximum(load(lows, place) - X[row, column], X[row, column] - load(highs, place)), 0.0)
        squares = fma(step, step, squares)
    return squares
