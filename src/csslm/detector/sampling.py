"""Which rows are held out, which are learnt from, and how much each of them weighs."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector import fingerprints
from csslm.detector.labelled import Labelled, joined
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.partitions.parts import Each, Parts
from csslm.problem.sample import Keys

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
        return cls(*(int(own.sum()) for own in classes), *(int((own & rows.checked).sum()) for own in classes))

    @property
    def picked(self) -> int:
        """The checked normal rows, if they are the fewer. They were then picked for looking odd, so are not typical."""
        return self.checked_normal if 2 * self.checked_normal <= self.normal else 0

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


class Draw(NamedTuple):
    """The held-out normal rows, their places in each part, and a sample of the other rows.

    The sample has `typical` normal rows, then the picked ones, then anomalies. Each stretch is in random order.
    """

    held_out: pl.DataFrame
    places: Each
    sample: Labelled
    typical: int

    def first(self, typical: int, others: int) -> Ints:
        """Return the places in the sample of so many typical rows, and at most `others` of each other kind."""
        anomalous = self.sample.anomalous
        picked = np.flatnonzero(~anomalous)[self.typical :]
        return np.concatenate(
            [np.arange(min(typical, self.typical)), picked[:others], np.flatnonzero(anomalous)[:others]]
        )


def draw(
    parts: Parts, census: Census, held_out: int, sizes: dict[str, float], used: Collection[str], seed: int
) -> Draw:
    """Draw at random, and alike in whatever order the rows are and however they are cut into parts."""
    found = parts.gather(_keys, sizes, used, census.picked > 0)
    most = [min(limit, max(_SAMPLE_CELLS // max(len(sizes.keys() & used), 1), 2000)) for limit in _SAMPLE_ROWS]

    def fetch(kind: int, ranks: Ints) -> tuple[Labelled, Each]:
        counts = np.array([len(keys[kind]) for keys in found])
        order, ends = np.argsort(ranks), np.cumsum(counts)
        groups = np.split(ranks[order], np.searchsorted(ranks[order], ends[:-1]))
        own = Each(group - start for group, start in zip(groups, ends - counts, strict=True))
        pieces, places = zip(*parts.gather(_fetch, own, kind, census.picked > 0), strict=True)
        return joined(pieces).take(np.argsort(order)), Each(places)

    typical, picked, anomalies = (
        fingerprints.first_in_random_order(np.concatenate([keys[kind] for keys in found]), count, seed)
        for kind, count in enumerate((held_out + most[0], most[1], most[1]))
    )
    unseen, places = fetch(0, typical[:held_out])
    drawn = enumerate((typical[held_out:], picked, anomalies))
    sample = joined([fetch(kind, ranks)[0] for kind, ranks in drawn if len(ranks)])
    return Draw(unseen.frame, places, sample, len(typical) - held_out)


def _kinds(part: Labelled, any_picked: bool) -> tuple[Bools, Bools, Bools]:
    """Mark the typical normal rows, the picked ones and the anomalies."""
    picked = part.checked & ~part.anomalous & any_picked
    return ~(picked | part.anomalous), picked, part.anomalous


def _keys(part: Labelled, sizes: dict[str, float], used: Collection[str], any_picked: bool) -> list[Keys]:
    keys = fingerprints.fingerprints(part, sizes, used)
    return [keys[kind] for kind in _kinds(part, any_picked)]


def _fetch(part: Labelled, ranks: Ints, kind: int, any_picked: bool) -> tuple[Labelled, Ints]:
    places = np.flatnonzero(_kinds(part, any_picked)[kind])[ranks]
    return part.take(places), places
