"""Sequential minimal optimisation on one block of the dual.

With x = yα and N = Σx, the dual is: maximise Σ xᵢkᵢᵢ − xᵀKx/N subject to lower ≤ x ≤ upper, Σx fixed, and
Σ_anomaly α ≥ ℓμ. Its gradient is d² up to a constant, so a step moves mass from a near row to a far one. Any
such pair is feasible, except that moving mass from a normal row to an anomaly lowers both α's and so uses up
the slack Σ_anomaly α − ℓμ. The far row is the worst violator, and the near row is the one that gains most by
the second-order rule of Fan, Chen and Lin (JMLR 6, 2005).
"""

import numpy as np

from csslm.kernels.arrays import EPSILON, Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import inlined, linked
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.simd import LANES, fma, if_greater, lane_numbers, largest, load, maximum, splat, store
from csslm.solvers.exact.block import Block, Source, is_full, slot_of


@inlined
def _scan(
    block: Block, rise: Floats, fall: Floats, start: int, stop: int, far: int, near: int, change: float
) -> tuple[float, int, float]:
    """Apply the last step, between two slots, to a class's gradient.

    Return its farthest row that can rise, and its nearest level.
    """
    top, bottom, where = splat(-np.inf), splat(-np.inf), splat(0.0)
    size = len(block.x)
    for left in range(start, stop, LANES):
        difference = load(block.matrix, near * size + left) - load(block.matrix, far * size + left)
        gradient = fma(difference, change, load(block.gradient, left))
        store(block.gradient, left, gradient)
        candidate = gradient + load(rise, left)
        where = if_greater(candidate, top, left, where)
        top = maximum(candidate, top)
        bottom = maximum(load(fall, left) - gradient, bottom)
    best = largest(top)
    return best, int(largest(if_greater(best, top, -1.0, where + lane_numbers()))), -largest(bottom)


@inlined
def _partner(block: Block, fall: Floats, start: int, far: int, slot: int, least_curvature: float) -> int:
    """Find the row from `start` on whose pairing with `far` promises the most."""
    top, where = splat(0.0), splat(0.0)
    size = len(block.x)
    for left in range(start, size, LANES):
        slope = maximum(load(fall, left) - load(block.gradient, left) + block.gradient[far], 0.0)
        curvature = fma(load(block.matrix, slot * size + left), -2.0, load(block.diagonal, left))
        gain = slope * (slope / maximum(curvature + block.diagonal[far], least_curvature))
        where = if_greater(gain, top, left, where)
        top = maximum(gain, top)
    best = largest(top)
    return int(largest(if_greater(best, top, -1.0, where + lane_numbers()))) if best > 0 else -1


@inlined
def _mark(block: Block, rise: Floats, fall: Floats, row: int) -> None:
    rise[row] = 0.0 if block.x[row] < block.upper[row] else -np.inf
    fall[row] = 0.0 if block.x[row] > block.lower[row] else -np.inf


@usual(Job.SOLVING, Job.MONITORING)
@linked
def take_steps(
    block: Block, source: Source, slack: float, precision: float, interior_steps: int, steps: int
) -> tuple[float, float, int]:
    """Step until no pair violates by more than `precision`, either budget is spent, or the block is full.

    `interior_steps` counts only the steps that reach no bound: many of those are the sign of zigzagging.
    Returns the slack, the violation and the number of free rows.
    """
    x, lower, upper, size, split = block.x, block.lower, block.upper, len(block.x), block.split
    rise, fall = empty(size, np.float64), empty(size, np.float64)
    for row in range(size):
        _mark(block, rise, fall, row)

    far_slot = near_slot = slot_of(block, source, 0)
    step = 0.0
    while True:
        top, far_normal, bottom = _scan(block, rise, fall, 0, split, far_slot, near_slot, block.rate * step)
        top_anomaly, far, bottom_anomaly = _scan(block, rise, fall, split, size, far_slot, near_slot, block.rate * step)
        bottom = min(bottom, bottom_anomaly)
        violation = top_anomaly - (bottom if slack > 0 else bottom_anomaly)
        start = 0 if slack > 0 else split
        if not violation > top - bottom:
            violation, far, start = top - bottom, far_normal, 0
        if not violation > precision or interior_steps <= 0 or steps <= 0 or is_full(block.matrix, block.slots):
            break
        least_curvature, far_slot = 1e-12 * violation, slot_of(block, source, far)
        near = _partner(block, fall, start, far, far_slot, least_curvature)
        if near < 0:
            break

        near_slot = slot_of(block, source, near)
        curvature = block.diagonal[far] + block.diagonal[near] - 2.0 * block.matrix[far_slot, near]
        wish = (block.gradient[far] - block.gradient[near]) / (block.rate * max(curvature, least_curvature))
        step = min(wish, upper[far] - x[far], x[near] - lower[near])
        if near < split <= far:
            step = min(step, slack)
            slack -= step
        elif far < split <= near:
            slack += step
        # Land on a bound that only rounding would miss, so that no row keeps a crumb of multiplier.
        crumb = 4 * EPSILON * max(abs(x[far]), abs(x[near]), step) if step < wish else 0.0
        x[far] = upper[far] if upper[far] - x[far] - step <= crumb else x[far] + step
        x[near] = lower[near] if x[near] - lower[near] - step <= crumb else x[near] - step
        _mark(block, rise, fall, far)
        _mark(block, rise, fall, near)
        steps -= 1
        interior_steps -= step == wish

    free = 0
    for row in range(size):
        free += lower[row] < x[row] < upper[row]
    return slack, violation, free
