"""The average of a few fitted spheres, and what each column adds to a row's score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csslm.auto.encoder import Encoder, Features
from csslm.auto.views import View
from csslm.estimators.csslm import CSSLM
from csslm.kernels.arrays import Floats, Ints

#: In a wider table, only this many of each row's columns are examined: those farthest from their usual value.
MOST_EXAMINED = 32
_CHUNK_VALUES = 1 << 21


@dataclass(frozen=True)
class Member:
    """A sphere in its view. It adds share·(d² − usual)/spread to the score."""

    name: str
    view: View
    sphere: CSSLM
    share: float
    usual: float
    spread: float

    def distances(self, features: Floats, n_jobs: int | None) -> Floats:
        return self.sphere._fitted.distances(self.view.apply(features, n_jobs), None, n_jobs)

    def settings(self) -> dict[str, Any]:
        """Describe what was chosen."""
        own = {"name": self.name, "share": self.share, "decorrelated": len(self.view.axes) > 0}
        return own | self.sphere._settings()


@dataclass(frozen=True)
class Ensemble:
    """Scores encoded rows. A score is high for an anomaly, in standard deviations above the usual normal row."""

    members: list[Member]
    #: The features' learnt or given weights, and the share of normal rows that was trimmed.
    weights: Floats
    trim: float
    #: The normal rows' mean features, and a view whose square is their inverse covariance, up to a factor.
    mean: Floats
    whitening: View

    def scores(self, features: Floats, n_jobs: int | None) -> Floats:
        total = np.zeros(len(features))
        for member in self.members if len(features) else ():
            total += member.share * (member.distances(features, n_jobs) - member.usual) / member.spread
        return total

    def ceiling(self) -> float:
        """Return a score that no row exceeds. Only a kernel with k(x, x) = 1 has one."""
        total = 0.0
        for member in self.members:
            centre = member.sphere._fitted.solution.centre
            farthest = abs(centre.constant) + 2 * float(np.abs(centre.coef).sum())
            bounded = member.sphere.kernel in ("rbf", "laplacian")
            total += member.share * (farthest if bounded else np.inf) / member.spread
        return total

    def contributions(self, encoder: Encoder, features: Features, n_jobs: int | None) -> Floats:
        """Return how far each row's score would fall if one column held what the row's other columns suggest."""
        matrix, owners, width = features.matrix, encoder.owners, len(encoder.columns)
        changes = self._corrections(matrix, owners, n_jobs)
        novelties = np.zeros((len(matrix), width))
        for position, novelty in features.novelties.items():
            novelties[:, position] = novelty

        sizes = novelties.copy()
        reach = np.maximum(self.weights, 1.0)
        np.add.at(sizes.T, owners, (np.abs(changes) * reach[:-1]).T)
        if width > MOST_EXAMINED:
            np.put_along_axis(sizes, np.argpartition(sizes, -MOST_EXAMINED, axis=1)[:, :-MOST_EXAMINED], 0.0, axis=1)
        rows, columns = np.nonzero(sizes)

        scores, result = self.scores(matrix, n_jobs), np.zeros(sizes.shape)
        step = max(_CHUNK_VALUES // matrix.shape[1], 1)
        for top in range(0, len(rows), step):
            row, column = rows[top : top + step], columns[top : top + step]
            mended = matrix[row]
            mended[:, :-1] += changes[row] * (owners == column[:, None])
            mended[:, -1] -= novelties[row, column]
            result[row, column] = scores[row] - self.scores(mended, n_jobs)
        return result

    def _corrections(self, matrix: Floats, owners: Ints, n_jobs: int | None) -> Floats:
        """Return the step from each column's features to their regression on the row's other features."""
        view = self.whitening
        precision = View(np.ones(len(self.mean)), view.axes, view.stretches**2)
        pulls = precision.apply(matrix - self.mean, n_jobs)[:, :-1]
        changes = np.empty_like(pulls)
        for own in np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1):
            axes = view.axes[:, own]
            block = np.eye(len(own)) + (axes.T * (view.stretches**2 - 1.0)) @ axes
            changes[:, own] = -np.einsum("ij,jk", pulls[:, own], np.linalg.inv(block))
        return changes
