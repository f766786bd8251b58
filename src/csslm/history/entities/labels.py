"""Labels that wait until they are old enough to inform a row, and labels that are told later."""

from typing import NamedTuple

import numpy as np

from csslm.features import hashing
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints


class Marked(NamedTuple):
    """Some rows' moments, their hashes by key, and the anomalies that each stands for."""

    moments: Floats
    hashes: Ints
    anomalies: Floats

    @classmethod
    def none(cls, keys: int) -> "Marked":
        return cls(np.empty(0), np.empty((keys, 0), np.int64), np.empty(0))

    @classmethod
    def unpacked(cls, rows: Floats) -> "Marked":
        return cls(rows[:, 0], rows[:, 2:].T.view(np.int64), rows[:, 1])

    def packed(self) -> Floats:
        return np.column_stack([self.moments, self.anomalies, self.hashes.T.view(np.float64)])

    def take(self, rows: Ints | Bools) -> "Marked":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Marked._make(array.take(rows, axis=-1) for array in self)

    def then(self, others: "Marked") -> "Marked":
        return Marked._make(np.concatenate(pair, axis=-1) for pair in zip(self, others, strict=True))

    @property
    def prints(self) -> Ints:
        """A row is known again by its time and its keys."""
        return hashing.combined(np.vstack([self.hashes, (self.moments + 0.0).view(np.int64)]))


class Due(NamedTuple):
    """Labels in the order in which they count, the row that each counts from, and the rows that each adds."""

    labels: Marked
    rows: Ints
    weight: float


class Labels(NamedTuple):
    """Each row that is younger than the delay, by its turn, and each older anomaly, which must not count twice.

    Those are filed under their prints, with their moment and their number.
    """

    waiting: Table
    counted: Table

    def due(self, rows: Marked, taken: Bools, clock: Floats, delay: float) -> Due:
        """Return what comes of age among these rows, if some are taken in. `clock` is the latest time at each."""
        ripe = Marked.unpacked(self.waiting.up_to(clock[-1] - delay).rows)
        fresh = (taken & (rows.moments <= clock[-1] - delay)).nonzero()[0]
        due, after = ripe.then(rows.take(fresh)), np.append(np.zeros(len(ripe.moments), np.int64), fresh + 1)
        starts = np.maximum((clock - delay).searchsorted(due.moments), after)
        order = starts.argsort(kind="stable")
        return Due(due.take(order), starts[order], 1.0)

    def moved_on(self, rows: Marked, due: Marked, now: float, delay: float, earliest: float) -> "Labels":
        """Take in rows, and let go of those that are `due`."""
        young = rows.take(rows.moments > now - delay)
        turns = (
            1
            + max(sheet.keys[-1:].sum() for sheet in (self.waiting.settled, self.waiting.recent))
            + np.arange(len(young.moments))
        )
        waiting = self.waiting.without(self.waiting.up_to(now - delay).keys)
        return Labels(waiting.put(turns, young.packed()), self._counting(due.take(due.anomalies > 0), earliest))

    def _counting(self, rows: Marked, earliest: float = -np.inf) -> Table:
        if not len(rows.moments):
            return self.counted
        prints, first, back = np.unique(rows.prints, return_index=True, return_inverse=True)
        totals = np.column_stack(
            [rows.moments[first], self.counted.get(prints)[:, 1] + np.bincount(back, rows.anomalies)]
        )
        return self.counted.put(prints, totals, lambda counted: counted[:, 0] < earliest)

    def told(self, rows: Marked, held: Marked, latest_due: float, may_retract: bool) -> tuple[Due, "Labels", Floats]:
        """Give each time and keys as many anomalies as `rows` has there. `held` are rows that are yet to be taken in.

        Also return their anomalies.
        """
        prints, first, back = np.unique(rows.prints, return_index=True, return_inverse=True)
        distinct = rows.take(first)._replace(anomalies=np.bincount(back, rows.anomalies).astype(float))
        turns, packed = self.waiting.select()
        queue = Marked.unpacked(packed).then(held)
        places = _places(queue.prints, prints)
        found = np.flatnonzero(places >= 0)
        had = self.counted.get(prints)[:, 1] + np.bincount(places[found], queue.anomalies[found], len(prints))
        wanted = distinct.anomalies if may_retract else np.maximum(distinct.anomalies, had)

        by_print = found[np.argsort(places[found], kind="stable")]
        ranks = np.arange(len(found)) - np.searchsorted(places[by_print], places[by_print])
        queue.anomalies[by_print] = ranks < wanted[places[by_print]]

        is_old = ~np.isin(np.arange(len(prints)), places) & (distinct.moments <= latest_due)
        changes = distinct._replace(anomalies=wanted - had).take(is_old & (wanted != had))
        changes, waits = changes.take(np.argsort(changes.moments, kind="stable")), found[found < len(turns)]
        labels = Labels(self.waiting.put(turns[waits], queue.take(waits).packed()), self._counting(changes))
        return Due(changes, np.zeros(len(changes.moments), np.int64), 0.0), labels, queue.anomalies[len(turns) :]

    def has(self, rows: Marked, held: Marked) -> Bools:
        """Mark the rows that are waiting or held."""
        return np.isin(rows.prints, Marked.unpacked(self.waiting.select().rows).then(held).prints)


def _places(prints: Ints, ascending: Ints) -> Ints:
    """Return where each print is among others, or −1."""
    places = np.minimum(np.searchsorted(ascending, prints), len(ascending) - 1)
    return np.where(ascending[places] == prints, places, -1)
