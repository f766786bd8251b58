"""Fit a monitor to events. Their features are derived in time order, exactly as they will be in use."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from csslm.detector.learning.detector_building import fit_detector, jobs_of_a_fit
from csslm.detector.learning.recipe import PLAIN
from csslm.detector.scoring import calibration
from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import DetectorSettings
from csslm.fitting import progress
from csslm.history.cadence import Cadence
from csslm.history.clock import DAY, HOUR, MONDAY, WEEK
from csslm.history.entities import learning
from csslm.history.entities.feature_extraction import Derived, EntityHistories, FeatureExtractor
from csslm.history.entities.keys import NOBODY, grouped
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor.columns import Rows
from csslm.monitor.events import exposure, inputs
from csslm.monitor.events import memory as stored
from csslm.monitor.events.exposure import Exposure
from csslm.monitor.events.inputs import About, Input
from csslm.monitor.events.model import EventModel
from csslm.monitor.events.scorer import step_rows
from csslm.monitor.fitted import Training
from csslm.monitor.ingest.roster import Expected
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.timeline import Timeline, rows_needed
from csslm.partitions.parts import LocalParts
from csslm.partitions.workers import Workers
from csslm.tables.labelled import Labelled
from csslm.tables.schema import Schema

# So many normal rows are learnt from, without labels and with them.
_NORMAL_ROWS, _KEPT_CELLS, _MOST_MARKED = (50_000, 120_000), 8_000_000, 20_000
# Without labels, the weight of a row's time and categories beside its features. Trimming would leave only zeros to
# learn.
_OF_A_CELL, _UNLABELLED = 0.3, replace(PLAIN, trim=0.02)
# The first part of a history, in which every entity is new, is not learnt from if so many rows and anomalies are left.
_EARLY, _ENOUGH = 1 / 3, (20_000, 300)
# The anomalies differ in a feature if its AUROC is so far from a half, and three standard errors.
_LEAST_LEAD, _LEVELS = 0.05, (About.LEVEL, About.PAIR)
# A category belongs to an entity, as a name or an address does, if it is new for it less often than this.
_RARELY_NEW, _FEW_LEVELS = 0.05, 32
# A key has a standing population if at most so many entities, of at least so many rows, have this share of all rows.
_MOST_STANDING, _STANDING_ROWS, _OF_STANDING = 1000, 100, 0.9
# A visit is shorter than any day, even one on which the clocks change.
_LONGEST_VISIT, _LATEST_ROWS = 20 * HOUR, 20_000


def fit_events(
    timeline: Timeline,
    hashes: Ints,
    delay: float | None,
    settings: DetectorSettings,
    workers: Workers,
    money: int | None = None,
) -> tuple[EventModel, Tables]:
    """`hashes` are those of all the rows, by key, and `money` is the exposure's place. Also return the memory."""
    labelled, watched = bool(timeline.anomalous.any()), timeline.watched
    ahead.prepare([*jobs_of_a_fit(labelled), Job.ENTITIES], settings.n_jobs)
    sides, horizon = timeline.sides(settings.directions), max(timeline.horizon, 2 * (delay or 0.0))
    times = delay, horizon, _LONGEST_VISIT if watched.clock.kind == "date" else np.inf
    extractor = learning.learn(
        lambda: map(inputs.event_batch, timeline.pieces), timeline.times.moments, hashes, sides, *times, money
    )
    chosen = [
        candidate for candidate in inputs.every_input(watched, extractor) if _is_given(candidate, timeline, extractor)
    ]
    kept = _kept(timeline, len(chosen), settings.false_alarm_rate)

    pieces, numbers, stakes, memory, done = [], [], [], extractor.start(), 0
    with progress.steps("Deriving", settings.verbose) as report:
        for rows, derived, memory in derived_rows(timeline, extractor, workers):  # noqa: B007
            is_kept = kept[done : (done := done + len(rows.times.moments))]
            pieces.append([inputs.values(each, rows, derived)[is_kept] for each in chosen])
            numbers.append(rows.numbers[:, is_kept])
            stakes += [exposure.stakes(rows, derived, extractor)[is_kept]] if money is not None else []
            report(done, len(kept))
    anomalous, checked = timeline.anomalous[kept], timeline.checked[kept]
    usual, whole = _usual(np.concatenate(numbers, axis=1)[:, ~anomalous])
    columns = dict(zip(chosen, map(np.concatenate, zip(*pieces, strict=True)), strict=True))
    # How busy or young an entity is says nothing in itself. It only adds noise, unless the anomalies differ in it.
    levels = [each for each in columns if each.subject.about in _LEVELS]
    if not any(_tells_apart(columns[each], anomalous) for each in levels):
        columns = {each: values for each, values in columns.items() if each not in levels}
    shapes = {
        feature.name: inputs.shape_of(feature, values[~anomalous], extractor, labelled)
        for feature, values in columns.items()
    }
    frame = pl.DataFrame(list(map(_typed, columns, inputs.shaped(columns.values(), np.array(list(shapes.values()))))))
    detector = _detector(Labelled(frame, anomalous, checked), list(columns), settings)
    read = detector.encoder.read(frame.filter(~anomalous))
    weighed = None
    if money is not None:
        most = max(calibration.MOST_ROWS, len(detector.calibration.scores))
        some = slice(None, None, max(len(read[0]) // most, 1))
        scores = detector.scores_of([column[some] for column in read], settings.n_jobs)
        weighed = Exposure.learn(scores, np.concatenate(stakes)[~anomalous][some])
    events = EventModel(
        schema=timeline.schema,
        watched=watched,
        calibration=detector.calibration,
        training=_training(timeline),
        notes=[*timeline.notes, *watched.notes(timeline.schema.kinds)],
        extractor=extractor,
        detector=detector,
        shapes=np.array([shapes[column.name] for column in detector.encoder.columns]),
        middles=np.array([_middle(values) for values in read]),
        usual=usual,
        whole=whole,
        exposure=weighed,
        hours=_hours(timeline.times.local),
        cadence=Cadence.learn(timeline.times, watched.clock.kind == "date", settings.clean),
        expected=list(_standing(timeline, hashes, settings.clean)),
    )
    return events, stored.blank(extractor) | stored.packed(memory)


def derived_rows(
    timeline: Timeline, extractor: FeatureExtractor, workers: Workers
) -> Iterator[tuple[Rows, list[Derived], EntityHistories]]:
    """Yield a history's rows from its start, a stretch at a time, with the memory after each."""
    memory, step = extractor.start(), step_rows(extractor.width * len(extractor.keys))
    for piece in timeline.pieces:
        for rows in (piece.take(slice(top, top + step)) for top in range(0, len(piece.times.moments), step)):
            counted = np.ones(len(rows.times.moments), bool)
            derived, memory = extractor.advance(memory, inputs.event_batch(rows), counted, rows.times.moments, workers)
            yield rows, derived, memory


def _training(timeline: Timeline) -> Training:
    """Where times are whole days, an exact copy of a row is more likely a second payment than a second delivery."""
    found, (moments, local) = timeline.training(), timeline.times.take(slice(-_LATEST_ROWS, None))
    is_coarse = (
        not (local % DAY).any() if timeline.watched.clock.kind == "date" else (np.diff(moments) == 0).mean() > 0.5
    )
    return found._replace(has_copies=bool(found.has_copies or is_coarse))


def _is_given(given: Input, timeline: Timeline, extractor: FeatureExtractor) -> bool:
    """Without labels, an entity is not odd for its size or its attributes. A new one is never odd for its name."""
    about, place = given.subject
    labelled = bool(timeline.anomalous.any())
    if about in _LEVELS or (about is About.NUMBER and given.key < 0):
        return labelled
    if given.key >= 0 or about is About.TIME:
        return True
    is_bound_to_entity = any(
        population.repeats and population.novelties[place, 0] < _RARELY_NEW for population in extractor.keys
    )
    return not is_bound_to_entity or (
        labelled and len(list(timeline.watched.categories.values())[place].names) <= _FEW_LEVELS
    )


def _tells_apart(values: Floats, anomalous: Bools) -> bool:
    ranks = pl.Series(values).rank().to_numpy() / len(values)
    lead = abs(ranks[anomalous].mean() - ranks[~anomalous].mean())
    return bool(lead > max(_LEAST_LEAD, 3 * ranks.std() / anomalous.sum() ** 0.5))


def _kept(timeline: Timeline, width: int, rate: float) -> Bools:
    """Mark a random sample of the normal rows, and of the anomalies and the checked rows."""
    rng, kept = np.random.default_rng(0), np.zeros(len(timeline.anomalous), bool)
    most = max(min(_NORMAL_ROWS[bool(timeline.anomalous.any())], _KEPT_CELLS // width), 5 * rows_needed(rate))
    later, anomalous = np.arange(len(kept)) >= _EARLY * len(kept), timeline.anomalous
    later |= later.sum() < _ENOUGH[0] or (anomalous.any() and (anomalous & later).sum() < _ENOUGH[1])
    kinds = (later & ~anomalous, most), (later & anomalous, _MOST_MARKED), (timeline.checked, _MOST_MARKED // 4)
    for marks, count in kinds:
        rows = np.flatnonzero(marks)
        kept[rows if len(rows) <= count else rng.choice(rows, count, replace=False)] = True
    return kept


def _usual(numbers: Floats) -> tuple[Floats, Ints]:
    """Return `EventModel.usual`, and mark the columns of whole numbers."""
    known = [column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1) for column in numbers]
    usual = [
        [*np.quantile(column, [0.05, 0.5, 0.95], method="nearest"), 0.0 if column.min() >= 0 else -np.inf]
        for column in known
    ]
    return np.array(usual).reshape(-1, 4), np.array([(column == column.round()).all() for column in known], np.int64)


def _middle(values: Floats) -> float:
    known = values[values == values]
    return float(np.quantile(known, 0.5, method="lower")) if 2 * len(known) >= len(values) else np.nan


def _hours(local: Floats) -> Floats:
    """Return how busy each hour of a weekday, and then of a weekend day, is beside the mean."""
    local = local[:: len(local) // 200_000 + 1]
    counts = np.bincount(
        (local % DAY // HOUR + 24 * ((local - MONDAY) % WEEK >= 5 * DAY)).astype(np.int64), minlength=48
    )
    rates = counts / np.repeat([5, 2], 24)
    return rates / rates[rates > 0].mean()


def _kind(feature: Input) -> str:
    return (
        "number"
        if feature.key >= 0
        else {About.TIME: "date", About.CATEGORY: "category"}.get(feature.subject.about, "number")
    )


def _typed(feature: Input, values: Floats) -> pl.Series:
    if _kind(feature) == "date":
        return pl.Series(feature.name, np.rint(values * 1e6)).cast(pl.Int64).cast(pl.Datetime("us"))
    cells = pl.Series(feature.name, values, nan_to_null=True)
    return cells.cast(pl.Int64).cast(pl.String) if _kind(feature) == "category" else cells


def _detector(rows: Labelled, chosen: list[Input], settings: DetectorSettings) -> Detector:
    names = rows.frame.columns
    schema = Schema(names, True, {feature.name: _kind(feature) for feature in chosen}, names, {})
    given = replace(settings, directions=None, column_types=None, column_weights="auto")
    if not rows.anomalous.any():
        weights = {feature.name: 1.0 if feature.key >= 0 else _OF_A_CELL for feature in chosen}
        given = replace(given, scaling="none", column_weights=weights)
    return replace(
        fit_detector(LocalParts([rows]), schema, given, [], None if rows.anomalous.any() else _UNLABELLED), notes=[]
    )


def _standing(timeline: Timeline, hashes: Ints, trusted: bool) -> Iterator[Expected]:
    """Yield the entities that are missed if they fall silent, as hosts are."""
    starts = np.cumsum([0, *timeline.sizes])
    for key, key_hashes in enumerate(hashes):
        distinct, counts = np.unique(key_hashes, return_counts=True)
        stands = (counts >= _STANDING_ROWS) & (distinct != NOBODY)
        if stands.sum() > _MOST_STANDING or counts[stands].sum() < _OF_STANDING * len(key_hashes):
            continue
        rows = np.flatnonzero(np.isin(key_hashes, distinct[stands]))
        groups = sorted((rows[places] for places in grouped(key_hashes[rows]).values()), key=lambda places: places[0])
        piece = lru_cache(1)(timeline.pieces.__getitem__)
        for places in groups:
            times, number = timeline.times.take(places), int(np.searchsorted(starts, places[0], side="right")) - 1
            if times.moments[0] < times.moments[-1]:
                cadence = Cadence.learn(times, timeline.watched.clock.kind == "date", trusted)
                yield Expected(piece(number).entity_keys.entity(key, places[0] - starts[number]), cadence)
