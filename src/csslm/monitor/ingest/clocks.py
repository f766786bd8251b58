"""Where each row falls in its stream: new, off the clock, or sent before.

A stream is a series, a member of a fleet, or all events together. Its clock follows a row that leaps ahead at once,
since that may end a real gap, but keeps the timeline that it left. It goes back, or ahead again to a timeline that it
has refuted, only for a run of unseen rows that carry on in order. So no short run moves it for good.

A replay is also a run of early rows in order, and must not be followed. A row's rank is a hash of its time and cells.
The latest ranks are kept in a ring. For all the others there is a MinHash sketch: a row that ranks below the least of
its cell there was never seen.
"""

from enum import IntEnum

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.problem.sample import mix

#: So many rows in order move a clock, and so many usual steps are a leap.
RUN = 16
# So many rows of such a run must be sure to be unseen, since a replay may hold the odd row that was lost before.
_PROOFS = 3
_SEEN, _UNKNOWN, _UNSEEN = range(3)
# So many of the latest rows, once more in their order, are a replay. The fewer will do if nothing comes before them.
_ECHO, _LEAST_ECHO = 8, 3


class Arrival(IntEnum):
    """The first two are on the clock, which has jumped to one that is FOLLOWED. One that may be a repeat is AGAIN."""

    NEW, FOLLOWED, LATE, AHEAD, AGAIN = range(5)


class ClockSlot(IntEnum):
    """The places in a stream's row. From RINGS on come the latest rows' times, their ranks, and the sketch."""

    #: The elapsed time at its latest row, how far its clock is ahead of that time, and its used alarm budget.
    HEARD, OFFSET, BUDGET_USED = range(3)
    #: The clock, and its rows and first moment since it jumped. Then the timeline that it left, and by how much.
    LAST, ROWS, START, OTHER_LAST, OTHER_ROWS, SKEW = range(3, 9)
    #: The run of rows that are off the clock: how many, the latest, and how many are sure to be unseen.
    RUN_ROWS, RUN_LAST, RUN_PROOFS = range(9, 12)
    #: The moment of the row that came last, the highest of all, the highest from which the clock was set back, and how
    #: many rows in a row have seemed a replay.
    ARRIVED, HIGHEST, SET_BACK_FROM, REPLAYED = range(12, 16)
    #: The rows so far, and the latest time that has left the ring. Rows between the next two are not on record.
    COUNT, FORGOTTEN, BLIND_FROM, BLIND_TO = range(16, 20)
    #: The history's first moment. While it is RESTING, with no new row yet, rows before that start the same file.
    FIRST, RESTING = 20, 21
    #: The rows that were off the clock since its last move. Each may be one of those that the next seems to lack.
    STRAYS, RINGS = 22, 23


def unused(kept_rows: int) -> Floats:
    """Return the row of a stream that has had none."""
    clock = np.zeros(ClockSlot.RINGS + 3 * kept_rows)
    clock[
        [ClockSlot.LAST, ClockSlot.OTHER_LAST, ClockSlot.ARRIVED, ClockSlot.HIGHEST, ClockSlot.SET_BACK_FROM]
    ] = -np.inf
    clock[[ClockSlot.RUN_LAST, ClockSlot.FORGOTTEN, ClockSlot.BLIND_TO]] = -np.inf
    clock[ClockSlot.RINGS :][:kept_rows] = -np.inf
    clock[-kept_rows:] = np.inf
    clock[[ClockSlot.START, ClockSlot.BLIND_FROM, ClockSlot.FIRST]] = np.inf
    return clock


def trusted(clocks: Floats) -> Floats:
    """Return each clock's time, less any leap ahead that few rows have borne out."""
    last, rows, other = clocks[:, [ClockSlot.LAST, ClockSlot.ROWS, ClockSlot.OTHER_LAST]].T
    return np.where((rows < RUN) & (-np.inf < other) & (other < last), other, last)


