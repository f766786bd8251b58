"""Rows in a spatial order, as tiles with a box round each. A whole tile can then be proved far from a point."""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, fma, load, maximum, splat
from csslm.kernels.sums.dense import panels_of
from csslm.kernels.sums.formulas import LAPLACIAN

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
        count, (order, axes, cuts) = -(-len(rows) // TILE), kd_order(rows, TILE)
        ordered, starts = rows.take(order, axis=0), np.arange(0, len(rows), TILE)
        corners = (panels_of(extreme.reduceat(ordered, starts)) for extreme in (np.minimum, np.maximum))
        filled = np.vstack([ordered, np.full((count * TILE - len(rows), rows.shape[1]), np.inf)])
        return cls(order, panels_of(filled), next(corners), next(corners), axes, cuts)

    def homes(self, X: Floats) -> Ints:
        """Return the tile in whose cell each row falls."""
        return _homes(np.ascontiguousarray(X), self.axes, self.cuts)


def kd_order(rows: Floats, leaf: int) -> tuple[Ints, Ints, Floats]:
    """Return an order in which each `leaf` rows lie close together, and the column and value of each split."""
    count = -(-len(rows) // leaf)
    order = np.arange(len(rows))
    axes = np.zeros(count, np.int64)
    cuts = np.zeros(count)
    _split(np.ascontiguousarray(rows), leaf, order, axes, cuts)
    return order, axes, cuts


@compiled
def _split(rows: Matrix[Floats], leaf: int, order: Out[Ints], axes: Out[Ints], cuts: Out[Floats]) -> None:
    nodes, keys = empty((2 * len(cuts), 2), np.int64), empty(len(rows), np.float64)
    nodes[0, 0], nodes[0, 1], waiting = 0, len(cuts), 1
    while waiting:
        waiting -= 1
        first, last = nodes[waiting, 0], nodes[waiting, 1]
        if last - first > 1:
            start = first * leaf
            stop = min(last * leaf, len(rows))
            middle = (first + last) // 2
            axes[middle] = _widest(rows, order, start, stop)
            for place in range(start, stop):
                keys[place] = rows[order[place], axes[middle]]
            _select(keys, order, start, stop, middle * leaf)
            cuts[middle] = keys[middle * leaf]
            nodes[waiting, 1], nodes[waiting + 1, 0], nodes[waiting + 1, 1] = middle, middle, last
            waiting += 2


@inlined
def _widest(rows: Floats, order: Ints, start: int, stop: int) -> int:
    """Return the column that varies most among a sample of the rows."""
    step, axis, most = (stop - start) // 48 + 1, 0, 0.0
    for column in range(rows.shape[1]):
        count = total = squares = 0.0
        for place in range(start, stop, step):
            value = rows[order[place], column] - rows[order[start], column]
            count = count + 1
            total = total + value
            squares = squares + value * value
        if squares - total * total / count > most:
            axis, most = column, squares - total * total / count
    return axis


@inlined
def _select(keys: Floats, order: Ints, start: int, stop: int, wanted: int) -> None:
    """Reorder a range so that no key before the place `wanted` is above its key, and none after is below."""
    while stop - start > 1:
        a = keys[start]
        b = keys[(start + stop) // 2]
        c = keys[stop - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        border = _bring_forward(keys, order, start, stop, pivot)
        if border == start:
            border = _bring_forward(keys, order, start, stop, np.nextafter(pivot, np.inf))
            if wanted < border or border == start:
                return
        start, stop = (start, border) if wanted < border else (border, stop)


@inlined
def _bring_forward(keys: Floats, order: Ints, start: int, stop: int, limit: float) -> int:
    """Move the keys below `limit` to the front of a range, without a branch. Return where they end."""
    border = np.uintp(start)
    for place in range(np.uintp(start), np.uintp(stop)):
        key, row = keys[place], order[place]
        keys[place], order[place] = keys[border], order[border]
        keys[border], order[border] = key, row
        border += np.uintp(key < limit)
    return int(np.int64(border))


@compiled
def _homes(X: Matrix[Floats], axes: Ints, cuts: Floats) -> Ints:
    homes = empty(len(X), np.int64)
    for row in range(len(X)):
        first, last = 0, len(cuts)
        while last - first > 1:
            middle = (first + last) // 2
            above = X[row, axes[middle]] >= cuts[middle]
            first, last = first + above * (middle - first), middle + above * (last - middle)
        homes[row] = first
    return homes


@inlined
def sums_to_boxes(X: Floats, row: int, lows: Floats, highs: Floats, first: int, kind: int) -> Vector:
    """Return a row's `column_sums` with a vector of boxes. No row in a box has less, even after rounding."""
    sums = splat(0.0)
    for column in range(X.shape[1]):
        place = first * X.shape[1] + column * LANES
        step = maximum(maximum(load(lows, place) - X[row, column], X[row, column] - load(highs, place)), 0.0)
        sums = sums + step if kind == LAPLACIAN else fma(step, step, sums)
    return sums
