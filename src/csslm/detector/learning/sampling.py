"""Which rows are held out, which are learnt from, and how much each of them weighs."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.learning import row_order
from csslm.kernels.arrays import Floats, Ints, Keys
from csslm.partitions.parts import Each, LocalParts, Parts
from csslm.tables.labelled import Labelled, joined, recut

# All but the spheres learn from at most so many normal rows and anomalies, and cells.
_SAMPLE_ROWS, _SAMPLE_CELLS = (100_000, 20_000), 10_000_000
_CHECKED_ANOMALY = 3.0


class Census(NamedTuple):
    """A table's normal rows and anomalies, and how many of each are checked."""

    normal: int
    anomalies: int
    checked_normal: int
    checked_anomalies: int

    @classmethod
    def of(cls, rows: Labelled) -> "Census":
        classes = ~rows.anomalous, rows.anomalous
        return cls(
            *(int(is_member.sum()) for is_member in classes),
            *(int((is_member & rows.checked).sum()) for is_member in classes),
        )

    @property
    def picked(self) -> int:
        """The checked normal rows, if they are the fewer. They were then picked for looking odd, so are not typical."""
        return self.checked_normal if 2 * self.checked_normal <= self.normal else 0

    def kinds(self, rows: Labelled) -> Ints:
        """Give some of the table's rows 0 for a typical normal row, 1 for a picked one and 2 for an anomaly."""
        return np.where(rows.anomalous, np.int8(2), rows.checked & (self.picked > 0))

    def weights(self, rows: Labelled) -> Floats:
        """Weigh some of the table's rows.

        One checked normal row weighs a sixteenth of all the unchecked ones, enough to make its surroundings normal.
        Together they weigh no more than those do, unless that would leave each less than double.
        """
        unchecked = self.normal - self.checked_normal
        normal = max(unchecked / max(self.checked_normal, 16), 2.0) if unchecked else 1.0
        anomaly = _CHECKED_ANOMALY if self.checked_anomalies < self.anomalies else 1.0
        return np.where(rows.checked, np.where(rows.anomalous, anomaly, normal), 1.0)


def census_of(parts: Parts) -> Census:
    return Census(*np.sum(parts.gather(Census.of), axis=0).tolist())


class Thinning(NamedTuple):
    """The places in each part of the rows for the spheres, and how many rows one of each kind stands for."""

    places: Each
    stands_for: Floats

    def applied(self, parts: Parts) -> Parts:
        if isinstance(parts, LocalParts):
            pieces = map(Labelled.take, parts, self.places)
            return LocalParts(recut(piece for piece in pieces if piece.frame.height))
        return parts.map(Labelled.take, self.places)


class Draw(NamedTuple):
    """The held-out normal rows, their places in each part, and a sample of the other rows.

    The sample has `typical` normal rows, then the picked ones, then anomalies. Each stretch is in random order.
    """

    held_out: pl.DataFrame
    places: Each
    sample: Labelled
    typical: int
    #: None if the spheres learn from all the other rows.
    thinning: Thinning | None = None
    #: The picked rows that fell among the held-out ones. They come last there, unless they are learnt from instead.
    picked: int = 0

    def first(self, typical: int, others: int) -> Ints:
        """Return the places in the sample of so many typical rows, and at most `others` of each other kind."""
        anomalous = self.sample.anomalous
        picked = np.flatnonzero(~anomalous)[self.typical :]
        return np.concatenate(
            [np.arange(min(typical, self.typical)), picked[:others], np.flatnonzero(anomalous)[:others]]
        )


class Wanted(NamedTuple):
    """How many rows to hold out, and at most how many of each kind the spheres are to learn from."""

    held_out: int
    most_fitted: int | None = None
    #: Whether the picked rows that fall among the held-out ones stay there.
    keeps_picked: bool = False
    #: So many picked rows, the last, come from another table and are never held out.
    outsiders: int = 0


