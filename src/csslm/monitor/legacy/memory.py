"""What series leave behind, with a row of one table for each."""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.monitor.legacy import newcomers, recurrences, trigger
from csslm.monitor.legacy.channel_scoring import COLUMNS
from csslm.monitor.legacy.layout import LegacyTrait

TABLE = "series"


class SeriesHistories(NamedTuple):
    """Each array has a first axis with a place for each series."""

    #: What a newcomer has shown of itself, which is zeros for any other.
    shown: Floats
    columns: Floats
    smoothed: Floats
    channels: Floats
    counts: Floats
    #: As many as the series with the longest periods needs.
    cycles: Floats

    @classmethod
    def fresh(cls, traits: Floats, columns: int, detectors: int) -> "SeriesHistories":
        """Return that of one series which has had no row, given all the members' traits."""
        return cls(
            shown=newcomers.nothing_shown(traits.shape[1])[None],
            columns=recurrences.fresh_memories(traits.shape[1])[None],
            smoothed=np.full((1, detectors, 3), np.nan),
            channels=np.zeros((1, COLUMNS + columns, trigger.CHANNEL_SIZE)),
            counts=np.zeros((1, trigger.COUNTS)),
            cycles=np.zeros((1, int(traits[..., LegacyTrait.KEPT].sum(axis=1).max()))),
        )

    def packed(self) -> Floats:
        return np.concatenate([part.reshape(len(part), math.prod(part.shape[1:])) for part in self], axis=1)

    def unpack(self, rows: Floats) -> "SeriesHistories":
        """Cut rows into arrays of this one's shapes, which may be views of them. Rows may lack the cycles."""
        parts, start = [], 0
        for part in self[:-1]:
            cut = np.ascontiguousarray(rows[:, start : (start := start + part.size)])
            parts.append(cut.reshape(len(rows), *part.shape[1:]))
        return SeriesHistories._make([*parts, np.ascontiguousarray(rows[:, start:])])

    def restarted(self) -> "SeriesHistories":
        """Forget the recent rows, in place, and keep what has settled."""
        recurrences.restart(self.columns)
        self.smoothed[:], self.counts[:], self.cycles[:] = np.nan, 0.0, 0.0
        return self
