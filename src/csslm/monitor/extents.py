"""Where a fault in a series begins and ends. Its score peaks within it, but its readings show how far it reaches."""

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.tracing import Trace

#: An answer is written for at most so many rows, spread over the fault. That may reach as far beyond its peak.
MOST_ROWS = 500
# A band reaches so many deviations. A fault is plain from the second size on, and no row counts as more than the third.
_BAND, _PLAIN, _MOST = 1.645, 1.5, 6.0


def around(trace: Trace, columns: list[int], core: Ints, peak: int, is_flagged: Bools) -> Ints:
    """Return the points of the fault that some points are the `core` of, as the first of some columns shows it."""
    near = slice(start := max(core[0] - MOST_ROWS, 0), core[-1] + MOST_ROWS)
    values, low, high = (
        each[columns[0], near] if columns else np.full(len(trace.moments), np.nan)[near]
        for each in (trace.most, trace.low, trace.high)
    )
    inside, rows = core - start, core
    with np.errstate(all="ignore"):
        deviations = np.nan_to_num(_BAND * (2 * values - low - high) / (high - low)).clip(-_MOST, _MOST)
    if len(core) > 2 and (values[inside] == values[inside[0]]).all():
        rows = start + _best_stretch(np.where(values == values[inside[0]], 1.0, -np.inf), inside[0])
    elif abs(size := deviations[inside].mean()) > _PLAIN:
        # A row speaks for the fault if it is nearer the fault's size than zero.
        evidence = np.sign(size) * deviations - abs(size) / 2
        rows = start + _best_stretch(evidence, inside[evidence[inside].argmax()])
    rows = np.union1d(rows, core[is_flagged[core]])
    return np.union1d(rows[:: len(rows) // MOST_ROWS + 1], [rows[-1], peak])


def _best_stretch(evidence: Floats, anchor: int) -> Ints:
    """Return the places round an anchor whose evidence has the greatest sum, which are the likeliest change points."""
    before, after = (
        int(np.append(0.0, side.cumsum()).argmax()) for side in (evidence[:anchor][::-1], evidence[anchor + 1 :])
    )
    return np.arange(anchor - before, anchor + after + 1)
