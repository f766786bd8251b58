"""Put the few candidates for a row's nearest in order. Counting vectorises and sorting does not."""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.jit import inlined
from csslm.kernels.machine.memory import fill
from csslm.kernels.machine.simd import LANES, NO_COUNT, count_greater, load, splat, store

# Distances that differ only by rounding tie, and the earlier row wins.
_TIE = 1 + 1e-10
#: Candidates must include every row within this multiple of the last one's squared distance.
REACH = 1 + 1e-9
FINITE = float(np.finfo(np.float64).max) / 2
MOST_RANKED = 192


class Nearest(NamedTuple):
    """The places and squared distances of each row's nearest, in order. The place −1 fills up."""

    places: Ints
    squares: Floats

    @classmethod
    def room(cls, rows: int, count: int) -> "Nearest":
        return cls(np.empty((rows, count), np.int64), np.empty((rows, count)))


@inlined
def keep_least(
    values: Floats, owners: Ints, size: int, scratch: tuple[Floats, Ints, Floats], places: Ints, squares: Floats
) -> None:
    """Fill one row of a `Nearest`. `values` has two vectors to spare, and each of `scratch` is `MOST_RANKED` long."""
    ranks, sorted_owners, sorted_values = scratch
    kept = min(size, len(places))
    if size > MOST_RANKED:
        _insert(values, owners, size, places, squares)
    elif _rank(values, owners, size, ranks, sorted_owners, sorted_values):
        for slot in range(kept):
            places[slot], squares[slot] = sorted_owners[slot], sorted_values[slot]
    else:
        _insert(sorted_values, sorted_owners, size, places, squares)
    for slot in range(kept, len(places)):
        places[slot], squares[slot] = -1, np.inf


@inlined
def _rank(values: Floats, owners: Ints, size: int, ranks: Floats, places: Ints, squares: Floats) -> bool:
    """Sort all but for ties, by counting the values that are clearly below each. Return whether none tie."""
    for first in range(0, size, 2 * LANES):
        one, two = load(values, first) * (1 / REACH), load(values, first + LANES) * (1 / REACH)
        below_one = below_two = splat(NO_COUNT)
        for item in range(size):
            below_one = count_greater(one, values[item], below_one)
            below_two = count_greater(two, values[item], below_two)
        store(ranks, first, below_one - NO_COUNT)
        store(ranks, first + LANES, below_two - NO_COUNT)
    fill(places[:size], -1)
    moved = 0
    for item in range(size):
        rank = np.uintp(np.int64(ranks[item]))
        while places[rank] >= 0:
            rank, moved = rank + np.uintp(1), moved + 1
        squares[rank], places[rank] = values[item], owners[item]
    return moved == 0


@inlined
def _insert(values: Floats, owners: Ints, size: int, places: Ints, squares: Floats) -> None:
    """Keep the least, by an insertion sort that settles ties."""
    for item in range(size):
        value, owner, slot = values[item], owners[item], min(item, len(places))
        while slot:
            other = squares[np.uintp(slot - 1)]
            if other * _TIE < value or (other <= value * _TIE and places[slot - 1] < owner):
                break
            if slot < len(places):
                squares[slot], places[slot] = other, places[slot - 1]
            slot -= 1
        if slot < len(places):
            squares[np.uintp(slot)], places[np.uintp(slot)] = value, owner
