"""Scan a fleet: each member as a series, and the entities with few rows as newcomers."""

from collections.abc import Iterator

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.history.entities.whose import Entity
from csslm.kernels.arrays import Ints
from csslm.monitor.columns import Rows
from csslm.monitor.fleet import run
from csslm.monitor.fleet.learning import Members, fit_fleet
from csslm.monitor.fleet.watcher import Fleet, FleetState
from csslm.monitor.incidents import Verdicts
from csslm.monitor.limits import Limits
from csslm.monitor.scanning import MOST_CANDIDATES, Candidate, Scan
from csslm.monitor.series.scanning import SeriesScan
from csslm.monitor.tracing import Trace
from csslm.partitions.workers import Workers


class FleetScan(Scan):
    watcher: Fleet

    def __init__(self, members: Members, settings: DetectorSettings) -> None:
        self._members, self._workers = members, Workers(settings.n_jobs)
        fleet, _, self._fits = fit_fleet(members, settings, self._workers)
        first = SeriesScan(members.series_of(0), self._fits[0], settings.n_jobs)
        super().__init__(members.timeline, fleet, first.notes, first.threshold)
        self._limits = Limits(0.0, self.threshold, self.threshold, 0.0, tracks=False)

    def _scan_of(self, place: int) -> SeriesScan:
        return SeriesScan(self._members.series_of(place), self._fits[place], self._workers.n_jobs)

    def _each(self) -> Iterator[tuple[Entity, Ints, SeriesScan]]:
        for place, (own, rows) in enumerate(zip(self.watcher.roster.expected, self._members.groups, strict=True)):
            yield own.entity, rows, self._scan_of(place)

    def in_order(self) -> Verdicts:
        verdicts, fleet = Verdicts.blank(len(self.timeline.positions)), self.watcher
        for entity, rows, scan in self._each():
            own = scan.in_order()
            own.reasons[own.flagged] = [f"{entity.name}: {reason}" for reason in own.reasons[own.flagged]]
            verdicts.put(rows, own)
        if len(others := self._members.other_places):
            start = FleetState(-np.inf, {}, fleet.roster.start([self.timeline.times] * len(fleet.members), np.inf), [])
            judging = run.FleetRun(fleet, start, self._limits, False, self._workers)
            found = Verdicts.joined(map(judging.in_order, self.timeline.rows_at(others)))
            own = self._as_verdicts(found.moments, found.scores, found.flagged, self.timeline.anomalous[others])
            own.reasons[found.flagged], own.blamed[:] = found.reasons[found.flagged], found.blamed
            verdicts.put(others, own)
        return verdicts

    def candidates(self) -> list[Candidate]:
        found = [
            own._replace(peak=int(rows[own.peak]), rows=rows[own.rows], entity=entity)
            for entity, rows, scan in self._each()
            for own in scan.candidates()
        ]
        return sorted(found, key=lambda own: -own.score)[:MOST_CANDIDATES]

    def trace(self, entity: Entity | None, rows_a_point: int) -> Trace:
        assert entity is not None
        if (place := self.watcher.places.get(entity.hash)) is not None:
            return self._scan_of(place).trace(None, rows_a_point)
        rows = Rows.joined(list(self.timeline.rows_at(self.timeline.places_of(entity, self.watcher.whose))))
        return run.trace_of(self.watcher, None, entity, rows, self._limits, rows_a_point)
