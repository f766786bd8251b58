"""A whole problem with few support vectors, and its certificate, in one compiled call.

It serves dense rows under the RBF or Laplacian kernel, in the sphere regime. Measuring every row is cheap then, so
nothing is kept from round to round but the multipliers. A round solves a block of the free rows and the worst
violators, and then sweeps all rows (`small_sweep`). What this cannot certify, `loop` takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import EPSILON, Bools, Floats, Ints, Rows
from csslm.kernels.functions import Kernel, bounded
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper, linked
from csslm.kernels.machine.memory import empty, fill, read_only, zeros
from csslm.kernels.machine.signatures import Out
from csslm.kernels.machine.simd import LANES
from csslm.kernels.selection import places_of, rows_at
from csslm.kernels.sums import dense, in_float32
from csslm.kernels.sums.formulas import RBF, Formula
from csslm.problem.certificate import primal_objective
from csslm.problem.quantiles import careful_sum
from csslm.problem.radii import Radii, best_radii
from csslm.problem.regimes import Parameters, Prices
from csslm.solvers.exact.alternation import solve_block
from csslm.solvers.exact.block import Block, Source, slot_of
from csslm.solvers.exact.newton import FIRST_RIDGE, LAST_RIDGE
from csslm.solvers.exact.small_sweep import Problem, centre_of, products_with, radii_among, sweep
from csslm.solvers.exact.tracker import STIFF
from csslm.solvers.exact.working_set import choose_block
from csslm.solvers.feasible import make_feasible

# A block has so many rows beside the free ones, or all if they are at most twice as many.
_BLOCK_ROWS = 384
# A block that is not whole is solved to this share of the violation, and beyond that for as long as a sweep takes.
_ROUND_FACTOR = 0.1
# Multiply-adds in one call, which bounds the wait for Ctrl-C.
_MOST_WORK = 3e9
# The most that a sweep of a small problem takes, and the most that its ν + μ is.
_MOST_SWEEP_WORK, _MOST_SHARE = 1.5e8, 0.3
# With more free rows, descent is quicker.
_MOST_FREE = 600
#: It takes at most so many rounds.
MOST_ROUNDS = 60
#: Without a warm start, the mean of so many rows ranks the others.
MEAN_ROWS = 16


class Limits(NamedTuple):
    """When to stop: at this gap, or else after so many rounds."""

    tol: float
    rounds: int
    #: Whether nothing has to be proved, so that float32 serves throughout.
    is_warm_up: bool


class Outcome(NamedTuple):
    """‖a‖² as the kernel is stored, r, t, and the certificate."""

    constant: float
    radius_squared: float
    margin: float
    primal: float
    dual: float
    gap: float
    is_certified: bool
    rounds: int


class _Aim(NamedTuple):
    """Solve a block until it violates by `enough`, and on to `precision` within a budget of work."""

    enough: float
    precision: float
    budget: float
    is_rough: bool


def suits(kernel: Kernel, rows: Rows, parameters: Parameters, support_vectors: int = 0) -> Formula | None:
    """Return the kernel's formula if this is likely to be the quickest way, given at least so many support vectors."""
    if not ((compiled_kernel := bounded(kernel)) and isinstance(rows, np.ndarray) and parameters.regime == "sphere"):
        return None
    if parameters.nu + parameters.mu > _MOST_SHARE:
        return None
    formula, expected = compiled_kernel.formula, max(support_vectors, (parameters.nu + parameters.mu) * len(rows))
    cost = (rows.shape[1] + 16.0) / (1.0 if formula.kind == RBF else in_float32.COST)
    return formula if len(rows) * expected * cost <= _MOST_SWEEP_WORK else None


@usual(Job.SOLVING_SMALL)
@compiled
def solve(
    problem: Problem, limits: Limits, is_warm: bool, x: Out[Floats], distances: Out[Floats], is_listed: Out[Bools]
) -> Outcome:
    """Write the signed multipliers, and what `sweep` writes.

    At first `x` is a centre that ranks the rows, in any units. If `is_warm`, it is multipliers to start from as well.
    """
    rows, bounds, normal, _, prices = problem
    lower, upper = zeros(len(x), np.float64), zeros(len(x), np.float64)
    for row in range(len(x)):
        lower[row], upper[row] = (0.0, bounds[row]) if row < normal else (-bounds[row], 0.0)
    scale, has_moved = _start(problem, is_warm, x, distances)
    free, support, mass = _census(x, lower, upper)
    ridge, work, care, rounds, violation = FIRST_RIDGE, 0.0, 0.5, 0, 0.1
    while True:
        # The d² that, were every multiplier to violate by it, would make a gap of one.
        typical = 2 * prices.total * scale / mass
        precision = typical * max(care * limits.tol, 4 * EPSILON * mass / prices.net_mass)
        sweep_work = len(x) * support * (rows.shape[1] + 16.0)
        if len(x) <= 2 * (_BLOCK_ROWS + free):
            fill(is_listed, True)
            chosen, enough = places_of(is_listed), precision
        else:
            chosen = choose_block(x, lower, upper, distances, normal, _BLOCK_ROWS + free)
            enough = max(_ROUND_FACTOR * violation, precision)
        aim = _Aim(enough, precision, sweep_work, limits.is_warm_up)
        if rounds or has_moved:
            ridge, block_work = _improve(problem, chosen, x, lower, upper, ridge, aim)
            work += block_work
        work, rounds = work + sweep_work, rounds + 1

        constant = sweep(problem, x, limits.is_warm_up, distances, is_listed)
        radii, listed_distances, listed_bounds, inner = radii_among(problem, distances, places_of(is_listed))
        r, t, dual = radii.radius_squared, radii.margin, _dual(x, distances, prices)
        primal, gap, scale = primal_objective(listed_distances, listed_bounds, inner, prices, r, t, dual)
        free, support, mass = _census(x, lower, upper)
        violation = _violation(x, lower, upper, distances, normal, radii)
        wanted = limits.tol * 2 * prices.total * scale / mass
        # Where huge coefficients cancel, rounding could hide a gap. The loop then measures in extended precision.
        is_noisy = mass > STIFF * prices.net_mass and 8 * EPSILON * mass / prices.net_mass * (r + t) > wanted
        is_certified = gap <= limits.tol and violation <= 4 * wanted and not is_noisy
        care *= 0.25 if violation <= 2 * wanted else 1.0
        is_stuck = care < 0.01 or ridge > LAST_RIDGE or not math.isfinite(gap)
        if is_certified or is_stuck or rounds >= limits.rounds or free > _MOST_FREE or work > _MOST_WORK:
            return Outcome(constant, r, t, primal, dual, gap, is_certified, rounds)


