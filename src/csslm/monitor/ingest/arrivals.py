"""The first stage: give rows their streams and their places in time."""

from typing import NamedTuple

import numpy as np

from csslm.history.entities.keys import FEED
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest import clocks
from csslm.monitor.ingest.clocks import Arrival, ClockSlot
from csslm.monitor.state import STREAMS, State


class Arrivals(NamedTuple):
    """Some rows' distinct streams, ascending, with their places in the roster and their rows of the state."""

    streams: Ints
    places: Ints
    clocks: Floats
    #: By row: its place among those streams, its `Arrival`, its wait after its stream's clock, the rows that are
    #: missing from that wait if it is new, and the elapsed time.
    slots: Ints
    kinds: Ints
    waits: Floats
    gaps: Floats
    elapsed: Floats

    def taken_into(self, state: State) -> State:
        tables = state.tables | {STREAMS: state.tables[STREAMS].put(self.streams, self.clocks)}
        last_stream = int(self.streams[self.slots[-1]])
        return State(tables, state.incidents, state.last_id, float(self.elapsed[-1]), last_stream, *state[5:])


def streams_of(model: Fitted, state: State, rows: Rows) -> tuple[Ints, Ints, Floats]:
    """Return the distinct streams, each row's place among them, and copies of their clocks."""
    if model.has_members:
        streams, slots = np.unique(model.streams(rows), return_inverse=True)
    else:
        streams, slots = np.array([FEED.id]), np.zeros(len(rows.times.moments), np.int64)
    return streams, slots, state.tables[STREAMS].get(streams, model.unused_clock)


def place(model: Fitted, state: State, rows: Rows, vouched: Bools | None = None) -> Arrivals:
    """Take rows in the order given. Those that are `vouched` for are known to be unseen."""
    (streams, slots, found), roster, (moments, local) = streams_of(model, state, rows), model.roster, rows.times
    places, count = roster.places(streams), len(moments)
    kinds, (waits, strays, elapsed) = np.empty(count, np.int64), np.empty((3, count))
    vouched = np.zeros(count, bool) if vouched is None else vouched
    prints, is_first = rows.prints(with_keys=not model.has_members), found[:, ClockSlot.LAST.value] == -np.inf
    leaps, has_copies = roster.leaps[places], model.training.has_copies
    clocks.place(slots, moments, prints, vouched, leaps, has_copies, found, kinds, waits, strays)

    skips, members, unfilled = np.zeros(count, bool), places[slots], waits
    if rows.is_naive:
        # A feed that keeps to the wall clock may have the repeated hour once, and then the other is no gap.
        on_the_wall = local - model.watched.clock.local(moments - waits)
        skips = (on_the_wall >= 0) & (on_the_wall < waits)
        unfilled = np.where(skips, on_the_wall, waits)
    gaps = roster.rows_due(members, local, unfilled * (kinds == Arrival.NEW.value))
    skips |= gaps > roster.allowed[members]
    if is_first.any():
        skips[np.unique(slots, return_index=True)[1][is_first]] = True
    is_burst = np.zeros(count, bool)
    if model.has_members:
        is_burst = streams[slots] == np.append(state.last_stream, streams[slots[:-1]])
    clocks.elapse(slots, moments, kinds, skips, is_burst, state.elapsed, found, elapsed)
    return Arrivals(streams, places, found, slots, kinds, waits, gaps - strays, elapsed)
