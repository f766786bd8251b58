"""Notice the entities that have stopped sending.

Such an entity has no row to alarm on. Each of its rows sets a deadline in elapsed time, which no one clock can move,
and any other's row or a tick finds that passed. A deadline is infinite while its entity is known to be silent.
"""

from typing import NamedTuple

import numpy as np

from csslm.history.clock import Times
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import Arrival, ClockSlot
from csslm.monitor.state import DEADLINES, STREAMS, State

#: A row of the table has the deadline, and the moment of the row that set it. In a state of an older format, a deadline
#: of −∞ is yet to be worked out from that.
NEVER = np.array([np.inf, 0.0])


class MissedDeadline(NamedTuple):
    """At a row, the entity at a place in the roster is found silent since a moment, or with None is heard again."""

    row: int
    place: int
    since: float | None


def _table(model: Fitted, deadlines: Table) -> Floats:
    """Return each expected entity's row, in the order of their ids."""
    table = deadlines.get(model.roster.ids, NEVER)
    if len(unset := np.flatnonzero(table[:, 0] == -np.inf)):
        times = Times(table[unset, 1], model.watched.clock.local(table[unset, 1]))
        table[unset, 0] = times.moments + model.roster.patience(model.roster.by_id[unset], times)
    return table


def among(model: Fitted, deadlines: Table, rows: Rows, arrivals: Arrivals) -> tuple[Table, list[MissedDeadline]]:
    """Return the deadlines after some rows, and the lapses in order."""
    if not model.expected:
        return _of_the_feed_alone(model, deadlines, rows, arrivals)
    roster, now, (moments, _) = model.roster, arrivals.elapsed, rows.times
    by_row = roster.places(model.entities(rows).T.ravel()).reshape(len(now), -1)
    heard, keys = np.nonzero((by_row >= 0) & (arrivals.kinds != Arrival.AGAIN)[:, None])
    places, table = by_row[heard, keys], np.empty((len(roster.ids), 2))
    table[roster.by_id] = _table(model, deadlines)
    # Each entity's deadlines in turn: the one that it had, and then those of its rows. Each holds until its next row.
    fresh = np.column_stack([now[heard] + roster.patience(places, rows.times.take(heard)), moments[heard]])
    owners = np.append(np.arange(len(table)), places)
    order = np.argsort(owners, kind="stable")
    owners, (due, since) = owners[order], np.concatenate([table, fresh])[order].T
    is_latest = np.append(owners[1:] != owners[:-1], True)
    until = np.where(is_latest, len(now), np.roll(np.append(np.zeros(len(table), np.int64), heard)[order], -1))
    noticed = np.searchsorted(now, due, side="right")
    began, ended = noticed < until, ~is_latest & ((noticed < until) | (due == np.inf))
    lapses = [MissedDeadline(int(until[k]), int(owners[k]), None) for k in np.flatnonzero(ended)]
    lapses += [MissedDeadline(int(noticed[k]), int(owners[k]), float(since[k])) for k in np.flatnonzero(began)]
    after = np.column_stack([np.where(began, np.inf, due), since])[is_latest]
    changed = (after != table).any(axis=1)[roster.by_id]
    return deadlines.put(roster.ids[changed], after[roster.by_id[changed]]), sorted(lapses, key=lambda lapse: lapse.row)


def _of_the_feed_alone(
    model: Fitted, deadlines: Table, rows: Rows, arrivals: Arrivals
) -> tuple[Table, list[MissedDeadline]]:
    """With no other's rows to notice a silence, only the first and the last row matter."""
    if not len(heard := (arrivals.kinds != Arrival.AGAIN.value).nonzero()[0]):
        return deadlines, []
    last, was_silent = heard[-1:], deadlines.get(arrivals.streams, NEVER)[0, 0] == np.inf
    due = arrivals.elapsed[last] + model.roster.patience(arrivals.places, rows.times.take(last))
    return deadlines.put(arrivals.streams, np.array([due, rows.times.moments[last]]).T), [
        MissedDeadline(int(heard[0]), 0, None)
    ] * bool(was_silent)


def _voters(model: Fitted, state: State) -> tuple[Ints, Floats, Bools]:
    """Return the expected streams' ids and clocks, and mark those that are not silent, or all if all are."""
    ids = model.roster.ids if model.has_members else np.array([model.roster.entities[-1].id])
    is_live = state.tables[DEADLINES].get(ids, NEVER)[:, 0] < np.inf
    return ids, state.tables[STREAMS].get(ids, model.unused_clock)[:, : ClockSlot.RINGS], is_live | ~is_live.any()


def present(model: Fitted, state: State) -> float:
    """Return the moment that most streams have reached."""
    _, clocks, votes = _voters(model, state)
    return state.elapsed + float(np.quantile(clocks[votes, ClockSlot.OFFSET], 0.5, method="higher"))


def at(model: Fitted, state: State, now: float) -> tuple[Table, list[MissedDeadline], float]:
    """Return the deadlines at a moment, the lapses, and the elapsed time.

    An entity is silent only if both its own clock and most others' say so. One that is past `now` has leapt wrongly.
    """
    (ids, clocks, votes), roster = _voters(model, state), model.roster
    has_leapt = (clocks[:, ClockSlot.LAST] > now + roster.leaps[roster.places(ids)]) & (
        clocks[:, ClockSlot.OTHER_LAST] <= now
    )
    by_stream = (
        np.where(has_leapt, clocks[:, ClockSlot.HEARD] - clocks[:, ClockSlot.OTHER_LAST], -clocks[:, ClockSlot.OFFSET])
        + now
    )
    elapsed, table = float(np.quantile(by_stream[votes], 0.5, method="lower")), _table(model, state.tables[DEADLINES])
    late = np.flatnonzero(table[:, 0] < np.minimum(by_stream, elapsed))
    lapses, table[late, 0] = sorted(MissedDeadline(0, int(roster.by_id[k]), float(table[k, 1])) for k in late), np.inf
    return state.tables[DEADLINES].put(roster.ids[late], table[late]), lapses, elapsed
