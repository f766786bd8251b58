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


class Slot(IntEnum):
    """The places in a stream's row. From RINGS on come the latest rows' times, their ranks, and the sketch."""

    #: The elapsed time at its latest row, how far its clock is ahead of that time, and its debt of alarms.
    HEARD, OFFSET, DEBT = range(3)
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
    clock = np.zeros(Slot.RINGS + 3 * kept_rows)
    clock[[Slot.LAST, Slot.OTHER_LAST, Slot.ARRIVED, Slot.HIGHEST, Slot.SET_BACK_FROM]] = -np.inf
    clock[[Slot.RUN_LAST, Slot.FORGOTTEN, Slot.BLIND_TO]] = -np.inf
    clock[Slot.RINGS :][:kept_rows], clock[-kept_rows:], clock[[Slot.START, Slot.BLIND_FROM, Slot.FIRST]] = (
        -np.inf,
        np.inf,
        np.inf,
    )
    return clock


def trusted(clocks: Floats) -> Floats:
    """Return each clock's time, less any leap ahead that few rows have borne out."""
    last, rows, other = clocks[:, [Slot.LAST, Slot.ROWS, Slot.OTHER_LAST]].T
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
    kept = (clocks.shape[1] - Slot.RINGS.value) // 3
    replayed = _replayed(moments, prints, clocks[0], kept) if copies_are_usual and len(clocks) == 1 else 0
    for row, moment in enumerate(moments):
        clock, leap, word = clocks[slots[row]], leaps[slots[row]], _word(prints[row], moment)
        ring, sketch, rank = clock[Slot.RINGS.value :], clock[-kept:], float(word >> np.uint64(11))
        cell, seen = np.intp(word % np.uint64(kept)), _UNSEEN
        is_copy = copies_are_usual and moment == clock[Slot.LAST] and not clock[Slot.REPLAYED]
        if row < replayed and moment == clock[Slot.LAST]:
            seen = _SEEN
        elif moment <= clock[Slot.HIGHEST] and not is_copy:
            seen = _recognise(clock, ring[kept : 2 * kept], moment, rank, sketch[cell], vouched[row], leap)
        waits[row] = moment - clock[Slot.LAST] if clock[Slot.LAST] > -np.inf else 0.0
        kinds[row], clock[Slot.ARRIVED] = _move(clock, moment, seen, leap), moment
        strays[row] = clock[Slot.STRAYS]
        clock[Slot.STRAYS] = min(strays[row] + 1.0, RUN) if kinds[row] > Arrival.FOLLOWED and seen != _SEEN else 0.0
        if kinds[row] != Arrival.AGAIN:
            oldest = int(clock[Slot.COUNT]) % kept
            clock[Slot.FORGOTTEN] = min(max(clock[Slot.FORGOTTEN], ring[oldest]), clock[Slot.LAST])
            ring[oldest], ring[kept + oldest] = min(moment, clock[Slot.LAST]), rank
            sketch[cell] = min(sketch[cell], rank)
            clock[Slot.HIGHEST], clock[Slot.REPLAYED] = max(clock[Slot.HIGHEST], moment), 0.0
            clock[Slot.COUNT] += 1.0


@helper
def _word(cells: np.uint64, moment: float) -> np.uint64:
    return mix(cells + np.float64(moment).view(np.uint64))


@helper
def _replayed(moments: Floats, prints: Keys, clock: Floats, kept: int) -> int:
    """Count the rows up to an echo of the stream's latest. Where copies are usual, no single row can show a replay."""
    ranks, count = clock[Slot.RINGS.value + kept :], int(clock[Slot.COUNT])
    for end in range(len(moments)):
        alike, varies = 0, False
        while alike < min(end + 1, _ECHO) and moments[end] == clock[Slot.LAST]:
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
            clock[Slot.REPLAYED] = 1.0
            return _SEEN
    if rank == least:
        clock[Slot.REPLAYED] = RUN
        return _SEEN
    if clock[Slot.RESTING] and moment < clock[Slot.FIRST]:
        clock[Slot.BLIND_FROM] = min(clock[Slot.BLIND_FROM], moment)
        clock[Slot.BLIND_TO] = max(clock[Slot.BLIND_TO], moment)
    is_on_record = not clock[Slot.BLIND_FROM] <= moment <= clock[Slot.BLIND_TO]
    wait, after_the_run = moment - clock[Slot.LAST], moment - clock[Slot.RUN_LAST]
    comes_twice = clock[Slot.FIRST] <= moment <= clock[Slot.SET_BACK_FROM]
    if is_on_record and (rank < least or (is_vouched and wait < 0.0 and not comes_twice)):
        return _UNSEEN
    # It cannot be proved either way, so it goes by the rows before it.
    if clock[Slot.REPLAYED] >= RUN:
        # Two rows in a row at the clock show that a replay has been broken off.
        is_unseen = 0.0 <= wait <= leap and clock[Slot.RUN_ROWS] == 1.0 and 0.0 <= after_the_run <= leap
    elif wait == 0.0:
        # More rows may share the latest time than the ring holds.
        is_unseen = moment >= clock[Slot.FORGOTTEN] or not clock[Slot.REPLAYED]
    else:
        would_be_in_the_ring = is_on_record and moment > clock[Slot.FORGOTTEN] and not comes_twice
        joins_a_run = clock[Slot.RUN_PROOFS] >= _PROOFS and 0.0 < after_the_run <= leap
        is_unseen = 0.0 < wait <= leap or would_be_in_the_ring or joins_a_run
    if is_unseen:
        return _UNSEEN
    clock[Slot.REPLAYED] += 1.0
    return _UNKNOWN


