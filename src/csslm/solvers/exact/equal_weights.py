"""A monitor's sphere: a few rows of equal weight under the RBF kernel, solved by SMO and certified in compiled code.

The multipliers are x = yα/ℓν, so they sum to one. Any r ≥ 0 and t ≥ 0 give an upper bound, so the radii are read off
the rows that can still move, with no search for quantiles.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.memory import empty, fill, read_only, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, fma, load, splat, total
from csslm.kernels.sums.dense import transpose
from csslm.kernels.sums.formulas import RBF
from csslm.solvers.exact.block import Block, Source, slot_of
from csslm.solvers.exact.smo import take_steps

_STEPS_A_ROW, _ROUNDS = 300, 4


class Solved(NamedTuple):
    """The certificate's bounds and gap, r and t."""

    primal: float
    dual: float
    gap: float
    radius_squared: float
    margin: float


@usual(Job.MONITORING)
@compiled
def solve(rows: Matrix[Floats], normal: int, gamma: float, share: float, tol: float, x: Out[Floats]) -> Solved:
    """Solve with ν = share·m/ℓ and, if anomalies follow the normal rows, μ = ν and b = m/n. The share is at most ½.

    It starts from the proportions in `x`, if those are feasible, and leaves the solution there.
    """
    anomalies, split = len(rows) - normal, -(-normal // LANES) * LANES
    size, nu = split - (-anomalies // LANES) * LANES, share * normal / len(rows)
    padded, panels = empty((size, rows.shape[1]), np.float64), empty(size * rows.shape[1], np.float64)
    state, slots = zeros((5, size), np.float64), empty(size + 1, np.int64)
    matrix = empty((size, size), np.float64)
    lower, upper = read_only(state[3]), read_only(state[4])
    block = Block(matrix, slots, read_only(state[0]), state[1], state[2], lower, upper, split, 2.0)
    _start(x[:normal], 2.0 if anomalies else 1.0, 1.0 / (share * normal))
    _start(x[normal:], -1.0, 1.0 / (share * max(anomalies, 1)))
    for place in range(size):
        row = min(place, normal - 1) if place < split else min(place - split + normal, len(rows) - 1)
        for column in range(rows.shape[1]):
            padded[place, column] = rows[row, column]
        if place < normal:
            state[2, place], state[4, place] = x[row], 1.0 / (share * normal)
        elif 0 <= place - split < anomalies:
            state[2, place], state[3, place] = x[row], -1.0 / (share * anomalies)
    transpose(padded, panels)
    source = Source(read_only(padded), read_only(panels), RBF, gamma, 0.0, 0)
    fill(slots, -1)
    slots[size] = 0
    for place in range(size):
        slot_of(block, source, place)

    slack, found = 0.0, _certified(block, nu, anomalies > 0)
    for turn in range(_ROUNDS):
        if found.gap <= tol:
            break
        steps, precision = _STEPS_A_ROW * size, tol * 0.1 ** (2 * turn + 1)
        slack, _, _ = take_steps(block, source, slack, precision, steps, steps)
        found = _certified(block, nu, anomalies > 0)
    for row in range(len(rows)):
        x[row] = block.x[row if row < normal else row - normal + split]
    return found


@helper
def _start(x: Floats, mass: float, bound: float) -> None:
    """Scale one class's multipliers to their sum. If that breaks a bound, make them equal."""
    held = largest = 0.0
    for value in x:
        held, largest = held + abs(value), max(largest, abs(value))
    is_feasible = held > 0 and largest * abs(mass) <= bound * held
    for row in range(len(x)):
        x[row] = abs(x[row]) * mass / held if is_feasible else mass / len(x)


@helper
def _certified(block: Block, nu: float, has_margin: bool) -> Solved:
    """Measure every d² afresh, into the gradient, and bound the optimum."""
    x, distances, size, norm = block.x, block.gradient, len(block.x), 0.0
    for row in range(size):
        sums = splat(0.0)
        for left in range(0, size, LANES):
            sums = fma(load(block.matrix, row * size + left), load(x, left), sums)
        distances[row] = -2.0 * total(sums)
        norm += x[row] * total(sums)
    dual = inner = outer = 0.0
    for row in range(size):
        distances[row] = max(distances[row] + norm, 0.0)
        dual += 0.5 * nu * x[row] * distances[row]
        if x[row] < block.upper[row]:
            inner, outer = max(inner, distances[row] * (row < block.split)), max(outer, distances[row])
    # The margin is either what lies between the classes, or none.
    best = Solved(np.inf, dual, np.inf, 0.0, 0.0)
    for radius in (inner, outer):
        losses = 0.0
        for row in range(size):
            losses += block.upper[row] * max(distances[row] - radius, 0.0)
            losses -= block.lower[row] * max(outer - distances[row], 0.0)
        costs, reward = 0.5 * nu * (radius + losses), 0.5 * nu * (outer - radius) * has_margin
        if costs - reward < best.primal:
            gap = abs(costs - reward - dual) / (costs + reward) if costs > 0 else 0.0
            best = Solved(costs - reward, dual, gap, radius, outer - radius)
    return best
