"""A history is one series, a fleet or events. Tell which, and fit or scan it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.features import hashing
from csslm.history import lengths
from csslm.history.entities.whose import NOBODY, Entity
from csslm.kernels.arrays import Ints
from csslm.monitor import arrivals, hints
from csslm.monitor.columns import Rows
from csslm.monitor.events import scanning as event_scanning
from csslm.monitor.events.learning import fit_events
from csslm.monitor.events.scanning import EventScan
from csslm.monitor.events.watcher import Events, EventState
from csslm.monitor.fitted import Fitted, Remembered
from csslm.monitor.fleet import run as fleet_run
from csslm.monitor.fleet.learning import Members, fit_fleet
from csslm.monitor.fleet.scanning import FleetScan
from csslm.monitor.fleet.watcher import Fleet, FleetState
from csslm.monitor.incidents import Verdicts
from csslm.monitor.limits import Limits
from csslm.monitor.scanning import Scan
from csslm.monitor.series.learning import fit_series
from csslm.monitor.series.scanning import SeriesScan, for_a_scan
from csslm.monitor.timeline import Timeline
from csslm.monitor.tracing import POINTS, Trace
from csslm.partitions.workers import Workers
from csslm.tables.labelled import Timed

# A key hardly repeats if its entities have fewer rows than this on average.
_HARDLY = 1.05


def fit(table: Timed, label_delay: Any, settings: DetectorSettings, client: Any = None) -> tuple[Fitted, Remembered]:
    """Only events keep a history of labels, so a label delay makes events of a fleet."""
    timeline, workers = Timeline.of(table), Workers(settings.n_jobs, client)
    timeline.require_enough(settings.false_alarm_rate)
    delay = None if label_delay is None else lengths.on_a_clock(label_delay, timeline.watched.clock)
    if delay is not None and not (table.by and timeline.anomalous.any()):
        lacks = "the history has no labelled anomaly" if table.by else "there are no entities to keep labels by"
        timeline, delay = (
            timeline._replace(notes=[*timeline.notes, f"The label delay has no effect, since {lacks}."]),
            None,
        )
    if not table.by:
        timeline = timeline._replace(notes=[*timeline.notes, *hints.of_a_fleet(timeline)])
        ((watcher, state, *_),) = fit_series(lambda: [timeline], settings, Workers(settings.n_jobs), arrivals.KEPT_ROWS)
        return watcher, state
    timeline, hashes = _with_its_keys(timeline)
    members = _members(timeline, hashes, settings.false_alarm_rate)
    if members is not None and delay is None:
        return fit_fleet(members, settings, workers)[:2]
    events, remembered = fit_events(timeline, hashes, delay, settings, workers)
    if members is not None:
        events.notes.append(
            "Each entity has a regular series, but is watched as events, since only those keep a history of labels. "
            "To have its patterns, counters and stuck values watched instead, leave out the label delay."
        )
    if (share := timeline.anomalous.mean()) > settings.false_alarm_rate:
        events.notes.append(
            f"{share:.1%} of the rows are anomalies, and a tracked threshold lets about "
            f"{settings.false_alarm_rate:.1%} of all rows alarm. To catch more, raise the rate or use a fixed "
            "threshold."
        )
    return replace(events, rule=table.rule), remembered


def _members(timeline: Timeline, hashes: Ints, rate: float) -> Members | None:
    return Members.of(timeline, hashing.combined(hashes), rate)


def _with_its_keys(timeline: Timeline) -> tuple[Timeline, Ints]:
    """Return a timeline with notes on its keys, and all their hashes."""
    hashes = np.concatenate([own.whose.hashes for own in timeline.pieces], axis=1)
    notes = (note for name, own in zip(timeline.watched.keys, hashes, strict=True) for note in _of_a_key(name, own))
    return timeline._replace(notes=[*timeline.notes, *notes]), hashes


def _of_a_key(name: str, hashes: Ints) -> Iterator[str]:
    named = hashes[hashes != NOBODY]
    if not len(named):
        raise ValueError(f"Column {name!r} is empty, so it names no entity. Name another.")
    if blank := len(hashes) - len(named):
        yield (
            f"{name!r} is blank in {blank:,} row{'s' * (blank > 1)}. Such an event is compared with all rows, and "
            "leaves no history under that key. In a fleet, such rows count as one more entity."
        )
    if len(named) < _HARDLY * (count := len(np.unique(named))):
        yield (
            f"{name!r} {'never' if count == len(named) else 'hardly ever'} repeats, so its entities have no history, "
            "and each row is compared with all rows. Name a column whose values come again, such as a card or a host."
        )


def scan(table: Timed, settings: DetectorSettings) -> Scan:
    timeline, settings, workers = Timeline.of(table), for_a_scan(settings), Workers(settings.n_jobs)
    timeline.require_enough(settings.false_alarm_rate)
    if not table.by:
        (found,) = fit_series(lambda: [timeline], settings, workers, arrivals.KEPT_ROWS)
        return SeriesScan(timeline, found, settings.n_jobs)
    timeline, hashes = _with_its_keys(timeline)
    if (members := _members(timeline, hashes, settings.false_alarm_rate)) is not None:
        return FleetScan(members, settings)
    return EventScan(timeline, fit_events(timeline, hashes, None, settings, workers)[0], settings.n_jobs)


def trace_of(
    fitted: Fitted, state: Remembered, limits: Limits, entity: Entity, rows: Rows, verdicts: Verdicts
) -> Trace:
    """Follow one entity's rows, which are in time order and were judged from this state on."""
    if isinstance(fitted, Fleet):
        guest = cast(FleetState, state).guests.get(entity.hash)
        return fleet_run.trace_of(fitted, guest, entity, rows, limits, len(verdicts.scores) // POINTS + 1)
    memory = cast(EventState, state).memory if rows.times.moments[0] >= state.last else None
    return event_scanning.trace_of(cast(Events, fitted), memory, entity, rows, verdicts)
