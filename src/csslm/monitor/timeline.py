"""A table to learn from, put into time order."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scoring import calibration
from csslm.detector.settings import SIDES
from csslm.history import ordering
from csslm.history.clock import DAY, Clock, Times
from csslm.history.entities.keys import Entity, EntityKeys
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor import split_times
from csslm.monitor.columns import Rows, Watched
from csslm.monitor.fitted import Training
from csslm.partitions.parts import LocalParts
from csslm.tables.cells import zones
from csslm.tables.cells.columns import as_floats
from csslm.tables.cells.guessing import rising_note
from csslm.tables.labelled import Labelled, Timed, joined
from csslm.tables.schema import Schema

#: The fewest rows for a fit, and for a scan, which gives no p-values.
LEAST_ROWS, LEAST_TO_SCAN = 100, 20
_SAMPLE_CELLS, _SAMPLE_ROWS = 2_000_000, 100_000
# A time is a stray if it is this many times the span of nearly all the others away from them.
_FAR = 3.0
# Exact copies are usual if they are this share of so many of the latest rows.
_COPIES, _COPY_ROWS = 0.002, 20_000


class Timeline(NamedTuple):
    """The rows that have a time, earliest first."""

    schema: Schema
    watched: Watched
    #: Pieces that are `Rows`, and each row's position in the table.
    pieces: LocalParts
    positions: Ints
    table_rows: int
    times: Times
    anomalous: Bools
    checked: Bools
    notes: list[str]

    @classmethod
    def of(cls, table: Timed, watched_by: Callable[[Clock], Watched] | None = None) -> "Timeline":
        """The columns to watch are chosen from the table, unless a function gives them."""
        parts, schema, time, zone, notes, *_ = table
        if time is not None and (kind := schema.kinds.get(time)) not in ("date", "number"):
            raise ValueError(
                f"The time column {time!r} {'is empty' if kind is None else 'holds neither dates nor numbers'}. "
                "Name another, or write its times as in 2025-01-31 14:05:00."
            )
        notes = [note for note in notes if time is None or note != rising_note(time)]
        other_time, unit = split_times.other_half(table) or (None, 1.0)
        notes += [f"{time!r} and {other_time!r} together make the time. If not, ignore {other_time!r}."] * bool(
            other_time
        )
        marks = parts.gather(marks_of, time, other_time, unit)
        written, offsets, anomalous, checked = map(np.concatenate, zip(*marks, strict=True))
        sizes = np.array([len(mark[0]) for mark in marks])
        del marks
        clock = Clock("order") if time is None else Clock.learn(schema.kinds[time] == "date", written, offsets, zone)
        times = clock.read(np.arange(len(written), dtype=float) if time is None else written, offsets)
        order = ordering.time_order(times.moments)
        if lost := len(written) - len(order):
            notes = [*notes, f"{lost:,} row{'s' * (lost > 1)} had no readable time, and played no part in the fit."]
        order, strays = _without_strays(order, times.moments)
        if len(strays):
            notes = [
                *notes,
                f"{len(strays):,} of the times, such as {clock.written(strays[0])}, lie so far from the others that "
                "they must be wrong. Those rows played no part in the fit.",
            ]

        watched = watched_by(clock) if watched_by else _chosen(table, len(written), clock, other_time)
        watched = replace(watched, other_time=other_time, other_unit=unit)
        unordered = LocalParts(
            watched.rows(part.frame, marks_of(part, time)[1], part.anomalous) for part in parts if len(part.checked)
        )
        times, sizes = times.take(order), sizes[sizes > 0]
        pieces = LocalParts(_with_times(ordering.in_order(unordered, sizes, order, Rows.joined), times))
        return cls(schema, watched, pieces, order, len(written), times, anomalous[order], checked[order], notes)

    def rows_at(self, places: Ints) -> Iterator[Rows]:
        return ordering.in_order(self.pieces, self.sizes, places, Rows.joined)

    def places_of(self, entity: Entity, entity_keys: Callable[[Rows], EntityKeys]) -> Ints:
        return np.flatnonzero(
            np.concatenate([entity_keys(piece).hashes[entity.key] == entity.hash for piece in self.pieces])
        )

    @property
    def sizes(self) -> Ints:
        return np.array([len(piece.times.moments) for piece in self.pieces])

    @property
    def horizon(self) -> float:
        """How long an entity may be idle before it is forgotten: twice the history's length, and a month at least."""
        return max(2.0 * float(np.ptp(self.times.moments)), 30 * DAY * (self.watched.clock.kind == "date"))

    def training(self) -> Training:
        latest = Rows.joined([self.pieces[place] for place in range(len(self.pieces))[-2:]]).take(
            slice(-_COPY_ROWS, None)
        )
        rows = pl.DataFrame({"time": latest.times.moments, "cells": latest.prints(with_keys=True)})
        has_copies = rows.height - rows.n_unique() > _COPIES * rows.height
        counts = int((~self.anomalous).sum()), int(self.anomalous.sum()), int(self.checked.sum())
        return Training(float(self.times.moments[0]), float(self.times.moments[-1]), *counts, has_copies)

    def sides(self, directions: Mapping[Any, str] | None) -> Ints:
        """Return each number's bad side as 1 or −1, or 0 for both."""
        given = {self.schema.name_of(column, "directions"): side for column, side in (directions or {}).items()}
        for name in given.keys() - self.watched.numbers:
            raise ValueError(
                f"Column {name!r} is not watched as a number, so it has no {given[name]} side. Drop its direction, or "
                "pin it as a number."
            )
        return np.array([SIDES[given[name]] if name in given else 0 for name in self.watched.numbers], np.int64)

    def require_enough(self, rate: float, least: int = LEAST_ROWS) -> None:
        moments, clock, needed = self.times.moments, self.watched.clock, rows_needed(rate, least)
        if len(moments) > 1 and moments[0] == moments[-1]:
            raise ValueError(f"Every row has the same time in {self.watched.time!r}. Name another column as the time.")
        if (normal := int((~self.anomalous).sum())) < needed:
            has_pace = len(moments) > 1 and clock.kind == "date"
            span = f", which at this pace is {clock.length(np.diff(moments).mean() * needed)}" if has_pace else ""
            higher = f" or use a rate of at least 1/{normal}," * (normal >= LEAST_ROWS)
            purpose = "A scan" if least == LEAST_TO_SCAN else f"A false alarm rate of {rate:g}"
            raise ValueError(
                f"There is too little history: {normal:,} normal rows with a time. {purpose} "
                f"needs at least {needed:,}{span}. Add earlier rows,{higher} and expect better results from ten times "
                "as many."
            )


