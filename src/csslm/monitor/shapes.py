"""A history is one series, a fleet or events. Tell which, and fit or scan it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.features import hashing
from csslm.history import lengths
from csslm.history.entities.keys import FEED, NOBODY
from csslm.kernels.arrays import Ints
from csslm.monitor import engine, hints
from csslm.monitor.events.learning import fit_events
from csslm.monitor.events.scanning import EventScan
from csslm.monitor.fitted import Fitted
from csslm.monitor.fleet.learning import Members, fit_fleet
from csslm.monitor.fleet.scanning import FleetScan
from csslm.monitor.long_form.learning import pivoted
from csslm.monitor.scanning import Scan
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.series.design import Extras
from csslm.monitor.series.learning import fit_members, series_model, tables_after
from csslm.monitor.series.scanning import SeriesScan
from csslm.monitor.state import State
from csslm.monitor.timeline import LEAST_ROWS, LEAST_TO_SCAN, Timeline
from csslm.partitions.workers import Workers
from csslm.tables.labelled import Timed

# A key hardly repeats if its entities have fewer rows than this on average.
_HARDLY = 1.05


def fit(
    table: Timed, label_delay: Any, settings: DetectorSettings, extras: Extras, client: Any = None, exposure: Any = None
) -> tuple[Fitted, State]:
    extras.check()
    long = pivoted(table, settings) if table.metric else None
    timeline = long.timeline if long else Timeline.of(table)
    timeline = timeline._replace(notes=[*timeline.notes, *([] if long else hints.of_long_form(timeline))])
    money = None if exposure is None else _place_of_money(exposure, table, timeline)
    model, tables = _fit(table, timeline, label_delay, money, settings, extras, Workers(settings.n_jobs, client))
    if long is not None:
        model, tables = replace(model, schema=table.schema, long_form=long.form), tables | long.tables
    return model, engine.state_after(model, timeline.pieces, tables)


def _place_of_money(exposure: Any, table: Timed, timeline: Timeline) -> int:
    if not table.by or table.metric:
        raise ValueError(
            "An exposure is for events, such as payments. Name the columns that say whose they are, with by or --by, "
            "and give each row its own line."
        )
    name, watched = table.schema.name_of(exposure, "exposure"), timeline.watched
    if watched.numbers.get(name) != "number":
        roles = {column: f"left out ({why})" for column, why in watched.left_out.items()}
        roles |= {column: f"read as a {kind}" for column, kind in watched.kinds.items()}
        roles |= dict.fromkeys(watched.keys, "a key") | {watched.time or "": "the time"}
        raise ValueError(
            f"The exposure must be an amount, and {name!r} is {roles.get(name, 'ignored')}. Name another column, or "
            "pin it as a number."
        )
    return list(watched.numbers).index(name)


def _fit(
    table: Timed,
    timeline: Timeline,
    label_delay: Any,
    money: int | None,
    settings: DetectorSettings,
    extras: Extras,
    workers: Workers,
) -> tuple[Fitted, Tables]:
    """Only events keep a history of labels or weigh money, so a label delay or an exposure makes events of a fleet."""
    timeline.require_enough(settings.false_alarm_rate)
    delay = None if label_delay is None else lengths.on_a_clock(label_delay, timeline.watched.clock)
    if delay is not None and not (table.by and timeline.anomalous.any()):
        lacks = "the history has no labelled anomaly" if table.by else "there are no entities to keep labels by"
        timeline = timeline._replace(notes=[*timeline.notes, f"The label delay has no effect, since {lacks}."])
        delay = None
    if not table.by:
        timeline = timeline._replace(notes=[*timeline.notes, *hints.of_a_fleet(timeline)])
        design, fits = fit_members(lambda: [timeline], settings, extras, Workers(settings.n_jobs))
        model = series_model(timeline, design, fits[0], settings.false_alarm_rate)
        return model, tables_after(model, [FEED.id], fits)
    timeline, hashes = _with_its_keys(timeline)
    members = Members.of(timeline, hashing.combined(hashes), settings.false_alarm_rate, LEAST_ROWS)
    if members is not None and delay is None and money is None:
        return fit_fleet(members, settings, extras, workers)[:2]
    if table.metric:
        raise ValueError(
            f"Readings in long form must make a regular series of at least {LEAST_ROWS} rows for most entities, and "
            "take no label delay. Add history, or watch the lines as events, with the metric as one more key."
        )
    events, tables = fit_events(timeline, hashes, delay, settings, workers, money)
    if extras != Extras():
        events.notes.append("Context and holidays have no effect, since these rows are watched as events.")
    if members is not None:
        events.notes.append(
            "Each entity has a regular series, but is watched as events, since only those keep a history of labels or "
            "have an exposure. To have its patterns, counters and stuck values watched instead, leave out the "
            f"{'exposure' if delay is None else 'label delay'}."
        )
    if (share := timeline.anomalous.mean()) > settings.false_alarm_rate:
        events.notes.append(
            f"{share:.1%} of the rows are anomalies, and a tracked threshold lets about "
            f"{settings.false_alarm_rate:.1%} of all rows alarm. To catch more, raise the rate or use a fixed "
            "threshold."
        )
    return replace(events, rule=table.rule), tables


def _with_its_keys(timeline: Timeline) -> tuple[Timeline, Ints]:
    """Return a timeline with notes on its keys, and all their hashes."""
    hashes = np.concatenate([piece.entity_keys.hashes for piece in timeline.pieces], axis=1)
    notes = (
        note
        for name, key_hashes in zip(timeline.watched.keys, hashes, strict=True)
        for note in _of_a_key(name, key_hashes)
    )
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
    timeline, workers = Timeline.of(table), Workers(settings.n_jobs)
    timeline = timeline._replace(watched=timeline.watched.following(timeline.times))
    settings = replace(settings, clean=False, false_alarm_rate=(rate := 0.05))
    timeline.require_enough(rate, LEAST_TO_SCAN)
    if not table.by:
        design, (found,) = fit_members(lambda: [timeline], settings, Extras(), workers, is_for_a_scan=True)
        return SeriesScan(series_model(timeline, design, found, rate), found)
    timeline, hashes = _with_its_keys(timeline)
    # Short series make a fleet only where no longer ones do.
    for least in (LEAST_ROWS, LEAST_TO_SCAN):
        if (members := Members.of(timeline, hashing.combined(hashes), rate, least)) is not None:
            return FleetScan(members, settings)
    timeline.require_enough(rate)
    return EventScan(timeline, fit_events(timeline, hashes, None, settings, workers)[0], settings.n_jobs)
