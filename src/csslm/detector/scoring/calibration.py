"""Split conformal p-values, from the scores of normal rows that played no part in the fit."""

import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Floats

MOST_ROWS = 20_000
# Scores this close are tied, and a tie counts against an alarm. Rounding can then never break the guarantee.
_TIE = 1e-9


def rows_needed(rate: float) -> int:
    """Return the fewest calibration rows with which a p-value can be as low as `rate`."""
    return math.ceil(1 / rate - 1 - 1e-9)


def rows_to_hold_out(normal: int, rate: float) -> int:
    """Set aside a fifth of the normal rows, or up to half where that is what `rate` needs."""
    count = max(min(normal // 5, MOST_ROWS), min(rows_needed(0.01), normal // 4))
    return max(count, rows_needed(rate)) if 2 * rows_needed(rate) <= normal else count


@dataclass(frozen=True)
class Calibration:
    """The held-out scores, ascending, where high is anomalous."""

    scores: Floats

    @classmethod
    def of(cls, scores: Floats) -> "Calibration":
        return cls(np.sort(scores + _TIE * (1.0 + np.abs(scores))))

    def p_values(self, scores: Floats) -> Floats:
        """Return (1 + the held-out scores at least as high) / (1 + all held-out scores)."""
        return (1 + len(self.scores) - np.searchsorted(self.scores, scores)) / (1 + len(self.scores))

    def threshold(self, rate: float) -> float:
        """Return the score above which the p-value is at most `rate`. It is infinite if there is none."""
        count = len(self.scores)
        allowed = bisect_right(range(1, count + 1), rate, key=lambda rank: rank / (1 + count))
        return float(self.scores[-allowed]) if allowed else math.inf


def shortfall(held_out: int, rate: float) -> str | None:
    """Say so if this many held-out rows cannot reach the rate."""
    needed = rows_needed(rate)
    if held_out >= needed:
        return None
    # A rate of more than one row in five is no advice.
    other_rate = f", or use a rate of at least 1/{held_out + 1}" * (held_out >= 4)
    return (
        f"There are too few normal rows for a false alarm rate of {rate:g}, so no row can be flagged: {held_out} are "
        f"held out, and {needed:,} are needed. Fit at this rate on at least {2 * needed:,} normal rows{other_rate}. "
        "The scores still rank the rows."
    )
