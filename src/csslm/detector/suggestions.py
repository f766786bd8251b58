"""What a row's other features suggest for each column's, by linear regression."""

from dataclasses import dataclass

import numpy as np

from csslm.features.views import View
from csslm.kernels.arrays import Floats, Ints


@dataclass(frozen=True)
class Suggestions:
    #: The normal rows' mean features, and a view whose square is their inverse covariance, up to a factor.
    mean: Floats
    whitening: View
    #: The column behind each feature but the last.
    owners: Ints

    def corrections(self, matrix: Floats, n_jobs: int | None) -> Floats:
        """Return the step from each column's features to their regression on the row's other features."""
        view = self.whitening
        precision = View(np.ones(len(self.mean)), view.axes, view.stretches**2)
        pulls = precision.apply(matrix - self.mean, n_jobs)[:, :-1]
        changes = np.empty_like(pulls)
        for own in np.split(np.arange(len(self.owners)), np.flatnonzero(np.diff(self.owners)) + 1):
            axes = view.axes[:, own]
            block = np.eye(len(own)) + (axes.T * (view.stretches**2 - 1.0)) @ axes
            changes[:, own] = -np.einsum("ij,jk", pulls[:, own], np.linalg.inv(block))
        return changes

    def disarmed(self, matrix: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Put each number that is on the harmless side of its suggestion at that suggestion."""
        places, signs = self.directed(directions)
        if not len(places) or not len(matrix):
            return matrix
        # Two columns that are both far on their harmless sides must not vouch for each other.
        values, result = matrix[:, places], matrix.copy()
        result[:, places] = np.where(signs * (values - self.mean[places]) < 0, self.mean[places], values)
        suggested = result[:, places] + self.corrections(result, n_jobs)[:, places]
        result[:, places] = np.where(signs * (values - suggested) < 0, suggested, values)
        return result

    def directed(self, directions: Ints) -> tuple[Ints, Ints]:
        """Return the place and the direction of each directed column's value, which is its first feature."""
        columns, places = np.unique(self.owners, return_index=True)
        return places[directions[columns] != 0], directions[columns][directions[columns] != 0]
