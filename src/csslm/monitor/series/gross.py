"""Which rows of a history are faults, by the evidence of the blocks that they are not in."""

import numpy as np

from csslm.detector.guard import tails
from csslm.history.layout import Fact, Trait
from csslm.kernels.arrays import Bools, Floats
from csslm.monitor.series.judge import GROSS, SILENCE, UNUSUAL

# In units of the middle departure, which is 0.67 of a standard deviation: how far a cell must be, and how far all but
# one in 500 of a calm column's others may be. For normal noise that is 4.6.
_FAR, _CALM = 8.0, 6.0
# Far values are a column's habit if they come on more occasions than this share of its rows, so many rows apart.
_HABIT, _ONE_OCCASION, _FEW_OCCASIONS = 0.004, 10, 5
_MOST_FAULTY = 0.1


def most_unusual(levels: Floats) -> float:
    """Return the highest that held-out rows score under the detector, short of a gap."""
    return tails.sound_limit(np.sort(levels[:, UNUSUAL]))


def marks(levels: Floats, facts: Floats, traits: Floats, highest: float) -> Bools:
    """Mark the rows that are above `highest`, are stuck, follow a silence, or have a far cell in a calm column."""
    gross = (levels[:, UNUSUAL] > highest) | (levels[:, SILENCE] > GROSS)
    for column, (own, surprises, runs) in enumerate(facts[[Fact.LEVEL, Fact.SURPRISE, Fact.RUN]].transpose(1, 0, 2)):
        gross |= runs > np.where(np.isnan(own), traits[column, Trait.BLANKS], traits[column, Trait.REPEATS])
        gross |= _errors(own, surprises)
    return gross


def _errors(levels: Floats, surprises: Floats) -> Bools:
    """In a column that has bursts of every size, or often, the largest are no errors."""
    sizes = np.maximum(_sizes(levels), _sizes(surprises))
    far = sizes > _FAR
    occasions = np.count_nonzero(np.diff(np.flatnonzero(far), prepend=-np.inf) > _ONE_OCCASION)
    is_rare = occasions <= max(_HABIT * len(far), _FEW_OCCASIONS) and far.mean() <= _MOST_FAULTY
    return far & (is_rare and _is_calm(sizes))


def _is_calm(sizes: Floats) -> bool:
    # The rows just after a far one are surprising for that alone.
    rest = sizes[np.convolve(sizes > _FAR, np.ones(_ONE_OCCASION))[: len(sizes)] == 0]
    return len(rest) > 0 and 0 < np.quantile(rest, 0.998) <= _CALM


def has_bursts(facts: Floats) -> Bools:
    """Mark the numbers whose surprises have a long tail, or are mostly nothing."""
    sizes = map(_sizes, facts[Fact.SURPRISE])
    return np.array([not _is_calm(own) or np.mean(own > _FAR) > _HABIT for own in sizes], bool)


def _sizes(values: Floats) -> Floats:
    """Return the departures from the median in units of the middle one. Where most are nothing, none counts."""
    if not (known := np.isfinite(values)).any():
        return np.zeros(len(values))
    departures = np.abs(np.where(known, values - np.median(values[known]), 0.0))
    middle = np.median(departures[known])
    return departures / middle if middle > 0.01 * departures.mean() else np.zeros(len(values))
