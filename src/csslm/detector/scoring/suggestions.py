"""What a row's other features suggest for each column's, by linear regression."""

from dataclasses import dataclass

import numpy as np

from csslm.features.views import View
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.sums.prepared import Prepared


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
            changes[:, own] = -np.einsum("ij,jk", pulls[:, own], np.linalg.inv(self._precision(own, own)))
        return changes

    def _precision(self, rows: Ints, columns: Ints) -> Floats:
        """Return a block of the inverse covariance."""
        view = self.whitening
        return (rows[:, None] == columns) + (view.axes[:, rows].T * (view.stretches**2 - 1.0)) @ view.axes[:, columns]

    def disarming(self, directions: Ints) -> "Disarming":
        """Prepare to deal with the harmless sides. A directed column's value is its first feature."""
        columns, places = np.unique(self.owners, return_index=True)
        directed, every = directions[columns] != 0, np.arange(len(self.mean))
        slopes = np.empty((int(directed.sum()), len(every)))
        for row, column in enumerate(columns[directed]):
            own = np.flatnonzero(self.owners == column)
            slopes[row] = -np.linalg.solve(self._precision(own, own), self._precision(own, every))[0]
        return Disarming(self.mean, places[directed], directions[columns][directed], slopes)


class Disarming:
    """The directed features' places and signs, and the `slopes` that take centred features to their corrections."""

    def __init__(self, mean: Floats, places: Ints, signs: Ints, slopes: Floats) -> None:
        self.mean, self.places, self.signs, self.slopes = mean, places, signs, slopes
        self._slopes = Prepared.for_dot(slopes)

    def apply(self, matrix: Floats, n_jobs: int | None) -> Floats:
        """Put each number that is on the harmless side of its suggestion at that suggestion."""
        places, signs = self.places, self.signs
        if not len(places):
            return matrix
        # Two columns that are both far on their harmless sides must not vouch for each other.
        values, usual, result = matrix[:, places], self.mean[places], matrix.copy()
        result[:, places] = harmless = np.where(signs * (values - usual) < 0, usual, values)
        suggested = harmless + self._slopes.matrix(result - self.mean, n_jobs)
        result[:, places] = np.where(signs * (values - suggested) < 0, suggested, values)
        return result
