"""Each number as the row's other numbers predict it."""

from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.functions import dot_kernel

MOST_COLUMNS = 256
_RIDGE = 1e-3
# A column is checked if the others explain this share of its variance.
_LEAST_EXPLAINED = 0.5


@dataclass(frozen=True)
class Relations:
    """Linear regressions among some standardised columns. Row j of `slopes` predicts the j-th from the others."""

    columns: Ints
    means: Floats
    scales: Floats
    slopes: Floats
    #: The places in `columns` of those that are predicted well enough to be checked.
    checked: Ints

    @classmethod
    def fit(cls, cells: Floats, columns: Ints, checkable: Bools) -> "Relations | None":
        """Regress some varying columns, in which NaN marks a cell to pass over. Give None if nothing is gained."""
        if not 2 <= len(columns) <= min(MOST_COLUMNS, len(cells) / 8):
            return None
        values = cells[:, columns]
        means, scales = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        z = (values - means) / scales
        complete = ~np.isnan(z).any(axis=1)
        # Filling blanks with the mean blurs a tight relation, so rows with blanks are used only if they must be.
        whole = z[complete] if complete.sum() >= max(8 * len(columns), len(z) / 2) else np.nan_to_num(z)
        precision = np.linalg.inv(whole.T @ whole / len(whole) + _RIDGE * np.eye(len(columns)))
        slopes = np.eye(len(columns)) - precision / precision.diagonal()[:, None]
        explained = 1 - 1 / precision.diagonal() / np.maximum((whole**2).mean(axis=0), 1e-12)
        checked = np.flatnonzero(checkable & (explained >= _LEAST_EXPLAINED))
        return cls(columns, means, scales, slopes, checked) if len(checked) else None

    def residuals(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return how far each checked cell is above its prediction, in its column's standard deviations.

        A blank cell, or one on its harmless side, stands at its own prediction while it predicts the others.
        """
        z = np.clip((cells[:, self.columns] - self.means) / self.scales, -1e100, 1e100)
        blank, signs, known = np.isnan(z), directions[self.columns], np.nan_to_num(z)
        predict = dot_kernel(n_jobs).matrix
        if blank.any() or signs.any():
            suggested = predict(np.where(signs * known < 0, 0.0, known), self.slopes)
            known = np.where(blank | (signs * (known - suggested) < 0), suggested, known)
        return np.where(blank, np.nan, known - predict(known, self.slopes))[:, self.checked]
