"""SSGM on a stream, with the centre held in the span of a fixed set of landmarks.

A stream cannot keep a subgradient per row, so this is the paper's method with four mends. The centre is measured
from a rough mean o. The step 2/(νk) is implicit, so it never carries a row across its sphere. r and r + t are
projected onto t ≥ 0. The model is an average of the iterates with weights k². The count k starts at the weight
of the rows behind the first model, which is a fit to them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from csslm.kernels.arrays import EPSILON, Bools, Floats, Rows, dot
from csslm.kernels.jit import compiled_sums
from csslm.kernels.nystroem import NystroemKernel
from csslm.problem.certificate import Certificate
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Solution

_CHUNK_ROWS = 4096
_STIFFNESS = 0.3


@dataclass(frozen=True)
class Stream:
    """All that the next batch needs. Its size depends only on the number of landmarks."""

    whitening: Floats
    #: The coordinates of o, and the mean of ‖Φ(x) − o‖².
    origin: Floats
    spread: float
    #: The last iterate and the average: the coordinates of a − o, then r and r + t less ‖a − o‖².
    current: Floats
    average: Floats
    #: Running means of the normal rows' and the anomalies' losses, and the weight behind each.
    losses: Floats
    loss_weights: Floats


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
    return Stream(kernel.whitening, origin, max(spread, EPSILON), state, state, np.zeros(2), np.zeros(2))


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

    distances = centre.distances(kernel.base, rows)
    errors = np.maximum(np.where(anomalous, radius + margin - distances, distances - radius), 0.0)
    recency = weights * seen**2
    loss_weights = stream.loss_weights + np.bincount(anomalous, recency, 2)
    totals = stream.losses * stream.loss_weights + np.bincount(anomalous, recency * errors, 2)
    losses = totals / np.where(loss_weights > 0, loss_weights, 1.0)
    risk = (parameters.m * losses[0] + parameters.b * parameters.n * losses[1]) / parameters.total
    estimate = 0.5 * float(parameters.nu * radius - parameters.mu * margin + risk)
    solution = Solution(
        *(centre, last.support, radius, margin, last.boundary_width),
        *(Certificate(estimate, -math.inf, math.inf, False, "stream"), None, None, last.iterations + 1),
    )
    return replace(
        stream, current=current, average=average, losses=losses, loss_weights=loss_weights
    ), solution


@compiled_sums
def _steps(
    coordinates: Floats,
    beyond_span: Floats,
    anomalous: Bools,
    weights: Floats,
    state: Floats,
    average: Floats,
    seen: float,
    settings: tuple[float, float, float, float],
) -> float:
    nu, mu, b, stiffness = settings
    size = coordinates.shape[1]
    for row in range(len(weights)):
        point = coordinates[row]
        seen += weights[row]
        share = min(2.0 * weights[row] / seen, 1.0)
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
