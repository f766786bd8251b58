"""What is wrong for its time in one table, with no model beforehand. Each shape of history says how."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from csslm.history.entities.whose import Entity
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.fitted import DEFAULT_RATE, Fitted
from csslm.monitor.outcome import NO_TIME
from csslm.monitor.timeline import Timeline
from csslm.monitor.tracing import Trace
from csslm.monitor.verdicts import Verdicts

MOST_CANDIDATES = 200
# What being just like an answered stretch is worth, beside one unit of score.
_LIKENESS = 3.0


class Candidate(NamedTuple):
    """Something to ask a person about. Its places are in time order: of the worst row, and of all that it is about."""

    peak: int
    rows: Ints
    score: float
    reason: str
    #: The numbers that stand out most, and the direction in which the views of the worst row point.
    columns: list[int]
    direction: Floats
    entity: Entity | None = None


class Scan(ABC):
    """As in a scan without time, only what is gross is flagged, so a sound table has no alarms."""

    def __init__(self, timeline: Timeline, watcher: Fitted, notes: list[str], threshold: float) -> None:
        self.timeline, self.watcher, self.notes = timeline, watcher, notes
        self.schema, self.needed = timeline.schema, watcher.needed
        #: Every flagged row scores above this, and no other does.
        self.threshold = threshold

    @abstractmethod
    def in_order(self) -> Verdicts:
        """Judge all the rows in time order. Only the flagged ones have reasons."""

    @abstractmethod
    def candidates(self) -> list[Candidate]:
        """Return the highest first. None has a row that is labelled as an anomaly."""

    @abstractmethod
    def trace(self, entity: Entity | None, rows_a_point: int) -> Trace:
        """Follow one entity, or a table that has none."""

    def verdicts(self) -> Verdicts:
        """Return them in the table's own order. A row without a time is flagged for that."""
        verdicts = Verdicts.blank(self.timeline.table_rows)
        verdicts.scores[:], verdicts.flagged[:], verdicts.reasons[:] = self.threshold + 1.0, True, NO_TIME
        verdicts.put(self.timeline.positions, self.in_order())
        return verdicts

    def _as_verdicts(self, moments: Floats, levels: Floats, flagged: Bools, known: Bools) -> Verdicts:
        """Keep the order within the flagged rows and within the others, and put the threshold between them."""
        verdicts = Verdicts.blank(len(flagged))._replace(moments=moments, flagged=flagged | known)
        softly = np.logaddexp(0.0, np.where(verdicts.flagged, 1.0, -1.0) * (levels - self.threshold))
        verdicts.scores[:] = self.threshold + np.where(verdicts.flagged, softly, -softly)
        verdicts.thresholds[:], verdicts.reasons[known] = self.threshold, "labelled as an anomaly"
        return verdicts


class Inquiry:
    """What a review asks about a table in time. Each question goes by the table's position of its worst row."""

    def __init__(self, scan: Scan) -> None:
        # The answers must be able to give a model.
        scan.timeline.require_enough(DEFAULT_RATE * 2)
        self._positions = scan.timeline.positions
        self.candidates = {int(self._positions[candidate.peak]): candidate for candidate in scan.candidates()}

    @property
    def rate(self) -> float:
        """The false alarm rate of a model, unless another is chosen."""
        return max(DEFAULT_RATE, 2 / len(self._positions))

    def rows_of(self, row: int) -> list[int]:
        """Return the rows that an answer is about, or none if that row is no question."""
        return self._positions[self.candidates[row].rows].tolist() if row in self.candidates else []

    def of_every_row(self, answers: Mapping[int, bool | None]) -> dict[int, bool | None]:
        return {each: answer for row, answer in answers.items() for each in self.rows_of(row) or [row]}

    def next(self, answers: Mapping[int, bool | None], count: int) -> list[int]:
        """Return the highest that have no answer, favouring the like of what was confirmed."""
        if not (waiting := [row for row in self.candidates if row not in answers]):
            return []
        merits = np.array([self.candidates[row].score for row in waiting])
        directions = np.array([self.candidates[row].direction for row in waiting])
        for verdict, sign in ((True, 1.0), (False, -1.0)):
            answered = [found.direction for row, found in self.candidates.items() if answers.get(row) is verdict]
            likeness = directions @ np.reshape(answered, (len(answered), directions.shape[1])).T
            merits += sign * _LIKENESS * likeness.max(axis=1, initial=0.0) ** 2
        return [waiting[place] for place in np.argsort(-merits, kind="stable")[:count]]
