"""Many small problems in a few compiled calls, on all threads.

They come as paths. Along a path the rows stay the same and ν, μ or b changes, so each problem starts from the solution
of the one before. A lone problem is a path of one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.centre import Centre
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.memory import empty, read_only
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.threads import in_steps, thread_count
from csslm.kernels.sums.formulas import Formula
from csslm.problem.regimes import Parameters, Prices
from csslm.problem.sample import Sample
from csslm.solvers.exact import small
from csslm.solvers.exact.small import Outcome
from csslm.solvers.exact.small_sweep import Problem

# A call takes paths with about so many rows and problems in all, or one path.
_ROWS_A_CALL = 20_000


class Problems(NamedTuple):
    """Dense rows, the RBF or Laplacian kernel, and problems in the sphere regime."""

    sample: Sample
    formula: Formula
    problems: Sequence[Parameters]


class Certified(NamedTuple):
    """A certified solution. `x` has the signed multiplier of each of the sample's rows."""

    x: Floats
    outcome: Outcome

    def centre(self, sample: Sample, parameters: Parameters) -> Centre:
        support = self.x.nonzero()[0]
        return Centre(sample.rows.take(support, axis=0), self.x[support] / parameters.net_mass, self.outcome.constant)


def solve(paths: Sequence[Problems], tol: float, n_jobs: int | None) -> list[list[Certified]]:
    """Solve each path up to its first problem that cannot be certified in this way. All rows are of one width."""
    sizes, lengths = np.array([(len(path.sample), len(path.problems)) for path in paths]).T
    row_borders, problem_borders, x_borders = (
        np.append(0, np.cumsum(part)) for part in (sizes, lengths, sizes * lengths)
    )
    layout = np.array([(path.sample.normal, path.formula.kind) for path in paths])
    layout = np.column_stack([row_borders[:-1], sizes, problem_borders[:-1], lengths, x_borders[:-1], layout])
    rows = np.concatenate([path.sample.rows for path in paths])
    weights = np.concatenate([path.sample.weights for path in paths])
    numbers = np.array([(path.formula.gamma, each.b, *each.prices[:5]) for path in paths for each in path.problems])
    x, outcomes = np.zeros(x_borders[-1]), np.zeros((len(numbers), len(Outcome._fields)))

    def task(start: int, stop: int) -> None:
        _solve_paths(layout[start:stop], rows, weights, numbers.reshape(-1, 7), tol, x, outcomes)

    in_steps(task, len(paths), _ROWS_A_CALL * len(paths) // max(len(x), 1) + 1, thread_count(n_jobs))
    found = [Outcome._make([*figures, bool(proved), int(rounds)]) for *figures, proved, rounds in outcomes.tolist()]
    return [
        [
            Certified(x[first_x + turn * size :][:size], outcome)
            for turn, outcome in enumerate(found[first : first + length])
            if outcome.is_certified
        ]
        for _, size, first, length, first_x, _, _ in layout.tolist()
    ]


@compiled
def _solve_paths(
    layout: Matrix[Ints],
    rows: Matrix[Floats],
    weights: Floats,
    numbers: Matrix[Floats],
    tol: float,
    multipliers: Out[Floats],
    outcomes: Out[Matrix[Floats]],
) -> None:
    limits = small.Limits(tol, small.MOST_ROUNDS, False)
    for path in range(len(layout)):
        top, size, first, length, first_x, normal, kind = layout[path]
        bounds, distances, is_listed = empty(size, np.float64), empty(size, np.float64), empty(size, np.bool_)
        for turn in range(length):
            gamma, b, nu, mu, total, margin_mass, net_mass = numbers[first + turn]
            x = multipliers[first_x + turn * size :][:size]
            for row in range(size):
                bounds[row] = weights[top + row] * (1.0 if row < normal else b)
                is_in_mean = row < min(normal, small.MEAN_ROWS)
                x[row] = multipliers[first_x + (turn - 1) * size + row] if turn else bounds[row] * is_in_mean
            formula, prices = Formula(kind, gamma, 0.0, 0), Prices(nu, mu, total, margin_mass, net_mass, True)
            problem = Problem(rows[top : top + size], read_only(bounds), normal, formula, prices)
            found = small.solve(problem, limits, turn > 0, x, distances, is_listed)
            for field, value in enumerate(found[:6]):
                outcomes[first + turn, field] = value
            outcomes[first + turn, 6], outcomes[first + turn, 7] = found.is_certified, found.rounds
            if not found.is_certified:
                break
