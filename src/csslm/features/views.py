"""The linear maps from features to the space in which one sphere is fitted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.sums.prepared import Prepared

# Directions with less variance than this share of the mean are not stretched any further.
_RIDGE = 0.1
_MOST_AXES = 256


@dataclass(frozen=True)
class View(KeepsLayouts):
    """Scales features along the orthonormal `axes` by their `stretches`, and then multiplies them by `weights`."""

    weights: Floats
    axes: Floats
    stretches: Floats

    @classmethod
    def plain(cls, features: int) -> "View":
        """Keep the features' own axes."""
        return cls(np.ones(features), np.empty((0, features)), np.empty(0))

    @classmethod
    def decorrelating(cls, normal: Floats, least_ridge: float = _RIDGE) -> "View":
        """Whiten the normal rows while staying as near as can be to the features' own axes.

        A row that breaks the usual relation between columns then lies far out, though no single cell is odd.
        """
        centred = normal - normal.mean(axis=0)
        if centred.shape[1] <= 4 * _MOST_AXES:
            variances, axes = np.linalg.eigh(centred.T @ centred)
            variances, axes = np.maximum(variances[::-1], 0.0)[:_MOST_AXES], axes.T[::-1][:_MOST_AXES]
        else:
            variances, axes = _leading_axes(centred)
        sizes = (centred**2).sum(axis=0)
        if not sizes.any():
            return cls.plain(len(sizes))
        # With few rows to a feature, the sample's variances differ mostly by chance, so they are trusted less.
        average = sizes[sizes > 0].mean()
        ridge = average * max(least_ridge, 3 * np.count_nonzero(sizes) / len(normal))
        # In a wide table, the directions beyond the axes are all stretched by their mean variance.
        others = np.count_nonzero(sizes) - len(axes)
        rest = max(float(sizes.sum() - variances.sum()), 0.0) / others if others > 0 else 0.0
        # The scale leaves a direction of average variance as it is, so that pinned values of γ stay meaningful.
        scale = np.full(len(sizes), np.sqrt((average + ridge) / (rest + ridge)))
        scale[-1] = 1.0
        return cls(scale, np.ascontiguousarray(axes), np.sqrt((rest + ridge) / (variances + ridge)))

    def apply(self, features: Floats, n_jobs: int | None) -> Floats:
        """Map rows of features."""
        if len(self._factors) == 1:
            features = self._factors[0].matrix(features, n_jobs)
        elif self._factors:
            along, back = self._factors
            features = features + back.matrix(along.matrix(features, n_jobs), n_jobs)
        return features * self.weights

    @cached_property
    def _factors(self) -> list[Prepared]:
        """The stretching as one matrix or, in a wide table, the two thin factors of what it adds."""
        if not len(self.axes):
            return []
        back, width = self.axes.T * (self.stretches - 1.0), self.axes.shape[1]
        if width <= 2 * len(self.axes):
            return [Prepared.for_dot(np.eye(width) + Prepared.for_dot(self.axes.T).matrix(back, 1))]
        return [Prepared.for_dot(self.axes), Prepared.for_dot(back)]


def _leading_axes(centred: Floats) -> tuple[Floats, Floats]:
    """Approximate the largest sums of squares of a wide table, and their axes, by subspace iteration."""
    count = min(_MOST_AXES, len(centred))
    basis = centred[: count + 16].T
    for _ in range(4):
        basis = np.linalg.qr(centred.T @ (centred @ basis)).Q
    _, lengths, turns = np.linalg.svd(centred @ basis, full_matrices=False)
    return lengths[:count] ** 2, turns[:count] @ basis.T


def typical_distance(rows: Floats, *, squared: bool) -> float:
    """Return the mean distance between rows in random order, in the L1 norm or the squared L2 norm."""
    differences = np.abs(rows - np.roll(rows, 1, axis=0))
    return float((differences**2 if squared else differences).sum(axis=1).mean()) or 1.0
