"""Each stream's budget of alarms, as a threshold that tracks.

The threshold θ₀ of the held-out rows rises with the budget D that alarms have used. That is a leaky bucket: after each
row, D ← max(0, D + alarm − α). A row alarms only if it scores above θ₀ + ηD/(1 − D/C), which is infinite from D = C on.
So D stays below C + 1. Summing the recurrence over any T rows in a row gives, whatever the data and its times do,

    alarms ≤ αT + C + 1.

This is the adaptive conformal inference of Gibbs and Candès (2021), with a growing step, so scores need no bound.
"""

from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.calibration import Calibration
from csslm.kernels.arrays import Bools, Floats, Ints

#: C for the onset of a fault. It is less for a series' rows that are off its clock, and for the alarms that follow an
#: onset, so that neither can spend what the next fault needs.
ONSET_BUDGET, LATE_BUDGET, BURST_BUDGET = 60.0, 30.0, 15.0
#: η, and how far a score must leap above what it has lately been to be an onset.
PACE, LEAP = 0.02, 3.0
#: So many rows without evidence end an incident.
QUIET_ROWS = 20


class Limits(NamedTuple):
    """The rate α, θ₀, the score that keeps an incident open, the usual score, and whether the threshold tracks."""

    rate: float
    threshold: float
    active: float
    usual: float
    is_tracked: bool
    #: Whether the model goes on learning.
    adapts: bool = True

    @classmethod
    def of(cls, calibration: Calibration, rate: float, is_tracked: bool) -> "Limits":
        threshold = calibration.threshold(rate)
        return cls(rate, threshold, min(calibration.threshold(0.1), threshold), calibration.threshold(0.25), is_tracked)


class Budgets(NamedTuple):
    """The budget that each stream has used. Then each run's stream, and its capacity C, or zero not to count."""

    budgets_used: Floats
    slots: Ints
    most: Floats


class Alarms(NamedTuple):
    """By row: the alarm, whether it is active, the threshold for an onset, and the channel that is most to blame."""

    flagged: Bools
    active: Bools
    thresholds: Floats
    culprits: Ints

    @classmethod
    def empty(cls, rows: int) -> "Alarms":
        return cls._make(np.empty(rows, kind) for kind in (bool, bool, np.float64, np.int64))


def rise(budget_used: float, most: float) -> float:
    """Return how far a used budget raises the threshold."""
    return PACE * budget_used / (1.0 - budget_used / most) if budget_used < most else np.inf


def spent(budget_used: float, alarms: bool, rate: float, is_tracked: bool) -> float:
    """Return the used budget after a row."""
    return max(budget_used + alarms - rate, 0.0) if is_tracked else 0.0
