"""Which rows are held out, and which the scales and views are learnt from."""

from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.labelled import Labelled
from csslm.kernels.arrays import Ints
from csslm.partitions.parts import Each, Parts

# Scales, categories and views are learnt from at most so many normal rows and anomalies, and cells.
_SAMPLE_ROWS, _SAMPLE_CELLS = (100_000, 20_000), 10_000_000


class Draw(NamedTuple):
    """The held-out normal rows, their places in each part, and a shuffled sample of the other rows."""

    held_out: pl.DataFrame
    places: Each
    sample: Labelled


def class_counts(part: Labelled) -> tuple[int, int]:
    """Count a part's normal rows and anomalies."""
    anomalies = int(part.anomalous.sum())
    return len(part.anomalous) - anomalies, anomalies


def draw(parts: Parts, counts: Ints, held_out: int, columns: int, rng: np.random.Generator) -> Draw:
    """Draw at random, and alike however the table is cut into parts. `counts` has a row for each part."""
    m, n = counts.sum(axis=0).tolist()
    most = [min(limit, max(_SAMPLE_CELLS // columns, 2000)) for limit in _SAMPLE_ROWS]
    normal = rng.choice(m, min(m, held_out + most[0]), replace=False)
    anomalies = rng.choice(n, min(n, most[1]), replace=False)

    def fetch(ranks: Ints, label: int) -> tuple[pl.DataFrame, Each]:
        order, ends = np.argsort(ranks), np.cumsum(counts[:, label])
        groups = np.split(ranks[order], np.searchsorted(ranks[order], ends[:-1]))
        own = Each(group - start for group, start in zip(groups, ends - counts[:, label], strict=True))
        frames, places = zip(*parts.gather(_fetch, own, label), strict=True)
        return pl.concat(frames, how="vertical_relaxed")[np.argsort(order)], Each(places)

    frames = [fetch(normal[held_out:], 0)[0], fetch(anomalies, 1)[0]]
    anomalous = np.repeat([False, True], [len(frame) for frame in frames])
    return Draw(*fetch(normal[:held_out], 0), Labelled(pl.concat(frames, how="vertical_relaxed"), anomalous))


def _fetch(part: Labelled, ranks: Ints, label: int) -> tuple[pl.DataFrame, Ints]:
    places = np.flatnonzero(part.anomalous == label)[ranks]
    return part.frame[places], places
