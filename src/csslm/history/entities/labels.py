"""Labels that wait until they are old enough to inform a row, and labels that are told later."""

from typing import NamedTuple

import numpy as np

from csslm.features import hashing
from csslm.kernels.arrays import Bools, Floats, Ints


class Marked(NamedTuple):
    """Some rows' moments, their hashes by key, and the anomalies that each stands for."""

    moments: Floats
    hashes: Ints
    anomalies: Floats

    @classmethod
    def none(cls, keys: int) -> "Marked":
        return cls(np.empty(0), np.empty((keys, 0), np.int64), np.empty(0))

    def take(self, rows: Ints | Bools) -> "Marked":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Marked._make(own.take(rows, axis=-1) for own in self)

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
    """Every row that is younger than the delay, and the older anomalies, which must not count twice."""

    waiting: Marked
    counted: Marked

    def moved_on(
        self, rows: Marked, taken: Bools, clock: Floats, delay: float, earliest: float
    ) -> tuple[Due, "Labels"]:
        """Take in some of these rows. `clock` is the latest time at each, and never falls."""
        queue = self.waiting.then(rows.take(taken))
        after = np.append(np.zeros(len(self.waiting.moments), np.int64), np.flatnonzero(taken) + 1)
        is_due = queue.moments + delay <= clock[-1]
        due = queue.take(is_due)
        starts = np.maximum(np.searchsorted(clock, due.moments + delay), after[is_due])
        order, counted = np.argsort(starts, kind="stable"), self.counted
        if due.anomalies.any():
            counted = counted.take(counted.moments >= earliest).then(due.take(due.anomalies > 0))
        return Due(due.take(order), starts[order], 1.0), Labels(queue.take(~is_due), counted)

    def told(self, rows: Marked, latest_due: float, may_retract: bool) -> tuple[Due, "Labels", Bools]:
        """Give each time and keys as many anomalies as `rows` has there.

        Also mark the rows that are too young to have counted, and yet are not waiting.
        """
        prints, first, back = np.unique(rows.prints, return_index=True, return_inverse=True)
        distinct = rows.take(first)._replace(anomalies=np.bincount(back, rows.anomalies).astype(float))
        places, counted = _places(self.waiting.prints, prints), _places(self.counted.prints, prints)
        had = np.bincount(counted[counted >= 0], self.counted.anomalies[counted >= 0], len(prints))
        had = had + np.bincount(places[places >= 0], self.waiting.anomalies[places >= 0], len(prints))
        wanted = distinct.anomalies if may_retract else np.maximum(distinct.anomalies, had)

        waits, marks = np.isin(np.arange(len(prints)), places), self.waiting.anomalies.copy()
        found = np.flatnonzero(places >= 0)
        found = found[np.argsort(places[found], kind="stable")]
        marks[found] = np.arange(len(found)) - np.searchsorted(places[found], places[found]) < wanted[places[found]]

        is_old = ~waits & (distinct.moments <= latest_due)
        changes = distinct._replace(anomalies=wanted - had).take(is_old & (wanted != had))
        changes = changes.take(np.argsort(changes.moments, kind="stable"))
        labels = Labels(self.waiting._replace(anomalies=marks), self.counted.then(changes))
        return Due(changes, np.zeros(len(changes.moments), np.int64), 0.0), labels, (~waits & ~is_old)[back]


def _places(prints: Ints, ascending: Ints) -> Ints:
    """Return where each print is among others, or −1."""
    places = np.minimum(np.searchsorted(ascending, prints), len(ascending) - 1)
    return np.where(ascending[places] == prints, places, -1)
