"""SSGM on a stream, with the centre held in the span of a fixed set of landmarks.

A stream cannot keep a subgradient per row, so this is the paper's method with four mends. The centre is measured
from a rough mean o. The step 1.3/(νk) is implicit, so it never carries a row across its sphere. r and r + t are
projected onto t ≥ 0. The model is an average of the iterates with weights k². The count k starts at the weight
of the rows behind the first model, which is a fit to them.

The iterates of r and t are noisy, so the reported ones are the best for the averaged centre on a bounded sample of
the stream, as soon as that sample can stand for it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from csslm.kernels.arrays import EPSILON, Bools, Floats, Rows, dot, stacked
from csslm.kernels.machine.jit import compiled_sums
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.nystroem import NystroemKernel
from csslm.problem.certificate import Certificate, assess
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Solution

_CHUNK_ROWS = 4096
_PACE = 1.3
_STIFFNESS = 0.6
RESERVOIR_ROWS = 4096


@dataclass(frozen=True)
class Reservoir:
    """A priority sample of one class: the rows with the highest weight/uniform, above `threshold`."""

    rows: Rows
    weights: Floats
    priorities: Floats
    threshold: float

    def stands_for(self, total: float) -> bool:
        """Tell whether it is full, or holds half of a class of this total weight."""
        return self.threshold > 0 or 2 * float(self.weights.sum()) >= total

    def scaled(self, total: float) -> Floats:
        """Return the weight that each row stands for, scaled to this total."""
        weights = np.maximum(self.weights, self.threshold)
        return weights * (total / weights.sum()) if len(weights) else weights


@dataclass(frozen=True)
class Stream:
    """All that the next batch needs. Its size depends only on the numbers of landmarks and columns."""

    whitening: Floats
    #: The coordinates of o, and the mean of ‖Φ(x) − o‖².
    origin: Floats
    spread: float
    #: The last iterate and the average: the coordinates of a − o, then r and r + t less ‖a − o‖².
    current: Floats
    average: Floats
    #: A sample of the normal rows and one of the anomalies.
    kept: list[Reservoir]


def begin(kernel: NystroemKernel, solution: Solution, rows: Rows) -> Stream:
    """Start from a solution, its centre projected onto the landmarks' span. `rows` are typical ones."""
    origin = kernel.coordinates(rows[:: -(-rows.shape[0] // _CHUNK_ROWS)]).mean(axis=0)
    spread = float(kernel.diagonal(rows).mean()) - dot(origin, origin)
    centre, base = solution.centre, kernel.base
    products = base.product(kernel.landmarks, centre.rows, centre.coef) + base.offset * centre.coef.sum()
    point = np.einsum("ij,j", kernel.whitening, products)
    # The level goes with d² − ‖a − o‖², which the part of a outside the span hardly changes.
    squared_norm = centre.constant - base.offset * (1.0 - 2.0 * float(centre.coef.sum()))
    level = solution.radius_squared - (squared_norm - 2.0 * dot(point, origin) + dot(origin, origin))
    state = np.array([*(point - origin), level, level + solution.margin])
    empty = Reservoir(rows[:0].copy(), np.empty(0), np.empty(0), 0.0)
    return Stream(kernel.whitening, origin, max(spread, EPSILON), state, state, [empty, empty])


def advance(
    stream: Stream,
    last: Solution,
    kernel: NystroemKernel,
    parameters: Parameters,
    batch: tuple[Rows, Bools, Floats],
    rng: np.random.Generator,
) -> tuple[Stream, Solution]:
    """Take one step per row of the batch, in random order. `parameters` count the batch among the rows seen."""
    rows, anomalous, weights = batch
    current, average = stream.current.copy(), stream.average.copy()
    seen = parameters.total - float(weights.sum())
    nu = parameters.net_mass / parameters.total
    order = rng.permutation(np.flatnonzero(weights))
    for top in range(0, len(order), _CHUNK_ROWS):
        part = order[top : top + _CHUNK_ROWS]
        coordinates = kernel.coordinates(rows[part])
        squares = kernel.diagonal(rows[part]) - np.einsum("ij,ij->i", coordinates, coordinates)
        coordinates -= stream.origin
        settings = (nu, parameters.mu, parameters.b, _STIFFNESS * stream.spread)
        seen = _steps(coordinates, squares, anomalous[part], weights[part], current, average, seen, settings)

    point = stream.origin + average[:-2]
    centre = kernel.true_centre(np.einsum("i,ij", point, stream.whitening), dot(point, point))
    inner, outer = np.maximum(average[-2:] + dot(average[:-2], average[:-2]), 0.0)
    radius = float(inner) if parameters.regime == "sphere" else 0.0
    margin = float(outer) - radius if parameters.mu else 0.0

    kept = [_sampled(stream.kept[label], rows, weights * (anomalous == label), rng) for label in (0, 1)]
    primal = last.certificate.primal
    totals = (parameters.m, parameters.n)
    if all(reservoir.stands_for(total) for reservoir, total in zip(kept, totals, strict=True)):
        distances = centre.distances(kernel.base, stacked([reservoir.rows for reservoir in kept]))
        bounds = np.concatenate([kept[0].scaled(parameters.m), kept[1].scaled(parameters.b * parameters.n)])
        radii, certificate, _ = assess(distances, bounds, len(kept[0].weights), parameters, -math.inf, 0.0)
        radius, margin, primal = radii.radius_squared, radii.margin, certificate.primal
    solution = Solution(
        centre,
        last.support,
        radius,
        margin,
        last.boundary_width,
        Certificate(primal, -math.inf, math.inf, False, "stream"),
        None,
        None,
        last.iterations + 1,
    )
    return replace(stream, current=current, average=average, kept=kept), solution


def _sampled(kept: Reservoir, rows: Rows, weights: Floats, rng: np.random.Generator) -> Reservoir:
    """Offer a batch to a reservoir."""
    priorities = weights / (1.0 - rng.random(len(weights)))
    offered = np.flatnonzero(priorities > kept.threshold)
    priorities = np.concatenate([kept.priorities, priorities[offered]])
    order = np.argsort(-priorities)
    best, threshold = order[:RESERVOIR_ROWS], float(priorities[order[RESERVOIR_ROWS:]].max(initial=kept.threshold))
    weights = np.concatenate([kept.weights, weights[offered]])
    return Reservoir(stacked([kept.rows, rows[offered]])[best], weights[best], priorities[best], threshold)


@compiled_sums
def _steps(
    coordinates: Matrix[Floats],
    beyond_span: Floats,
    anomalous: Bools,
    weights: Floats,
    state: Out[Floats],
    average: Out[Floats],
    seen: float,
    settings: tuple[float, float, float, float],
) -> float:
    nu, mu, b, stiffness = settings
    size = coordinates.shape[1]
    for row in range(len(weights)):
        point = coordinates[row]
        seen += weights[row]
        share = min(_PACE * weights[row] / seen, 1.0)
        step = share / nu
        length = along = 0.0
        for k in range(size):
            state[k] *= 1.0 - share
            length += point[k] * point[k]
            along += point[k] * state[k]
        state[size] -= stiffness * step * (nu + mu)
        state[size + 1] += stiffness * step * mu

        level = size + 1 if anomalous[row] else size
        move = (beyond_span[row] + length - 2.0 * along - state[level]) / (2.0 * length + stiffness)
        move = min(max(move, -b * step), 0.0) if anomalous[row] else max(min(move, step), 0.0)
        state[level] += stiffness * move
        if state[size + 1] < state[size]:
            state[size] = state[size + 1] = 0.5 * (state[size] + state[size + 1])
        for k in range(size):
            state[k] += move * point[k]
        pace = min(3.0 * weights[row] / seen, 1.0)
        for k in range(size + 2):
            average[k] += pace * (state[k] - average[k])
    return seen
