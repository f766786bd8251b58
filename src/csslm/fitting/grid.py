"""The paper's parameter grid, and a warm-started walk along a grid."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from csslm.fitting import arguments
from csslm.fitting.ranking import average_precision
from csslm.kernels.functions import Kernel
from csslm.kernels.sums.formulas import Formula
from csslm.problem.regimes import IllPosedError, Parameters
from csslm.problem.sample import Sample
from csslm.solvers import linear_program
from csslm.solvers.exact import batch, small
from csslm.solvers.exact.path import MOST_ROWS, Path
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


class Fold(NamedTuple):
    """Rows to fit and to score, their kernel, and the problems by number."""

    train: Sample
    test: Sample
    kernel: Kernel
    problems: Mapping[int, Parameters]


def walks(folds: Iterable[Fold], settings: Settings, n_jobs: int | None) -> Iterator[list[tuple[int, bool, float]]]:
    """For each fold, list each problem's number, whether it is certified, and its average precision on the test rows.

    A problem starts from its neighbour's solution, and one that proves unbounded is passed over. Folds that are too
    large to share one block of the kernel matrix share the threads instead.
    """
    for is_batched, group in itertools.groupby(folds, lambda fold: settings.max_iter is None and bool(_formula(fold))):
        if not is_batched:
            yield from (list(_walk(fold, [], settings)) for fold in group)
            continue
        together = [(fold, formula) for fold in group if (formula := _formula(fold))]
        paths = [
            batch.Problems(fold.train, formula, [fold.problems[number] for number in _snake(fold.problems)])
            for fold, formula in together
        ]
        for (fold, _), solved in zip(together, batch.solve(paths, settings.tol, n_jobs), strict=True):
            yield list(_walk(fold, solved, settings))


def _formula(fold: Fold) -> Formula | None:
    """Return the kernel's formula if the fold is one for a batch."""
    formulas = {small.suits(fold.kernel, fold.train.rows, parameters) for parameters in fold.problems.values()}
    return formulas.pop() if len(formulas) == 1 and len(fold.train) > MOST_ROWS else None


def _walk(fold: Fold, solved: list[batch.Certified], settings: Settings) -> Iterator[tuple[int, bool, float]]:
    """The first problems may be `solved` already."""
    train, test, kernel, problems = fold
    solver = Path(train, kernel, settings)
    anomalous = np.arange(len(test)) >= test.normal
    last = None
    score = np.nan
    for turn, number in enumerate(_snake(problems)):
        parameters = problems[number]
        if turn < len(solved):
            certified, centre = True, solved[turn].centre(train, parameters)
        elif parameters.regime == "linear":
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
