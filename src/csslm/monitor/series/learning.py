"""Fit a monitor to the history of one series, or to those of a fleet's members, each by itself."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from csslm.detector.guard import tails
from csslm.detector.scoring import calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.settings import DetectorSettings
from csslm.fitting import progress
from csslm.history.cadence import Cadence
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor.baseline.fitting import Columns
from csslm.monitor.features.fitting import room_for
from csslm.monitor.fitted import Training
from csslm.monitor.scoring import checks, pool
from csslm.monitor.scoring import fitting as spheres
from csslm.monitor.scoring.fitting import Examples, Spheres
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.series import design as designs
from csslm.monitor.series.design import Extras
from csslm.monitor.series.model import BASELINE, POOLS, PROFILES, WINDOWS, Design, Member, SeriesModel
from csslm.monitor.series.prepared_history import PreparedHistory, soon_after
from csslm.monitor.timeline import Timeline, rows_needed
from csslm.partitions.workers import Workers

LEFT_OUT = "Not learnt as normal, for being grossly unlike the rest"
# All members together hold out about so many rows, in runs of so many. Each keeps to these limits of rows and features.
_HELD_OUT, _RUN_ROWS, _LEAST_HELD_OUT, _MOST_FEATURES = 60_000, 250, 500, 8_000_000
_MOST_LABELLED = 500
# The rows soon after an anomaly are not learnt as normal, as long as this share of the rows is left.
_LEAST_LEFT = 0.5


class Order(NamedTuple):
    """What one member's fit needs. The anomalies are those of all members."""

    timeline: Timeline
    number: int
    design: Design
    columns: Columns
    is_clean: bool
    held_out_rows: int
    anomalies: Examples | None = None
    #: Whether to keep all that a scan needs.
    is_for_a_scan: bool = False


class Fit(NamedTuple):
    member: Member
    cadence: Cadence
    training: Training
    #: Its rows of the state's tables, where those are not fresh.
    rows: dict[str, Floats]
    spheres: Spheres
    #: The moments of the rows that were not learnt as normal.
    left_out: Floats
    material: PreparedHistory | None


class _Drawn(NamedTuple):
    """Some rows of a history, and their places in it. `has_failed` marks those of the whole that fail a check."""

    examples: Examples
    places: Ints
    has_failed: Bools


