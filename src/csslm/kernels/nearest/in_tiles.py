"""The exact nearest rows among `Tiles`.

Four rows that lie near one another are measured together, first against the tiles round them and then against those
whose box is within reach. The distances are then narrowed down by bisection.
"""

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import (
    LANES,
    NO_COUNT,
    bit_count,
    bits_at_most,
    count_greater,
    if_greater,
    largest,
    load,
    lowest_bit,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    total,
)
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.nearest.ranking import FINITE, MOST_RANKED, REACH, Nearest, keep_least
from csslm.kernels.sums.dense import column_sums, store_rows
from csslm.kernels.sums.formulas import LINEAR
from csslm.kernels.sums.kd_tiles import TILE, Tiles, sums_to_boxes

# Among more tiles than this, it pays to visit the nearer boxes first and then shorten the reach.
_MANY_TILES = 64


class TiledRows:
    def __init__(self, rows: Floats) -> None:
        self._tiles = Tiles.of(rows)

    def nearest(self, X: Floats, count: int, n_jobs: int | None) -> Nearest:
        """Find the `count` nearest to each row of X."""
        homes = self._tiles.homes(X)
        turns = homes.argsort()
        X, homes, found = X.take(turns, axis=0), homes[turns], Nearest.room(len(X), count)

        def task(start: int, stop: int) -> None:
            _search(np.ascontiguousarray(X[start:stop]), homes[start:stop], turns[start:stop], *self._tiles[:4], *found)

        over_rows(task, len(X), len(self._tiles.panels) + 256.0 * count, n_jobs)
        return found


@compiled
def _search(
    X: Matrix[Floats],
    homes: Ints,
    turns: Ints,
    order: Ints,
    panels: Floats,
    lows: Floats,
    highs: Floats,
    places: Out[Matrix[Ints]],
    squares: Out[Matrix[Floats]],
) -> None:
    width = len(panels) // X.shape[1]
    boxes = len(lows) // X.shape[1]
    count = places.shape[1]
    tiles, around = width // TILE, (2 * count + 2 * TILE - 1) // TILE
    measured, bounds, limits = empty(4 * width, np.float64), empty(4 * boxes, np.float64), empty(4, np.float64)
    visited = empty(tiles + 1, np.int64)
    seen = empty(boxes, np.bool_)
    hits = zeros((tiles + 2, 3), np.int64)
    values, owners = empty(width + 2 * LANES, np.float64), empty(width, np.int64)
    scratch = empty(MOST_RANKED, np.float64), empty(MOST_RANKED, np.int64), empty(MOST_RANKED, np.float64)
    fill(seen, True)
    for top in range(0, len(X), 4):
        rows, done, wanted = min(4, len(X) - top), 0, 0
        fill(seen[:tiles], False)
        fill(limits, FINITE)
        for row in range(rows):
            first = max(min(homes[top + row] - (around - 1) // 2, tiles - around), 0)
            for tile in range(first, min(first + around, tiles)):
                visited[wanted], wanted, seen[tile] = tile, wanted + (not seen[tile]), True
            for box in range(0, boxes, LANES):
                store(bounds, row * boxes + box, sums_to_boxes(X, top + row, lows, highs, box, LINEAR))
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
                    bits |= bits_at_most(load(bounds, row * boxes + box), share * REACH * limits[row])
                while bits:
                    tile, bits = box + lowest_bit(bits), bits & bits - 1
                    visited[wanted], wanted, seen[tile] = tile, wanted + (not seen[tile]), True
        for row in range(rows):
            size = _within(measured[row * width :], visited, done, REACH * limits[row], order, hits, values, owners)
            keep_least(values, owners, size, scratch, places[turns[top + row]], squares[turns[top + row]])


@inlined
def _measure(X: Floats, top: int, panels: Floats, tiles: Ints, start: int, stop: int, out: Floats, width: int) -> None:
    """Write four rows' squared distances from some tiles, each row's in a stretch of `width`."""
    for turn in range(start, stop):
        for lane in range(0, TILE, LANES):
            sums = column_sums(X, top, len(X) - 1, panels, (tiles[turn] * TILE + lane) * X.shape[1], LINEAR)
            store_rows(out, turn * TILE + lane, width, sums)


@inlined
def _count_above(values: Floats, start: int, stop: int, limit: float) -> int:
    counts = splat(NO_COUNT)
    for place in range(start, stop, LANES):
        counts = count_greater(load(values, place), limit, counts)
    return int(total(counts - NO_COUNT))


@inlined
def _limit(values: Floats, start: int, stop: int, count: int, high: float) -> float:
    """Lower `high` until `count` values, and few more, are within it."""
    least, most, above = splat(high), splat(0.0), splat(NO_COUNT)
    for place in range(start, stop, LANES):
        vector = load(values, place)
        least, above = minimum(vector, least), count_greater(vector, high, above)
        if high == FINITE:
            most = maximum(if_greater(vector, high, 0.0, vector), most)
    within, enough = stop - start - int(total(above - NO_COUNT)), count + count // 3 + 8
    if within <= enough:
        return high
    low = smallest(least)
    high = largest(most) if high == FINITE else high
    below = 1
    wanted = np.sqrt(np.sqrt(0.5 * (count + enough)))
    for turn in range(40):
        # Many equal values cannot be parted.
        if within <= enough + turn * turn // 2 or high <= low * REACH:
            break
        lower, upper = np.sqrt(np.sqrt(below)), np.sqrt(np.sqrt(within))
        trial = low + (high - low) * min(max((wanted - lower) / (upper - lower), 0.1), 0.9)
        reached = stop - start - _count_above(values, start, stop, trial)
        if reached >= count:
            high, within = trial, reached
        else:
            low, below = trial, reached
    return high


@inlined
def _within(
    measured: Floats, tiles: Ints, count: int, limit: float, order: Ints, hits: Ints, values: Floats, owners: Ints
) -> int:
    """List the distances up to `limit` and their rows, and return how many there are. No branch hangs on them."""
    size, filled = 0, np.uintp(0)
    for turn in range(count):
        bits = 0
        for lane in range(0, TILE, LANES):
            bits |= bits_at_most(load(measured, turn * TILE + lane), limit) << lane
        hits[filled, 0] = bits
        hits[filled, 1] = turn * TILE
        hits[filled, 2] = tiles[turn] * TILE
        size, filled = size + bit_count(bits), filled + np.uintp(bits != 0)
    hit, bits = np.uintp(0), hits[0, 0]
    for item in range(size):
        lane, bits = lowest_bit(bits), bits & bits - 1
        values[item], owners[item] = measured[np.uintp(hits[hit, 1] + lane)], order[np.uintp(hits[hit, 2] + lane)]
        spent = np.int64(bits == 0)
        bits, hit = bits | hits[hit + np.uintp(1), 0] & -spent, hit + np.uintp(spent)
    return size
