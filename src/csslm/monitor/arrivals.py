"""Which rows are new, which come late, and which have been sent before."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.monitor.columns import Rows
from csslm.problem.sample import mix

#: So many of the latest rows are known again.
KEPT_ROWS = 1024
_LAST, _BEFORE_A_LEAP, _COUNT = range(3)


class Arrival(IntEnum):
    """A row that is OLD is earlier than all that are kept, so it may or may not have been seen."""

    NEW, LATE, AGAIN, OLD = range(4)


class Memory(NamedTuple):
    """The latest rows' times and fingerprints, in a ring. Then the latest time, that before a leap, and a count."""

    moments: Floats
    prints: Ints
    marks: Floats

    @classmethod
    def start(cls, kept: int = KEPT_ROWS) -> "Memory":
        return cls(np.full(kept, -np.inf), np.zeros(kept, np.int64), np.array([-np.inf, np.inf, 0.0]))

    def copy(self) -> "Memory":
        return Memory(self.moments.copy(), self.prints.copy(), self.marks.copy())

    @property
    def last(self) -> float:
        return float(self.marks[_LAST])


def sort_out(rows: Rows, memory: Memory, leap: float, copies_are_usual: bool) -> tuple[Ints, Floats]:
    """Return the `Arrival` of each row, and how long after the last new one it came. Remember them.

    A row that is more than `leap` after the last may have a wrong time. If the next row falls before it, it had.
    """
    kinds, waits = np.empty(len(rows.times.moments), np.int64), np.empty(len(rows.times.moments))
    # Blanks, and zeros, have more than one set of bits.
    cells = np.concatenate([np.fmax(rows.numbers, -np.inf) + 0.0, rows.codes]).view(np.uint64)
    if rows.whose is not None:
        cells = np.concatenate([cells, rows.whose.hashes.view(np.uint64)])
    _sort_out(rows.times.moments, cells, leap, copies_are_usual, *memory, kinds, waits)
    return kinds, waits


def of_a_history(rows: Rows, kept: int) -> tuple[Memory, bool]:
    """Remember the last rows of a history, and tell whether exact copies are common among them."""
    rows = rows.take(slice(-20_000, None))
    kinds, _ = sort_out(rows, Memory.start(), np.inf, False)
    sort_out(rows, memory := Memory.start(kept), np.inf, True)
    return memory, bool(np.mean(kinds == Arrival.AGAIN) > 0.002)


@usual(Job.MONITORING, Job.ENTITIES)
@compiled
def _sort_out(
    moments: Floats,
    cells: Matrix[Keys],
    leap: float,
    copies_are_usual: bool,
    kept_moments: Out[Floats],
    kept_prints: Out[Ints],
    marks: Out[Floats],
    kinds: Out[Ints],
    waits: Out[Floats],
) -> None:
    kept = len(kept_moments)
    for row, moment in enumerate(moments):
        word = np.uint64(0)
        for column in range(len(cells)):
            word = mix(word + cells[column, row] + np.uint64(1))
        own, count, kind = np.int64(word), int(marks[_COUNT]), Arrival.NEW.value
        if marks[_BEFORE_A_LEAP] < moment < marks[_LAST]:
            marks[_LAST] = marks[_BEFORE_A_LEAP]
        if moment < marks[_LAST] or (moment == marks[_LAST] and not copies_are_usual):
            kind = Arrival.NEW.value if moment == marks[_LAST] else Arrival.OLD.value
            # The row that is next to be forgotten is about the earliest.
            if kind == Arrival.NEW or moment >= kept_moments[count % kept]:
                kind = min(kind, Arrival.LATE.value)
                for back in range(1, kept + 1):
                    place = (count - back) % kept
                    if kept_moments[place] == moment and kept_prints[place] == own:
                        kind = Arrival.AGAIN.value
                        break
        kinds[row], waits[row] = kind, moment - marks[_LAST] if count else 0.0
        if kind == Arrival.NEW:
            if moment > marks[_LAST]:
                marks[_BEFORE_A_LEAP] = marks[_LAST] if leap < moment - marks[_LAST] < np.inf else np.inf
            marks[_LAST] = moment
        if kind <= Arrival.LATE:
            kept_moments[count % kept], kept_prints[count % kept] = moment, own
            marks[_COUNT] += 1.0
