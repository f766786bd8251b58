"""The paper's parameter grid, and a warm-started walk along a grid."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from csslm.fitting import arguments
from csslm.fitting.ranking import average_precision
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import IllPosedError, Parameters
from csslm.problem.sample import Sample
from csslm.solvers import linear_program
from csslm.solvers.exact.path import Path
from csslm.solvers.solution import Settings

Cell = dict[str, Any]
AXES = ("b", "gamma", "mu", "nu")


def paper_grid(m: float, n: float, mean_squared_norm: float | None) -> dict[str, list[Any]]:
    """Return the paper's axes. Its μ = m/ℓ is left out, as it breaks ν + μ < m/ℓ for every ν."""
    share = m / (m + n)
    grid = {
        "b": [2.0**k * m / n for k in range(-2, 3)] if n else [1.0],
        "mu": [k * share for k in (0.0, 0.01, 0.05, 0.1)] if n else [0.0],
        "nu": [0.01 * share, 0.1 * share],
    }
    if mean_squared_norm is not None:
        grid["gamma"] = [2.0**k / (mean_squared_norm or 1.0) for k in range(-4, 5)]
    return grid


def cells(given: Any, default: dict[str, list[Any]], gamma_words: Sequence[str]) -> list[Cell]:
    """List a grid's cells in GridSearchCV's order. An axis that is not given comes from `default`."""
    grids = [given or {}] if given is None or isinstance(given, Mapping) else given
    if not isinstance(grids, Sequence) or not all(
        isinstance(grid, Mapping) and set(grid) <= set(AXES) for grid in grids
    ):
        raise ValueError(f"param_grid must map any of {', '.join(AXES)} to lists of values, not {given!r}.")
    found: list[Cell] = []
    for grid in grids:
        axes = dict(sorted({**default, **grid}.items()))
        for name, values in axes.items():
            if isinstance(values, str) or np.ndim(values) != 1 or len(values) == 0:
                raise ValueError(f"param_grid[{name!r}] must be a non-empty list of values, not {values!r}.")
            for value in values:
                sign = "non-negative" if name == "mu" else "positive"
                arguments.check_number(name, value, sign, gamma_words if name == "gamma" else ["auto"])
        found += [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return found


def walk(
    train: Sample, test: Sample, kernel: Kernel, path: Mapping[int, Parameters], settings: Settings
) -> Iterator[tuple[int, bool, float]]:
    """Solve each problem from its neighbour's solution. Yield its number, whether it is certified, and its test score.

    The score is the average precision. A problem that proves unbounded is passed over.
    """
    solver, anomalous, last, score = Path(train, kernel, settings), np.arange(len(test)) >= test.normal, None, np.nan
    for number in _snake(path):
        parameters = path[number]
        if parameters.regime == "linear":
            try:
                solution = linear_program.solve(train, kernel, parameters, settings.tol)
            except IllPosedError:
                continue
            certified, centre = solution.certificate.converged, solution.centre
        else:
            certified, centre = solver.solve(parameters), solver.centre
        if centre is not last:
            last, score = centre, average_precision(anomalous, centre.distances(kernel, test.rows), test.weights)
        yield number, certified, score


def _snake(path: Mapping[int, Parameters]) -> list[int]:
    """Order the problems so that consecutive ones differ by one step on one axis, ν least often."""
    order: list[int] = []
    by_nu = sorted(path, key=lambda number: (-path[number].nu, path[number].mu, path[number].b))
    runs = 0
    for turn, (_, same_nu) in enumerate(itertools.groupby(by_nu, key=lambda number: path[number].nu)):
        groups = [list(group) for _, group in itertools.groupby(same_nu, key=lambda number: path[number].mu)]
        for group in groups[:: -1 if turn % 2 else 1]:
            order += group[:: -1 if runs % 2 else 1]
            runs += 1
    return order
