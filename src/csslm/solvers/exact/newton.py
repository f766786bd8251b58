"""Newton's method on a block's free rows, for the ill-conditioned faces on which SMO zigzags.

Each free row trades mass with one anchor row, which keeps the sum constraints: one anchor in all while the
anomalies have slack, else one per class. A small ridge makes the Hessian definite. Along a singular direction
the step is then long and ends at a bound, which is what the exact problem asks for too. A row that reaches its
bound leaves the Cholesky factor by a rank-one update, and the walk goes on until a full step fits. Only SMO
frees rows.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import helper, helper_sums, linked
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES
from csslm.solvers.cholesky import add_multiple, eliminate, solve_back, solve_forward
from csslm.solvers.exact.block import Block

FIRST_RIDGE, LAST_RIDGE = 1e-14, 1e-2


class _Face(NamedTuple):
    """The rows that move, each one's anchor, and R with RᵀR = Hessian + ridge. Unused slots are identity."""

    rows: Out[Ints]
    anchors: Ints
    factor: Out[Matrix[Floats]]


@usual(Job.SOLVING)
@linked
def walk(block: Block, slack: float, ridge: float, budget: float) -> tuple[float, float, float]:
    """Improve the block in place, within a budget of work. Return the slack, the ridge that was needed, and the work.

    A ridge above `LAST_RIDGE` means that the kernel is indefinite.
    """
    size, work, blocked = len(block.x), 0.0, True
    rows, anchors = empty(size, np.int64), empty(size, np.int64)
    before, floor = empty(size, np.float64), empty(4, np.float64)
    while blocked and work < budget:
        count = _free_rows(block, slack, rows, anchors)
        if count == 0:
            break
        width = -(-count // LANES) * LANES
        face = _Face(rows[:count], anchors[:count], empty((width, width), np.float64))
        while not _factor(block, face, ridge, floor):
            ridge *= 10
            if ridge > LAST_RIDGE:
                return slack, ridge, work
        slope, direction = empty(count, np.float64), empty(count, np.float64)
        for a in range(count):
            slope[a] = (block.gradient[rows[a]] - block.gradient[anchors[a]]) / block.rate
        solve_forward(face.factor, slope)
        for row in range(size):
            before[row] = block.x[row]
        work, turn_work = work + factor_work(count, size), 6.0 * count * (count + 100)
        allowed = max(1, int((budget - work) / turn_work))
        slack, turns, blocked = _turns(block, face, slope, slack, allowed, direction)
        work += turns * turn_work
        for row in range(size):
            if block.x[row] != before[row]:
                add_multiple(block.gradient, block.matrix[block.slots[row]], block.rate * (before[row] - block.x[row]))
    return slack, ridge, work


@helper
def factor_work(free: int, block_size: int) -> float:
    """Estimate the cost of a walk that meets no bound, in multiply-adds at full speed."""
    return free * (free * (0.25 * free + 40.0) + 8.0 * block_size)


@helper
def _free_rows(block: Block, slack: float, rows: Ints, anchors: Ints) -> int:
    """List and count the free rows. In each group, the one farthest from its bounds is the others' anchor."""
    border, count = 0 if slack > 0 else block.split, 0
    for start, stop in ((0, border), (border, len(block.x))):
        anchor, most = -1, 0.0
        for row in range(start, stop):
            room = min(block.x[row] - block.lower[row], block.upper[row] - block.x[row])
            if room > most:
                anchor, most = row, room
        for row in range(start, stop):
            if row != anchor and block.lower[row] < block.x[row] < block.upper[row]:
                rows[count], anchors[count] = row, anchor
                count += 1
    return count


@helper_sums
def _factor(block: Block, face: _Face, ridge: float, floor: Floats) -> bool:
    """Compute R, four rows at a time. Return False if a pivot shows the ridge to be too small."""
    K, slots, (rows, anchors, R) = block.matrix, block.slots, face
    size, width = len(rows), len(R)
    between_anchors = abs(K[slots[anchors[0]], anchors[size - 1]])
    for top in range(0, width, 4):
        first = top // LANES * LANES
        for a in range(top, top + 4):
            for b in range(first, width):
                R[a, b] = 0.0
            if a >= size:
                R[a, a], floor[a - top] = 1.0, 0.0
                continue
            row, anchor = K[slots[rows[a]]], K[slots[anchors[a]]]
            for b in range(a, size):
                other, its_anchor = np.uintp(rows[b]), np.uintp(anchors[b])
                R[a, b] = (row[other] - anchor[other]) - (row[its_anchor] - anchor[its_anchor])
            magnitude = abs(R[a, a]) + abs(row[rows[a]]) + abs(anchor[anchors[a]]) + between_anchors
            floor[a - top] = ridge * magnitude + 1e-150
            R[a, a] += floor[a - top]
        if top < size and not eliminate(R, top, floor):
            return False
    return True


@helper_sums
def _remove(face: _Face, slope: Floats, slot: int) -> None:
    """Take a row off the face, rotating its row of R into the rows below."""
    rows, _, R = face
    rows[slot] = -1
    for a in range(slot + 1, len(rows)):
        if rows[a] >= 0:
            kept, spare = R[a, a : len(rows)], R[slot, a : len(rows)]
            length = math.sqrt(kept[0] ** 2 + spare[0] ** 2)
            cosine, sine = kept[0] / length, spare[0] / length
            slope[a], slope[slot] = (cosine * slope[a] + sine * slope[slot], cosine * slope[slot] - sine * slope[a])
            for b in range(len(kept)):
                kept[b], spare[b] = cosine * kept[b] + sine * spare[b], cosine * spare[b] - sine * kept[b]


@helper
def _reach(block: Block, row: int, speed: float) -> float:
    """Return how long a row can move at this speed before it meets a bound."""
    if speed == 0:
        return np.inf
    return ((block.upper[row] if speed > 0 else block.lower[row]) - block.x[row]) / speed


@helper
def _move(block: Block, row: int, speed: float, length: float) -> None:
    if _reach(block, row, speed) <= length:
        block.x[row] = block.upper[row] if speed > 0 else block.lower[row]
    else:
        block.x[row] = min(max(block.x[row] + length * speed, block.lower[row]), block.upper[row])


@helper
def _turns(
    block: Block, face: _Face, slope: Floats, slack: float, allowed: int, direction: Floats
) -> tuple[float, int, bool]:
    """Walk for at most `allowed` turns, minimising ‖R·direction − slope‖².

    Returns the slack, the turns taken, and whether an anchor or the slack ran out, so that it needs a new face.
    """
    rows, anchors, _ = face
    first, last = anchors[0], anchors[len(rows) - 1]
    for turn in range(1, allowed + 1):
        solve_back(face.factor, slope, rows, direction)
        length, stopper = 1.0, -1
        first_speed = last_speed = slack_speed = 0.0
        for a in range(len(rows)):
            if rows[a] < 0:
                continue
            if not math.isfinite(direction[a]):
                return slack, turn, False
            if anchors[a] == first:
                first_speed -= direction[a]
            else:
                last_speed -= direction[a]
            slack_speed += direction[a] * (int(anchors[a] >= block.split) - int(rows[a] >= block.split))
            reach = _reach(block, rows[a], direction[a])
            if reach < length:
                length, stopper = reach, a
        slack_reach = slack / -slack_speed if slack_speed < 0 else np.inf
        limit = min(_reach(block, first, first_speed), _reach(block, last, last_speed), slack_reach)
        length = min(length, limit)

        for a in range(len(rows)):
            if rows[a] >= 0:
                _move(block, rows[a], direction[a], length)
                slope[a] *= 1.0 - length
        _move(block, first, first_speed, length)
        _move(block, last, last_speed, length)
        slack = 0.0 if slack_reach <= length else slack + length * slack_speed
        if limit <= length or stopper < 0:
            return slack, turn, limit <= length
        _remove(face, slope, stopper)
    return slack, allowed, False
