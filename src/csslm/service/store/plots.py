"""Each judged row's score, readings and bands, by entity.

The journal can make them again, so they wait in memory and reach the disk with a checkpoint. There, a blob holds the
points of one shard of the entities between two checkpoints, so that a plot reads little.
"""

import json
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.tracing import POINTS, Trace
from csslm.monitor.verdicts import Verdicts
from csslm.service.store.database import Database

_SHARDS = 64


@cache
def _layout(columns: int) -> np.dtype[Any]:
    """The bands are each column's reading, then its low end, then its high end."""
    scores = [("score", "<f4"), ("threshold", "<f4")]
    return np.dtype([("entity", "<i8"), ("moment", "<f8"), *scores, ("bands", "<f4", (3, columns))])


class Points(NamedTuple):
    columns: list[str]
    points: NDArray[np.void]

    @classmethod
    def of(cls, columns: list[str], entities: Ints, verdicts: Verdicts, bands: Floats) -> "Points":
        """`entities` and `bands` are by key."""
        points = np.empty(entities.shape, _layout(len(columns)))
        points["entity"], points["moment"] = entities, verdicts.moments
        with np.errstate(over="ignore"):
            points["score"], points["threshold"] = verdicts.scores, verdicts.thresholds
            points["bands"] = bands.transpose(0, 3, 1, 2)
        return cls(columns, points.ravel())


def _joined(pieces: list[Points]) -> Iterator[Points]:
    for columns, alike in groupby(pieces, lambda piece: piece.columns):
        content = b"".join([piece.points.tobytes() for piece in alike])
        yield Points(columns, np.frombuffer(content, _layout(len(columns))))


class Plots:
    def __init__(self, database: Database, monitor: str) -> None:
        self._database, self._monitor = database, monitor

    def write(self, pieces: list[Points], entry: int, at: float) -> None:
        """Store the points that lead up to an entry of the journal."""
        for columns, points in _joined(pieces):
            shards = points["entity"] % _SHARDS
            for shard in np.unique(shards).tolist():
                some = points[shards == shard]
                span = float(some["moment"].min()), float(some["moment"].max())
                values = self._monitor, shard, entry, at, *span, json.dumps(columns), some.tobytes()
                with self._database.transaction() as connection:
                    connection.execute("INSERT INTO plots VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)

    def drop(self, before: float, after_entry: int = 2**62) -> None:
        """Drop those that are older than a moment, and those of a checkpoint that was never finished."""
        query = "SELECT rowid FROM plots INDEXED BY plots_by_age WHERE monitor = ? AND (at < ? OR entry > ?)"
        for row in self._database.rows(query, self._monitor, before, after_entry):
            with self._database.transaction() as connection:
                connection.execute("DELETE FROM plots WHERE rowid = ?", row)

    def trace(self, entity: int, columns: list[str], start: float, end: float, waiting: list[Points]) -> Trace:
        """Return one entity's points between two moments. Where they are many, each keeps the extremes of several."""
        query = "SELECT rowid FROM plots WHERE monitor = ? AND shard = ? AND last >= ? AND first <= ?"
        stored = (
            Points(names := json.loads(text), np.frombuffer(content, _layout(len(names))))
            for (row,) in self._database.rows(query, self._monitor, entity % _SHARDS, start, end)
            for text, content in self._database.rows("SELECT columns, points FROM plots WHERE rowid = ?", row)
        )
        found = [np.empty(0, _layout(len(columns)))]
        for pieces in (stored, _joined(waiting)):
            for names, points in pieces:
                points = points[(points["entity"] == entity) & (start <= points["moment"]) & (points["moment"] <= end)]
                found.append(_under(columns, names, points))
        points = np.concatenate(found)
        # A row that was sent twice is one point. Two events of one moment are two.
        marks = np.column_stack([points["moment"], np.nan_to_num(points["bands"][:, 0])])
        points = points[np.unique(marks, axis=0, return_index=True)[1]]
        bands = points["bands"].transpose(1, 2, 0)
        return Trace.of(points["moment"], points["score"], points["threshold"], bands, len(points) // POINTS + 1)


def _under(columns: list[str], names: list[str], points: NDArray[np.void]) -> NDArray[np.void]:
    """Give points other columns. One that they lack is blank."""
    moved = np.empty(len(points), _layout(len(columns)))
    for field in ("entity", "moment", "score", "threshold"):
        moved[field] = points[field]
    for place, name in enumerate(columns):
        moved["bands"][:, :, place] = points["bands"][:, :, names.index(name)] if name in names else np.nan
    return moved


def latest_of(columns: list[str], pieces: list[Points]) -> Points:
    """Return each entity's latest point."""
    each = (points if names == columns else _under(columns, names, points) for names, points in _joined(pieces))
    points = np.concatenate([np.empty(0, _layout(len(columns))), *each])
    order = np.lexsort((points["moment"], points["entity"]))
    return Points(columns, points[order[::-1][np.unique(points["entity"][order[::-1]], return_index=True)[1]]])
