"""Tell a fleet from events, and fit one."""

from collections.abc import Iterator

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.history.entities.keys import Entity, grouped
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.columns import Rows
from csslm.monitor.engine import Engine, blank_state
from csslm.monitor.fleet import newcomers
from csslm.monitor.ingest.roster import Expected
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.series.design import Extras
from csslm.monitor.series.learning import Fit, fit_members, shared_fields, tables_after
from csslm.monitor.series.model import BASELINE, POOLS, PROFILES, FleetModel
from csslm.monitor.timeline import Timeline, rows_needed
from csslm.partitions.parts import LocalParts
from csslm.partitions.workers import Workers

MOST_MEMBERS = 5000
# Members must have this share of the rows. A series is regular if this share of its waits is within half of their
# median, which for rows at random times is 0.35.
_OF_MEMBERS, _REGULAR = 0.8, 0.6


class Members:
    """The entities that have enough rows for a series of their own."""

    def __init__(self, timeline: Timeline, groups: list[Ints], least_rows: int) -> None:
        self.timeline, self.groups, self.least_rows = timeline, groups, least_rows
        self._rows = LocalParts(self._by_entity())

    @classmethod
    def of(cls, timeline: Timeline, hashes: Ints, rate: float, least_rows: int) -> "Members | None":
        """Give None unless the table is a fleet. `hashes` name each row's entity."""
        if timeline.watched.time is None or not timeline.watched.numbers:
            return None
        _, places, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        is_member = np.bincount(places, ~timeline.anomalous) >= least_rows
        if is_member.sum() > MOST_MEMBERS or counts[is_member].sum() < max(
            _OF_MEMBERS * len(hashes), rows_needed(rate, least_rows)
        ):
            return None
        rows, moments = np.flatnonzero(is_member[places]), timeline.times.moments
        groups: list[Ints] = [rows[places] for places in grouped(hashes[rows]).values()]
        groups = [group for group in groups if moments[group[0]] < moments[group[-1]]]
        regular = sum(len(group) for group in groups if _is_regular(np.diff(moments[group])))
        return cls(timeline, groups, least_rows) if regular >= _OF_MEMBERS * _OF_MEMBERS * len(hashes) else None

    def _by_entity(self) -> Iterator[Rows]:
        held, pending = list[Rows](), iter(self.groups)
        wanted = len(next(pending))
        for piece in self.timeline.rows_at(np.concatenate(self.groups)):
            start, count = 0, len(piece.times.moments)
            while start < count:
                held.append(piece.take(slice(start, stop := min(start + wanted, count))))
                wanted, start = wanted - (stop - start), stop
                if not wanted:
                    yield Rows.joined(held)
                    held, wanted = [], len(next(pending, ()))

    def entities(self) -> list[Entity]:
        return [rows.entity_keys.take(slice(1)).together().entity(0, 0) for rows in self._rows]

    def series_of(self, place: int) -> Timeline:
        whole, rows, members = self.timeline, self._rows[place]._replace(entity_keys=None), self.groups[place]
        marked = whole._replace(anomalous=whole.anomalous[members], checked=whole.checked[members])
        return marked._replace(pieces=LocalParts([rows]), times=rows.times, positions=whole.positions[members])

    def series(self) -> Iterator[Timeline]:
        return map(self.series_of, range(len(self.groups)))

    @property
    def other_places(self) -> Ints:
        """The places of the rows of all other entities."""
        return np.setdiff1d(np.arange(len(self.timeline.positions)), np.concatenate(self.groups), assume_unique=True)


def _is_regular(waits: Floats) -> bool:
    step = np.median(waits[waits > 0])
    return bool((np.abs(waits - step) <= step / 2).mean() >= _REGULAR)


def fit_fleet(
    members: Members, settings: DetectorSettings, extras: Extras, workers: Workers, is_for_a_scan: bool = False
) -> tuple[FleetModel, Tables, list[Fit]]:
    """Also return its tables, and each member's fit."""
    timeline, entities = members.timeline, members.entities()
    design, fits = fit_members(members.series, settings, extras, workers, is_for_a_scan)
    lender, lent, cadence = newcomers.lent(fits)
    fleet = FleetModel(
        **shared_fields(timeline, design, fits, settings.false_alarm_rate),
        members=[*(fit.member for fit in fits), lent],
        cadence=cadence,
        training=timeline.training()._replace(has_copies=any(fit.training.has_copies for fit in fits)),
        expected=[Expected(entity, fit.cadence) for entity, fit in zip(entities, fits, strict=True)],
        lent_profiles=newcomers.lent_profiles(lender.rows[PROFILES], design.grid),
        lent_pools=lender.rows[POOLS],
        horizon=timeline.horizon,
    )

    # The entities with few rows enter as newcomers would.
    tables = tables_after(fleet, [entity.id for entity in entities], fits)
    engine = Engine(fleet, blank_state(fleet, tables), Policy(fleet.limits(1e-12, "fixed")), workers)
    engine.step(timeline.rows_at(members.other_places))
    tables = {name: engine.state.tables[name] for name in tables}
    if count := len(tables[BASELINE].select().keys) - len(entities):
        fleet.notes.append(
            f"{count:,} of the entities had fewer than {members.least_rows} normal rows. Like a new one, each borrows "
            "its patterns, and is checked only for sudden faults until it has learnt for some days."
        )
    return fleet, tables, fits
