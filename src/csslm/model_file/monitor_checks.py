"""Whether a monitor's fields, and its state, agree with one another. Compiled code takes that on trust."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from csslm.features.coders.categories import Category
from csslm.history import periods
from csslm.history.layout import INPUTS, Trait, View
from csslm.model_file.checks import check_detector, check_guard, require, within
from csslm.model_file.contents import SavedMonitor
from csslm.monitor import arrivals
from csslm.monitor.watcher import THRESHOLDS, State, Watcher


def check(saved: SavedMonitor) -> None:
    """Raise ValueError, naming what does not fit."""
    watcher = saved.watcher
    watched, judge, scale, cadence = watcher.watched, watcher.judge, watcher.scale, watcher.cadence
    numbers, columns = len(watched.numbers), len(watched.names)
    require("false_alarm_rate" in saved.parameters and saved.parameters["threshold"] in THRESHOLDS, "the parameters")
    require(columns and set(watcher.needed) <= watcher.schema.kinds.keys() & watcher.schema.names, "the columns")
    require(all(own.rarities.shape == (len(own.names),) for own in watched.categories.values()), "the categories")
    require(cadence.step > 0 and cadence.allowed > 0 and cadence.due.ndim == 1 and len(cadence.due) != 1, "the steps")
    require(watched.clock.local(np.zeros(1)).shape, "the times")
    _check_tracks(watcher)

    require(1 <= len(judge.detectors) <= 2 and len(judge.detectors[0].ensemble.neighbours) == 1, "the detectors")
    for detector in judge.detectors:
        check_detector(detector)
        kinds = [isinstance(own.coder, Category) for own in detector.encoder.columns]
        require(kinds == [False] * numbers * len(View) + [True] * len(watched.categories), "the views")
    check_guard(judge.guard, columns + numbers, list(range(numbers, columns)))
    require(judge.columns.tolist() == [*range(columns), *range(numbers)], "the checks")
    require(judge.directions.shape == judge.columns.shape and scale.gross.shape == (columns,), "the checks")
    require(scale.centres.shape == scale.spreads.shape == (len(judge.detectors),), "the scales")
    require((scale.spreads > 0).all() and (scale.gross > 0).all() and within(scale.bursty, numbers), "the scales")
    scores = watcher.calibration.scores
    require(scores.ndim == 1 and len(scores) > 20 and (np.diff(scores) >= 0).all(), "the held-out scores")
    check_state(saved.state, watcher)


def _check_tracks(watcher: Watcher) -> None:
    tracks, count = watcher.tracks, len(watcher.watched.numbers)
    shapes = [own.shape for own in (tracks.traits, tracks.forecasts, tracks.scales, tracks.seasons.places)]
    require(shapes == [(count, len(Trait)), (count, 2, INPUTS + 1), (count, len(View), 4), (count,)], "the tracks")
    period, kept, unit = tracks.traits[:, [Trait.PERIOD, Trait.KEPT, Trait.SCALE]].T
    require(((period >= 0) & (period <= periods.LONGEST)).all() and (kept == periods.kept(period)).all(), "the periods")
    require((unit > 0).all() and not np.isnan(tracks.traits).any(), "the tracks")
    seasons = tracks.seasons
    require(seasons.effects.shape == seasons.spreads.shape and seasons.effects.ndim == 2, "the seasons")
    require(
        seasons.effects.shape[1] and seasons.slot > 0 and within(seasons.places + 1, len(seasons.effects) + 1),
        "the seasons",
    )


def check_state(state: State, watcher: Watcher) -> None:
    """Require every array to have the shape that a new state's has."""
    fresh = State(watcher.start(), arrivals.Memory.start())
    require(list(_shapes(state[:2])) == list(_shapes(fresh[:2])), "the state's arrays")
    require(np.isfinite(state.arrivals.marks[[0, -1]]).all(), "the state's times")


def _shapes(arrays: Any) -> Iterator[tuple[int, ...]]:
    for own in arrays:
        yield from _shapes(own) if isinstance(own, tuple) else [own.shape]
