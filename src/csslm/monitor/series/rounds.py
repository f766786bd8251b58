"""Cut a batch into runs of one stream's rows, so that the next run of every stream can be judged together.

A series is a fleet of one. A row that is off its clock is a run by itself, which must leave no trace.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from csslm.history.entities.keys import FEED, grouped
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting.budget import LATE_BUDGET, ONSET_BUDGET, Budgets
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import Arrival, ClockSlot
from csslm.monitor.scoring.protocol import Blame, Evidence

#: Rows are judged so many features at a time, and those that are apart with so many numbers of memory.
STEP_FEATURES, _APART_NUMBERS = 2_000_000, 1_000_000
#: By `Arrival`.
_CAPACITIES = np.array([ONSET_BUDGET, ONSET_BUDGET, LATE_BUDGET, LATE_BUDGET, 0.0])
_NONE = np.empty(0, np.int64)


def step_rows(features: int) -> int:
    return max(STEP_FEATURES // max(features, 1), 64)


class Round(NamedTuple):
    """First some slots' streams are `forgotten`, and others have `jumped`. Then rows are judged `apart`.

    Last come the `live` slots' runs, which begin at `starts` among the `places` of their rows.
    """

    forgotten: Ints
    jumped: Ints
    apart: Ints
    live: Ints
    starts: Ints
    places: Ints

    def each_apart(self, width: int) -> Iterator[tuple[Ints, Ints]]:
        """Yield the places and the starts of as many as have room for memories of this width."""
        step = _APART_NUMBERS // width + 1
        for some in (self.apart[top : top + step] for top in range(0, len(self.apart), step)):
            yield some, np.arange(len(some) + 1)


def rounds(model: Fitted, arrivals: Arrivals, most_rows: Callable[[Ints], Ints] | None = None) -> Iterator[Round]:
    """`most_rows` limits the next run of some newcomers' slots. One that was idle for long is new again."""
    count = len(arrivals.kinds)
    if len(arrivals.streams) == 1 and arrivals.places[0] >= 0 and not arrivals.kinds.any():
        yield Round(_NONE, _NONE, _NONE, np.zeros(1, np.int64), np.array([0, count]), np.arange(count))
        return
    is_apart, has_jumped = arrivals.kinds > Arrival.FOLLOWED, arrivals.kinds == Arrival.FOLLOWED
    is_newcomer = arrivals.places[arrivals.slots] < 0
    is_forgotten = is_newcomer & (arrivals.kinds == Arrival.NEW) & (arrivals.waits > model.forgets_after)
    arrivals.gaps[is_forgotten] = arrivals.waits[is_forgotten] = 0.0

    # With the rows sorted by stream, a run stops at a cut or at its stream's end.
    order = np.argsort(arrivals.slots, kind="stable")
    is_cut = (is_forgotten | has_jumped)[order]
    is_cut[1:] |= is_apart[order[1:]] != is_apart[order[:-1]]
    cuts, counts = np.append(np.flatnonzero(is_cut), count), np.bincount(arrivals.slots)
    cursors, ends = counts.cumsum() - counts, counts.cumsum()
    while len(slots := np.flatnonzero(cursors < ends)):
        tops, firsts = cursors[slots], order[cursors[slots]]
        if (restarts := is_forgotten[firsts] | has_jumped[firsts]).any():
            yield Round(slots[is_forgotten[firsts]], slots[restarts & has_jumped[firsts]], *[_NONE] * 4)
        sizes = np.minimum(cuts[np.searchsorted(cuts, tops, side="right")], ends[slots]) - tops
        if most_rows is not None and (learns := is_newcomer[firsts] & ~is_apart[firsts]).any():
            sizes[learns] = np.minimum(sizes[learns], most_rows(slots[learns]))
        cursors[slots] += sizes
        places = order[np.arange(sizes.sum()) + (cursors[slots] - sizes.cumsum()).repeat(sizes)]
        is_live = ~is_apart[firsts]
        starts = np.append(0, sizes[is_live].cumsum())
        yield Round(_NONE, _NONE, places[is_apart[places]], slots[is_live], starts, places[~is_apart[places]])


class Batch(NamedTuple):
    """Some rows, their places in time, and what has been found so far."""

    rows: Rows
    arrivals: Arrivals
    found: Evidence

    def waits(self, places: Ints, steps: Floats) -> Floats:
        """A row that does not follow on from another is taken to come a usual step after it."""
        return np.where(self.arrivals.kinds[places] == Arrival.NEW.value, self.arrivals.waits[places], steps)

    def budgets(self, firsts: Ints) -> Budgets:
        """Return those of the runs that begin with these rows."""
        slots, kinds = self.arrivals.slots[firsts], self.arrivals.kinds[firsts]
        return Budgets(self.arrivals.clocks[:, ClockSlot.BUDGET_USED.value].copy(), slots, _CAPACITIES[kinds])

    def blame(self, model: Fitted, places: Ints, columns: list[int], reasons: list[str]) -> None:
        """Fill in the alarms of one stream."""
        entity = model.entity_keys(self.rows).entity(0, places[0]) if model.has_members else FEED
        self.found.verdicts.blamed[places] = columns
        self.found.verdicts.reasons[places] = [f"{entity.name}: " * bool(entity.name) + reason for reason in reasons]
        self.found.blames.update(dict.fromkeys(places.tolist(), Blame(entity, model.forgets_after)))


def by_run(rows: Ints, starts: Ints) -> list[tuple[int, Ints]]:
    groups = grouped(np.searchsorted(starts, rows, side="right") - 1) if len(rows) else {}
    return [(run, rows[some]) for run, some in groups.items()]
