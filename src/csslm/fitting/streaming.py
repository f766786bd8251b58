"""One call of ``partial_fit``: from the last fit and a batch to the next fit."""

from dataclasses import replace

import numpy as np

from csslm.fitting.sphere import Sphere
from csslm.fitting.storage import stored_like
from csslm.kernels.arrays import Bools, Floats, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.nystroem import NystroemKernel
from csslm.problem.regimes import Parameters
from csslm.solvers import nystroem, stream


def continued(
    sphere: Sphere,
    parameters: Parameters,
    batch: tuple[Rows, Bools, Floats],
    components: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Sphere:
    """Take a batch's steps. A model that `fit` left is first restricted to landmarks among its support vectors."""
    if "linear" in (parameters.regime, sphere.parameters.regime):
        raise ValueError("partial_fit cannot solve the linear program at mu = m/(m + n). Lower mu, or use fit.")
    centre = sphere.solution.centre
    rows = stored_like(batch[0], centre.rows)
    if sphere.stream is None:
        sphere = _restricted(sphere, rows, components, rng, n_jobs)
    assert sphere.stream is not None
    kernel = NystroemKernel(sphere.kernel.build(n_jobs), sphere.solution.centre.rows, sphere.stream.whitening, n_jobs)
    state, solution = stream.advance(sphere.stream, sphere.solution, kernel, parameters, (rows, *batch[1:]), rng)
    return replace(sphere, parameters=parameters, solution=solution, stream=state, dual_coef=solution.centre.coef)


def _restricted(sphere: Sphere, rows: Rows, components: int, rng: np.random.Generator, n_jobs: int | None) -> Sphere:
    chosen, solution = sphere.kernel.unshifted(), sphere.solution
    kernel, centre = chosen.build(n_jobs), solution.centre
    if chosen != sphere.kernel:
        centre = Centre.of(kernel, centre.rows, centre.coef)
    candidates = rng.permutation(len(centre.coef))[: nystroem.candidate_count(components)]
    restricted, places = nystroem.spanning(centre, centre.rows[candidates], kernel, components, n_jobs)
    state = stream.begin(restricted, replace(solution, centre=centre), rows)
    places = candidates[places]
    solution = replace(solution, centre=replace(centre, rows=restricted.landmarks), support=solution.support[places])
    return replace(sphere, kernel=chosen, solution=solution, stream=state, support=solution.support)
