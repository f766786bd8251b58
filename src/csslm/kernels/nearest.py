"""The exact nearest rows among `Tiles`.

Four rows that lie near one another are measured together, first against the tiles round them and then against those
whose box is within reach. Counting vectorises and sorting does not, so the distances are narrowed down by bisection,
and the few that remain are ranked by counting too. The result depends on neither the order of the tiles nor the
other three rows.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, read_only
from csslm.kernels.dense import column_sums
from csslm.kernels.formulas import LINEAR
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.simd import (
    LANES,
    bit_count,
    bits_at_most,
    if_greater,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    store,
)
from csslm.kernels.spatial import TILE, Tiles, squares_to_boxes
from csslm.kernels.threads import over_rows

# Distances that differ only by rounding tie, and the earlier row wins.
_TIE = 1 + 1e-10
_REACH = 1 + 1e-9
_FINITE = float(np.finfo(np.float64).max) / 2
_MOST_RANKED = 192
# Among more tiles than this, it pays to visit the nearer boxes first and then shorten the reach.
_MANY_TILES = 64


class Nearest(NamedTuple):
    """The places and squared distances of each row's nearest, in order. The place −1 fills up."""

    places: Ints
    squares: Floats


def nearest(tiles: Tiles, X: Floats, count: int, n_jobs: int | None) -> Nearest:
    """Find the `count` nearest to each row of X."""
    homes = tiles.homes(X)
    turns = homes.argsort()
    X, homes = X.take(turns, axis=0), homes[turns]
    found = Nearest(np.empty((len(X), count), np.int64), np.empty((len(X), count)))

    def task(start: int, stop: int) -> None:
        _search(read_only(X[start:stop]), homes[start:stop], turns[start:stop], *tiles[:4], *found)

    over_rows(task, len(X), len(tiles.panels) + 256.0 * count, n_jobs)
    return found


