"""A training table in parts."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Bools

# A larger table is cut into parts, so that its encoded copies need not all be in memory.
_PART_CELLS = 4_000_000


class Labelled(NamedTuple):
    """An interpreted part of the table, and which of its rows are labelled anomalies."""

    frame: pl.DataFrame
    anomalous: Bools


def recut(pieces: Iterable[Labelled]) -> Iterator[Labelled]:
    """Cut a table into parts of one size, so that the fit does not depend on how it arrived."""
    held = None
    for frame, anomalous in pieces:
        if held is not None:
            frame = pl.concat([held.frame, frame], how="vertical_relaxed")
            anomalous = np.concatenate([held.anomalous, anomalous])
        step = max(_PART_CELLS // frame.width, 1)
        *whole, held = (
            Labelled(frame[top : top + step], anomalous[top : top + step]) for top in range(0, frame.height, step)
        )
        yield from whole
    if held is not None:
        yield held
