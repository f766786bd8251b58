"""Verdicts on rows, and the incidents that they make up."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.detector.scoring.detector import Scored
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Watched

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
    warm: Bools
    #: For an alarm, the place among the watched columns of the one that is most to blame, or −1.
    blamed: Ints
    reasons: NDArray[np.object_]
    #: Whose incident it is, where there are keys.
    entities: NDArray[np.object_]

    @classmethod
    def blank(cls, rows: int) -> "Verdicts":
        blanks = (np.nan,) * 4 + (False, 0, False, -1, "", "")
        return cls._make(np.full(rows, own, object if own == "" else None) for own in blanks)

    def take(self, rows: Any) -> "Verdicts":
        return Verdicts(*(own[rows] for own in self))

    @classmethod
    def joined(cls, pieces: Iterable["Verdicts"]) -> "Verdicts":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def put(self, rows: Any, others: "Verdicts") -> None:
        for own, values in zip(self, others, strict=True):
            own[rows] = values

    def as_scored(self) -> Scored:
        reasons = pl.Series(self.reasons.tolist(), dtype=pl.String)
        return Scored(self.scores, self.p_values, self.flagged, reasons, self.incidents)

    def columns(self) -> dict[str, Any]:
        """Return what a user is given."""
        return {
            **{"score": self.scores, "p_value": self.p_values, "anomaly": self.flagged.astype(np.int64)},
            **{"incident": ids(self.incidents), "reason": pl.Series(self.reasons.tolist(), dtype=pl.String)},
        }

    def one_as_a_frame(self) -> pl.DataFrame:
        """Like `columns`, for a single row, and several times as quick."""
        cells = self.scores.item(), self.p_values.item(), int(self.flagged.item()), self.incidents.item() or None
        return pl.from_dicts([dict(zip(_TYPES, (*cells, self.reasons.item()), strict=True))], _TYPES)


def ids(incidents: Ints) -> pl.Series:
    """Return incidents' ids with a blank for none."""
    return pl.Series(incidents).set(pl.Series(incidents == 0), None)


class Incident(NamedTuple):
    """Its first and last unusual rows' moments, their number and highest score, and its worst alarm."""

    number: int
    start: float
    end: float
    rows: int
    peak: float
    worst: float
    reason: str
    entity: str = ""

    def joined(self, other: "Incident") -> "Incident":
        start, end, peak = min(self.start, other.start), max(self.end, other.end), max(self.peak, other.peak)
        worse = other if other.worst > self.worst else self
        return Incident(self.number, start, end, self.rows + other.rows, peak, worse.worst, worse.reason, self.entity)


def rows_by_incident(verdicts: Verdicts) -> list[Ints]:
    """Return the positions of the rows that kept each incident open."""
    rows = np.flatnonzero(verdicts.warm)
    if not len(rows):
        return []
    rows = rows[np.argsort(verdicts.incidents[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(verdicts.incidents[rows])) + 1)


def summaries(verdicts: Verdicts) -> Iterator[Incident]:
    """Yield what these rows show of each incident."""
    for rows in rows_by_incident(verdicts):
        moments, scores = verdicts.moments[rows], verdicts.scores[rows]
        alarms = np.where(verdicts.flagged[rows], scores, -np.inf)
        figures = float(moments.min()), float(moments.max()), len(rows), float(scores.max()), float(alarms.max())
        yield Incident(
            int(verdicts.incidents[rows[0]]),
            *figures,
            verdicts.reasons[rows[alarms.argmax()]],
            verdicts.entities[rows[0]],
        )


def merged(pieces: Iterable[Incident]) -> list[Incident]:
    """Put the pieces of each incident together, and the incidents in order."""
    found: dict[int, Incident] = {}
    for piece in pieces:
        found[piece.number] = found[piece.number].joined(piece) if piece.number in found else piece
    return sorted(found.values(), key=lambda own: own.start)


def table(incidents: Sequence[Incident], still_open: Sequence[bool], watched: Watched) -> pl.DataFrame:
    """Return a row for each incident. One that is open has no end."""
    clock, entities = watched.clock, pl.Series([own.entity for own in incidents], dtype=pl.String)
    ends = [np.nan if is_open else own.end for own, is_open in zip(incidents, still_open, strict=True)]
    return pl.DataFrame(
        {
            "incident": pl.Series([own.number for own in incidents], dtype=pl.Int64),
            **({"entity": entities} if watched.keys else {}),
            "start": clock.column(np.array([own.start for own in incidents], float)),
            "end": clock.column(np.array(ends, float)),
            "open": pl.Series(list(still_open), dtype=pl.Boolean),
            "peak": pl.Series([own.peak for own in incidents], dtype=pl.Float64),
            "rows": pl.Series([own.rows for own in incidents], dtype=pl.Int64),
            "reason": pl.Series([own.reason for own in incidents], dtype=pl.String),
        }
    )
