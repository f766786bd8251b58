"""What the labels say about how much each feature matters."""

import numpy as np

from csslm.features.views import typical_distance
from csslm.fitting.fit_sphere import fit_sphere
from csslm.fitting.settings import SphereSettings
from csslm.fitting.training import Training
from csslm.kernels.arrays import Bools, Floats
from csslm.kernels.centre import Centre
from csslm.kernels.functions import Kernel
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled_sums
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix
from csslm.problem.regimes import resolve

_PILOT_ROWS = (1500, 1000)
_PROBE_ROWS = 150
# At this many labels, what they say about the columns counts as much as the prior that all matter alike.
_PRIOR_LABELS = 3


def learnt_weights(features: Floats, anomalous: Bools, n_jobs: int | None) -> Floats:
    """Weigh the features by a first fit to some of the rows, which are in random order."""
    rows = np.concatenate([np.flatnonzero(anomalous == label)[:most] for label, most in enumerate(_PILOT_ROWS)])
    features, anomalous = features[rows], anomalous[rows]
    share = 1.0 - anomalous.mean()
    gamma = 1.0 / typical_distance(features[~anomalous], squared=False)
    training = Training.merged(features, anomalous, np.ones(len(rows)))
    parameters = resolve(0.05 * share, 0.5 * share, None, training.m, training.n)
    # The weights feed every later fit, so a loose one here would show in the scores.
    pilot = fit_sphere(training, parameters, SphereSettings("laplacian", gamma, tol=1e-7, n_jobs=n_jobs))
    return _relevance(features, anomalous, pilot.kernel.build(n_jobs), pilot.solution.centre)


def _relevance(rows: Floats, anomalous: Bools, kernel: Kernel, centre: Centre) -> Floats:
    """Weigh each feature by how steeply a first Laplacian fit's d² depends on it. The weights average one.

    The slopes are taken at normal rows and anomalies alike, and shrunk towards equal weights when labels are few.
    """
    probes = np.concatenate([rows[~anomalous][-_PROBE_ROWS:], rows[anomalous][:_PROBE_ROWS]])
    pulls = (kernel.matrix(probes, centre.rows) + kernel.offset) * centre.coef
    steepness = (_slopes(pulls, probes, np.ascontiguousarray(centre.rows.T)) ** 2).sum(axis=0)
    varying = steepness > 0
    if not varying.any():
        return np.ones(rows.shape[1])
    trust = anomalous.sum() / (anomalous.sum() + _PRIOR_LABELS)
    return np.where(varying, 1.0 - trust + trust * steepness / steepness[varying].mean(), 1.0)


@usual(Job.LEARNING_WITH_LABELS)
@compiled_sums
def _slopes(pulls: Matrix[Floats], probes: Matrix[Floats], by_feature: Matrix[Floats]) -> Floats:
    """Differentiate the kernel sum, up to a factor. The kink of |x − z| is rounded off over a quarter unit."""
    slopes = empty(probes.shape, np.float64)
    for row in range(len(probes)):
        for feature in range(probes.shape[1]):
            running, value, others, pull = 0.0, probes[row, feature], by_feature[feature], pulls[row]
            for k in range(len(others)):
                running += pull[k] * max(-1.0, min(1.0, 4.0 * (value - others[k])))
            slopes[row, feature] = running
    return slopes
