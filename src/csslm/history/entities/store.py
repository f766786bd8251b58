"""A row of numbers for each entity, in a table that is never changed in place."""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints

#: The place in every row of the moment at which its entity was last seen.
LAST = 0
# The recent sheet is merged once it has so many times the root of the other's rows.
_RECENT = 8


class Sheet(NamedTuple):
    """Ascending hashes, and their rows."""

    hashes: Ints
    rows: Floats

    def find(self, hashes: Ints) -> tuple[Ints, Bools]:
        """Return where some hashes are or would be, and whether they are."""
        places = np.searchsorted(self.hashes, hashes)
        if not len(self.hashes):
            return places, np.zeros(len(hashes), bool)
        return places, self.hashes[np.minimum(places, len(self.hashes) - 1)] == hashes

    def under(self, newer: "Sheet", earliest: float = -np.inf) -> "Sheet":
        """Merge, without the rows that are replaced or were last seen before `earliest`."""
        places, found = self.find(newer.hashes)
        kept = self.rows[:, LAST] >= earliest
        kept[places[found]] = False
        hashes = np.concatenate([self.hashes[kept], newer.hashes])
        order = np.argsort(hashes, kind="stable")
        sources = np.concatenate([np.flatnonzero(kept), np.zeros(len(newer.hashes), np.int64)])[order]
        rows = self.rows.take(sources, axis=0) if len(self.hashes) else np.empty(newer.rows.shape)
        rows[order >= kept.sum()] = newer.rows
        return Sheet(hashes[order], rows)


class Store(NamedTuple):
    """Changes go to a small sheet that overlays the large one, so that one row's change copies little."""

    settled: Sheet
    recent: Sheet

    @classmethod
    def empty(cls, width: int) -> "Store":
        sheet = Sheet(np.empty(0, np.int64), np.empty((0, width)))
        return cls(sheet, sheet)

    @property
    def entities(self) -> int:
        return len(self.settled.hashes) + int((~self.settled.find(self.recent.hashes)[1]).sum())

    def get(self, hashes: Ints) -> Floats:
        """Return copies of some entities' rows, with zeros for those that have none."""
        rows = np.zeros((len(hashes), self.settled.rows.shape[1]))
        for sheet in self:
            places, found = sheet.find(hashes)
            rows[found] = sheet.rows[places[found]]
        return rows

    def put(self, changed: Sheet, earliest: float) -> "Store":
        """Return a store with these rows, which may have dropped entities last seen before `earliest`."""
        recent = self.recent.under(changed)
        if len(recent.hashes) ** 2 <= _RECENT**2 * len(self.settled.hashes):
            return Store(self.settled, recent)
        return Store(self.settled.under(recent, earliest), Store.empty(recent.rows.shape[1]).recent)
