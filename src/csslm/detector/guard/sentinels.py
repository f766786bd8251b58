"""Numbers that are written for "unknown", such as −1, −999 and 9999.

Such a number is a sentinel where the column's other values could hardly produce it as often as it comes. That holds
inside a long tail as well as beyond a gap, and for a good share of the rows as well as for one.
"""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints

_NINES = [10.0**digits - 1 for digits in range(2, 11)] + [
    99.9,
    999.9,
    9999.9,
    99999.9,
    99.99,
    999.99,
    9999.99,
    99999.99,
]
_LIMITS = [-(2.0**15), -(2.0**31), *(2.0**bits - 1 for bits in (15, 16, 31, 32))]
_WRITTEN = [-1.0, -9.0, *_NINES, *(-nines for nines in _NINES), *_LIMITS]
#: The candidates, ascending, also as float32 holds those with decimals.
MARKS = np.unique([*_WRITTEN, *(float(np.float32(number)) for number in _WRITTEN if number % 1)])
_LEAST_ROWS, _LEAST_DISTINCT, _CHANCE = 8, 5, 0.003
# A value may be so many times as common as its neighbours and still be real.
_SLACK = 2.0
_MOST_ERRORS, _NEVER = 0.002, 1e300
#: The guard reads a sentinel as if it lay so many of its column's ranges farther out.
MOVED_RANGES = 3.0


class _Others:
    """A column's values that are no candidates."""

    def __init__(self, values: Floats) -> None:
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        marked = are_marks(distinct)
        self.present = dict(zip(distinct[marked].tolist(), counts[marked].tolist(), strict=True))
        self.values, self.counts = distinct[~marked], counts[~marked]
        self.size = float(np.abs(self.values).max(initial=0.0))
        self.step = min(float(np.diff(self.values / 2).min(initial=1.0)) * 2, 1.0)

    def rule_out(self, mark: float, count: int) -> bool:
        """Tell whether so many rows of this value cannot be like the others."""
        far = abs(mark) >= 10 * max(self.size, 1.0)
        if self.counts.sum() < _LEAST_ROWS or len(self.values) < (2 if far else _LEAST_DISTINCT):
            return False
        expected = _SLACK * self._expected(mark)
        # Chernoff's bound on a Poisson tail.
        return count > expected and count * np.log(count / expected) - count + expected > -np.log(_CHANCE) - 1

    def _expected(self, mark: float) -> float:
        if -10 < mark < 0:
            if self.values[0] < 0:
                return np.inf
            # Counts that rise from 0 to 1 may be the tail of something that goes on below zero.
            rising = mark == -1 and self.values[:2].tolist() == [0, 1] and self.counts[0] < self.counts[1]
            return self.counts[0] ** 2 / self.counts[1] if rising else 1e-9
        near = slice(*np.searchsorted(self.values, sorted([mark / 2, mark * 2])))
        if abs(mark) < 3 * self.size and self._are_prices():
            return np.inf
        spread = (self.counts[near].sum() + 0.1) * max(self.step, 1e-4) / (1.5 * abs(mark))
        return max(spread, self.counts[near].max(initial=0) - 1.0)

    def _are_prices(self) -> bool:
        cents = np.abs(self.values).clip(max=1e12) * 100
        return bool(np.isin(cents.round() % 100, (90, 95, 99)).mean() > 0.4 or (cents % 1000 == 900).mean() > 0.4)


def are_marks(values: Floats) -> Bools:
    """Mark the values that are among the candidates."""
    found = (np.abs(values) >= _NINES[0]) | (values == -1) | (values == -9)
    doubted = values[found]
    found[found] = MARKS.take(np.searchsorted(MARKS, doubted), mode="clip") == doubted
    return found


def among(values: Floats, or_else_once: bool = False) -> dict[float, int]:
    """Count the rows of each sentinel that a column holds, and if asked list those too that would be one."""
    others = _Others(values)
    counts = dict.fromkeys(MARKS.tolist() * or_else_once, 0) | others.present
    return {mark: count for mark, count in counts.items() if others.rule_out(mark, count or 1)}


@dataclass(frozen=True)
class Sentinels:
    """For new rows: some columns, each with the bounds at and past which a candidate is a sentinel, and its range."""

    columns: Ints
    lows: Floats
    highs: Floats
    ranges: Floats

    @classmethod
    def fit(cls, cells: Floats, numbers: list[int], trusted: Bools) -> "Sentinels | None":
        found = [(column, *bounds) for column in numbers if (bounds := _bounds(cells[:, column], trusted))]
        columns, lows, highs, ranges = np.array(found).reshape(-1, 4).T.copy()
        return cls(columns.astype(np.int64), lows, highs, ranges) if found else None

    def find(self, cells: Floats) -> tuple[Ints, Ints]:
        """Return the row of each sentinel, and its place in `columns`."""
        values = cells[:, self.columns]
        doubted = (values <= self.lows) | (values >= self.highs)
        places, rows = np.divmod(np.flatnonzero(doubted.T), max(len(cells), 1))
        marked = are_marks(values[rows, places]) if len(rows) else slice(None)
        return rows[marked], places[marked]

    def far_out(self, cells: Floats) -> Floats:
        """Move each sentinel so far from the other values that it is a gross error. The cells are not changed."""
        rows, places = self.find(cells)
        if len(rows):
            cells, columns = cells.copy(), self.columns[places]
            cells[rows, columns] += np.sign(cells[rows, columns]) * MOVED_RANGES * self.ranges[places]
        return cells


def _bounds(values: Floats, trusted: Bools) -> tuple[float, float, float] | None:
    """A sentinel that is common among the normal rows is normal, and one that is far out needs no check of its own."""
    others = _Others(values)
    if not len(others.values) or others.size > 1e12:
        return None

    def alarms(mark: float) -> bool:
        count = others.present.get(mark, 0)
        is_normal = count > _MOST_ERRORS * len(values) or (count and mark in values[trusted])
        return not is_normal and others.rule_out(mark, count or 1)

    width = float(np.ptp(others.values))
    near = MARKS[np.abs(MARKS - others.values.mean()) <= (MOVED_RANGES + 1) * width].tolist()
    low = max(takewhile(alarms, (number for number in near if number < 0)), default=-_NEVER)
    high = min(takewhile(alarms, (number for number in reversed(near) if number > 0)), default=_NEVER)
    return (low, high, width) if (low, high) != (-_NEVER, _NEVER) else None