def _chosen(table: Timed, rows: int, clock: Clock, other_time: str | None) -> Watched:
    step = rows // min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(table.schema.names) + 1000) + 1
    drawn = [part.take(np.random.default_rng(0).permutation(len(part.checked))[::step]) for part in table.parts]
    return Watched.choose(joined(drawn), next(iter(table.parts)).frame, table, clock, other_time)


def rows_needed(rate: float, least: int = LEAST_ROWS) -> int:
    return max(least, calibration.rows_needed(rate) + 1)


def _without_strays(order: Ints, moments: Floats) -> tuple[Ints, Floats]:
    """One time far ahead would end the history there, and make every new row late. Also return such times."""
    ascending, few = moments[order], len(order) // 100
    span = ascending[-1 - few] - ascending[few] if len(order) else 0.0
    if not span:
        return order, np.empty(0)
    is_near = (ascending > ascending[few] - _FAR * span) & (ascending < ascending[-1 - few] + _FAR * span)
    return order[is_near], ascending[~is_near]


def marks_of(
    part: Labelled, time: str | None, other_time: str | None = None, unit: float = 1.0
) -> tuple[Floats, Floats, Bools, Bools]:
    """Return a part's times and their offsets, as `Clock.read` takes them, and its anomalous and checked rows."""
    blank = np.full(len(part.checked), np.nan)
    offsets = as_floats(part.frame.get_column(zones.COLUMN)) if zones.COLUMN in part.frame.columns else blank
    times = blank if time is None else as_floats(part.frame.get_column(time).alias(""))
    times = times if other_time is None else times + unit * as_floats(part.frame.get_column(other_time).alias(""))
    return times, offsets, part.anomalous, part.checked


def _with_times(pieces: Iterator[Rows], times: Times) -> Iterator[Rows]:
    start = 0
    for piece in pieces:
        yield piece._replace(times=times.take(slice(start, start := start + len(piece.times.moments))))
