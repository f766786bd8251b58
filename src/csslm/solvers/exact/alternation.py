"""Solve a block by SMO and Newton's method in turn.

Newton's method gets as much time as SMO's zigzags, so the worse of the two at most doubles the time of the better.
"""

from typing import NamedTuple

from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.solvers.exact.block import Block, Source, is_full
from csslm.solvers.exact.newton import LAST_RIDGE, factor_work, walk
from csslm.solvers.exact.smo import take_steps

#: After so many turns at one block, rounding is taken to be in the way.
MOST_TURNS = 400
_FEWEST_STEPS, _MOST_STEPS = 24, 20_000
# A Newton walk stops at this multiple of the work that SMO has put into the block.
_LONGEST_WALK = 8.0


class Effort(NamedTuple):
    """Where a block was left, and what that took. Work is counted in multiply-adds at full speed."""

    slack: float
    ridge: float
    is_solved: bool
    #: Whether it stopped for want of room in the matrix.
    is_full: bool
    turns: int
    work: float


@usual(Job.SOLVING)
@compiled
def solve_block(block: Block, source: Source, slack: float, ridge: float, precision: float, budget: float) -> Effort:
    """Improve a block in place, until no pair violates by `precision` or the budget of work is spent."""
    size = len(block.x)
    step_work = 25.0 * (size + 256)
    steps, owed, zigzags, walks = _FEWEST_STEPS, 0.0, 0.0, 0.0
    for turn in range(1, MOST_TURNS + 1):
        slack, violation, free = take_steps(block, source, slack, precision, steps, _MOST_STEPS)
        spent = min(steps, _MOST_STEPS) * step_work
        owed, zigzags = owed - spent, zigzags + spent
        is_solved = not violation > precision
        needs_room = not is_solved and is_full(block.matrix, block.slots)
        if is_solved or needs_room:
            break
        if owed + factor_work(free, size) <= 0:
            slack, ridge, spent = walk(block, slack, ridge, _LONGEST_WALK * zigzags)
            owed, walks = spent - factor_work(free, size), walks + spent
        if ridge > LAST_RIDGE or zigzags + walks > budget:
            return Effort(slack, ridge, False, False, turn, zigzags + walks)
        steps = max(_FEWEST_STEPS, int((owed + factor_work(free, size)) / step_work) + 1)
    return Effort(slack, ridge, is_solved, needs_room, turn, zigzags + walks)
