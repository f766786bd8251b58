"""The linear maps from features to the space in which one sphere is fitted."""

from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Bools, Floats
from csslm.kernels.centre import Centre
from csslm.kernels.functions import Kernel, dot_kernel
from csslm.kernels.jit import compiled_sums

# Directions with less variance than this share of the mean are not stretched any further.
_RIDGE = 0.1
_MOST_AXES = 256
_PROBE_ROWS = 150
# At this many labels, what they say about the columns counts as much as the prior that all matter alike.
_PRIOR_LABELS = 3


@dataclass(frozen=True)
class View:
    """Scales features along the orthonormal `axes` by their `stretches`, and then multiplies them by `weights`."""

    weights: Floats
    axes: Floats
    stretches: Floats

    @classmethod
    def plain(cls, features: int) -> "View":
        """Keep the features' own axes."""
        return cls(np.ones(features), np.empty((0, features)), np.empty(0))

    @classmethod
    def decorrelating(cls, normal: Floats) -> "View":
        """Whiten the normal rows while staying as near as can be to the features' own axes.

        A row that breaks the usual relation between columns then lies far out, though no single cell is odd.
        """
        centred = normal - normal.mean(axis=0)
        if centred.shape[1] <= 4 * _MOST_AXES:
            variances, axes = np.linalg.eigh(centred.T @ centred)
            variances, axes = np.maximum(variances[::-1], 0.0)[:_MOST_AXES], axes.T[::-1][:_MOST_AXES]
        else:
            from sklearn.utils.extmath import randomized_svd

            _, lengths, axes = randomized_svd(centred, min(_MOST_AXES, len(centred)), random_state=0)
            variances = lengths**2
        sizes = (centred**2).sum(axis=0)
        if not sizes.any():
            return cls.plain(len(sizes))
        # With few rows to a feature, the sample's variances differ mostly by chance, so they are trusted less.
        average = sizes[sizes > 0].mean()
        ridge = average * max(_RIDGE, 3 * np.count_nonzero(sizes) / len(normal))
        # In a wide table, the directions beyond the axes are all stretched by their mean variance.
        others = np.count_nonzero(sizes) - len(axes)
        rest = max(float(sizes.sum() - variances.sum()), 0.0) / others if others > 0 else 0.0
        # The scale leaves a direction of average variance as it is, so that pinned values of γ stay meaningful.
        scale = np.full(len(sizes), np.sqrt((average + ridge) / (rest + ridge)))
        scale[-1] = 1.0
        return cls(scale, np.ascontiguousarray(axes), np.sqrt((rest + ridge) / (variances + ridge)))

    def apply(self, features: Floats, n_jobs: int | None) -> Floats:
        """Map rows of features."""
        if len(self.axes) and len(features):
            times = dot_kernel(n_jobs).matrix
            along = times(features, self.axes) * (self.stretches - 1.0)
            features = features + times(along, np.ascontiguousarray(self.axes.T))
        return features * self.weights


def typical_distance(rows: Floats, *, squared: bool) -> float:
    """Return the mean distance between rows in random order, in the L1 norm or the squared L2 norm."""
    differences = np.abs(rows - np.roll(rows, 1, axis=0))
    return float((differences**2 if squared else differences).sum(axis=1).mean()) or 1.0


def relevance(rows: Floats, anomalous: Bools, kernel: Kernel, centre: Centre) -> Floats:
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


@compiled_sums
def _slopes(pulls: Floats, probes: Floats, by_feature: Floats) -> Floats:
    """Differentiate the kernel sum, up to a factor. The kink of |x − z| is rounded off over a quarter unit."""
    slopes = np.empty(probes.shape)
    for row in range(len(probes)):
        for feature in range(probes.shape[1]):
            running, value, others, pull = 0.0, probes[row, feature], by_feature[feature], pulls[row]
            for k in range(len(others)):
                running += pull[k] * max(-1.0, min(1.0, 4.0 * (value - others[k])))
            slopes[row, feature] = running
    return slopes