@compiled
def _search(
    X: Floats,
    homes: Ints,
    turns: Ints,
    order: Ints,
    panels: Floats,
    lows: Floats,
    highs: Floats,
    places: Ints,
    squares: Floats,
) -> None:
    width, boxes, count = len(panels) // X.shape[1], len(lows) // X.shape[1], places.shape[1]
    tiles, around = width // TILE, (2 * count + 2 * TILE - 1) // TILE
    measured, bounds, limits = np.empty(4 * width + 8), np.empty(4 * boxes), np.empty(4)
    measured = measured[-np.intp(measured.ctypes.data) % 64 // 8 :]
    visited, seen = np.empty(tiles + 1, np.int64), np.ones(boxes, np.bool_)
    values, owners, ranks = np.empty(width + LANES), np.empty(width, np.int64), np.empty(_MOST_RANKED, np.int64)
    for top in range(0, len(X), 4):
        rows, done, wanted = min(4, len(X) - top), 0, 0
        seen[:tiles], limits[:] = False, _FINITE
        for row in range(rows):
            first = max(min(homes[top + row] - (around - 1) // 2, tiles - around), 0)
            for tile in range(first, min(first + around, tiles)):
                visited[wanted], wanted, seen[tile] = tile, wanted + (not seen[tile]), True
            for box in range(0, boxes, LANES):
                store(bounds, row * boxes + box, squares_to_boxes(X, top + row, lows, highs, box))
        for share in (0.3, 1.0, 0.0):
            if share == 0.3 and tiles <= _MANY_TILES:
                continue
            if wanted > done:
                _measure(X, top, panels, visited, done, wanted, measured, width)
                for row in range(rows):
                    limits[row] = _limit(measured, row * width, row * width + wanted * TILE, count, limits[row])
            done = wanted
            for box in range(0, boxes if share else 0, LANES):
                bits = 0
                for row in range(rows):
                    bits |= bits_at_most(load(bounds, row * boxes + box), share * _REACH * limits[row])
                while bits:
                    tile, bits = box + lowest_bit(bits), bits & bits - 1
                    visited[wanted], wanted, seen[tile] = tile, wanted + (not seen[tile]), True
        for row in range(rows):
            size = _within(measured, row * width, visited, done, _REACH * limits[row], order, values, owners)
            _put_in_order(values, owners, size, ranks, places[turns[top + row]], squares[turns[top + row]])


@inlined
def _measure(X: Floats, top: int, panels: Floats, tiles: Ints, start: int, stop: int, out: Floats, width: int) -> None:
    """Write four rows' squared distances from some tiles, each row's in a stretch of `width`."""
    for turn in range(start, stop):
        for lane in range(0, TILE, LANES):
            s0, s1, s2, s3 = column_sums(X, top, len(X) - 1, panels, (tiles[turn] * TILE + lane) * X.shape[1], LINEAR)
            place = turn * TILE + lane
            store(out, place, s0)
            store(out, place + width, s1)
            store(out, place + 2 * width, s2)
            store(out, place + 3 * width, s3)


@inlined
def _count(values: Floats, start: int, stop: int, limit: float) -> int:
    count = 0
    for place in range(start, stop, LANES):
        count += bit_count(bits_at_most(load(values, place), limit))
    return count


@inlined
def _limit(values: Floats, start: int, stop: int, count: int, high: float) -> float:
    """Lower `high` until `count` values, and few more, are within it."""
    least, most, above = splat(high), splat(0.0), 0
    for place in range(start, stop, LANES):
        own = load(values, place)
        least, most = minimum(own, least), maximum(if_greater(own, high, 0.0, own), most)
        above += bit_count(bits_at_most(own, high))
    enough = count + count // 4 + 6
    if above <= enough:
        return high
    low, high, below = smallest(least), largest(most), 1
    wanted = np.sqrt(np.sqrt(0.5 * (count + enough)))
    for turn in range(40):
        # Many equal values cannot be parted.
        if above <= enough + turn * turn // 2 or high <= low * _REACH:
            break
        lower, upper = np.sqrt(np.sqrt(below)), np.sqrt(np.sqrt(above))
        trial = low + (high - low) * min(max((wanted - lower) / (upper - lower), 0.1), 0.9)
        reached = _count(values, start, stop, trial)
        if reached >= count:
            high, above = trial, reached
        else:
            low, below = trial, reached
    return high


@inlined
def _within(
    measured: Floats, start: int, tiles: Ints, count: int, limit: float, order: Ints, values: Floats, owners: Ints
) -> int:
    """List the distances up to `limit` and their rows, and return how many there are."""
    size = 0
    for turn in range(count):
        bits, first = 0, start + turn * TILE
        for lane in range(0, TILE, LANES):
            bits |= bits_at_most(load(measured, first + lane), limit) << lane
        while bits:
            lane, bits = lowest_bit(bits), bits & bits - 1
            values[np.uintp(size)] = measured[np.uintp(first + lane)]
            owners[np.uintp(size)] = order[np.uintp(tiles[turn] * TILE + lane)]
            size += 1
    return size


@inlined
def _put_in_order(values: Floats, owners: Ints, size: int, ranks: Ints, places: Ints, squares: Floats) -> None:
    """Keep the least, by an insertion sort. Ranking them first leaves it only the ties to settle."""
    ranked = size <= _MOST_RANKED
    if ranked:
        store(values, size, splat(np.inf))
        ranks[:size] = -1
        for item in range(size):
            rank = _count(values, 0, size, values[np.uintp(item)]) - 1
            while ranks[np.uintp(rank)] >= 0:
                rank -= 1
            ranks[np.uintp(rank)] = item
    kept = 0
    for turn in range(size):
        source = np.uintp(ranks[turn] if ranked else turn)
        value, owner, slot = values[source], owners[source], kept
        while slot:
            other = squares[np.uintp(slot - 1)]
            if other * _TIE < value or (other <= value * _TIE and places[slot - 1] < owner):
                break
            if slot < len(places):
                squares[slot], places[slot] = other, places[slot - 1]
            slot -= 1
        if slot < len(places):
            squares[np.uintp(slot)], places[np.uintp(slot)] = value, owner
        kept = min(kept + 1, len(places))
    places[kept:], squares[kept:] = -1, np.inf
