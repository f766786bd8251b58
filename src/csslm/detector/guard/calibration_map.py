"""From a row's surprisal to the least score that it gets: that of a given rank among the held-out rows.

Reading ranks off the held-out rows would break the false alarm guarantee if it were done naively. Take the held-out
rows and the new row together, and read the ranks off all of them. That is symmetric, so its p-value is valid.
Whatever the new row is, rank k among all lies between ranks k and k − 1 among the held-out rows alone.
So the new row is given the lower of those, and the held-out rows the higher, which can only raise the p-value.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats

#: The surprisal that is just enough for an alarm at the rate of 5%, and the one that leaves room to spare.
ALARMING, GROSS = 3.5, 4.5
# Each knot's surprisal, and the share of held-out rows above it.
_KNOTS = np.array([[0.7, 2.0, ALARMING, GROSS, 8.0], [0.5, 0.135, 0.038, 0.028, 0.005]])
# Ranks above this one are too erratic to stand on. A gross knot that needs one is lifted by so much for each nat.
_TOP_RANK, _LIFT = 3, 1.5
# Past the top knot the score hardly rises at first, since heavy tails go there too. From `FAR` on it overtakes all.
CREEP, CLIMB, FAR = 0.3, 4.0, 150.0


@dataclass(frozen=True)
class CalibrationMap:
    """Some surprisals, ascending, and the score for each."""

    surprisals: Floats
    levels: Floats

    def at(self, surprisal: Floats) -> Floats:
        """Return the least score of rows with these surprisals. It is −∞ for a slight one."""
        beyond = np.minimum(np.maximum(surprisal - self.surprisals[-1], 0.0), 1e300)
        growth = CREEP * np.log1p(beyond) + CLIMB * np.log(np.hypot(1.0, beyond / FAR))
        return np.interp(surprisal, self.surprisals, self.levels, left=-np.inf) + growth


#: The calibration map of a standard normal score, for when there are no held-out rows to speak of.
PLAIN = CalibrationMap(_KNOTS[0], np.array([0.0, 1.1, 1.8, 4.0, 6.0]))


class CalibrationMaps(NamedTuple):
    for_new_rows: CalibrationMap
    for_held_out: CalibrationMap


def calibration_maps(held_out: Floats) -> CalibrationMaps:
    """Build both calibration maps from the held-out rows' scores without the guard."""
    if len(held_out) < _TOP_RANK:
        return CalibrationMaps(PLAIN, PLAIN)
    (surprisals, shares), descending = _KNOTS, -np.sort(-held_out)
    # No rate asks for more than a place above all the held-out rows.
    wanted = np.maximum(shares * (len(held_out) + 1), 0.7)
    ranks = np.maximum(wanted.astype(np.int64), _TOP_RANK)
    # The slight slope keeps a guarded row above the others where many of them tie.
    lifts = 0.02 * surprisals + _LIFT * np.log(np.maximum(ranks / wanted, 1.0)) * (surprisals >= GROSS)
    return CalibrationMaps(*(CalibrationMap(surprisals, descending[ranks - step] + lifts) for step in (1, 2)))
