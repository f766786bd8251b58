"""Turn a history in long form into one of frames, and learn what later readings need."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.settings import DetectorSettings
from csslm.features import hashing
from csslm.features.coders.categories import Category
from csslm.history import ordering
from csslm.history.clock import Clock, Times
from csslm.history.entities.keys import FEED, EntityKeys
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Rows, Watched
from csslm.monitor.fleet.learning import Members, fit_fleet
from csslm.monitor.long_form import frames, new_metrics
from csslm.monitor.long_form.frames import Lined, Use
from csslm.monitor.long_form.model import NAMELESS, LongForm
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.series.design import Extras
from csslm.monitor.timeline import Timeline
from csslm.partitions.parts import LocalParts
from csslm.partitions.workers import Workers
from csslm.tables.cells import text
from csslm.tables.labelled import Timed
from csslm.tables.schema import Schema

MOST_METRICS = 2000
# A metric needs so many readings of an entity to have a column there.
_LEAST_READINGS = 10
# A new metric may be rough or smooth. So it borrows from so many rows of Student's noise, in stretches that keep these
# shares of the row before.
_LENT_ROWS, _LENT_FREEDOM, _LENT_STRETCH, _LENT_MEMORIES = 750, 6, 50, (0.0, 0.95, 0.6)


class Pivoted(NamedTuple):
    timeline: Timeline
    form: LongForm
    tables: Tables


def pivoted(table: Timed, settings: DetectorSettings) -> Pivoted:
    assert table.metric is not None
    spellings = _spellings(table, table.metric)
    long = Timeline.of(table, lambda clock: _given(table, clock, list(spellings)))
    streams = np.concatenate([_streams(piece) for piece in long.pieces])
    codes = np.concatenate([piece.codes[0] for piece in long.pieces]).astype(np.int64)
    keys, steps = _steps(streams, codes, long.times.moments, len(spellings), table.metric)
    usual = np.array([np.median(each[each < np.inf]) if (each < np.inf).any() else np.inf for each in steps.T])
    # An entity with hardly any history is like a new one.
    steps[(steps == np.inf).all(axis=1)] = usual
    memories, stale = Table.of(keys, frames.fresh_memory(steps)), 0

    def lined_up() -> Any:
        nonlocal memories, stale
        for piece in long.pieces:
            lined = Lined.up(piece, _streams(piece), memories, frames.fresh_memory(usual))
            memories, stale = memories.put(lined.streams, lined.memories), stale + (lined.uses == Use.STALE).sum()
            yield from [lined.frames] * bool(len(lined.completed_by))

    pieces = LocalParts(lined_up())
    moments = np.concatenate([piece.times.moments for piece in pieces])
    order, sizes = ordering.time_order(moments), np.array([len(piece.times.moments) for piece in pieces])
    pieces = LocalParts(ordering.in_order(pieces, sizes, order, Rows.joined))
    times = Times.joined(piece.times for piece in pieces)
    owners, given = np.concatenate([_streams(piece) for piece in pieces]), long.watched
    anomalous, checked = (
        _marked(owners, times.moments, streams[marks], long.times.moments[marks])
        for marks in (long.anomalous, long.checked)
    )
    names = [name + "_" * (name in (given.time, *given.keys)) for name in spellings.values()]
    watched = replace(given, numbers=dict.fromkeys(names, "number"), categories={})
    repeats = (
        f"{stale:,} readings had the time of an earlier one of their metric, and played no part in the fit. If another "
        "column tells them apart, name it as a key too."
    )
    timeline = Timeline(
        Schema(names, True, watched.numbers, [], {}),
        watched,
        pieces,
        np.arange(len(order)),
        len(order),
        times,
        anomalous,
        checked,
        [*long.notes, *[repeats] * bool(stale)],
    )
    form = LongForm(given, usual, _lender(timeline, table.metric, float(usual.min()), settings))
    return Pivoted(timeline, form, {frames.TABLE: Table.of(*memories.select())} | new_metrics.blank(form))


def _spellings(table: Timed, metric: str) -> dict[str, str]:
    """Return how each metric is first written, in that order, under the name by which it is matched."""
    cells = pl.concat(part.frame.get_column(metric).unique(maintain_order=True) for part in table.parts)
    found: dict[str, str] = {}
    for name, cell in zip(text.categories(cells, text.MISSING), cells.cast(pl.String), strict=True):
        if name:
            found.setdefault(name, cell.strip())
    if not 0 < len(found) <= MOST_METRICS:
        raise ValueError(
            f"Column {metric!r} names {len(found):,} metrics, and a monitor takes from 1 to {MOST_METRICS:,}. Name the "
            "column that says what was measured. One that says where is a key."
        )
    return found


def _given(table: Timed, clock: Clock, names: list[str]) -> Watched:
    assert table.metric is not None and table.value is not None
    used = (table.time, table.metric, table.value, *table.by)
    left_out = {name: "not part of a reading" for name in table.schema.names if name not in used}
    metrics = {table.metric: Category(names, np.zeros(len(names)), 0.0, [])}
    return Watched(table.time, clock, {table.value: "number"}, metrics, left_out, list(table.by))


def _streams(rows: Rows) -> Ints:
    return (
        np.full(len(rows.times.moments), FEED.id)
        if rows.entity_keys is None
        else hashing.combined(rows.entity_keys.hashes)
    )


def _steps(streams: Ints, codes: Ints, moments: Floats, count: int, metric: str) -> tuple[Ints, Floats]:
    """Return the distinct streams, and the median wait of each one's metrics."""
    waits = pl.col("moment").diff()
    waits, readings = waits.filter(waits > 0), pl.DataFrame({"stream": streams, "code": codes, "moment": moments})
    found = readings.filter(codes >= 0).group_by("stream", "code").agg(step=waits.median(), waits=waits.len())
    if (found := found.filter(pl.col("waits") >= _LEAST_READINGS - 1)).is_empty():
        raise ValueError(
            f"No metric in {metric!r} has {_LEAST_READINGS} readings at different times. Add history, or name the "
            "column that says what was measured."
        )
    steps = np.full((len(keys := np.unique(streams)), count), np.inf)
    steps[np.searchsorted(keys, found["stream"]), found["code"]] = found["step"]
    return keys, steps