@usual(Job.MONITORING, Job.ENTITIES)
@compiled
def place(
    slots: Ints,
    moments: Floats,
    prints: Keys,
    vouched: Bools,
    leaps: Floats,
    copies_are_usual: bool,
    clocks: Out[Matrix[Floats]],
    kinds: Out[Ints],
    waits: Out[Floats],
    strays: Out[Floats],
) -> None:
    """Give each row its `Arrival`, how far it is after its stream's clock, and the strays just before it.

    Those that are `vouched` for are unseen.
    """
    kept = (clocks.shape[1] - ClockSlot.RINGS.value) // 3
    replayed = _replayed(moments, prints, clocks[0], kept) if copies_are_usual and len(clocks) == 1 else 0
    for row, moment in enumerate(moments):
        clock, leap, word = clocks[slots[row]], leaps[slots[row]], _word(prints[row], moment)
        ring, sketch, rank = clock[ClockSlot.RINGS.value :], clock[-kept:], float(word >> np.uint64(11))
        cell, seen = np.intp(word % np.uint64(kept)), _UNSEEN
        is_copy = copies_are_usual and moment == clock[ClockSlot.LAST] and not clock[ClockSlot.REPLAYED]
        if row < replayed and moment == clock[ClockSlot.LAST]:
            seen = _SEEN
        elif moment <= clock[ClockSlot.HIGHEST] and not is_copy:
            seen = _recognise(clock, ring[kept : 2 * kept], moment, rank, sketch[cell], vouched[row], leap)
        waits[row] = moment - clock[ClockSlot.LAST] if clock[ClockSlot.LAST] > -np.inf else 0.0
        kinds[row], clock[ClockSlot.ARRIVED] = _move(clock, moment, seen, leap), moment
        strays[row] = clock[ClockSlot.STRAYS]
        clock[ClockSlot.STRAYS] = (
            min(strays[row] + 1.0, RUN) if kinds[row] > Arrival.FOLLOWED and seen != _SEEN else 0.0
        )
        if kinds[row] != Arrival.AGAIN:
            oldest = int(clock[ClockSlot.COUNT]) % kept
            clock[ClockSlot.FORGOTTEN] = min(max(clock[ClockSlot.FORGOTTEN], ring[oldest]), clock[ClockSlot.LAST])
            ring[oldest], ring[kept + oldest] = min(moment, clock[ClockSlot.LAST]), rank
            sketch[cell] = min(sketch[cell], rank)
            clock[ClockSlot.HIGHEST], clock[ClockSlot.REPLAYED] = max(clock[ClockSlot.HIGHEST], moment), 0.0
            clock[ClockSlot.COUNT] += 1.0


@helper
def _word(cells: np.uint64, moment: float) -> np.uint64:
    return mix(cells + np.float64(moment).view(np.uint64))


@helper
def _replayed(moments: Floats, prints: Keys, clock: Floats, kept: int) -> int:
    """Count the rows up to an echo of the stream's latest. Where copies are usual, no single row can show a replay."""
    ranks, count = clock[ClockSlot.RINGS.value + kept :], int(clock[ClockSlot.COUNT])
    for end in range(len(moments)):
        alike, varies = 0, False
        while alike < min(end + 1, _ECHO) and moments[end] == clock[ClockSlot.LAST]:
            rank = float(_word(prints[end - alike], moments[end - alike]) >> np.uint64(11))
            if rank != ranks[(count - 1 - alike) % kept]:
                break
            alike, varies = alike + 1, varies or prints[end - alike] != prints[end]
        if varies and (alike == _ECHO or _LEAST_ECHO <= alike == end + 1):
            return end + 1
    return 0


@helper
def _recognise(
    clock: Floats, ranks: Floats, moment: float, rank: float, least: float, is_vouched: bool, leap: float
) -> int:
    """Tell whether a row was seen, given the latest rows' ranks and the least in its cell of the sketch."""
    for turn in range(len(ranks)):
        if ranks[turn] == rank:
            clock[ClockSlot.REPLAYED] = 1.0
            return _SEEN
    if rank == least:
        clock[ClockSlot.REPLAYED] = RUN
        return _SEEN
    if clock[ClockSlot.RESTING] and moment < clock[ClockSlot.FIRST]:
        clock[ClockSlot.BLIND_FROM] = min(clock[ClockSlot.BLIND_FROM], moment)
        clock[ClockSlot.BLIND_TO] = max(clock[ClockSlot.BLIND_TO], moment)
    is_on_record = not clock[ClockSlot.BLIND_FROM] <= moment <= clock[ClockSlot.BLIND_TO]
    wait, after_the_run = moment - clock[ClockSlot.LAST], moment - clock[ClockSlot.RUN_LAST]
    comes_twice = clock[ClockSlot.FIRST] <= moment <= clock[ClockSlot.SET_BACK_FROM]
    if is_on_record and (rank < least or (is_vouched and wait < 0.0 and not comes_twice)):
        return _UNSEEN
    # It cannot be proved either way, so it goes by the rows before it.
    if clock[ClockSlot.REPLAYED] >= RUN:
        # Two rows in a row at the clock show that a replay has been broken off.
        is_unseen = 0.0 <= wait <= leap and clock[ClockSlot.RUN_ROWS] == 1.0 and 0.0 <= after_the_run <= leap
    elif wait == 0.0:
        # More rows may share the latest time than the ring holds.
        is_unseen = moment >= clock[ClockSlot.FORGOTTEN] or not clock[ClockSlot.REPLAYED]
    else:
        would_be_in_the_ring = is_on_record and moment > clock[ClockSlot.FORGOTTEN] and not comes_twice
        joins_a_run = clock[ClockSlot.RUN_PROOFS] >= _PROOFS and 0.0 < after_the_run <= leap
        is_unseen = 0.0 < wait <= leap or would_be_in_the_ring or joins_a_run
    if is_unseen:
        return _UNSEEN
    clock[ClockSlot.REPLAYED] += 1.0
    return _UNKNOWN


