"""How often rows come, and how long a silence may be."""

from dataclasses import dataclass

import numpy as np

from csslm.history.clock import DAY, MINUTE, WEEK, Times
from csslm.kernels.arrays import Floats

_BIN = 15 * MINUTE
# A silence is reported at this multiple of the longest usual one, so that one lost row of a perfect series is.
_PATIENCE = 1.8
_BLOCKS = 5


@dataclass(frozen=True)
class Cadence:
    """`step` is the usual time between rows, and a series is `regular` if most come at just that step."""

    step: float
    regular: bool
    #: The rows that are due up to each quarter hour of a day or a week. It is empty if they are always due alike.
    due: Floats
    #: How many rows may fall due before one comes.
    allowed: float

    @classmethod
    def learn(cls, times: Times, are_dates: bool, trusted: bool) -> "Cadence":
        """Learn from ascending times, which are not all equal."""
        waits = np.diff(times.moments)
        step = float(np.median(waits[waits > 0]))
        regular, due = bool((np.abs(waits - step) <= step / 4).mean() >= 0.8), np.empty(0)
        longest, span = longest_usual(waits / step, trusted), times.moments[-1] - times.moments[0]
        # A timetable, such as office hours, must explain the silences of the half that it was not learnt from.
        first = times.moments[1:] < times.moments[0] + span / 2
        for cycle in (DAY, WEEK):
            if not are_dates or span < 2 * cycle or longest < 2.5 or first.all() or not first.any():
                break
            local, missed = times.local[1:], np.empty(len(waits))
            for half in (first, ~first):
                missed[half] = _falling_due(_timetable(local[~half], cycle, span / 2), local[half], waits[half])
            if (shorter := max(longest_usual(missed, trusted), 1.0)) < longest / 2:
                longest, due = shorter, _timetable(local, cycle, span)
        return cls(step, regular, due, _PATIENCE * max(longest, 1.0))

    def rows_due(self, local: Floats, waits: Floats) -> Floats:
        """Return how many rows fell due in the wait before each."""
        return _falling_due(self.due, local, waits) if len(self.due) else waits / self.step

    def silences(self, local: Floats, waits: Floats) -> Floats:
        """Return the wait before each row as a multiple of what is allowed."""
        return self.rows_due(local, waits) / self.allowed

    def patience(self, local: Floats, multiple: float) -> Floats:
        """Return the wait after each row at which `silences` reaches a multiple."""
        if not len(self.due):
            return np.full(len(local), multiple * self.allowed * self.step)
        bins = np.arange(len(self.due))
        start = local / _BIN % bins[-1]
        cycles, rest = np.divmod(np.interp(start, bins, self.due) + multiple * self.allowed, self.due[-1])
        return (cycles * bins[-1] + np.interp(rest, self.due, bins) - start) * _BIN


def _timetable(local: Floats, cycle: float, span: float) -> Floats:
    counts = np.bincount((local % cycle // _BIN).astype(np.int64), minlength=round(cycle / _BIN))
    return np.append(0.0, counts.cumsum()) / (span / cycle)


def _falling_due(due: Floats, local: Floats, waits: Floats) -> Floats:
    cycles, places = np.divmod(np.array([local, local - waits]) / _BIN, len(due) - 1)
    now, before = cycles * due[-1] + np.interp(places, np.arange(len(due)), due)
    return now - before


def longest_usual(lengths: Floats, trusted: bool) -> float:
    """Return the greatest of some lengths in time order. Unless they are trusted, most of the time must bear it out."""
    greatest = [block.max(initial=0.0) for block in np.array_split(lengths, _BLOCKS)]
    return float(max(greatest) if trusted else min(max(greatest), 2 * np.median(greatest) + 1))