def fit_members(
    series: Callable[[], Iterable[Timeline]],
    settings: DetectorSettings,
    extras: Extras,
    workers: Workers,
    is_for_a_scan: bool = False,
) -> tuple[Design, list[Fit]]:
    ahead.prepare([Job.MONITORING], settings.n_jobs)
    design, columns, is_labelled = designs.chosen(series(), settings, extras)
    wanted = max(min(max(_HELD_OUT // len(is_labelled), _LEAST_HELD_OUT), calibration.MOST_ROWS), 1)
    wanted = min(wanted, max(_MOST_FEATURES // design.frame.features, _LEAST_HELD_OUT))
    wanted = max(wanted, 2 * rows_needed(settings.false_alarm_rate) // len(is_labelled))

    def orders(**more: Any) -> Iterable[Order]:
        return (
            Order(timeline, k, design, columns, settings.clean, wanted, **more) for k, timeline in enumerate(series())
        )

    with progress.steps("Fitting", settings.verbose) as report:
        anomalies = None
        if any(is_labelled):
            found = workers.map(_labelled, (order for order in orders() if is_labelled[order.number]), threads=True)
            normal, features, blocks = map(np.concatenate, zip(*found, strict=True))
            size = design.frame.line(design.frame.scales) * design.frame.columns
            design = design._replace(weights=spheres.contrast(normal[:, :size], features[:, :size]))
            anomalies = Examples(features, blocks).take(
                np.random.default_rng(0).permutation(len(blocks))[:_MOST_LABELLED]
            )
        fits, pending = list[Fit](), iter(orders(anomalies=anomalies, is_for_a_scan=is_for_a_scan))
        while some := [order for _, order in zip(range(8 * workers.shards), pending, strict=False)]:
            report(len(fits), len(is_labelled))
            fits += workers.map(_fit, some, threads=True)
    cycles = max(room_for(fit.member.describer, design.frame).cycles for fit in fits)
    return design._replace(frame=design.frame._replace(cycles=cycles)), fits


def _some(marked: Bools, most: int) -> Ints:
    return np.random.default_rng(0).permutation(np.flatnonzero(marked))[:most]


def _drawn(material: PreparedHistory, kept: Bools, turn: int) -> _Drawn:
    features, has_failed = [], []
    for stretch in material.stretches(turn):
        features.append(stretch.described.present[kept[stretch.places]])
        has_failed.append(checks.failures(stretch.facts, stretch.described.findings).any_failed)
    return _Drawn(
        Examples(np.concatenate(features), material.blocks[kept]), np.flatnonzero(kept), np.concatenate(has_failed)
    )


def _labelled(order: Order) -> tuple[Floats, Floats, Ints]:
    """Return the features of some normal rows, and those of the anomalies with their blocks."""
    anomalous, kept = order.timeline.anomalous, np.zeros(len(order.timeline.anomalous), bool)
    kept[_some(anomalous, _MOST_LABELLED)] = kept[_some(~anomalous, _MOST_LABELLED)] = True
    examples = _drawn(PreparedHistory(order.timeline, order.design, order.columns, order.is_clean), kept, 0).examples
    return examples.features[~anomalous[kept]], *examples.take(anomalous[kept])


def _fit(order: Order) -> Fit:
    """Unless the history is clean, rows that fail a check, or are far beyond all other held-out ones, are left out."""
    timeline, design, plan = order.timeline, order.design, order.design.plan
    material, normal = PreparedHistory(timeline, design, order.columns, order.is_clean), ~timeline.anomalous
    runs, share = normal.cumsum() // _RUN_ROWS + float(order.number), min(order.held_out_rows / normal.sum(), 1.0)
    in_a_run = normal & (np.floor((runs + 1) * share) > np.floor(runs * share))
    kept, is_checked = in_a_run.copy(), soon_after(timeline.checked & normal) & normal
    kept[_some(normal, design.recipe.candidates * design.capacity)] = kept[_some(is_checked, _MOST_LABELLED)] = True
    examples, places, has_failed = _drawn(material, kept, order.number)
    left_out = has_failed & normal & ~is_checked & (not order.is_clean)
    anomalies = order.anomalies or examples.take(places[:0])

    def fitted() -> tuple[Spheres, Ints]:
        options = (~soon_after(left_out | ~normal) | is_checked, ~left_out)
        is_sound = next((o for o in options if (o & in_a_run).sum() >= _LEAST_LEFT * in_a_run.sum()), normal)[places]
        sound = places[is_sound]
        given = (
            examples.take(is_sound),
            is_checked[sound],
            in_a_run[sound],
            anomalies,
            plan,
            design.frame,
            design.recipe,
        )
        return spheres.fit(*given, int(normal.sum())), sound[in_a_run[sound]]

    found, held_out = fitted()
    if (
        not order.is_clean
        and (is_far := (found.scores > tails.sound_limit(np.sort(found.scores))) & ~is_checked[held_out]).any()
    ):
        left_out[held_out[is_far]] = True
        found, _ = fitted()
    rows = {BASELINE: material.course.memory[0], WINDOWS: material.window_memory, PROFILES: material.course.profiles}
    return Fit(
        Member(material.learnt.baseline, material.describer, found.gauges),
        material.cadence,
        timeline.training(),
        rows | {POOLS: found.pools},
        found if order.is_for_a_scan else found._replace(without=np.empty(0)),
        timeline.times.moments[left_out],
        material if order.is_for_a_scan else None,
    )


def shared_fields(timeline: Timeline, design: Design, fits: list[Fit], rate: float) -> dict[str, Any]:
    """Return what a series' model and a fleet's both have, but for the members, their cadence and the training."""
    notes = [*timeline.notes, *timeline.watched.notes(timeline.schema.kinds)]
    if count := len(left_out := np.concatenate([fit.left_out for fit in fits])):
        notes.append(
            f"{LEFT_OUT}: {count:,} row{'s' * (count > 1)} of the history, the first at "
            f"{timeline.watched.clock.written(left_out.min())}. If they are normal, say that the history is clean."
        )

    def pooled(every: Iterable[Floats]) -> Calibration:
        scores, most = np.concatenate(list(every)), max(calibration.MOST_ROWS, 2 * rows_needed(rate))
        return Calibration.of(np.random.default_rng(0).permutation(scores)[:most])

    plan = design.plan
    certificates = (pool.certificate(plan.pool(k, fit.rows[POOLS])) for fit in fits for k in range(len(plan.parts)))
    return {
        "schema": timeline.schema,
        "watched": timeline.watched,
        "design": design,
        "notes": notes,
        "calibration": pooled(f.spheres.scores for f in fits),
        "severities": pooled(f.spheres.severities for f in fits),
        "hindsight": pooled(f.spheres.later_scores for f in fits),
        "worst": max(certificates, key=lambda certificate: certificate.gap),
    }


def series_model(timeline: Timeline, design: Design, fit: Fit, rate: float) -> SeriesModel:
    fields = shared_fields(timeline, design, [fit], rate)
    return SeriesModel(**fields, members=[fit.member], cadence=fit.cadence, training=fit.training)


def tables_after(model: SeriesModel, streams: list[int], fits: list[Fit]) -> Tables:
    """Return the state's tables at the end of the members' histories."""
    tables, order = {}, np.argsort(streams)
    for name, fresh in model.fresh.items():
        rows = np.zeros((len(fits), len(fresh)))
        for row, place in zip(rows, order.tolist(), strict=True):
            found = fits[place].rows.pop(name, fresh)
            row[: len(found)] = found
        tables[name] = Table.of(np.array(streams)[order], rows)
    return tables
