"""The levels at which rows alarm. `series.alarms` shows why a debt of alarms bounds their share."""

from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.calibration import Calibration
from csslm.kernels.arrays import Ints

#: C for news, and for the alarms that follow on.
MOST_DEBT, BURST_DEBT = 60.0, 15.0
#: η, and how far a score must leap above what it has lately been to be news.
PACE, LEAP = 0.02, 3.0
# A short history tells the threshold poorly, so tracking starts higher by this over the number of held-out rows.
_DOUBT = 300.0


class Limits(NamedTuple):
    """The rate α, θ₀, the score that keeps an incident open, the usual score, and whether the threshold tracks."""

    rate: float
    threshold: float
    warm: float
    usual: float
    tracks: bool
    #: The channels of the columns that are given to bursts.
    bursty: Ints = np.empty(0, np.int64)

    @classmethod
    def of(cls, calibration: Calibration, rate: float, tracks: bool) -> "Limits":
        threshold = calibration.threshold(rate) + tracks * _DOUBT / len(calibration.scores)
        return cls(rate, threshold, min(calibration.threshold(0.1), threshold), calibration.threshold(0.25), tracks)


def rise(debt: float, most: float) -> float:
    """Return how far a debt raises the threshold."""
    return PACE * debt / (1.0 - debt / most) if debt < most else np.inf
