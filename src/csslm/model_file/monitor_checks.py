"""Whether a monitor's fields, and its state, agree with one another. Compiled code takes that on trust."""

from typing import Any

import numpy as np

from csslm.features.coders.categories import Category
from csslm.features.coders.texts import Templates
from csslm.history.cadence import Cadence
from csslm.history.entities import pairs
from csslm.history.entities.layout import AGES, Prior
from csslm.model_file import series_checks
from csslm.model_file.checks import check_detector, check_guard, check_text, require, within
from csslm.model_file.contents import SavedMonitor
from csslm.model_file.records import codec_of
from csslm.monitor.events import memory as event_memory
from csslm.monitor.events.model import EventModel
from csslm.monitor.features import periods
from csslm.monitor.fitted import THRESHOLDS, Fitted
from csslm.monitor.ingest.clocks import ClockSlot
from csslm.monitor.legacy import memory as series_memory
from csslm.monitor.legacy.channel_scoring import Scale
from csslm.monitor.legacy.feature_extraction import SeriesFeatures
from csslm.monitor.legacy.fleet import LegacyFleet
from csslm.monitor.legacy.layout import INPUTS, Feature, LegacyTrait
from csslm.monitor.legacy.series import LegacySeries
from csslm.monitor.long_form import frames, new_metrics
from csslm.monitor.series.model import SeriesModel
from csslm.monitor.state import DEADLINES, INCIDENT_BUDGETS, STREAMS, State


def check(saved: SavedMonitor) -> None:
    """Raise ValueError, naming what does not fit."""
    fitted, watched, scores = saved.fitted, saved.fitted.watched, saved.fitted.calibration.scores
    require("false_alarm_rate" in saved.parameters and saved.parameters["threshold"] in THRESHOLDS, "the parameters")
    require(set(fitted.needed) <= fitted.schema.kinds.keys() & fitted.schema.names, "the columns")
    require(
        all(coder.rarities.shape == (len(coder.names),) and not coder.pattern for coder in watched.categories.values()),
        "the categories",
    )
    for coder in watched.categories.values():
        if isinstance(coder, Templates):
            check_text(coder.text)
    require(watched.clock.local(np.zeros(1)).shape, "the times")
    require(scores.ndim == 1 and len(scores) > 0 and (np.diff(scores) >= 0).all(), "the held-out scores")
    require(bool(watched.keys) == (fitted.shape != "series"), "the keys")
    if isinstance(fitted, LegacySeries):
        _check_legacy_series(fitted)
    _check_cadence(fitted.cadence)
    for entity, cadence in fitted.expected:
        _check_cadence(cadence)
        require(0 <= entity.key < len(fitted.keys), "the entities")
    if isinstance(fitted, LegacyFleet):
        require(0 < len(fitted.members) == len(set(fitted.roster.ids)) == len(fitted.expected), "the members")
        for member in fitted.members:
            _check_legacy_features(member.features, len(watched.numbers))
            _check_scale(member.scale, fitted)
            if member.guard is not None:
                check_guard(
                    member.guard,
                    len(fitted.channel_scorer.columns),
                    list(range(len(watched.numbers), len(watched.names))),
                )
    if isinstance(fitted, SeriesModel):
        series_checks.check_model(fitted)
    if isinstance(fitted, EventModel):
        _check_events(fitted)
    check_state(saved.state, fitted)


def _check_cadence(cadence: Cadence) -> None:
    require(cadence.step > 0 and cadence.allowed > 0 and cadence.due.ndim == 1 and len(cadence.due) != 1, "the steps")


def _check_events(events: EventModel) -> None:
    watched, extractor, numbers = events.watched, events.extractor, len(events.watched.numbers)
    require(
        len(extractor.keys) == len(watched.keys) and extractor.horizon > 0 and (extractor.delay or 0) >= 0, "the keys"
    )
    for population in extractor.keys:
        require(
            population.priors.shape == (numbers, len(Prior)) and population.span > 0 and population.wait > 0,
            "the habits",
        )
        require(population.novelties.shape == (len(watched.categories) + len(watched.keys) - 1, AGES), "the habits")
        require(
            (population.priors[:, [Prior.BETWEEN, Prior.WITHIN]] > 0).all() and (population.novelties > 0).all(),
            "the habits",
        )
        require(population.poolings.shape == ((len(watched.keys) - 1) * bool(extractor.window),), "the habits")
    amounts, groups = len(extractor.amounts), pairs.of_keys(len(watched.keys)) if extractor.window else []
    require(extractor.window >= 0 and extractor.amounts.ndim == 1 and within(extractor.amounts, numbers), "the amounts")
    require([pair.keys for pair in extractor.pairs] == groups and (amounts or events.exposure is None), "the pairs")
    for pair in extractor.pairs:
        require((pair.priors.shape, pair.repeats.shape) == ((amounts, len(Prior)), (amounts, AGES)), "the pairs")
        require((pair.priors[:, [Prior.BETWEEN, Prior.WITHIN, Prior.KNEE]] > 0).all(), "the pairs")
        require((pair.repeats > 0).all() and pair.horizon > 0, "the pairs")
    if events.exposure is not None:
        small, scores = events.exposure.small, events.exposure.calibration.scores
        require(small > 0 and scores.ndim == 1 and len(scores) > 0 and (np.diff(scores) >= 0).all(), "the exposure")
    check_detector(events.detector)
    shapes = [array.shape for array in (events.shapes, events.middles, events.usual, events.whole, events.hours)]
    require(shapes == [(len(events.inputs), 4), (len(events.inputs),), (numbers, 4), (numbers,), (48,)], "the views")


