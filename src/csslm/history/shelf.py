"""A table of rows that are too long to copy at each step, and that seldom change.

Compiled code reads each row where it lies, and copies one only when it first writes to it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from csslm.history.table import Sheet, Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.jit import helper
from csslm.kernels.machine.memory import floats_at
from csslm.kernels.machine.signatures import Matrix, Out


class Loan(NamedTuple):
    """Where some rows lie, and room for a copy of each. It is good only as long as their shelf is kept."""

    addresses: Out[Ints]
    copies: Out[Matrix[Floats]]
    is_copied: Out[Bools]


@helper
def copy_to_write(loan: Loan, place: int) -> None:
    """From now on the row's address is that of its copy."""
    if not loan.is_copied[place]:
        copy = loan.copies[place]
        original = floats_at(loan.addresses[place], len(copy))
        for k in range(len(copy)):
            copy[k] = original[k]
        loan.addresses[place], loan.is_copied[place] = copy.ctypes.data, True


@dataclass(frozen=True)
class Shelf(Table):
    #: Each row that has changed since the settled sheet was made, or None if it is gone.
    loose: Mapping[int, Floats | None]
    #: Where each of those lies, or zero.
    addresses: Mapping[int, int]

    @classmethod
    def over(cls, table: Table) -> "Shelf":
        if isinstance(table, Shelf):
            return table
        keys, rows = table.select() if len(table.recent.keys) else table.settled
        return cls(Sheet(keys, rows), Sheet(keys[:0], rows[:0]), {}, {})

    def __reduce__(self) -> tuple[Callable[..., Table], Sheet]:
        return Table.of, self.select()

    def _rows(self, keys: Ints, absent: Floats) -> list[Floats]:
        (places, found), settled = self.settled.find(keys), self.settled.rows
        each_key = zip(keys.tolist(), places.tolist(), found.tolist(), strict=True)
        rows = (self.loose.get(key, settled[place] if is_found else None) for key, place, is_found in each_key)
        return [absent if row is None else row for row in rows]

    def get(self, keys: Ints, absent: Floats | float = 0.0) -> Floats:
        return np.array(self._rows(keys, np.broadcast_to(absent, self.width))).reshape(len(keys), self.width)

    def lend(self, keys: Ints, absent: Floats, for_writing: bool) -> Loan:
        """The keys that have no row get `absent`, which must be kept too."""
        assert absent.flags.c_contiguous and self.settled.rows.flags.c_contiguous and len(absent) == self.width
        (places, found), settled = self.settled.find(keys), self.settled.rows
        addresses = (settled.ctypes.data + 8 * self.width * places) * found
        if self.loose:
            addresses = np.array(list(map(self.addresses.get, keys.tolist(), addresses.tolist())), np.int64)
        addresses[addresses == 0] = absent.ctypes.data
        return Loan(addresses, np.empty((len(keys) * for_writing, self.width)), np.zeros(len(keys), bool))

    def returned(self, keys: Ints, loan: Loan) -> "Shelf":
        written = loan.is_copied.nonzero()[0]
        return self._with({int(keys[place]): loan.copies[place].copy() for place in written})

    def _with(self, rows: dict[int, Floats | None]) -> "Shelf":
        """Once most of the settled rows have been replaced, the rest are copied, so that their sheet can be freed."""
        if not rows:
            return self
        (keys, settled), loose = self.settled, {**self.loose, **rows}
        if len(keys) > 1 and 10 * len(loose) > 9 * len(keys):
            unchanged = {key: row.copy() for key, row in zip(keys.tolist(), settled, strict=True) if key not in loose}
            kept = {key: row for key, row in (loose | unchanged).items() if row is not None}
            none = Sheet(keys[:0].copy(), settled[:0].copy())
            return Shelf(none, none, kept, {key: row.ctypes.data for key, row in kept.items()})
        addresses = {key: 0 if row is None else row.ctypes.data for key, row in rows.items()}
        return Shelf(self.settled, self.recent, loose, {**self.addresses, **addresses})

    def put(self, keys: Ints, rows: Floats, stale: Callable[[Floats], Bools] | None = None) -> "Shelf":
        return self._with({key: row.copy() for key, row in zip(keys.tolist(), rows, strict=True)})

    def without(self, keys: Ints) -> "Shelf":
        _, is_settled = self.settled.find(keys)
        gone = set(keys.tolist())
        loose = {key: row for key, row in self.loose.items() if key not in gone}
        kept = Shelf(self.settled, self.recent, loose, {key: self.addresses[key] for key in loose})
        return kept._with(dict.fromkeys(keys[is_settled].tolist())) if gone else self

    def _keys(self) -> Ints:
        """Those that are gone may be among them."""
        return np.union1d(self.settled.keys, np.array(list(self.loose), np.int64))

    def select(self, wanted: Callable[[Floats], Bools] = lambda rows: rows[:, 0] == rows[:, 0]) -> Sheet:
        if not self.loose:
            return self.settled.take(wanted(self.settled.rows))
        keys = self._keys()
        merged = Sheet(keys, self.get(keys, np.nan))
        return merged.take(wanted(merged.rows))

    def in_blocks(self) -> tuple[Ints, list[Floats]]:
        keys = self._keys()
        rows = self._rows(keys, np.full(1, np.nan))
        is_there = [row[0] == row[0] for row in rows]
        return keys[is_there], [self.settled.rows[:0], *(row[None] for row in compress(rows, is_there))]

    def changes_since(self, earlier: Table) -> tuple[Sheet, Ints]:
        if (before := Shelf.over(earlier)).settled.rows is not self.settled.rows:
            return super().changes_since(earlier)
        loose = self.loose.keys() | before.loose.keys()
        keys = np.array(sorted(key for key in loose if self.loose.get(key, 0) is not before.loose.get(key, 0)), int)
        changed = Sheet(keys, self.get(keys, np.nan))
        is_gone = np.isnan(changed.rows[:, 0])
        return changed.take(~is_gone), keys[is_gone]
