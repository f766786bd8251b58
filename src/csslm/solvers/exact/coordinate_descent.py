"""Accelerated coordinate descent on a sparse kernel matrix, for blocks with thousands of free rows.

The notation is that of `smo`, with the gradient divided by its rate so that the matrix has a unit diagonal. The two
sum constraints go into an augmented Lagrangian, which gives each class a level. A row can then move alone, towards
its level, at the cost of its own neighbours. An epoch moves the rows that violate, in a random order, so any
number of them meet or leave a bound at once. Between epochs comes Nesterov's momentum, which starts again when the
objective worsens.

The gradient is kept in float32, less its class's level and in units of about the precision wanted. So its rounding is
a tiny share of the violation, however small that is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, Singles
from csslm.kernels.machine.jit import compiled, helper, helper_sums, inlined
from csslm.kernels.machine.memory import aligned_empty, zeros
from csslm.kernels.machine.signatures import Out
from csslm.kernels.sums.compact_matrix import STRIP, UNIT, Strips, subtract_row

# Shorter steps leave less of the random order's noise for the momentum to build up.
_STEP, _MOST_MOMENTUM = 0.9, 0.98
# A row sits out an epoch if it violates by less than this share of the worst one, or this share of the precision.
_IDLE, _SETTLED = 0.015, 0.05
_LEAST_PENALTY = 0.01
_MOST_EPOCHS = 1500
# Matrix entries in one compiled call, which bounds the wait for Ctrl-C.
_WORK_PER_CALL = 1e8


class Rows(NamedTuple):
    """A block's rows, in the matrix's order."""

    x: Out[Floats]
    lower: Floats
    upper: Floats
    #: `descend` is given it in float64.
    gradient: Out[Singles]
    anomalous: Bools


# The places in `sums` of: how far Σx has moved, the slack, their values an epoch ago, the multipliers and the
# penalties of the two constraints, the margin that the gradient has lost, the epochs since the momentum started, and
# the ridge.
_DRIFT, _SLACK, _OLD_DRIFT, _OLD_SLACK, _LEVEL, _MARGIN, _PENALTY, _SLACK_PENALTY, _TAKEN, _RUN, _RIDGE = range(11)


def descend(matrix: Strips, rows: Rows, slack: float, precision: float, ridge: float) -> tuple[float, int | None]:
    """Improve x in place, and leave it feasible. Return the slack, and the epochs to `precision` if it was met.

    The `ridge` is added to the matrix's diagonal, which holds x nearer to its start.
    """
    start = rows.x.copy()
    free = (rows.lower < rows.x) & (rows.x < rows.upper)
    unit = 2.0 ** math.frexp(precision)[1]
    inner, outer = (_middle(rows.gradient, members & free, members) for members in (~rows.anomalous, rows.anomalous))
    level, margin = outer if math.isnan(inner) else inner, outer - inner if slack == 0 and outer > inner else 0.0
    sums, mean = np.zeros(11), _mean(matrix)
    sums[_RIDGE] = ridge
    sums[[_SLACK, _OLD_SLACK]], sums[[_MARGIN, _TAKEN]] = slack / unit, margin / unit
    sums[_PENALTY], sums[_SLACK_PENALTY] = (
        max(_LEAST_PENALTY, mean, 1 / (1 + np.count_nonzero(members))) for members in (free, free & rows.anomalous)
    )

    gradient = aligned_empty(len(start) // 2 + STRIP).view(np.float32)
    gradient[: len(start)], gradient[len(start) :] = (rows.gradient - level - margin * rows.anomalous) / unit, 0.0
    scaled = Rows(start / unit, rows.lower / unit, rows.upper / unit, gradient, rows.anomalous)
    old_x, old_gradient = scaled.x.copy(), gradient.copy()
    epochs, reached = int(_WORK_PER_CALL / (STRIP * (matrix.stops - matrix.starts).sum())) + 1, 0
    for first in range(0, _MOST_EPOCHS, epochs):
        last = min(first + epochs, _MOST_EPOCHS)
        if reached := _epochs(matrix, scaled, old_x, old_gradient, sums, precision / unit, first, last):
            break
    rows.x[:] = scaled.x * unit
    return _restore_sums(rows, start, slack, sums[_MARGIN] > 0), reached or None


def _mean(matrix: Strips) -> float:
    """Estimate the mean of the matrix's values."""
    probes = range(0, len(matrix.starts), len(matrix.starts) // 8 + 1)
    sums = [matrix.values[STRIP * matrix.starts[row] : STRIP * matrix.stops[row]].sum() for row in probes]
    return float(np.mean(sums)) / len(matrix.starts) / UNIT


def _middle(gradient: Floats | Singles, free: Bools, members: Bools) -> float:
    values = gradient[free if free.any() else members]
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else np.nan


def _restore_sums(rows: Rows, start: Floats, slack: float, presses: bool) -> float:
    """Make the two sums exact again, and return the slack. If the margin `presses`, none is left."""
    normal, anomalous = ~rows.anomalous, rows.anomalous
    falls, rises = rows.lower - start, rows.upper - start
    least = max(falls[anomalous].sum(), -rises[normal].sum())
    most = min(rises[anomalous].sum(), -falls[normal].sum(), slack)
    used = float(most if presses else min(max((rows.x - start)[anomalous].sum(), least), most))
    for members, change in ((anomalous, used), (normal, -used)):
        missing = change - (rows.x - start)[members].sum()
        room = ((rows.upper if missing > 0 else rows.lower) - rows.x) * members
        inside = room * ((rows.lower < rows.x) & (rows.x < rows.upper))
        room = inside if abs(inside.sum()) >= abs(missing) else room
        if room.any():
            np.clip(rows.x + room * (missing / room.sum()), rows.lower, rows.upper, out=rows.x)
    return slack - used


@inlined
def _margin(sums: Floats, slack: float) -> float:
    return max(sums[_MARGIN] - sums[_SLACK_PENALTY] * slack, 0.0)


@helper_sums
def _price(sums: Floats, drift: float, slack: float) -> float:
    """Return the constraints' part of the augmented Lagrangian."""
    of_slack = _margin(sums, slack) ** 2 / sums[_SLACK_PENALTY] / 2 + sums[_TAKEN] * slack
    return drift * (sums[_LEVEL] + 0.5 * sums[_PENALTY] * drift) + of_slack


@inlined
def _levels(sums: Floats) -> tuple[float, float]:
    """Return the normal rows' level, and how far above it the anomalies' is."""
    return sums[_LEVEL] + sums[_PENALTY] * sums[_DRIFT], _margin(sums, sums[_SLACK]) - sums[_TAKEN]


@inlined
def _move(matrix: Strips, rows: Rows, sums: Floats, row: Any, wish: float, coming: Any) -> None:
    """Bring a row as near to `wish` as its bounds allow."""
    wish = min(max(wish, rows.lower[row]), rows.upper[row])
    change = wish - rows.x[row]
    if change != 0:
        rows.x[row] = wish
        sums[_DRIFT] += change
        sums[_SLACK] -= change * rows.anomalous[row]
        subtract_row(rows.gradient, matrix, row, change, coming)
        rows.gradient[row] -= sums[_RIDGE] * change


@helper_sums
def _extrapolate(x: Floats, gradient: Singles, old_x: Floats, old_gradient: Singles, sums: Floats) -> None:
    """Go on along the last epoch's move, and with it the gradient, which is linear in x."""
    gain = _price(sums, sums[_OLD_DRIFT], sums[_OLD_SLACK]) - _price(sums, sums[_DRIFT], sums[_SLACK])
    for row in range(len(x)):
        gain += 0.5 * (x[row] - old_x[row]) * (gradient[row] + old_gradient[row])
    sums[_RUN] = sums[_RUN] + 1 if gain > 0 else 0.0
    momentum = np.float32(min(sums[_RUN] / (sums[_RUN] + 3), _MOST_MOMENTUM))
    for row in range(len(x)):
        x[row], old_x[row] = x[row] + momentum * (x[row] - old_x[row]), x[row]
    for row in range(len(x)):
        gradient[row], old_gradient[row] = gradient[row] + momentum * (gradient[row] - old_gradient[row]), gradient[row]
    for now, old in ((_DRIFT, _OLD_DRIFT), (_SLACK, _OLD_SLACK)):
        sums[now], sums[old] = sums[now] + momentum * (sums[now] - sums[old]), sums[now]


@helper
def _recentre(gradient: Singles, old_gradient: Singles, anomalous: Bools, sums: Floats) -> None:
    """Take each class's level out of its gradient."""
    inner = np.float32(sums[_LEVEL])
    outer = np.float32(sums[_LEVEL] + sums[_MARGIN] - sums[_TAKEN])
    for row in range(len(anomalous)):
        gradient[row] -= outer if anomalous[row] else inner
        old_gradient[row] -= outer if anomalous[row] else inner
    sums[_LEVEL] -= inner
    sums[_TAKEN] += float(outer) - float(inner)


@inlined
def _survey(rows: Rows, sums: Floats, least: float, wanting: Ints) -> tuple[int, float]:
    """List the rows that violate by more than `least`. Return how many they are, and the violation."""
    (level, rise), count, outward, inward = _levels(sums), 0, 0.0, 0.0
    for row in range(len(rows.x)):
        excess = rows.gradient[row] - level - rise * rows.anomalous[row]
        up, down = excess * (rows.x[row] < rows.upper[row]), -excess * (rows.x[row] > rows.lower[row])
        outward, inward = max(outward, up), max(inward, down)
        wanting[np.uintp(count)] = row
        count += max(up, down) > least
    return count, outward + inward


@compiled
def _epochs(
    matrix: Strips,
    rows: Rows,
    old_x: Out[Floats],
    old_gradient: Out[Singles],
    sums: Out[Floats],
    precision: float,
    first: int,
    last: int,
) -> int:
    order = zeros(len(rows.x), np.uint32)
    steps = _STEP / (1.0 + sums[_PENALTY]), _STEP / (1.0 + sums[_PENALTY] + sums[_SLACK_PENALTY])
    count, violation = _survey(rows, sums, 0.0, order)
    for epoch in range(first, last):
        _extrapolate(rows.x, rows.gradient, old_x, old_gradient, sums)
        for row in range(len(rows.x)):
            if (rows.x[row] < rows.lower[row]) | (rows.x[row] > rows.upper[row]):
                _move(matrix, rows, sums, row, rows.x[row], row)
        state = np.uint64(epoch)
        for turn in range(count - 1, -1, -1):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            pick = (state >> np.uint64(32)) * np.uint64(turn + 1) >> np.uint64(32)
            order[pick], order[np.uintp(turn)] = order[np.uintp(turn)], order[pick]
        for turn in range(count):
            chosen, (level, rise) = order[turn], _levels(sums)
            excess = rows.gradient[chosen] - level - rise * rows.anomalous[chosen]
            wish = rows.x[chosen] + excess * (steps[1] if rows.anomalous[chosen] else steps[0])
            _move(matrix, rows, sums, chosen, wish, order[np.uintp(min(turn + 2, count - 1))])

        count, violation = _survey(rows, sums, max(_IDLE * violation, _SETTLED * precision), order)
        level_step, margin_step = sums[_PENALTY] * sums[_DRIFT], _margin(sums, sums[_SLACK]) - sums[_MARGIN]
        if max(violation, abs(level_step), abs(margin_step)) <= precision:
            sums[_MARGIN] += margin_step
            return epoch + 1
        sums[_LEVEL] += 0.5 * level_step
        sums[_MARGIN] += 0.5 * margin_step
        _recentre(rows.gradient, old_gradient, rows.anomalous, sums)
    return 0