@helper
def _move(clock: Floats, moment: float, seen: int, leap: float) -> int:
    """Move the clock as far as this row warrants, and return its `Arrival`."""
    last, other, wait = clock[ClockSlot.LAST], clock[ClockSlot.OTHER_LAST], moment - clock[ClockSlot.LAST]
    is_refuted = other > last and other - leap <= moment and leap < wait <= clock[ClockSlot.SKEW] + leap
    if seen == _SEEN:
        clock[ClockSlot.RUN_ROWS] = clock[ClockSlot.RUN_PROOFS] = 0.0
        return Arrival.AGAIN.value
    if seen == _UNSEEN and wait >= 0.0 and not is_refuted:
        if wait > leap and (clock[ClockSlot.ROWS] >= RUN or other > last):
            clock[ClockSlot.OTHER_LAST] = last
            clock[ClockSlot.OTHER_ROWS] = clock[ClockSlot.ROWS]
            clock[ClockSlot.ROWS] = 0.0
            clock[ClockSlot.START] = moment
        # Rows that are far off the clock may come mixed with those on it, and then the more numerous win.
        clock[ClockSlot.RUN_ROWS] = max(clock[ClockSlot.RUN_ROWS] - 1.0, 0.0)
        if abs(moment - clock[ClockSlot.RUN_LAST]) <= leap:
            clock[ClockSlot.RUN_LAST] = -np.inf
        clock[ClockSlot.LAST], clock[ClockSlot.RESTING] = moment, 0.0
        clock[ClockSlot.ROWS] = clock[ClockSlot.ROWS] + 1.0
        clock[ClockSlot.FIRST] = clock[ClockSlot.FIRST] if clock[ClockSlot.COUNT] else moment
        return Arrival.NEW.value

    if abs(moment - clock[ClockSlot.RUN_LAST]) > leap:
        clock[ClockSlot.RUN_ROWS], clock[ClockSlot.RUN_PROOFS], clock[ClockSlot.RUN_LAST] = 0.0, 0.0, moment
    clock[ClockSlot.RUN_ROWS] += 1.0
    clock[ClockSlot.RUN_PROOFS] += seen == _UNSEEN
    is_in_order, clock[ClockSlot.RUN_LAST] = moment >= clock[ClockSlot.RUN_LAST], max(moment, clock[ClockSlot.RUN_LAST])
    # Between two timelines, the one with more rows wins.
    has_another = other > -np.inf or clock[ClockSlot.ROWS] < RUN
    returns, needed = has_another and other <= moment < min(clock[ClockSlot.START], last - leap), float(RUN)
    if returns:
        needed = min(clock[ClockSlot.ROWS], needed)
    elif is_refuted and clock[ClockSlot.OTHER_ROWS] > clock[ClockSlot.ROWS]:
        needed = 1.0
    if not (
        is_in_order and clock[ClockSlot.RUN_ROWS] >= needed and clock[ClockSlot.RUN_PROOFS] >= min(needed, _PROOFS)
    ):
        clock[ClockSlot.OTHER_LAST] = max(other, moment) if is_refuted else other
        return Arrival.AGAIN.value if seen == _UNKNOWN else Arrival.LATE.value if wait < 0.0 else Arrival.AHEAD.value
    if returns:
        # Wrong times must not pass for what has been forgotten.
        for turn in range((len(clock) - ClockSlot.RINGS.value) // 3):
            clock[ClockSlot.RINGS.value + turn] = min(clock[ClockSlot.RINGS.value + turn], moment)
    elif wait < -leap:
        clock[ClockSlot.SET_BACK_FROM] = max(clock[ClockSlot.SET_BACK_FROM], last)
    rows = clock[ClockSlot.RUN_ROWS] + clock[ClockSlot.OTHER_ROWS] * (returns or is_refuted)
    clock[ClockSlot.OTHER_LAST], clock[ClockSlot.OTHER_ROWS], clock[ClockSlot.SKEW] = last, clock[ClockSlot.ROWS], -wait
    clock[ClockSlot.LAST] = moment
    clock[ClockSlot.START] = moment
    clock[ClockSlot.ROWS] = rows
    clock[ClockSlot.RUN_LAST] = -np.inf
    return Arrival.FOLLOWED.value


@usual(Job.MONITORING, Job.ENTITIES)
@compiled
def elapse(
    slots: Ints,
    moments: Floats,
    kinds: Ints,
    skips: Bools,
    is_burst: Bools,
    elapsed: float,
    clocks: Out[Matrix[Floats]],
    out: Out[Floats],
) -> None:
    """Give each row the elapsed time: one clock for all streams, which only their ordinary waits move on.

    Whatever a stream `skips` goes into its offset. So does a burst from a stream that is behind, which is its backlog.
    """
    for row, moment in enumerate(moments):
        clock = clocks[slots[row]]
        if kinds[row] == Arrival.FOLLOWED:
            clock[ClockSlot.OFFSET] = moment - elapsed
        elif kinds[row] == Arrival.NEW:
            if skips[row] or (is_burst[row] and clock[ClockSlot.OFFSET] < 0.0):
                clock[ClockSlot.OFFSET] = max(clock[ClockSlot.OFFSET], moment - elapsed)
            elapsed = max(elapsed, moment - clock[ClockSlot.OFFSET])
        if kinds[row] != Arrival.AGAIN:
            clock[ClockSlot.HEARD] = elapsed
        out[row] = elapsed
