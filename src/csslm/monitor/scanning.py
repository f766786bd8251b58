"""What is wrong for its time in one table, with no model beforehand. Each shape of history says how."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.history.entities.keys import Entity
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor import extents
from csslm.monitor.alerting.budget import QUIET_ROWS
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
    #: The numbers that stand out most, and the direction in which the features of the worst row point.
    columns: list[int]
    direction: Floats
    entity: Entity | None = None


class Scan(ABC):
    """As in a scan without time, only what is gross is flagged, so a sound table has no alarms."""

    def __init__(self, timeline: Timeline, model: Fitted, notes: list[str], threshold: float) -> None:
        self.timeline, self.fitted, self.notes = timeline, model, notes
        self.schema, self.needed = timeline.schema, model.needed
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

    def places_of(self, entity: Entity | None) -> Ints:
        """Return the places of the points of its `trace`, if each is one row."""
        every = np.arange(len(self.timeline.positions))
        return every if entity is None else self.timeline.places_of(entity, self.fitted.entity_keys)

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


def _in_full(scan: Scan) -> list[Candidate]:
    """Widen each candidate of a series to its whole fault. A lower one within that is no question of its own."""
    if scan.fitted.shape == "events":
        return scan.candidates()
    found = []
    taken = scan.timeline.anomalous.copy()
    by_entity = dict[Entity | None, list[Candidate]]()
    for candidate in scan.candidates():
        by_entity.setdefault(candidate.entity, []).append(candidate)
    for entity, candidates in by_entity.items():
        trace, places = scan.trace(entity, 1), scan.places_of(entity)
        for candidate in (each for each in candidates if not taken[each.peak]):
            core, peak = places.searchsorted(candidate.rows), int(places.searchsorted(candidate.peak))
            rows = extents.around(trace, candidate.columns[:1], core, peak, trace.scores > trace.thresholds)
            found.append(candidate._replace(rows=places[rows][~taken[places[rows]]]))
            taken[places[rows[0] : rows[-1] + 1]] = True
    return sorted(found, key=lambda candidate: -candidate.score)


class Inquiry:
    """What a review asks about a table in time. Each question goes by the table's position of its worst row."""

    def __init__(self, scan: Scan) -> None:
        # The answers must be able to give a model.
        scan.timeline.require_enough(DEFAULT_RATE * 2)
        self._scan, self._positions = scan, scan.timeline.positions
        self.candidates = {int(self._positions[candidate.peak]): candidate for candidate in _in_full(scan)}
        # The question that each place belongs to. The whole file's answers are looked up here after each new one.
        self._asked_in = {place: row for row, found in self.candidates.items() for place in found.rows.tolist()}
        self._answered = set[int]()
        self._nowhere = 0.0 * next((found.direction for found in self.candidates.values()), np.zeros(1))

    @property
    def rate(self) -> float:
        """The false alarm rate of a model, unless another is chosen."""
        return max(DEFAULT_RATE, 2 / len(self._positions))

    def rows_of(self, row: int) -> list[int]:
        """Return the rows that an answer is about, or none if that row is no question."""
        return self._positions[self.candidates[row].rows].tolist() if row in self.candidates else []

    def questions_on(self, rows: list[int]) -> Iterator[int]:
        """Yield the questions that some rows were answered for. On a changed table, those outrank the scan's own."""
        places = self._places[rows]
        for stretch in self._stretches(places[places >= 0]):
            asked = set(map(self._asked_in.get, stretch.tolist()))
            overlapping = [row for row in self.candidates if row in asked]
            if known := [row for row in overlapping if row in self._answered]:
                old = self.candidates[row := known[0]]
                self.candidates[row] = old._replace(rows=np.union1d(old.rows, stretch))
            else:
                like = next(iter([self._withdrawn(row) for row in overlapping]), None)
                peak = like.peak if like is not None and like.peak in stretch else int(stretch[0])
                self._answered.add(row := int(self._positions[peak]))
                self.candidates[row] = (like or self._as_a_question(peak))._replace(peak=peak, rows=stretch)
            self._asked_in |= dict.fromkeys(stretch.tolist(), row)
            yield row

    def _withdrawn(self, row: int) -> Candidate:
        found = self.candidates.pop(row)
        for place in found.rows.tolist():
            self._asked_in.pop(place, None)
        return found

    @cached_property
    def _places(self) -> Ints:
        """Each row's place in time order, or −1."""
        places = np.full(self._scan.timeline.table_rows, -1)
        places[self._positions] = np.arange(len(self._positions))
        return places

    @cached_property
    def _turns(self) -> Ints:
        """Numbers each stream's rows one after another, and far from another stream's. No two events are close."""
        model, count = self._scan.fitted, len(self._positions)
        streams = np.concatenate([model.streams(piece) for piece in self._scan.timeline.pieces])
        order, turns = np.argsort(streams, kind="stable"), np.empty(count, np.int64)
        is_apart = np.append(True, np.diff(streams[order]) != 0) | (model.shape == "events")
        turns[order] = np.cumsum(1 + QUIET_ROWS * is_apart)
        return turns

    def _stretches(self, places: Ints) -> list[Ints]:
        """Rows that a question has stay together, however far apart."""
        if not len(places):
            return []
        numbers = np.array([self._asked_in.get(place, -1) for place in places.tolist()])
        is_one = (numbers[1:] == numbers[:-1]) & (numbers[1:] >= 0)
        cuts = np.flatnonzero((np.abs(np.diff(self._turns[places])) > QUIET_ROWS) & ~is_one) + 1
        return [np.unique(stretch) for stretch in np.split(places, cuts)]

    def _as_a_question(self, place: int) -> Candidate:
        model, (row,) = self._scan.fitted, self._scan.timeline.rows_at(np.array([place]))
        entity, width = model.entity_keys(row).entity(0, 0) if model.keys else None, len(model.watched.numbers)
        reason = "You answered this before. In the table as it is now, it does not stand out."
        return Candidate(place, np.array([place]), 0.0, reason, list(range(min(width, 3))), self._nowhere, entity)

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
