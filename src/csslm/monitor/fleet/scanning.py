"""Scan a fleet: each member as a series, and the entities with few rows as newcomers."""

from collections.abc import Iterator

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.history.entities.keys import Entity
from csslm.history.table import Table
from csslm.kernels.arrays import Ints
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.engine import Engine, blank_state
from csslm.monitor.fleet.learning import Members, fit_fleet
from csslm.monitor.scanning import MOST_CANDIDATES, Candidate, Scan
from csslm.monitor.series.design import Extras
from csslm.monitor.series.model import FleetModel
from csslm.monitor.series.scanning import SeriesScan
from csslm.monitor.tracing import Trace, Tracer
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.workers import Workers


class FleetScan(Scan):
    fitted: FleetModel

    def __init__(self, members: Members, settings: DetectorSettings) -> None:
        self._members, self._workers = members, Workers(settings.n_jobs)
        fleet, _, fits = fit_fleet(members, settings, Extras(), self._workers, is_for_a_scan=True)
        first, *_ = self._scans = [SeriesScan(fleet, fit) for fit in fits]
        super().__init__(members.timeline, fleet, first.notes, first.threshold)
        self._limits = Limits(0.0, self.threshold, self.threshold, 0.0, is_tracked=False)

    def _each(self) -> Iterator[tuple[Entity, Ints, SeriesScan]]:
        entities = (expected.entity for expected in self.fitted.expected)
        return zip(entities, self._members.groups, self._scans, strict=True)

    def in_order(self) -> Verdicts:
        verdicts = Verdicts.blank(len(self.timeline.positions))
        for entity, rows, scan in self._each():
            verdicts.put(rows, scan.in_order())
            verdicts.scores[rows] += self.threshold - scan.threshold
            verdicts.thresholds[rows] = self.threshold
            flagged = rows[verdicts.flagged[rows]]
            verdicts.reasons[flagged] = [f"{entity.name}: {reason}" for reason in verdicts.reasons[flagged]]
        if len(others := self._members.other_places):
            found = self._of_newcomers(others)
            of_others = self._as_verdicts(found.moments, found.scores, found.flagged, self.timeline.anomalous[others])
            of_others.reasons[found.flagged], of_others.blamed[:] = found.reasons[found.flagged], found.blamed
            verdicts.put(others, of_others)
        return verdicts

    def _of_newcomers(self, places: Ints, tracer: Tracer | None = None) -> Verdicts:
        tables = {name: Table.empty(len(row)) for name, row in self.fitted.fresh.items()}
        start = blank_state(self.fitted, tables)
        engine = Engine(self.fitted, start, Policy(self._limits), self._workers)
        return engine.step(self.timeline.rows_at(places), tracer=tracer).verdicts

    def candidates(self) -> list[Candidate]:
        found = [
            candidate._replace(peak=int(rows[candidate.peak]), rows=rows[candidate.rows], entity=entity)
            for entity, rows, scan in self._each()
            for candidate in scan.candidates()
        ]
        return sorted(found, key=lambda candidate: -candidate.score)[:MOST_CANDIDATES]

    def trace(self, entity: Entity | None, rows_a_point: int) -> Trace:
        assert entity is not None
        if (place := self.fitted.roster.places(np.array([entity.id]))[0]) >= 0:
            return self._scans[place].trace(None, rows_a_point)
        self._of_newcomers(self.timeline.places_of(entity, self.fitted.entity_keys), tracer := Tracer(rows_a_point))
        return tracer.trace()
