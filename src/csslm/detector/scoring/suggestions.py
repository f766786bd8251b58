"""What a row's other features suggest for each column's, by linear regression."""

from dataclasses import dataclass

import numpy as np

from csslm.detector.scoring.imputation import Imputer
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
        for features in np.split(np.arange(len(self.owners)), np.flatnonzero(np.diff(self.owners)) + 1):
            changes[:, features] = -np.einsum(
                "ij,jk", pulls[:, features], np.linalg.inv(self._precision(features, features))
            )
        return changes

    def _precision(self, rows: Ints, columns: Ints) -> Floats:
        """Return a block of the inverse covariance."""
        view = self.whitening
        return (rows[:, None] == columns) + (view.axes[:, rows].T * (view.stretches**2 - 1.0)) @ view.axes[:, columns]

    def imputer(self, directions: Ints) -> Imputer:
        """Deal with harmless sides by this regression, as before format 6. A column's first feature is its value."""
        columns, places = np.unique(self.owners, return_index=True)
        directed, every = directions[columns] != 0, np.arange(len(self.mean))
        slopes = np.empty((int(directed.sum()), len(every)))
        for row, column in enumerate(columns[directed]):
            features = np.flatnonzero(self.owners == column)
            slopes[row] = -np.linalg.solve(self._precision(features, features), self._precision(features, every))[0]
        return Imputer(self.mean, places[directed], directions[columns][directed], slopes)