def _check_legacy_series(model: LegacySeries) -> None:
    watched, channel_scorer = model.watched, model.channel_scorer
    numbers, columns = len(watched.numbers), len(watched.names)
    require(columns, "the columns")
    _check_legacy_features(model.features, numbers)
    require(
        1 <= len(channel_scorer.detectors) <= 2 and len(channel_scorer.detectors[0].ensemble.neighbours) == 1,
        "the detectors",
    )
    for detector in channel_scorer.detectors:
        check_detector(detector)
        kinds = [isinstance(column.coder, Category) for column in detector.encoder.columns]
        require(kinds == [False] * numbers * len(Feature) + [True] * len(watched.categories), "the views")
    check_guard(channel_scorer.guard, columns + numbers, list(range(numbers, columns)))
    require(channel_scorer.columns.tolist() == [*range(columns), *range(numbers)], "the checks")
    require(channel_scorer.directions.shape == channel_scorer.columns.shape, "the checks")
    _check_scale(model.scale, model)


def _check_scale(scale: Scale, model: LegacySeries) -> None:
    channel_scorer, numbers = model.channel_scorer, len(model.watched.numbers)
    require(scale.gross.shape == (len(model.watched.names),), "the checks")
    require(scale.centres.shape == scale.spreads.shape == (len(channel_scorer.detectors),), "the scales")
    require((scale.spreads > 0).all() and (scale.gross > 0).all() and within(scale.bursty, numbers), "the scales")


def _check_legacy_features(features: SeriesFeatures, count: int) -> None:
    shapes = [array.shape for array in (features.traits, features.forecasts, features.scales, features.seasons.places)]
    require(
        shapes == [(count, len(LegacyTrait)), (count, 2, INPUTS + 1), (count, len(Feature), 4), (count,)], "the tracks"
    )
    period, kept, unit = features.traits[:, [LegacyTrait.PERIOD, LegacyTrait.KEPT, LegacyTrait.SCALE]].T
    require(((period >= 0) & (period <= periods.LONGEST)).all() and (kept == periods.kept(period)).all(), "the periods")
    require((unit > 0).all() and not np.isnan(features.traits).any(), "the tracks")
    series_checks.check_seasons(features.seasons, count)
    require(features.seasons.effects.shape == features.seasons.spreads.shape, "the seasons")


def check_state(state: State, fitted: Fitted | None) -> None:
    """Require every table to have the width that a new state's has. Without its model, check what outlives one."""
    for keys, rows in (table.settled for table in state.tables.values()):
        require(keys.ndim == 1 and rows.ndim == 2 and len(keys) == len(rows), "the state's arrays")
        require((keys[1:] > keys[:-1]).all() and not np.isnan(rows[:, 0]).any(), "the state's entities")
    for incident in (*state.incidents, *state.past):
        _as_stored(incident)
    for mute in state.mutes:
        require(fitted is None or set(_as_stored(mute).keys) <= set(fitted.watched.keys), "the mutes")
    streams, clocks = state.tables[STREAMS].settled
    require(
        len(streams) and not np.isnan(clocks).any() and np.isfinite(clocks[:, [ClockSlot.LAST, ClockSlot.COUNT]]).all(),
        "the state's times",
    )
    require(type(state.last_id) is type(state.last_stream) is int and np.isfinite(state.elapsed), "the state's counts")
    if fitted is None:
        return
    widths = {INCIDENT_BUDGETS: 2} | {name: table.width for name, table in state.tables.items()}
    if isinstance(fitted, EventModel):
        wanted = {name: table.width for name, table in event_memory.blank(fitted.extractor).items()}
        event_memory.unpacked(state.tables, fitted.extractor)
        wanted[event_memory.HELD] = widths[event_memory.HELD]
    elif isinstance(fitted, SeriesModel):
        wanted = {name: len(row) for name, row in fitted.fresh.items()}
        if (form := fitted.long_form) is not None:
            wanted |= {frames.TABLE: len(form.fresh)} | {name: t.width for name, t in new_metrics.blank(form).items()}
    else:
        assert isinstance(fitted, LegacySeries)
        wanted = {series_memory.TABLE: len(fitted.panel.unused)}
        require(
            np.isin(fitted.roster.ids, state.tables[series_memory.TABLE].settled.keys).all(), "the state's entities"
        )
    require(
        widths == wanted | {STREAMS: len(fitted.unused_clock), DEADLINES: 2, INCIDENT_BUDGETS: 2}, "the state's arrays"
    )
    if isinstance(fitted, SeriesModel):
        series_checks.check_tables(state.tables, fitted)


def _as_stored(value: Any) -> Any:
    """Write a record and read it back, which checks the type of each field."""
    kind: Any = type(value)
    codec = codec_of(kind)
    return codec.read(codec.write(value))
