"""A random order for a table's rows that depends on their content, and not on where they stand.

Each row gets a hash of its cells. Its upper bits are the same in any units, so that neither does a change of units
alter the order. Its lower bits tell apart the rows that only just differ.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from csslm.features import hashing
from csslm.kernels.arrays import Floats, Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.signatures import Out
from csslm.partitions.parts import Parts
from csslm.problem.sample import mix
from csslm.tables.cells import text
from csslm.tables.cells.columns import as_floats
from csslm.tables.labelled import Labelled

_LOWER_BITS = np.uint64(20)
_SORTED_ROWS = 1 << 21
_ODD = np.uint64(0x9E3779B97F4A7C15)


def column_sizes(parts: Parts) -> dict[str, float]:
    """Return the columns that vary, each with its largest finite magnitude. Only these tell rows apart."""
    found = parts.gather(_extremes)
    merged = {name: set().union(*(part[name] for part in found)) for name in found[0]}
    return {
        name: max((abs(end) for end in ends if isinstance(end, float) and np.isfinite(end)), default=0.0) or 1.0
        for name, ends in merged.items()
        if len(ends) > 1
    }


def _extremes(part: Labelled) -> dict[str, set[Any]]:
    """Return each column's least and greatest values, with and without the infinities, and None if it has a blank."""
    found = {}
    for name, values in text.columns_of(part.frame).items():
        if values.dtype != pl.String:
            values = values.to_physical().cast(pl.Float64)
        finite = values if values.dtype == pl.String else values.filter(values.is_finite())
        ends = {values.min(), values.max(), finite.min(), finite.max()} - {None}
        found[name] = ends | ({None} if values.has_nulls() else set())
    return found


def fingerprints(part: Labelled, sizes: dict[str, float], used: Collection[str]) -> Keys:
    """Hash each row's cells in the columns that are used and vary, and whether it is checked."""
    coarse, exact = np.zeros(len(part.checked), np.uint64), part.checked.astype(np.uint64)
    columns = text.columns_of(part.frame)
    for name in (name for name in sizes if name in used):
        if (values := columns[name]).dtype == pl.String or values.count() == 0:
            rough = fine = hashing.of_names(text.categories(values).fill_null(""))
        else:
            rough, fine = _of_numbers(as_floats(values), sizes[name])
        _mix_in(coarse, rough)
        _mix_in(exact, fine)
    return coarse >> _LOWER_BITS << _LOWER_BITS | exact >> (np.uint64(64) - _LOWER_BITS)


def first_in_random_order(keys: Sequence[Keys], count: int, seed: int) -> Ints:
    """Return the places of `count` rows, counted through the parts. Copies are drawn one by one, like distinct rows."""
    starts = np.cumsum([0, *map(len, keys)])
    # Sorting takes several times the keys' memory, so it is done for one range of them at a time.
    bits = int(starts[-1] // _SORTED_ROWS).bit_length()

    def ranges() -> Iterator[tuple[Sequence[Ints], Keys]]:
        for leading in range(1 << bits):
            found = [np.flatnonzero(part_keys >> np.uint64(63 - bits) >> np.uint64(1) == leading) for part_keys in keys]
            yield found, np.concatenate([part_keys[rows] for part_keys, rows in zip(keys, found, strict=True)])

    # Where rows repeat, the same ones come in table after table. Were the seed fixed, it would favour some for good.
    seed = sum((_digest_of_copies(range_keys) for _, range_keys in ranges()), seed) % 2**64
    places, priorities = np.empty(0, np.int64), np.empty(0, np.uint64)
    for found, some in ranges():
        order, more_priorities = _priorities(some, seed)
        rows = np.concatenate([rows + start for rows, start in zip(found, starts, strict=False)])[order]
        places, priorities = np.append(places, rows), np.append(priorities, more_priorities)
        if count < len(places):
            chosen = np.argpartition(priorities, count)[:count]
            places, priorities = places[chosen], priorities[chosen]
    return places[np.argsort(priorities)]


def _digest_of_copies(keys: Keys) -> int:
    ascending = np.sort(keys >> _LOWER_BITS)
    return int(_mixed(ascending[1:][ascending[1:] == ascending[:-1]]).sum())


def _priorities(keys: Keys, seed: int) -> tuple[Ints, Keys]:
    """Return the order of the keys, and each one's priority in that order."""
    order = np.argsort(keys)
    priorities = keys[order] >> _LOWER_BITS
    starts = np.flatnonzero(np.append(True, priorities[1:] != priorities[:-1])[: len(order)])
    copies = np.diff(starts, append=len(order))
    priorities += np.uint64(seed)
    if len(starts) < len(order):
        # A row's turn among its copies, and their number, make its priority its own.
        turns = np.arange(len(order)) - np.repeat(starts - (copies - 1 << 32), copies)
        priorities += turns.view(np.uint64) * _ODD
    return order, _mixed(priorities)


def _mixed(words: Keys) -> Keys:
    mixed = np.zeros_like(words)
    _mix_in(mixed, words)
    return mixed


@usual(Job.LEARNING)
@compiled
def _mix_in(words: Out[Keys], others: Keys) -> None:
    for row in range(len(words)):
        words[row] = mix(words[row] + others[row] + _ODD)


def _of_numbers(values: Floats, size: float) -> tuple[Keys, Keys]:
    """Return the bits of each value's share of `size`, rounded to 30 of them, and its own. A blank has none."""
    blank = np.isnan(values)
    shares, exact = (values / size + 0.0).view(np.uint64), (values + 0.0).view(np.uint64)
    rough = (shares + np.uint64(0x1A6B3D) >> np.uint64(22)) + np.uint64(1)
    return np.where(blank, np.uint64(0), rough), np.where(blank, np.uint64(0), exact + np.uint64(1))
