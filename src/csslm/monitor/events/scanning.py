"""Scan events. The detector ranks them, and a row is flagged if a feature lies far beyond its own tail."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from csslm.history.entities.feature_extraction import Derived
from csslm.history.entities.keys import Entity
from csslm.history.entities.layout import Pace, Value
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.events import inputs
from csslm.monitor.events.learning import derived_rows
from csslm.monitor.events.model import EventModel
from csslm.monitor.events.reasons import EventReasons, bands
from csslm.monitor.scanning import MOST_CANDIDATES, Candidate, Scan
from csslm.monitor.timeline import Timeline
from csslm.monitor.tracing import Trace, Tracer
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.workers import Workers

_LEAST_GROSS, _SAMPLE_ROWS = 5.0, 100_000
# A review asks about at most so many rows of one entity, from among so many of the highest.
_MOST_EACH, _POOL = 2, 4 * MOST_CANDIDATES


class EventScan(Scan):
    fitted: EventModel

    def __init__(self, timeline: Timeline, events: EventModel, n_jobs: int | None) -> None:
        super().__init__(timeline, events, events.notes, float(np.quantile(events.calibration.scores, 0.999)))
        self._n_jobs, extractor = n_jobs, events.extractor
        # The recent means only echo earlier rows, and a wait is never wrong in itself.
        values = range(len(Pace) + Value.DEVIATION, extractor.first_novelty, len(Value))
        self._checked = [Pace.SHORT, *values, *range(extractor.first_novelty, extractor.first_known)]

    def _stretches(self) -> Iterator[tuple[slice, Rows, list[Derived]]]:
        done = 0
        for rows, derived, _ in derived_rows(self.timeline, self.fitted.extractor, Workers(self._n_jobs)):
            yield slice(done, done := done + len(rows.times.moments)), rows, derived

    def _sizes(self, derived: list[Derived]) -> Floats:
        return np.nan_to_num(np.abs([features[:, self._checked] for features, _ in derived[: len(self.fitted.keys)]]))

    def _gross(self) -> Floats:
        """Return, by key and feature, the size that one row would reach if the tail went on exponentially."""
        count = len(self.timeline.positions)
        step = count // _SAMPLE_ROWS + 1
        sizes = np.concatenate([self._sizes(derived)[:, ::step] for _, _, derived in self._stretches()], axis=1)
        high, higher = np.quantile(sizes, [0.9, 0.99], axis=1)
        # A surprisal is the logarithm of a chance, which among so many rows must be less than one in all of them.
        least = np.where(np.array(self._checked) < self.fitted.extractor.first_novelty, _LEAST_GROSS, math.log(count))
        return np.maximum(higher + (higher - high) * math.log10(count / 100), np.maximum(least, _LEAST_GROSS))

    @cached_property
    def _verdicts(self) -> Verdicts:
        gross, found = self._gross()[:, None], []
        for places, rows, derived in self._stretches():
            columns, known = self.fitted.columns(rows, derived), self.timeline.anomalous[places]
            flagged = np.sum(self._sizes(derived) > gross, axis=(0, 2)) > 0
            scores = self.fitted.detector.scores_of(columns, self._n_jobs)
            found.append(piece_verdicts := self._as_verdicts(rows.times.moments, scores, flagged, known))
            wanted = np.flatnonzero(flagged & ~known)
            for row, blame in zip(
                wanted, EventReasons(self.fitted, rows, derived, columns, self._n_jobs).of(wanted), strict=True
            ):
                piece_verdicts.reasons[row], piece_verdicts.blamed[row] = blame.reason, blame.column
        return Verdicts.joined(found)

    def in_order(self) -> Verdicts:
        return self._verdicts

    def candidates(self) -> list[Candidate]:
        scores = self._verdicts.scores
        highest = np.argsort(-np.where(self.timeline.anomalous, -np.inf, scores), kind="stable")[:_POOL]
        found, asked = self._described(np.sort(highest[~self.timeline.anomalous[highest]])), Counter[Entity | None]()
        kept = []
        for candidate in sorted(found, key=lambda each: -each.score):
            asked[candidate.entity] += 1
            kept += [candidate] * (asked[candidate.entity] <= _MOST_EACH)
        return kept[:MOST_CANDIDATES]

    def _described(self, wanted: Ints) -> Iterator[Candidate]:
        events, numbers = self.fitted, len(self.fitted.watched.numbers)
        for places, rows, derived in self._stretches():
            if not len(some := wanted[(wanted >= places.start) & (wanted < places.stop)]):
                continue
            blames = EventReasons(events, rows, derived, events.columns(rows, derived), self._n_jobs).of(
                some - places.start
            )
            features = np.nan_to_num(np.hstack([of_key.features[some - places.start] for of_key in derived]))
            for place, blame, row_features in zip(some.tolist(), blames, features, strict=True):
                columns = [blame.column] if 0 <= blame.column < numbers else list(range(min(numbers, 1)))
                described = blame.reason, columns, row_features / (np.linalg.norm(row_features) or 1.0), blame.entity
                yield Candidate(place, np.array([place]), float(self._verdicts.scores[place]), *described)

    def trace(self, entity: Entity | None, rows_a_point: int) -> Trace:
        assert entity is not None
        places = self.timeline.places_of(entity, self.fitted.entity_keys)
        rows = Rows.joined(list(self.timeline.rows_at(places)))
        # Its rows alone make its usual, and each is a point.
        extractor, moments, tracer = self.fitted.extractor, rows.times.moments, Tracer(1)
        derived, _ = extractor.advance(
            extractor.start(), inputs.event_batch(rows), moments == moments, moments, Workers(1)
        )
        tracer.see(self._verdicts.take(places), bands(self.fitted, rows, derived, entity.key))
        return tracer.trace()
