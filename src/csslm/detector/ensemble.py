"""The average of a few fitted spheres, and what each column adds to a row's score."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csslm.features.encoder import Encoder, Features
from csslm.features.views import View
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import Sphere
from csslm.kernels.arrays import Floats, Ints

#: In a wider table, only this many of each row's columns are examined: those farthest from their usual value.
MOST_EXAMINED = 32
_CHUNK_VALUES = 1 << 21
# The share of the usual density below which a row counts as having no neighbours at all.
_FLOOR = 0.01


@dataclass(frozen=True)
class Member:
    """A sphere in its view. It adds share·(level − usual)/spread to the score, where the level rises with d²."""

    name: str
    view: View
    sphere: Sphere
    settings: SphereSettings
    share: float
    #: Zero if the level is d² itself. Otherwise it is −log(floor + `farthest` − d²).
    floor: float
    usual: float
    spread: float

    @classmethod
    def on_common_scale(
        cls, name: str, view: View, sphere: Sphere, settings: SphereSettings, share: float, normal: Floats
    ) -> "Member":
        """Standardise a fitted sphere on some normal rows, given in its view.

        Under a bounded kernel, d² hardly tells a far row from a very far one. For a sphere fitted without labels,
        its shortfall from the bound is a density, whose logarithm does.
        """
        member, distances = (
            cls(name, view, sphere, settings, share, 0.0, 0.0, 1.0),
            sphere.distances(normal, settings.n_jobs),
        )
        if member.farthest < np.inf and sphere.parameters.n == 0:
            member = replace(member, floor=max(_FLOOR * float(np.mean(member.farthest - distances)), 1e-12))
        levels = member.levels(distances)
        # Where a few distinct rows repeat, they all lie on the sphere and have no spread at all.
        least = 0.01 if member.floor else max(1e-3 * float(distances.mean()), 1e-6)
        return replace(member, usual=float(levels.mean()), spread=max(float(levels.std()), least))

    @property
    def farthest(self) -> float:
        """The d² of an infinitely far row."""
        centre = self.sphere.solution.centre
        bounded = self.sphere.kernel.name in ("rbf", "laplacian")
        return centre.constant + 2 * float(centre.coef.sum()) if bounded else np.inf

    def levels(self, distances: Floats) -> Floats:
        return -np.log(self.floor + np.maximum(self.farthest - distances, 0.0)) if self.floor else distances

    def scores(self, features: Floats, n_jobs: int | None) -> Floats:
        distances = self.sphere.distances(self.view.apply(features, n_jobs), n_jobs)
        return self.share * (self.levels(distances) - self.usual) / self.spread

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        pushed = -2 * float(np.minimum(self.sphere.solution.centre.coef, 0.0).sum())
        return self.share * (float(self.levels(np.array(self.farthest + pushed))) - self.usual) / self.spread

    def summary(self) -> dict[str, Any]:
        """Describe what was chosen."""
        own = {"name": self.name, "share": self.share, "decorrelated": len(self.view.axes) > 0}
        return own | self.sphere.summary(self.settings.kernel, self.settings.solver)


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
            total += member.scores(features, n_jobs)
        return total

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return sum(member.ceiling() for member in self.members)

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