@usual(Job.SOLVING_SMALL)
@linked
def _start(problem: Problem, is_warm: bool, x: Out[Floats], distances: Out[Floats]) -> tuple[float, bool]:
    """Rank the rows by a centre, and make the multipliers feasible.

    Return that centre's denominator of the gap, and whether the multipliers had to move.
    """
    rows, bounds, normal, formula, prices = problem
    warm_start_mass, net = -careful_sum(x[normal:]), careful_sum(x)
    support, Z, coef = centre_of(rows, x, net)
    products, constant = products_with(rows, Z, coef, formula, True)[0], 0.0
    for place, row in enumerate(support):
        constant += coef[place] * products[row]
    for row in range(len(x)):
        distances[row], x[row] = max(constant - 2.0 * products[row], 0.0), x[row] * is_warm
    radii = best_radii(distances, bounds, normal, prices)
    make_feasible(x, distances, bounds, normal, prices, radii, warm_start_mass if warm_start_mass else np.nan)
    has_moved = not is_warm or abs(net - prices.net_mass) > 1e-12 * net
    for place, row in enumerate(support):
        has_moved |= abs(x[row] / net - coef[place]) > 1e-12 * abs(coef[place])
    return primal_objective(distances, bounds, normal, prices, radii.radius_squared, radii.margin, 0.0)[2], has_moved


@helper
def _census(x: Floats, lower: Floats, upper: Floats) -> tuple[int, int, float]:
    """Count the free rows and the support vectors, and sum α."""
    free, support, mass = 0, 0, 0.0
    for row in range(len(x)):
        if x[row] != 0:
            free = free + (lower[row] < x[row] < upper[row])
            support = support + 1
            mass = mass + abs(x[row])
    return free, support, mass


@helper
def _dual(x: Floats, distances: Floats, prices: Prices) -> float:
    total = 0.0
    for row in range(len(x)):
        if x[row] != 0:
            total += x[row] * distances[row]
    return total / (2 * prices.total)


@helper
def _violation(x: Floats, lower: Floats, upper: Floats, distances: Floats, normal: int, radii: Radii) -> float:
    """Return the farthest that a row is on the side of its sphere that its multiplier rules out."""
    worst = 0.0
    for row in range(len(x)):
        excess = distances[row] - radii.radius_squared - radii.margin * (row >= normal)
        worst = max(worst, max(excess * (x[row] < upper[row]), -excess * (x[row] > lower[row])))
    return worst


@usual(Job.SOLVING_SMALL)
@linked
def _improve(
    problem: Problem, chosen: Ints, x: Out[Floats], lower: Floats, upper: Floats, ridge: float, aim: _Aim
) -> tuple[float, float]:
    """Solve the block of some rows. Return the ridge that Newton's method needed, and the work."""
    rows, _, normal, formula, prices = problem
    inner = 0
    for row in chosen:
        inner += row < normal
    split = -(-inner // LANES) * LANES
    size = split - (inner - len(chosen)) // LANES * LANES
    # Padding repeats a row, and cannot move.
    index = empty(size, np.int64)
    state = zeros((5, size), np.float64)
    slots = empty(size + 1, np.int64)
    diagonal, gradient, moving, floors, ceilings = state[0], state[1], state[2], state[3], state[4]
    fill(index, chosen[0])
    for turn, row in enumerate(chosen):
        place = turn if turn < inner else turn - inner + split
        index[place], moving[place], floors[place], ceilings[place] = row, x[row], lower[row], upper[row]
    block_rows, panels = rows_at(rows, index), empty(size * rows.shape[1], np.float64)
    dense.transpose(block_rows, panels)
    source = Source(read_only(block_rows), read_only(panels), formula.kind, formula.gamma, 0.0, 0)
    matrix, rate = empty((size, size), np.float64), 2.0 / prices.net_mass
    block = Block(
        matrix, slots, read_only(diagonal), gradient, moving, read_only(floors), read_only(ceilings), split, rate
    )
    _, Z, coef = centre_of(rows, x, prices.net_mass)
    products = products_with(block_rows, Z, coef, formula, aim.is_rough)[0]
    fill(slots, -1)
    slots[size] = 0
    for place in range(size):
        gradient[place] = -2.0 * products[place]
        if floors[place] < moving[place] < ceilings[place]:
            slot_of(block, source, place)

    mass = -careful_sum(x[normal:])
    slack = mass - prices.margin_mass
    slack *= slack > 64 * EPSILON * mass
    first = solve_block(block, source, slack, ridge, aim.enough, _MOST_WORK)
    second = solve_block(block, source, first.slack, first.ridge, aim.precision, aim.budget)
    for turn, row in enumerate(chosen):
        x[row] = moving[turn if turn < inner else turn - inner + split]
    return second.ridge, first.work + second.work
