"""The paper's stochastic subgradient method (SSGM) in its kernel form, as printed and in a steadier variant.

As printed, step k draws a row and moves (a, s, t) against its subgradient by 1/(νk). That makes the centre
the average of all subgradients so far, over ν, so the huge early steps fade only like 1/k, and s and t, which
are not strongly convex, wander.

The variant keeps each row's latest subgradient xᵢ, so that a = o + Σ xᵢ(Φᵢ − o)/ℓν about a rough mean o. A step
replaces xᵢ by the subgradient at the point where the step lands, which has a closed form. r and r + t follow the
surplus of subgradients in their class, are projected onto t ≥ 0, and are re-anchored after every pass. Rows are
drawn without replacement, and momentum between passes carries it through the flat directions of a small ν.

After each pass both methods take the best r and t for their centre, and a lower bound from their subgradients
made feasible for the dual. So the certificate is as true as the exact solver's.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, dot
from csslm.kernels.centre import Centre, checked_distances
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.memory import zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.problem.certificate import dual_objective
from csslm.problem.regimes import Parameters
from csslm.solvers.feasible import feasible_multipliers
from csslm.solvers.solution import Point, Progress, Settings, Solution, conclude
from csslm.solvers.stores.memory_store import MemoryStore

# Steps whose kernel values are computed together. They are still taken one at a time.
_BATCH = 256
# How hard r and r + t react to a surplus, beside the centre's own reaction.
_STIFFNESS = 1.0
# The share of a pass's change that is repeated before the next, once the first passes are over.
_MOMENTUM = 0.95


class _Iterate(NamedTuple):
    """A centre Σ coefᵢΦᵢ, its inner product with every row, and the signed subgradients behind it."""

    coef: Floats
    products: Floats
    x: Floats


def solve(
    store: MemoryStore, parameters: Parameters, settings: Settings, rng: np.random.Generator, *, as_printed: bool
) -> Solution:
    """Take passes over the rows. The variant returns its best centre, and the printed method its last."""
    iterates = (_printed if as_printed else _variant)(store, parameters, rng)
    most = settings.max_iter or int(np.clip(2e6 / len(store), 50, 2000))
    best: tuple[Point, Centre, Ints] | None = None
    dual = -np.inf
    for passes, iterate in enumerate(iterates, start=1):
        point, centre, support = _measure(store, parameters, iterate, settings.tol)
        dual = max(dual, _lower_bound(store, parameters, iterate, point.x))
        if (
            best is not None
            and not as_printed
            and best[0].assessment.certificate.primal < point.assessment.certificate.primal
        ):
            point, centre, support = best
        point = Point.of(point.listing, point.x, point.distances, parameters, dual, settings.tol)
        best = point, centre, support
        settings.report(Progress(passes, len(store), point.assessment.certificate.gap))
        if point.assessment.certificate.converged or passes == most:
            break
    return conclude(point, centre, support, parameters, passes)


def _measure(store: MemoryStore, parameters: Parameters, iterate: _Iterate, tol: float) -> tuple[Point, Centre, Ints]:
    """Assess an iterate's centre, and pair it with its subgradients made feasible."""
    coef, products, x = iterate
    constant = dot(coef, products) + store.kernel.offset * (1.0 - float(coef.sum())) ** 2
    distances = checked_distances(store.kernel, store.listing.diagonal - 2 * products + constant, constant, coef)
    point = Point.of(store.listing, x, distances, parameters, -np.inf, tol)
    support = np.flatnonzero(coef)
    centre = Centre(store.sample.rows[support], coef[support], constant)
    return point._replace(x=feasible_multipliers(point, parameters)), centre, support


def _lower_bound(store: MemoryStore, parameters: Parameters, iterate: _Iterate, x: Floats) -> float:
    """Return the dual objective at feasible multipliers x."""
    coef, rows = x / parameters.net_mass, store.sample.rows
    changed = np.flatnonzero(coef != iterate.coef)
    products = iterate.products + store.kernel.product(rows, rows[changed], (coef - iterate.coef)[changed])
    return dual_objective(x, store.listing.diagonal - 2 * products + dot(coef, products), parameters)


