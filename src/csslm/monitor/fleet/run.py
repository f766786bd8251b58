"""Judge a fleet's rows: each entity's as a series of its own, with its own threshold and incidents."""

from collections.abc import Callable, Iterable

import numpy as np

from csslm.history.entities.whose import Entity, grouped
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor import arrivals, incidents
from csslm.monitor.columns import Rows
from csslm.monitor.fleet import newcomers
from csslm.monitor.fleet.watcher import KEPT_ROWS, Fleet, FleetState, Guest
from csslm.monitor.incidents import Verdicts
from csslm.monitor.judging import Judging
from csslm.monitor.limits import Limits
from csslm.monitor.register import still_silent
from csslm.monitor.series.run import Run, Seen
from csslm.monitor.series.tracing import Tracer
from csslm.monitor.series.watcher import State
from csslm.monitor.tracing import Trace
from csslm.partitions.workers import Workers


class Visit:
    """One entity's part in a run."""

    def __init__(
        self, fleet: Fleet, entity: int, guest: Guest | None, limits: Limits, looks_back: bool, n_jobs: int | None
    ) -> None:
        self._watcher, self._horizon = fleet.watcher_of(entity), fleet.horizon
        self._settings = limits, looks_back, n_jobs
        self.shown = guest.shown if guest else newcomers.nothing_shown(self._watcher)
        self.run = Run(self._watcher, guest.state if guest else self._unknown(), *self._settings)
        #: The fleet's id for each of its own, and what is known of the incident that is open.
        self.incident = guest.incident if guest else None
        self.ids = {self.run.state.memory.alarms.open_incident: self.incident.number} if self.incident else {}
        self.observer: Callable[[Seen, Verdicts], None] | None = None

    def _unknown(self) -> State:
        return State(self._watcher.start(), arrivals.Memory.start(KEPT_ROWS))

    def judge(self, rows: Rows) -> Verdicts:
        self.run.observer = self.observer
        if not len(self.shown):
            return self.run.in_steps(rows)
        moments, verdicts, done = rows.times.moments, Verdicts.blank(len(rows.times.moments)), 0
        while done < len(moments):
            if self._horizon < moments[done] - self.run.state.last < np.inf:
                unknown = self._unknown()
                unknown.memory.alarms.number_after(self.run.state.memory.alarms)
                self.run, self.shown = (
                    Run(self._watcher, unknown, *self._settings),
                    newcomers.nothing_shown(self._watcher),
                )
            stage = moments[done : done + min(newcomers.rows_to_the_next_stage(self.shown), len(moments))]
            own = slice(done, done := done + int(np.append(np.diff(stage) > self._horizon, True).argmax()) + 1)
            verdicts.put(own, self._of_a_stage(rows.take(own)))
        return verdicts

    def _of_a_stage(self, rows: Rows) -> Verdicts:
        last, found = self.run.state.last, list[tuple[Floats, Floats]]()

        def observe(seen: Seen, verdicts: Verdicts) -> None:
            if seen.rows.times.moments[-1] >= last:
                found.append((seen.derived.facts, seen.waits))
            if self.observer is not None:
                self.observer(seen, verdicts)

        self.run.watcher, self.run.observer = newcomers.adapted(self._watcher, self.shown), observe
        verdicts, self.run.observer = self.run.in_steps(rows), None
        for facts, waits in found:
            self.shown = newcomers.after(self._watcher, self.shown, facts, waits)
        return verdicts


def trace_of(fleet: Fleet, guest: Guest | None, entity: Entity, rows: Rows, limits: Limits, rows_a_point: int) -> Trace:
    """Judge one entity's rows again, which no other's bear on, and follow them."""
    visit = Visit(fleet, entity.hash, guest, limits, True, None)
    tracer = Tracer(fleet.watcher_of(entity.hash).tracks, rows_a_point)
    visit.observer = tracer.see
    visit.judge(rows._replace(whose=None))
    return tracer.trace()


def _judged(visits: list[tuple[Visit, Rows]]) -> list[tuple[Visit, Verdicts]]:
    return [(visit, visit.judge(rows)) for visit, rows in visits]


class FleetRun(Judging):
    def __init__(self, fleet: Fleet, state: FleetState, limits: Limits, looks_back: bool, workers: Workers) -> None:
        super().__init__(fleet, state.last)
        self._fleet, self._workers, self._settings = fleet, workers, (limits, looks_back, workers.n_jobs)
        self._start, self._last, self._register = state, state.last, state.register
        self._visits: dict[int, Visit] = {}

    @property
    def state(self) -> FleetState:
        earliest, guests = self._last - self._fleet.horizon, dict(self._start.guests)
        guests |= {own: Guest(own, visit.run.state, visit.incident, visit.shown) for own, visit in self._visits.items()}
        guests = {name: own for name, own in guests.items() if not len(own.shown) or own.state.last >= earliest}
        return FleetState(self._last, guests, self._register, still_silent(self._start.silent, self.silences))

    def _steps(self, rows: Rows) -> Iterable[slice]:
        return [slice(None)]

    def in_order(self, rows: Rows) -> Verdicts:
        whose, verdicts = self._fleet.whose(rows), Verdicts.blank(len(rows.times.moments))
        groups, shards = grouped(whose.hashes[0]), self._workers.shards
        for entity in groups.keys() - self._visits.keys():
            self._visits[entity] = Visit(self._fleet, entity, self._start.guests.get(entity), *self._settings)
        visits = [(self._visits[entity], rows._replace(whose=None).take(own)) for entity, own in groups.items()]
        shares = [slice(first, None, shards) for first in range(min(shards, len(visits)))]
        for share, found in zip(shares, self._workers.map(_judged, (visits[own] for own in shares)), strict=True):
            for entity, (visit, own) in zip(list(groups)[share], found, strict=True):
                self._visits[entity] = visit
                self.counts.update(visit.run.counts)
                visit.run.counts.clear()
                verdicts.put(
                    groups[entity], _in_the_fleet(own, whose.entity(0, groups[entity][0]), visit, groups[entity])
                )

        given = rows.times, whose.hashes, verdicts, self._fleet.watched.clock
        self._register, ids, silences = self._fleet.roster.moved_on(self._register, *given)
        self.silences += silences
        self._last = max(self._last, float(rows.times.moments.max()))
        for entity, places in groups.items():
            _settle(self._visits[entity], ids, verdicts.take(places))
        return verdicts


def _in_the_fleet(verdicts: Verdicts, entity: Entity, visit: Visit, places: Ints) -> Verdicts:
    """Name the entity, and give each new incident a negative id that no other entity's has."""
    verdicts.reasons[verdicts.flagged] = [f"{entity.name}: {own}" for own in verdicts.reasons[verdicts.flagged]]
    if len(rows := np.flatnonzero(numbers := verdicts.incidents)):
        pairs = zip(numbers[rows].tolist(), places[rows].tolist(), strict=True)
        numbers[rows] = [visit.ids.setdefault(own, -1 - place) for own, place in pairs]
        verdicts.entities[rows] = entity.label
    return verdicts


def _settle(visit: Visit, ids: dict[int, int], verdicts: Verdicts) -> None:
    """Give the new incidents their final ids, and keep what is known of the one that is open."""
    visit.ids = {own: ids.get(number, number) for own, number in visit.ids.items()}
    number = visit.ids.get(visit.run.state.memory.alarms.open_incident)
    pieces = [*filter(None, [visit.incident]), *incidents.summaries(verdicts)]
    visit.incident = next(iter(incidents.merged(own for own in pieces if own.number == number)), None)
