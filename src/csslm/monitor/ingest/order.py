"""The order in which a table's rows are judged, and which of them lie before the end of a history."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from csslm.history import ordering
from csslm.history.clock import Times
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest import arrivals, clocks
from csslm.monitor.ingest.clocks import Arrival, ClockSlot
from csslm.monitor.state import STREAMS, State
from csslm.partitions.parts import LocalParts

# A table's order says nothing if this share of its rows goes against it.
_SHUFFLED = 0.1


def stretches(
    model: Fitted, state: State, parts: Iterable[Rows], as_they_came: bool, most_rows: int
) -> tuple[int, Iterator[tuple[Rows, Ints]]]:
    """Count a table's rows, and yield those that have a time, with their positions in it."""
    held: Any = parts if isinstance(parts, LocalParts | list) else LocalParts(parts)
    times, is_naive = list[Floats](), False
    for part in held:
        times.append(np.array(part.times.moments))
        is_naive |= part.is_naive
    moments, sizes = np.concatenate([np.empty(0), *times]), [len(some) for some in times]
    if model.watched.time is None:
        moments = state.last + 1.0 + np.arange(len(moments), dtype=np.float64)
    elif is_naive:
        _unfold(model, state, held, moments, as_they_came)
    order = np.flatnonzero(moments == moments) if as_they_came or len(moments) < 2 else ordering.time_order(moments)

    def cut() -> Iterator[tuple[Rows, Ints]]:
        done = 0
        for piece in (
            [held[0]]
            if len(order) == len(moments) == len(held) == 1
            else ordering.in_order(held, np.array(sizes), order, Rows.joined)
        ):
            count = len(piece.times.moments)
            for top in range(0, count, most_rows):
                rows = piece if count <= most_rows else piece.take(slice(top, top + most_rows))
                places = order[done : (done := done + len(rows.times.moments))]
                local = moments[places] if model.watched.time is None else rows.times.local
                yield rows._replace(times=Times(moments[places], local)), places

    return len(moments), cut() if len(order) else iter(())


def _unfold(model: Fitted, state: State, parts: Iterable[Rows], moments: Floats, as_they_came: bool) -> None:
    """Put each time that the wall clock shows twice where it follows on better from its stream's row before."""
    shifts = model.watched.clock.repeated(moments)
    if not shifts.any():
        return
    ids = np.concatenate([model.streams(part) for part in parts])
    streams = np.unique(ids[shifts > 0])
    steps = model.roster.steps[model.roster.places(streams)]
    arrived = state.tables[STREAMS].get(streams, model.unused_clock)[:, ClockSlot.ARRIVED]
    for stream, step, before in zip(streams, steps, arrived, strict=True):
        rows = np.flatnonzero((ids == stream) & (moments == moments))
        waits = np.diff(moments[rows])
        if not as_they_came and min((waits < 0).sum(), (waits > 0).sum()) > _SHUFFLED * len(rows) + 1:
            continue
        for turn in np.flatnonzero(shifts[rows]).tolist():
            row, expected = rows[turn], (moments[rows[turn - 1]] if turn else before) + step
            moments[row] += shifts[row] * (0.5 < (expected - moments[row]) / shifts[row] <= 3.0)


def before_the_end(model: Fitted, state: State, rows: Rows) -> Bools:
    """Mark the rows that are no later than their streams' histories. An unseen one may have the very last time."""
    (_, slots, found), moments = arrivals.streams_of(model, state, rows), rows.times.moments
    earlier = moments <= found[slots, ClockSlot.LAST]
    if earlier.any():
        earlier &= (moments < clocks.trusted(found)[slots]) | ~unseen_among_the_latest(model, state, rows)
    return earlier


def unseen_among_the_latest(model: Fitted, state: State, rows: Rows) -> Bools:
    (_, slots, found), moments = arrivals.streams_of(model, state, rows), rows.times.moments
    marked = (found[slots, ClockSlot.FORGOTTEN] < moments) & (moments <= found[slots, ClockSlot.LAST])
    marked |= (moments == found[slots, ClockSlot.LAST]) & model.training.has_copies
    if marked.any():
        marked[marked] = arrivals.place(model, state, rows.take(marked)).kinds != Arrival.AGAIN
    return marked
