"""The rule of Benjamini and Hochberg, for p-values that share one set of held-out rows.

Such p-values are positively dependent in the sense that the rule needs: Bates, Candès, Lei, Romano and Sesia, "Testing
for outliers with conformal p-values", Annals of Statistics 51, 2023.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.calibration import MOST_ROWS
from csslm.kernels.arrays import Floats, Ints

# The rule counts as powerless if it needs more than this share of the rows to be plain anomalies.
_MOST_NEEDED = 0.05


class Selection(NamedTuple):
    """The p-value up to which rows are selected, which is zero for none, and what the user should be told."""

    cut: float
    note: str | None


def tally(p_values: Floats, held_out: int) -> Ints:
    """Count the rows at each possible p-value, the lowest first. Tallies of several chunks add up."""
    return np.bincount(np.rint(p_values * (held_out + 1)).astype(np.int64) - 1, minlength=held_out + 1)


def select(counts: Ints, rate: float) -> Selection:
    """Find the largest p-value that is at most `rate` times the share of the rows that reach it."""
    rows, levels = int(counts.sum()), np.arange(1, len(counts) + 1) / len(counts)
    passing = (levels * rows <= rate * np.cumsum(counts) * (1 + 1e-12)) & (counts > 0)
    if passing.any():
        return Selection(float(levels[passing][-1]), None)
    needed = math.ceil(rows / (rate * len(counts)) - 1e-9)
    if not counts[0] and needed <= max(_MOST_NEEDED * rows, 1):
        return Selection(0.0, None)
    # With more held-out rows, fewer rows will outscore them all.
    enough = math.ceil(rows / (rate * max(counts[0] / 2, 1)))
    mend = (
        f"Hold out {enough:,} normal rows, by fitting on about {5 * enough:,}, or use" if enough <= MOST_ROWS else "Use"
    )
    how = (
        f"unless {needed:,} of these {rows:,} rows outscore them all, and {counts[0]:,} do"
        if needed <= rows
        else "at all"
    )
    return Selection(
        0.0,
        f"The {len(counts) - 1:,} held-out rows are too few for a false discovery rate of {rate:g} {how}. "
        f"So none is selected, which is no sign that all are normal. {mend} a false alarm rate instead.",
    )
