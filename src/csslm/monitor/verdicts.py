"""Verdicts on rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.detector.scoring.detector import Scored
from csslm.kernels.arrays import Bools, Floats, Ints

_TYPES = {"score": pl.Float64, "p_value": pl.Float64, "anomaly": pl.Int64, "incident": pl.Int64, "reason": pl.String}


class Verdicts(NamedTuple):
    """By row. One that has no time has NaN for its numbers."""

    moments: Floats
    scores: Floats
    p_values: Floats
    #: The score above which a new fault would have alarmed.
    thresholds: Floats
    flagged: Bools
    #: The incident's id, or zero, and whether the row kept it open.
    incidents: Ints
    active: Bools
    #: For an alarm, the place among the watched columns of the one that is most to blame, or −1.
    blamed: Ints
    reasons: NDArray[np.object_]
    #: Whose incident it is, where there are keys.
    entities: NDArray[np.object_]

    @classmethod
    def blank(cls, rows: int) -> "Verdicts":
        numbers = np.full((4, rows), np.nan)
        marks = np.zeros((2, rows), bool)
        words = np.full((2, rows), "", object)
        return cls._make([*numbers, marks[0], np.zeros(rows, np.int64), marks[1], np.full(rows, -1), *words])

    def take(self, rows: Any) -> "Verdicts":
        return Verdicts(*(array[rows] for array in self))

    @classmethod
    def joined(cls, pieces: Iterable["Verdicts"]) -> "Verdicts":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def put(self, rows: Any, others: "Verdicts") -> None:
        for array, values in zip(self, others, strict=True):
            array[rows] = values

    def as_scored(self) -> Scored:
        reasons = pl.Series(self.reasons.tolist(), dtype=pl.String)
        return Scored(self.scores, self.p_values, self.flagged, reasons, self.incidents)

    def columns(self) -> dict[str, Any]:
        """Return what a user is given."""
        return {
            "score": self.scores,
            "p_value": self.p_values,
            "anomaly": self.flagged.astype(np.int64),
            "incident": ids(self.incidents),
            "reason": pl.Series(self.reasons.tolist(), dtype=pl.String),
        }

    def one_as_a_frame(self) -> pl.DataFrame:
        """Like `columns`, for a single row, and several times as quick."""
        cells = self.scores.item(), self.p_values.item(), int(self.flagged.item()), self.incidents.item() or None
        return pl.from_dicts([dict(zip(_TYPES, (*cells, self.reasons.item()), strict=True))], _TYPES)


def ids(incidents: Ints) -> pl.Series:
    """Return incidents' ids with a blank for none."""
    return pl.Series(incidents).set(pl.Series(incidents == 0), None)
