"""Accelerated coordinate descent on a sparse kernel matrix, for blocks with thousands of free rows.

The notation is that of `smo`, with the gradient divided by its rate so that the matrix has a unit diagonal. The two
sum constraints go into an augmented Lagrangian, which gives each class a level. A row can then move alone, towards
its level, at the cost of its own neighbours. An epoch moves every row in a random order, so any number of them meet
or leave a bound at once. Between epochs comes Nesterov's momentum, which starts again when the objective worsens.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.simd import aligned_empty
from csslm.kernels.strips import STRIP, Strips, expect_row, subtract_row

# Shorter steps leave less of the random order's noise for the momentum to build up.
_STEP, _MOST_MOMENTUM = 0.8, 0.985
_LEAST_PENALTY = 0.01
_MOST_EPOCHS = 1500
# Matrix entries in one compiled call, which bounds the wait for Ctrl-C.
_WORK_PER_CALL = 1e8


class Rows(NamedTuple):
    """A block's rows, in the matrix's order."""

    x: Floats
    lower: Floats
    upper: Floats
    gradient: Floats
    anomalous: Bools


# The places in `sums` of: how far Σx has moved, the slack, their values an epoch ago, the multipliers and the
# penalties of the two constraints, and the epochs since the momentum started.
_DRIFT, _SLACK, _OLD_DRIFT, _OLD_SLACK, _LEVEL, _MARGIN, _PENALTY, _SLACK_PENALTY, _RUN = range(9)


def descend(matrix: Strips, rows: Rows, slack: float, precision: float) -> tuple[float, int | None]:
    """Improve x in place, and leave it feasible. Return the slack, and the epochs to `precision` if it was met."""
    start, free = rows.x.copy(), (rows.lower < rows.x) & (rows.x < rows.upper)
    sums, mean = np.zeros(9), _mean(matrix)
    sums[[_SLACK, _OLD_SLACK]] = slack
    sums[_PENALTY], sums[_SLACK_PENALTY] = (
        max(_LEAST_PENALTY, mean, 1 / (1 + np.count_nonzero(own))) for own in (free, free & rows.anomalous)
    )
    inner, outer = (_middle(rows.gradient, own & free, own) for own in (~rows.anomalous, rows.anomalous))
    sums[_LEVEL] = np.nan_to_num(inner, nan=outer)
    sums[_MARGIN] = outer - inner if slack == 0 and outer > inner else 0.0

    gradient = aligned_empty(len(start) + STRIP)
    gradient[: len(start)], gradient[len(start) :] = rows.gradient, 0.0
    rows = rows._replace(gradient=gradient)
    old_x, old_gradient, order = start.copy(), rows.gradient.copy(), np.arange(len(start))
    epochs, reached = int(_WORK_PER_CALL / (STRIP * (matrix.stops - matrix.starts).sum())) + 1, 0
    for first in range(0, _MOST_EPOCHS, epochs):
        last = min(first + epochs, _MOST_EPOCHS)
        if reached := _epochs(matrix, rows, old_x, old_gradient, order, sums, precision, first, last):
            break
    return _restore_sums(rows, start, slack, sums[_MARGIN] > 0), reached or None


def _mean(matrix: Strips) -> float:
    """Estimate the mean of the matrix's values."""
    probes = range(0, len(matrix.starts), len(matrix.starts) // 8 + 1)
    sums = [matrix.values[STRIP * matrix.starts[row] : STRIP * matrix.stops[row]].sum() for row in probes]
    return float(np.mean(sums)) / len(matrix.starts)


def _middle(gradient: Floats, free: Bools, members: Bools) -> float:
    own = gradient[free if free.any() else members]
    return float(np.partition(own, len(own) // 2)[len(own) // 2]) if len(own) else np.nan


def _restore_sums(rows: Rows, start: Floats, slack: float, presses: bool) -> float:
    """Make the two sums exact again, and return the slack. If the margin `presses`, none is left."""
    normal, anomalous = ~rows.anomalous, rows.anomalous
    falls, rises = rows.lower - start, rows.upper - start
    least = max(falls[anomalous].sum(), -rises[normal].sum())
    most = min(rises[anomalous].sum(), -falls[normal].sum(), slack)
    used = float(most if presses else min(max((rows.x - start)[anomalous].sum(), least), most))
    for own, change in ((anomalous, used), (normal, -used)):
        missing = change - (rows.x - start)[own].sum()
        room = ((rows.upper if missing > 0 else rows.lower) - rows.x) * own
        inside = room * ((rows.lower < rows.x) & (rows.x < rows.upper))
        room = inside if abs(inside.sum()) >= abs(missing) else room
        if room.any():
            np.clip(rows.x + room * (missing / room.sum()), rows.lower, rows.upper, out=rows.x)
    return slack - used


@inlined
def _margin(sums: Floats, slack: float) -> float:
    return max(sums[_MARGIN] - sums[_SLACK_PENALTY] * slack, 0.0)


@inlined
def _price(sums: Floats, drift: float, slack: float) -> float:
    """Return the constraints' part of the augmented Lagrangian."""
    return drift * (sums[_LEVEL] + 0.5 * sums[_PENALTY] * drift) + _margin(sums, slack) ** 2 / sums[_SLACK_PENALTY] / 2


@inlined
def _excess(rows: Rows, sums: Floats, row: int) -> float:
    level = sums[_LEVEL] + sums[_PENALTY] * sums[_DRIFT]
    return rows.gradient[row] - level - (_margin(sums, sums[_SLACK]) if rows.anomalous[row] else 0.0)


@inlined
def _move(matrix: Strips, rows: Rows, sums: Floats, row: int, wish: float) -> None:
    """Bring a row as near to `wish` as its bounds allow."""
    wish = min(max(wish, rows.lower[row]), rows.upper[row])
    change = wish - rows.x[row]
    if change != 0:
        rows.x[row] = wish
        sums[_DRIFT] += change
        sums[_SLACK] -= change * rows.anomalous[row]
        subtract_row(rows.gradient, matrix, row, change)


@inlined
def _extrapolate(matrix: Strips, rows: Rows, old_x: Floats, old_gradient: Floats, sums: Floats) -> None:
    """Go on along the last epoch's move. The gradient is linear in x, so only rows that overshoot cost anything."""
    x, gradient = rows.x, rows.gradient
    gain = _price(sums, sums[_OLD_DRIFT], sums[_OLD_SLACK]) - _price(sums, sums[_DRIFT], sums[_SLACK])
    for row in range(len(x)):
        gain += 0.5 * (x[row] - old_x[row]) * (gradient[row] + old_gradient[row])
    sums[_RUN] = sums[_RUN] + 1 if gain > 0 else 0.0
    momentum = min(sums[_RUN] / (sums[_RUN] + 3), _MOST_MOMENTUM)
    for row in range(len(x)):
        x[row], old_x[row] = x[row] + momentum * (x[row] - old_x[row]), x[row]
        gradient[row], old_gradient[row] = gradient[row] + momentum * (gradient[row] - old_gradient[row]), gradient[row]
    for now, old in ((_DRIFT, _OLD_DRIFT), (_SLACK, _OLD_SLACK)):
        sums[now], sums[old] = sums[now] + momentum * (sums[now] - sums[old]), sums[now]
    for row in range(len(x)):
        _move(matrix, rows, sums, row, x[row])


@compiled
def _epochs(
    matrix: Strips,
    rows: Rows,
    old_x: Floats,
    old_gradient: Floats,
    order: Ints,
    sums: Floats,
    precision: float,
    first: int,
    last: int,
) -> int:
    for epoch in range(first, last):
        _extrapolate(matrix, rows, old_x, old_gradient, sums)
        state = np.uint64(epoch)
        for turn in range(len(order) - 1, -1, -1):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            pick = (state >> np.uint64(32)) * np.uint64(turn + 1) >> np.uint64(32)
            order[pick], order[turn] = order[turn], order[pick]
        for turn, row in enumerate(order):
            coming = order[min(turn + 2, len(order) - 1)]
            if rows.lower[coming] < rows.x[coming] < rows.upper[coming]:
                expect_row(matrix, coming)
            curvature = 1.0 + sums[_PENALTY] + sums[_SLACK_PENALTY] * rows.anomalous[row]
            _move(matrix, rows, sums, row, rows.x[row] + _STEP * _excess(rows, sums, row) / curvature)

        outward = inward = 0.0
        for row in range(len(order)):
            excess = _excess(rows, sums, row)
            outward = max(outward, excess if rows.x[row] < rows.upper[row] else 0.0)
            inward = max(inward, -excess if rows.x[row] > rows.lower[row] else 0.0)
        level_step, margin_step = sums[_PENALTY] * sums[_DRIFT], _margin(sums, sums[_SLACK]) - sums[_MARGIN]
        if max(outward + inward, abs(level_step), abs(margin_step)) <= precision:
            sums[_MARGIN] += margin_step
            return epoch + 1
        sums[_LEVEL] += 0.5 * level_step
        sums[_MARGIN] += 0.5 * margin_step
    return 0
