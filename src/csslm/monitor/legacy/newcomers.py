"""An entity that training did not know well enough borrows a typical member's patterns.

Its centre follows its own readings, and its spread starts wide and narrows as they come. It is checked for sudden
faults, stuck values and silences. The detectors would take whatever sets it apart for a slow fault, so they
pass it over.
"""

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.legacy.channel_scoring import Scale
from csslm.monitor.legacy.layout import LegacyFact, LegacyTrait

#: After so many rows, what it has shown is taken into account. It cannot alarm before the first.
STAGES = np.concatenate([[4], np.arange(8, 256, 8), np.arange(256, 4097, 128)])
# What is kept: the rows, and the longest wait among the first few. Then by column the spread in use or zero, and the
# count and the sum of the squared departures.
_ROWS, _WAIT, _COLUMNS = range(3)
_PRIOR_ROWS, _DOUBT, _MOST_PULL, _FIRST_ROWS = 2.0, 8.0, 5.0, 16
_NEVER = 1e12


def nothing_shown(numbers: int) -> Floats:
    return np.zeros(_COLUMNS + 3 * numbers)


def rows_to_the_next_stage(shown: Floats) -> Ints:
    """Take a row for each newcomer."""
    rows = shown[:, _ROWS].astype(np.int64)
    return np.append(STAGES, 2**62)[np.searchsorted(STAGES, rows, side="right")] - rows


def adapt(runs: Ints, shown: Floats, traits: Floats, scale: Scale, allowed: Floats, step: float) -> None:
    """Fit some runs' borrowed arrays to what they have shown. A category may be an address, so none is checked."""
    numbers, rows = traits.shape[1], shown[:, _ROWS]
    spreads = shown[:, _COLUMNS : _COLUMNS + numbers]
    traits[runs, :, LegacyTrait.SCALE] = np.where(spreads > 0, spreads, traits[runs, :, LegacyTrait.SCALE])
    scale.spreads[runs] *= _NEVER
    scale.gross[runs, numbers:] = scale.gross[runs[rows < STAGES[0]]] = _NEVER
    allowed[runs] = np.where(rows < _FIRST_ROWS, _NEVER, np.maximum(allowed[runs], 2.0 * shown[:, _WAIT] / step))


def learn(shown: Floats, traits: Floats, lent_traits: Floats, facts: Floats, waits: Floats) -> None:
    """Take in one newcomer's rows, which go no further than its next stage."""
    if shown[_ROWS] >= STAGES[-1]:
        return
    spreads, counts, squares = shown[_COLUMNS:].reshape(3, -1)
    most = _MOST_PULL * traits[:, LegacyTrait.SCALE, None] if shown[_ROWS] >= _FIRST_ROWS else 1e150
    departures = np.clip(facts[LegacyFact.AMOUNT] - facts[LegacyFact.USUAL], -most, most)
    counts += (departures == departures).sum(axis=1)
    # One after another, so that the sum does not depend on how the rows were batched.
    squares[:] = np.column_stack([squares, np.nan_to_num(departures) ** 2]).cumsum(axis=1)[:, -1]
    if shown[_ROWS] < _FIRST_ROWS:
        shown[_WAIT] = waits.max(initial=shown[_WAIT])
    shown[_ROWS] += len(waits)
    if shown[_ROWS] in STAGES:
        prior = _PRIOR_ROWS * lent_traits[:, LegacyTrait.SCALE] ** 2
        spreads[:] = np.sqrt((squares + prior) / (counts + _PRIOR_ROWS)) * (1 + _DOUBT / (counts + 1))
