"""A table to learn from, put into time order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csslm.history import ordering
from csslm.history.clock import Clock, Times
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Rows, Watched
from csslm.partitions.parts import LocalParts
from csslm.tables.cells import zones
from csslm.tables.cells.columns import as_floats
from csslm.tables.labelled import Labelled, Timed, joined
from csslm.tables.schema import Schema

_SAMPLE_CELLS, _SAMPLE_ROWS = 2_000_000, 100_000
# A time is a stray if it is this many times the span of nearly all the others away from them.
_FAR = 3.0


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
    def of(cls, table: Timed) -> "Timeline":
        parts, schema, time, zone, notes = table
        if time is not None and (kind := schema.kinds.get(time)) not in ("date", "number"):
            raise ValueError(
                f"The time column {time!r} {'is empty' if kind is None else 'holds neither dates nor numbers'}. "
                "Name another, or write its times as in 2025-01-31 14:05:00."
            )
        marks = parts.gather(_marks, time)
        written, offsets, anomalous, checked = map(np.concatenate, zip(*marks, strict=True))
        sizes = np.array([len(own[0]) for own in marks])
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

        step = len(written) // min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(schema.names) + 1000) + 1
        sample = joined([part.take(np.random.default_rng(0).permutation(len(part.checked))[::step]) for part in parts])
        watched = Watched.choose(sample, next(iter(parts)).frame, schema, time, clock)
        unordered = LocalParts(watched.rows(part.frame, _marks(part, time)[1]) for part in parts)
        times = times.take(order)
        pieces = LocalParts(_with_times(ordering.in_order(unordered, sizes, order, Rows.joined), times))
        return cls(schema, watched, pieces, order, len(written), times, anomalous[order], checked[order], notes)


def _without_strays(order: Ints, moments: Floats) -> tuple[Ints, Floats]:
    """One time far ahead would end the history there, and make every new row late. Also return such times."""
    ascending, few = moments[order], len(order) // 100
    span = ascending[-1 - few] - ascending[few] if len(order) else 0.0
    if not span:
        return order, np.empty(0)
    is_near = (ascending > ascending[few] - _FAR * span) & (ascending < ascending[-1 - few] + _FAR * span)
    return order[is_near], ascending[~is_near]


def _marks(part: Labelled, time: str | None) -> tuple[Floats, Floats, Bools, Bools]:
    blank = np.full(len(part.checked), np.nan)
    offsets = as_floats(part.frame.get_column(zones.COLUMN)) if zones.COLUMN in part.frame.columns else blank
    return (
        blank if time is None else as_floats(part.frame.get_column(time).alias("")),
        offsets,
        part.anomalous,
        part.checked,
    )


def _with_times(pieces: Iterator[Rows], times: Times) -> Iterator[Rows]:
    start = 0
    for piece in pieces:
        yield piece._replace(times=times.take(slice(start, start := start + len(piece.times.moments))))