def draw(
    parts: Parts, census: Census, wanted: Wanted, sizes: dict[str, float], used: Collection[str], seed: int
) -> Draw:
    """Draw at random, and alike in whatever order the rows are and however they are cut into parts."""
    keys = list(zip(*parts.gather(_keys, sizes, used, census), strict=True))
    counts = np.array([[len(part_keys) for part_keys in kind] for kind in keys])
    cells = max(_SAMPLE_CELLS // max(len(sizes.keys() & used), 1), 2000)
    most = [min(_SAMPLE_ROWS[kind > 0], cells) for kind in range(3)]
    fitted_rows = wanted.most_fitted or 0
    limit = fitted_rows * bool((counts.sum(axis=1) - [wanted.held_out, 0, 0]).max() > fitted_rows)
    unseen, picked, typical = _held_out(keys, wanted, max(most[0], limit), seed)
    barred = [unseen, picked[: len(picked) * wanted.keeps_picked], picked[:0]]
    available, rest = counts.sum(axis=1) - [len(part_keys) for part_keys in barred], [typical]
    for kind in (1, 2):
        left = np.setdiff1d(np.arange(counts[kind].sum()), barred[kind], assume_unique=True)
        candidates = np.concatenate(keys[kind])[left]
        rest.append(left[row_order.first_in_random_order([candidates], max(most[kind], limit), seed)])
    del keys

    sampled = [order[:count] for order, count in zip(rest, most, strict=True)]
    batches = [*enumerate(barred[:2]), *enumerate(sampled)]
    fitted = [_by_part(order[:limit], counts[kind]) for kind, order in enumerate(rest)]
    requests = zip(
        *([(kind, part_ranks) for part_ranks in _by_part(ranks, counts[kind])] for kind, ranks in batches), strict=True
    )
    found = parts.gather(_fetch, Each(requests), Each(zip(*fitted, strict=True)), census)
    rows = [
        joined([part.rows[batch] for part in found]).take(np.argsort(np.argsort(ranks)))
        for batch, (_, ranks) in enumerate(batches)
    ]
    thinning = Thinning(Each(part.fitted for part in found), np.maximum(available / limit, 1.0)) if limit else None
    sample, places = joined([more for more in rows[2:] if more.frame.height]), Each(part.held_out for part in found)
    return Draw(joined(rows[:2]).frame, places, sample, len(sampled[0]), thinning, len(picked))


def _held_out(keys: Sequence[Sequence[Keys]], wanted: Wanted, more: int, seed: int) -> tuple[Ints, Ints, Ints]:
    """Draw from all the table's normal rows alike.

    Return the places of the held-out ones among the typical and among the picked rows, and of `more` typical rows.
    """
    picked = np.concatenate(keys[1])
    count = sum(map(len, keys[0]))
    held_out = wanted.held_out
    picked = picked[: len(picked) - wanted.outsiders]
    ranks = row_order.first_in_random_order([*keys[0], picked], held_out + len(picked) + more, seed)
    chosen, typical = ranks[:held_out][ranks[:held_out] >= count] - count, ranks[ranks < count]
    # Some typical row must be left to learn from.
    unseen = min(held_out - len(chosen), max(count - 1, 0))
    return typical[:unseen], chosen, typical[unseen : unseen + more]


def _by_part(ranks: Ints, counts: Ints) -> list[Ints]:
    """Turn places among all the rows of a kind into ascending places among each part's."""
    ranks, ends = np.sort(ranks), np.cumsum(counts)
    groups = np.split(ranks, np.searchsorted(ranks, ends[:-1]))
    return [group - start for group, start in zip(groups, ends - counts, strict=True)]


def _keys(part: Labelled, sizes: dict[str, float], used: Collection[str], census: Census) -> list[Keys]:
    keys, kinds = row_order.fingerprints(part, sizes, used), census.kinds(part)
    return [keys[kinds == kind] for kind in range(3)]


class _Fetched(NamedTuple):
    rows: list[Labelled]
    held_out: Ints
    fitted: Ints


def _fetch(part: Labelled, batches: Sequence[tuple[int, Ints]], fitted: Sequence[Ints], census: Census) -> _Fetched:
    """Take batches of rows, each of one kind and the two held out first, and find the places of those to be fitted."""
    kinds = census.kinds(part)
    of_kind = [np.flatnonzero(kinds == kind) for kind in range(3)]
    places = [of_kind[kind][ranks] for kind, ranks in batches]
    chosen = np.concatenate([positions[ranks] for positions, ranks in zip(of_kind, fitted, strict=True)])
    return _Fetched([part.take(rows) for rows in places], np.concatenate(places[:2]), np.sort(chosen))
