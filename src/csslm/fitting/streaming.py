"""One call of ``partial_fit``: from the last fit and a batch to the next fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from csslm.estimators.inputs import stored_like
from csslm.estimators.labels import as_labels, find_normal_label, tally
from csslm.fitting.sphere import Fitted
from csslm.kernels.arrays import Bools, Floats, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.nystroem import NystroemKernel
from csslm.problem.regimes import Parameters
from csslm.solvers import nystroem, stream


def batch_anomalies(y: Any, weights: Floats, earlier: Any, normal_label: Any) -> tuple[Bools, Any]:
    """Mark a later batch's anomalies by the label that earlier batches showed to be normal. Return it too."""
    if y is None:
        return np.zeros(len(weights), bool), earlier
    labels = as_labels(y, len(weights))
    totals = tally(labels, weights)
    normal = earlier if normal_label is None else normal_label
    if normal is None:
        normal = find_normal_label(totals, None)
    elif normal_label is None and normal == 1 and 0 in totals:
        raise ValueError(
            "Earlier rows labelled 1 were taken as normal, but this batch has the label 0, beside which 1 marks an "
            "anomaly. Start again with normal_label set."
        )
    return np.asarray(labels != normal), normal


def continued(
    fitted: Fitted,
    parameters: Parameters,
    batch: tuple[Rows, Bools, Floats],
    components: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Fitted:
    """Take a batch's steps. A model that `fit` left is first restricted to landmarks among its support vectors."""
    if "linear" in (parameters.regime, fitted.parameters.regime):
        raise ValueError("partial_fit cannot solve the linear program at mu = m/(m + n). Lower mu, or use fit.")
    centre = fitted.solution.centre
    rows = stored_like(batch[0], centre.rows)
    if fitted.stream is None:
        fitted = _restricted(fitted, rows, components, rng, n_jobs)
    assert fitted.stream is not None
    kernel = NystroemKernel(fitted.kernel.build(n_jobs), fitted.solution.centre.rows, fitted.stream.whitening, n_jobs)
    state, solution = stream.advance(fitted.stream, fitted.solution, kernel, parameters, (rows, *batch[1:]), rng)
    return replace(fitted, parameters=parameters, solution=solution, stream=state, dual_coef=solution.centre.coef)


def _restricted(fitted: Fitted, rows: Rows, components: int, rng: np.random.Generator, n_jobs: int | None) -> Fitted:
    chosen, solution = fitted.kernel.unshifted(), fitted.solution
    kernel, centre = chosen.build(n_jobs), solution.centre
    if chosen != fitted.kernel:
        centre = Centre.of(kernel, centre.rows, centre.coef)
    candidates = rng.permutation(len(centre.coef))[: nystroem.candidate_count(components)]
    restricted, places = nystroem.spanning(centre, centre.rows[candidates], kernel, components, n_jobs)
    state = stream.begin(restricted, replace(solution, centre=centre), rows)
    places = candidates[places]
    solution = replace(solution, centre=replace(centre, rows=restricted.landmarks), support=solution.support[places])
    return replace(fitted, kernel=chosen, solution=solution, stream=state, support=solution.support)
