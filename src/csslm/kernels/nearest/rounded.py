"""The exact nearest rows among a few thousand: a rough look at all of them, and an exact one at the candidates.

The rough distances are those between rows rounded to sixteen bits (`in_int16`), and are off by at most √columns steps.
The stored rows are dealt into a few groups for each neighbour wanted. If k groups each have a row within some distance,
so have k rows. That distance, widened by twice the error, holds all the nearest and few others.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from csslm.kernels.arrays import Bools, Floats, Ints, Words
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import aligned_empty, empty, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import (
    LANES,
    bit_count,
    fma,
    load,
    lowest_bit,
    not_unrolled,
    padded,
    splat,
    store,
    total,
)
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.nearest.ranking import FINITE, MOST_RANKED, Nearest, keep_least
from csslm.kernels.sums import in_int16
from csslm.kernels.sums.dense import store_rows
from csslm.kernels.sums.in_float32 import WIDTH
from csslm.kernels.sums.in_int16 import STEPS, WORDS, Grid, bits_above, closeness

# The grid reaches so many times as far as the stored rows. For a row beyond it, they are all candidates.
_ROOM = 4.0
_GROUPS_EACH = 3
_NOWHERE, _WORD = -(2**31), 64


class RoundedRows(NamedTuple):
    grid: Grid
    panels: Words
    #: The rows themselves, filled up to whole vectors.
    rows: Floats

    @classmethod
    def of(cls, rows: Floats) -> "RoundedRows | None":
        """Give None if the rows' spread is too great or too small to square."""
        with np.errstate(over="ignore", invalid="ignore"):
            origin = rows.mean(axis=0)
            spread = float(np.linalg.norm(rows - origin, axis=1).max()) or 1.0
        if not 1e-140 < spread < 1e140:
            return None
        grid = Grid(origin, _ROOM * spread / STEPS)
        whole = aligned_empty(len(rows) * padded(len(origin))).reshape(len(rows), -1)
        whole[:, : len(origin)], whole[:, len(origin) :] = rows, 0.0
        return cls(grid, in_int16.panels_of(grid.rounded(rows, _WORD)[0]), whole)

    def nearest(self, X: Floats, count: int, n_jobs: int | None) -> Nearest:
        """Find the `count` nearest to each row of X."""
        X, (places, squares) = np.ascontiguousarray(X), Nearest.room(len(X), count)

        def task(start: int, stop: int) -> None:
            span = slice(start, stop)
            _search(X[span], *self.grid.rounded(X[span], 4), self.panels, self.rows, places[span], squares[span])

        over_rows(task, len(X), 0.4 * len(self.panels) + 256.0 * count, n_jobs)
        return Nearest(places, squares)


@intrinsic
def _larger(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        one, two = (builder.bitcast(value, WORDS) for value in given)
        return builder.bitcast(builder.select(builder.icmp_signed(">", one, two), one, two), given[0].type)

    return left(left, right), generate


@usual(Job.SCORING)
@compiled
def _search(
    X: Matrix[Floats],
    rounded: Matrix[Words],
    far: Bools,
    panels: Words,
    stored: Matrix[Floats],
    places: Out[Matrix[Ints]],
    squares: Out[Matrix[Floats]],
) -> None:
    width, count = len(panels) // rounded.shape[1], places.shape[1]
    rough, best = empty((4, width), np.int32), empty(min(-(-_GROUPS_EACH * count // WIDTH) * WIDTH, width), np.int32)
    values, owners = empty(width + 2 * LANES, np.float64), empty(width + 4, np.int64)
    scratch = empty(MOST_RANKED, np.float64), empty(MOST_RANKED, np.int64), empty(MOST_RANKED, np.float64)
    query, error = zeros(stored.shape[1], np.float64), np.sqrt(X.shape[1])
    for top in range(0, len(X), 4):
        for left in range(0, width, WIDTH):
            store_rows(rough, left, width, closeness(rounded, top, panels, left))
        for row in range(top, min(top + 4, len(X))):
            for spare in range(len(stored), width):
                rough[row - top, spare] = _NOWHERE
            reach = np.sqrt(-2.0 * _floor(rough[row - top], best, count)) + 2.0 * error + 1.0
            limit = int(max(-0.5 * reach * reach - 2.0, _NOWHERE))
            for column in range(X.shape[1]):
                query[column] = X[row, column]
            size = _above(rough[row - top], limit, far[row], len(stored), owners)
            _measure(query, stored, size, owners, values)
            # Beside a distance that overflows, the stored rows are all in one place.
            size *= values[0] <= FINITE
            keep_least(values, owners, size, scratch, places[row], squares[row])


@inlined
def _floor(rough: Words, best: Words, count: int) -> int:
    """Return a closeness that `count` rows exceed, if there are so many, and not many more."""
    for group in range(0, len(best), WIDTH):
        most = load(rough, group)
        for left in range(group + len(best), len(rough), len(best)):
            most = _larger(load(rough, left), most)
        store(best, group, most)
    least = greatest = best[0]
    for group in range(len(best)):
        least, greatest = min(least, best[group]), max(greatest, best[group])
    low = np.int64(least) - 1
    high = np.int64(greatest)
    reached = len(best)
    while reached > count + 1 and high - low > 1:
        trial, found = (low + high) >> 1, 0
        for group in range(0, len(best), WIDTH):
            found += bit_count(bits_above(load(best, group), np.int32(trial)))
        low, high, reached = (trial, high, found) if found >= count else (low, trial, reached)
    return int(low) if len(best) >= count else _NOWHERE


@inlined
def _above(rough: Words, limit: int, takes_all: bool, rows: int, owners: Ints) -> int:
    """List the rows above the limit, and return how many there are. Writing four at a time spares branches."""
    if takes_all:
        for place in range(rows):
            owners[place] = place
        return rows
    size = 0
    for left in range(0, len(rough), _WORD):
        bits = 0
        for lane in range(0, _WORD, WIDTH):
            bits |= bits_above(load(rough, left + lane), np.int32(limit)) << lane
        slot, size = np.uintp(size), size + bit_count(bits)
        while bits:
            for _ in range(4):
                owners[slot] = left + lowest_bit(bits)
                bits = bits & bits - 1
                slot = slot + np.uintp(1)
    return size


@inlined
def _measure(row: Floats, stored: Floats, size: int, owners: Ints, values: Floats) -> None:
    """Write the candidates' squared distances, two at a time."""
    owners[size] = 0
    for item in range(0, size, 2):
        one = owners[item] * len(row)
        two = owners[item + 1] * len(row)
        s1 = splat(0.0)
        s2 = splat(0.0)
        for column in range(0, len(row), LANES):
            first = load(stored, one + column) - load(row, column)
            second = load(stored, two + column) - load(row, column)
            s1, s2 = fma(first, first, s1), fma(second, second, s2)
            not_unrolled()
        values[item], values[item + 1] = total(s1), total(s2)