def _variant(store: MemoryStore, parameters: Parameters, rng: np.random.Generator) -> Iterator[_Iterate]:
    kernel, rows, listing, net = store.kernel, store.sample.rows, store.listing, parameters.net_mass
    mean = store.rough_mean()
    origin = np.zeros(len(store))
    origin[: len(mean.coef)] = mean.coef
    to_origin = kernel.product(rows, *mean)
    origin_norm = dot(origin, to_origin)
    spreads = checked_distances(kernel, listing.diagonal - 2 * to_origin + origin_norm, origin_norm, origin)
    start = Point.of(listing, origin, spreads, parameters, -np.inf, 1.0)
    radii, lower, upper = start.assessment.radii, start.lower, start.upper
    stiffness = _STIFFNESS * (dot(spreads, listing.weights) / parameters.total or 1.0) / net

    # `pulled` is Σ xⱼ k(·, xⱼ)/N. Levels are r and r + t less ‖a − o‖², before and after the surplus is added.
    x = np.clip(0.0, lower, upper)
    pulled = kernel.product(rows, rows[np.flatnonzero(x)], x[x != 0] / net)
    levels = np.array([radii.radius_squared, radii.radius_squared + radii.margin] * 2)
    previous = x.copy()
    for passes in count():
        ahead = np.clip(x + min(_MOMENTUM, max(passes - 2, 0) / (passes + 4)) * (x - previous), lower, upper)
        moved = np.flatnonzero(ahead != x)
        pulled += kernel.product(rows, rows[moved], (ahead - x)[moved] / net)
        previous, x = x, ahead
        order = rng.permutation(len(store))
        surplus = np.array([x[: listing.normal].sum() - net, x[listing.normal :].sum()])
        surplus += (-parameters.margin_mass, parameters.margin_mass)
        for top in range(0, len(order), _BATCH):
            batch = order[top : top + _BATCH]
            block = rows[batch]
            shift = to_origin[batch] - 0.5 * origin_norm
            centred = kernel.matrix(block, block) - shift - shift[:, None]
            along = pulled[batch] - (x.sum() * shift + dot(x, to_origin - 0.5 * origin_norm)) / net
            after = x[batch]
            gradient, classes = spreads[batch] - 2 * along, (batch >= listing.normal).astype(np.int64)
            limits = lower[batch], upper[batch]
            _implicit_steps(centred, gradient, after, *limits, classes, levels, surplus, 2 / net, stiffness)
            moved = np.flatnonzero(after != x[batch])
            pulled += kernel.product(rows, block[moved], (after - x[batch])[moved] / net)
            x[batch] = after
        levels[:2] = levels[2:]
        rest = 1.0 - x.sum() / net
        yield _Iterate(x / net + rest * origin, pulled + rest * to_origin, x.copy())


@compiled
def _implicit_steps(
    matrix: Matrix[Floats],
    gradient: Out[Floats],
    x: Out[Floats],
    lower: Floats,
    upper: Floats,
    classes: Ints,
    levels: Out[Floats],
    surplus: Out[Floats],
    rate: float,
    stiffness: float,
) -> None:
    for row in range(len(x) + 1):
        inner, outer = levels[0] + stiffness * surplus[0], levels[1] + stiffness * surplus[1]
        levels[2], levels[3] = min(inner, 0.5 * (inner + outer)), max(outer, 0.5 * (inner + outer))
        if row == len(x):
            break
        wish = (gradient[row] - levels[2 + classes[row]]) / (rate * max(matrix[row, row], 0.0) + stiffness)
        landed = min(max(x[row] + wish, lower[row]), upper[row])
        step, x[row] = landed - x[row], landed
        if step != 0:
            surplus[classes[row]] += step
            for other in range(len(x)):
                gradient[other] -= rate * step * matrix[row, other]


def _printed(store: MemoryStore, parameters: Parameters, rng: np.random.Generator) -> Iterator[_Iterate]:
    kernel, rows, listing = store.kernel, store.sample.rows, store.listing
    nu = parameters.net_mass / parameters.total
    # After k steps the centre is Σ countsⱼ Φⱼ/(νk). `state` is s, t and k.
    counts, pulled, state = np.zeros(len(store)), np.zeros(len(store)), np.zeros(3)
    while True:
        draws = rng.choice(len(store), len(store), p=listing.weights / listing.weights.sum())
        for top in range(0, len(draws), _BATCH):
            batch = draws[top : top + _BATCH]
            block = rows[batch]
            matrix = kernel.matrix(block, block) + kernel.offset
            products = pulled[batch] + kernel.offset * counts.sum()
            added = _printed_steps(matrix, products, batch < listing.normal, state, nu, parameters.mu, parameters.b)
            moved = np.flatnonzero(added)
            pulled += kernel.product(rows, block[moved], added[moved])
            np.add.at(counts, batch, added)
        coef = counts / (nu * state[2])
        yield _Iterate(coef, pulled / (nu * state[2]), coef * parameters.net_mass)


@compiled
def _printed_steps(
    matrix: Matrix[Floats], products: Out[Floats], normal: Bools, state: Out[Floats], nu: float, mu: float, b: float
) -> Floats:
    s, t, steps = state[0], state[1], state[2]
    added = zeros(len(products), np.float64)
    for row in range(len(products)):
        error = 0.5 * (matrix[row, row] + s) - products[row] / (nu * max(steps, 1.0))
        added[row] = 1.0 * (error > 0) if normal[row] else -b * (error < 0.5 * t)
        steps += 1
        s += 0.5 * (nu - added[row]) / (nu * steps)
        t += 0.5 * (mu + min(added[row], 0.0)) / (nu * steps)
        if added[row] != 0:
            for other in range(len(products)):
                products[other] += added[row] * matrix[row, other]
    state[0], state[1], state[2] = s, t, steps
    return added