@helper
def _move(clock: Floats, moment: float, seen: int, leap: float) -> int:
    """Move the clock as far as this row warrants, and return its `Arrival`."""
    last, other, wait = clock[Slot.LAST], clock[Slot.OTHER_LAST], moment - clock[Slot.LAST]
    is_refuted = other > last and other - leap <= moment and leap < wait <= clock[Slot.SKEW] + leap
    if seen == _SEEN:
        clock[Slot.RUN_ROWS] = clock[Slot.RUN_PROOFS] = 0.0
        return Arrival.AGAIN.value
    if seen == _UNSEEN and wait >= 0.0 and not is_refuted:
        if wait > leap and (clock[Slot.ROWS] >= RUN or other > last):
            clock[Slot.OTHER_LAST], clock[Slot.OTHER_ROWS], clock[Slot.ROWS] = last, clock[Slot.ROWS], 0.0
            clock[Slot.START] = moment
        # Rows that are far off the clock may come mixed with those on it, and then the more numerous win.
        clock[Slot.RUN_ROWS] = max(clock[Slot.RUN_ROWS] - 1.0, 0.0)
        if abs(moment - clock[Slot.RUN_LAST]) <= leap:
            clock[Slot.RUN_LAST] = -np.inf
        clock[Slot.LAST], clock[Slot.RESTING] = moment, 0.0
        clock[Slot.ROWS], clock[Slot.FIRST] = clock[Slot.ROWS] + 1.0, clock[Slot.FIRST] if clock[Slot.COUNT] else moment
        return Arrival.NEW.value

    if abs(moment - clock[Slot.RUN_LAST]) > leap:
        clock[Slot.RUN_ROWS], clock[Slot.RUN_PROOFS], clock[Slot.RUN_LAST] = 0.0, 0.0, moment
    clock[Slot.RUN_ROWS] += 1.0
    clock[Slot.RUN_PROOFS] += seen == _UNSEEN
    is_in_order, clock[Slot.RUN_LAST] = moment >= clock[Slot.RUN_LAST], max(moment, clock[Slot.RUN_LAST])
    # Between two timelines, the one with more rows wins.
    has_another = other > -np.inf or clock[Slot.ROWS] < RUN
    returns, needed = has_another and other <= moment < min(clock[Slot.START], last - leap), float(RUN)
    if returns:
        needed = min(clock[Slot.ROWS], needed)
    elif is_refuted and clock[Slot.OTHER_ROWS] > clock[Slot.ROWS]:
        needed = 1.0
    if not (is_in_order and clock[Slot.RUN_ROWS] >= needed and clock[Slot.RUN_PROOFS] >= min(needed, _PROOFS)):
        clock[Slot.OTHER_LAST] = max(other, moment) if is_refuted else other
        return Arrival.AGAIN.value if seen == _UNKNOWN else Arrival.LATE.value if wait < 0.0 else Arrival.AHEAD.value
    if returns:
        # Wrong times must not pass for what has been forgotten.
        for turn in range((len(clock) - Slot.RINGS.value) // 3):
            clock[Slot.RINGS.value + turn] = min(clock[Slot.RINGS.value + turn], moment)
    elif wait < -leap:
        clock[Slot.SET_BACK_FROM] = max(clock[Slot.SET_BACK_FROM], last)
    rows = clock[Slot.RUN_ROWS] + clock[Slot.OTHER_ROWS] * (returns or is_refuted)
    clock[Slot.OTHER_LAST], clock[Slot.OTHER_ROWS], clock[Slot.SKEW] = last, clock[Slot.ROWS], -wait
    clock[Slot.LAST], clock[Slot.START], clock[Slot.ROWS], clock[Slot.RUN_LAST] = moment, moment, rows, -np.inf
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
            clock[Slot.OFFSET] = moment - elapsed
        elif kinds[row] == Arrival.NEW:
            if skips[row] or (is_burst[row] and clock[Slot.OFFSET] < 0.0):
                clock[Slot.OFFSET] = max(clock[Slot.OFFSET], moment - elapsed)
            elapsed = max(elapsed, moment - clock[Slot.OFFSET])
        if kinds[row] != Arrival.AGAIN:
            clock[Slot.HEARD] = elapsed
        out[row] = elapsed