def _marked(owners: Ints, moments: Floats, streams: Ints, marked_moments: Floats) -> Bools:
    """Mark the latest frame at each marked reading."""
    every = pl.DataFrame({"stream": owners, "moment": moments}).with_row_index()
    marked = pl.DataFrame({"stream": streams, "moment": marked_moments})
    found = marked.join_asof(every, on="moment", by="stream", check_sortedness=False)["index"].drop_nulls()
    return np.isin(np.arange(len(owners)), found)


def _lender(like: Timeline, metric: str, step: float, settings: DetectorSettings) -> Any:
    memories = np.array(_LENT_MEMORIES)[np.arange(_LENT_ROWS) // _LENT_STRETCH % len(_LENT_MEMORIES)]
    noise = np.random.default_rng(0).standard_t(_LENT_FREEDOM, _LENT_ROWS) * np.sqrt(1.0 - memories**2)
    values, moments = np.zeros((1, _LENT_ROWS)), np.cumsum(np.full(_LENT_ROWS, step))
    for row in range(_LENT_ROWS):
        values[0, row] = memories[row] * values[0, row - 1] + noise[row]
    values /= values.std()
    watched = replace(like.watched, numbers={NAMELESS: "number"}, left_out={}, keys=[*like.watched.keys, metric])
    entity_keys = EntityKeys.of(dict.fromkeys(watched.keys, pl.repeat(NAMELESS, _LENT_ROWS, eager=True)), None)
    rows = Rows(Times(moments, moments), values, values[:0], values[:0].astype(object), entity_keys)
    places, unmarked = np.arange(_LENT_ROWS), np.zeros(_LENT_ROWS, bool)
    timeline = Timeline(
        like.schema, watched, LocalParts([rows]), places, _LENT_ROWS, rows.times, unmarked, unmarked, []
    )
    plain = DetectorSettings(0.01, clean=True, n_jobs=settings.n_jobs)
    return replace(fit_fleet(Members(timeline, [places], 0), plain, Extras(), Workers(1))[0], horizon=like.horizon)
