"""From training rows and settings to a `Sphere`."""

from dataclasses import replace
from typing import Any

import numpy as np

from csslm.fitting import progress
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.routes import Route
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import Sphere
from csslm.fitting.training import Support, Training
from csslm.kernels.checks import SAMPLE_ROWS, check_semidefinite
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.kernels.machine.threads import thread_count
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Settings, Solution


def fit_sphere(
    training: Training | PartitionedTraining,
    parameters: Parameters,
    settings: SphereSettings,
    *,
    name: str = "CSSLM",
    normal_label: Any = None,
    earlier: Sphere | None = None,
) -> Sphere:
    """Solve, from the `earlier` sphere if it can serve as a start. `name` titles the progress display."""
    ahead.prepare([Job.SOLVING], settings.n_jobs)
    chosen = settings.kernel_for(training.moments)
    # Workers count their own cores. Here that is done once, since it takes as long as a small product.
    kernel = training.gram or chosen.build(
        thread_count(settings.n_jobs) if isinstance(training, Training) else settings.n_jobs
    )
    if not kernel.proven:
        check_semidefinite(kernel, training.thinned(SAMPLE_ROWS, 1).rows)

    route = Route(settings.solver, int(settings.n_components), settings.random_state, settings.n_jobs)
    start = earlier if earlier and earlier.has_multipliers else None
    with progress.display(name, settings.tol, settings.verbose) as report:
        solution = route.solve(training, kernel, parameters, Settings(settings.tol, settings.max_iter, report), start)
    check_semidefinite(kernel, solution.centre.rows)

    support = _in_callers_rows(training, solution)
    solution = replace(solution, support=support.examples)
    diagonal = training.gram.shared_diagonal() if training.gram else None
    return Sphere(chosen, parameters, solution, settings.threshold, support.rows, support.coef, diagonal, normal_label)


def _in_callers_rows(training: Training | PartitionedTraining, solution: Solution) -> Support:
    support = training.spread(solution.support, solution.centre.coef)
    if solution.certificate.problem != "nystroem":
        return support
    # A landmark's coefficient is no multiplier, so there is nothing to share among its copies.
    order = np.argsort(support.examples)
    return support._replace(rows=support.examples[order], coef=solution.centre.coef[order])
