"""A row of numbers for each integer key, in a table that is never changed in place.

So an earlier state stays valid for free, and what has changed since then can be read off by comparing the two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints

# The recent sheet is merged once it has so many times the root of the other's rows, or half as many.
_RECENT = 2


class Sheet(NamedTuple):
    """Ascending keys, and their rows. A row that begins with NaN marks a key as deleted."""

    keys: Ints
    rows: Floats

    def take(self, marked: Bools) -> "Sheet":
        places = marked.nonzero()[0]
        return self if len(places) == len(marked) else Sheet(self.keys[places], self.rows.take(places, axis=0))

    def find(self, keys: Ints) -> tuple[Ints, Bools]:
        """Return where some keys are or would be, and whether they are."""
        places = self.keys.searchsorted(keys)
        if not len(self.keys):
            return places, np.zeros(len(keys), bool)
        return places, self.keys.take(places, mode="clip") == keys

    def under(self, newer: "Sheet") -> "Sheet":
        """Merge, without the rows that are replaced."""
        if not len(newer.keys):
            return self
        places, found = self.find(newer.keys)
        kept = np.ones(len(self.keys), bool)
        kept[places[found]] = False
        if not kept.any():
            return newer
        keys = np.concatenate([self.keys[kept], newer.keys])
        order = np.argsort(keys, kind="stable")
        sources = np.concatenate([np.flatnonzero(kept), np.zeros(len(newer.keys), np.int64)])[order]
        rows = self.rows.take(sources, axis=0)
        rows[order >= kept.sum()] = newer.rows
        return Sheet(keys[order], rows)


@dataclass(frozen=True)
class Table:
    """Changes go to a small sheet that overlays the large one, so that one row's change copies little."""

    settled: Sheet
    recent: Sheet

    @classmethod
    def of(cls, keys: Ints, rows: Floats) -> "Table":
        order = np.argsort(keys) if (keys[1:] < keys[:-1]).any() else slice(None)
        return cls(Sheet(keys[order], rows[order]), Sheet(keys[:0], rows[:0]))

    @classmethod
    def empty(cls, width: int) -> "Table":
        return cls.of(np.empty(0, np.int64), np.empty((0, width)))

    @property
    def width(self) -> int:
        return self.settled.rows.shape[1]

    def _has_just(self, keys: Ints) -> bool:
        """A series asks for all of its table with each row, and a fleet with each step."""
        return not len(self.recent.keys) and keys.tobytes() == self.settled.keys.tobytes()

    def get(self, keys: Ints, absent: Floats | float = 0.0) -> Floats:
        """Return copies of some keys' rows. Those that have none get `absent`."""
        if self._has_just(keys):
            return self.settled.rows.copy()
        rows = np.full((len(keys), self.width), np.nan)
        for sheet in (self.settled, self.recent):
            places, found = sheet.find(keys)
            rows[found] = sheet.rows[places[found]]
        rows[np.isnan(rows[:, 0])] = absent
        return rows

    def select(self, wanted: Callable[[Floats], Bools] = lambda rows: rows[:, 0] == rows[:, 0]) -> Sheet:
        """Return all the rows, or those that a function of rows marks. It must not mark one that begins with NaN."""
        merged = self.settled.take(wanted(self.settled.rows)).under(self.recent)
        return merged.take(wanted(merged.rows))

    def in_blocks(self) -> tuple[Ints, list[Floats]]:
        """Like `select`, but the rows may come as several arrays, if that spares a copy."""
        keys, rows = self.select()
        return keys, [rows]

    def up_to(self, limit: float) -> Sheet:
        """Return the rows whose first number is at most a limit. If that rises with the key, a later call is quick."""
        (keys, rows), least_from_here = self._with_the_least
        end = least_from_here.searchsorted(limit, "right")
        return Sheet(keys[:end], rows[:end]).take(rows[:end, 0] <= limit)

    @cached_property
    def _with_the_least(self) -> tuple[Sheet, Floats]:
        sheet = self.select()
        return sheet, np.minimum.accumulate(sheet.rows[::-1, 0])[::-1].copy()

    def put(self, keys: Ints, rows: Floats, stale: Callable[[Floats], Bools] | None = None) -> "Table":
        """Return a table with these ascending keys' rows. It may have dropped the rows that are `stale`."""
        if not len(keys):
            return self
        size = len(self.settled.keys)
        if self._has_just(keys) and not np.isnan(rows[:, 0]).any():
            return Table(Sheet(keys, rows), self.recent)
        table = Table(self.settled, self.recent.under(Sheet(keys, rows)))
        if len(table.recent.keys) <= min(_RECENT * size**0.5, size / 2):
            return table
        merged = table.select()
        return Table.of(*(merged.take(~stale(merged.rows)) if stale else merged))

    def without(self, keys: Ints) -> "Table":
        return self.put(keys, np.full((len(keys), self.width), np.nan))

    def changes_since(self, earlier: "Table") -> tuple[Sheet, Ints]:
        """Return the rows that are new or differ, and the keys that are gone."""
        is_overlay = self.settled is earlier.settled and type(self) is type(earlier) is Table
        new, old = (self.recent, earlier.recent) if is_overlay else (self.select(), earlier.select())
        places, same = old.find(new.keys)
        if new.rows.shape[1] != old.rows.shape[1]:
            same[:] = False
        elif same.any():
            same[same] = (new.rows[same].view(np.int64) == old.rows[places[same]].view(np.int64)).all(axis=1)
        changed = new.take(~same)
        is_gone = np.isnan(changed.rows[:, 0])
        return changed.take(~is_gone), np.append(changed.keys[is_gone], old.keys[~new.find(old.keys)[1]])
