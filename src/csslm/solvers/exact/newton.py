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
from csslm.kernels.checks import not_semidefinite
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, compiled_sums, helper, helper_sums
from csslm.kernels.machine.memory import aligned_empty, empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, padded
from csslm.solvers.cholesky import add_multiple, eliminate, solve_back, solve_forward
from csslm.solvers.exact.block import Block

_FIRST_RIDGE = 1e-14
_LAST_RIDGE = 1e-2
# Multiply-adds in one compiled call, which bounds the wait for Ctrl-C.
_WORK_PER_CALL = 1e9


class _Face(NamedTuple):
    """The rows that move, each one's anchor, and R with RᵀR = Hessian + ridge. Unused slots are identity."""

    rows: Out[Ints]
    anchors: Ints
    factor: Out[Matrix[Floats]]


class Newton:
    """Takes Newton walks, and remembers how large a ridge this kernel's rounding needs."""

    def __init__(self) -> None:
        self._ridge = _FIRST_RIDGE

    def walk(self, block: Block, slack: float, budget: float) -> tuple[float, float]:
        """Improve the block in place, within a budget of work. Return the slack and the work done."""
        work = 0.0
        blocked = True
        while blocked and work < budget:
            rows, anchors = _free_rows(block, slack)
            size = len(rows)
            if size == 0:
                break
            face, slope = self._factorise(block, rows, anchors), np.empty(size)
            work += factor_work(size, len(block.x))
            turn_work, is_first, finished = 6.0 * size * (size + 100), True, False
            while not finished:
                allowed = max(1, int(min(_WORK_PER_CALL, budget - work) / turn_work))
                slack, turns, finished, blocked = _advance(block, face, slope, slack, allowed, is_first)
                work, is_first = work + turns * turn_work, False
                finished |= work >= budget
        return slack, work

    def _factorise(self, block: Block, rows: Ints, anchors: Ints) -> _Face:
        width = padded(len(rows))
        face = _Face(rows, anchors, aligned_empty(width * width).reshape(width, width))
        step = padded(int(_WORK_PER_CALL / width**2) + 1)
        while self._ridge <= _LAST_RIDGE:
            if all(_factor(block, face, self._ridge, top, min(top + step, width)) for top in range(0, width, step)):
                return face
            self._ridge *= 10
        raise not_semidefinite("its matrix on the support vectors has a clearly negative eigenvalue")


def factor_work(free: int, block_size: int) -> float:
    """Estimate the cost of a walk that meets no bound, in multiply-adds at full speed."""
    return free**3 / 4 + 40.0 * free**2 + 8.0 * free * block_size


@usual(Job.SOLVING)
@compiled
def _free_rows(block: Block, slack: float) -> tuple[Ints, Ints]:
    """List the free rows. In each group, the one farthest from its bounds is the others' anchor."""
    size = len(block.x)
    rows, anchors = empty(size, np.int64), empty(size, np.int64)
    border = 0 if slack > 0 else block.split
    count = 0
    for start, stop in ((0, border), (border, size)):
        anchor, most = -1, 0.0
        for row in range(start, stop):
            room = min(block.x[row] - block.lower[row], block.upper[row] - block.x[row])
            if room > most:
                anchor, most = row, room
        for row in range(start, stop):
            if row != anchor and block.lower[row] < block.x[row] < block.upper[row]:
                rows[count], anchors[count] = row, anchor
                count += 1
    return rows[:count], anchors[:count]


@usual(Job.SOLVING)
@compiled_sums
def _factor(block: Block, face: _Face, ridge: float, start: int, stop: int) -> bool:
    """Compute a range of R's rows, four at a time. Return False if a pivot shows the ridge to be too small."""
    K, slots, (rows, anchors, R) = block.matrix, block.slots, face
    size, width = len(rows), len(R)
    between_anchors = abs(K[slots[anchors[0]], anchors[size - 1]])
    floor = empty(4, np.float64)
    for top in range(start, stop, 4):
        first = top // LANES * LANES
        for a in range(top, top + 4):
            for b in range(first, width):
                R[a, b] = 0.0
            if a >= size:
                R[a, a], floor[a - top] = 1.0, 0.0
                continue
            row, anchor = K[slots[rows[a]]], K[slots[anchors[a]]]
            for b in range(a, size):
                own, its_anchor = np.uintp(rows[b]), np.uintp(anchors[b])
                R[a, b] = (row[own] - anchor[own]) - (row[its_anchor] - anchor[its_anchor])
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


@usual(Job.SOLVING)
@compiled
def _advance(
    block: Block, face: _Face, slope: Out[Floats], slack: float, allowed: int, is_first: bool
) -> tuple[float, int, bool, bool]:
    """Walk for at most `allowed` turns, minimising ‖R·direction − slope‖². The first call sets the slope.

    Returns the slack, the turns taken, whether the walk is over, and whether that is because an anchor or the
    slack ran out, so that the face must be built again.
    """
    if is_first:
        for a in range(len(slope)):
            slope[a] = (block.gradient[face.rows[a]] - block.gradient[face.anchors[a]]) / block.rate
        solve_forward(face.factor, slope)
    before = empty(len(block.x), np.float64)
    for row in range(len(before)):
        before[row] = block.x[row]
    outcome = _turns(block, face, slope, slack, allowed, empty(len(slope), np.float64))
    for row in range(len(before)):
        if block.x[row] != before[row]:
            add_multiple(block.gradient, block.matrix[block.slots[row]], block.rate * (before[row] - block.x[row]))
    return outcome


@helper
def _turns(
    block: Block, face: _Face, slope: Floats, slack: float, allowed: int, direction: Floats
) -> tuple[float, int, bool, bool]:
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
                return slack, turn, True, False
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
            return slack, turn, True, limit <= length
        _remove(face, slope, stopper)
    return slack, allowed, False, False
