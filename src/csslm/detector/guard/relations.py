"""Each number as the row's other numbers predict it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.jit import compiled, helper_sums
from csslm.kernels.machine.memory import empty, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.dense import column_sums, panels_of, store_rows
from csslm.kernels.sums.formulas import POLY

MOST_COLUMNS = 256
_RIDGE = 1e-3
# A column is checked if the others explain this share of its variance.
_LEAST_EXPLAINED = 0.5


@dataclass(frozen=True)
class Relations(KeepsLayouts):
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

    @cached_property
    def _laid_out(self) -> list[Any]:
        arrays = self.columns, self.means, self.scales, self.slopes, self.checked, panels_of(self.slopes[self.checked])
        return [np.ascontiguousarray(array) for array in arrays]

    def residuals(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return how far each checked cell is above its prediction, in its column's standard deviations.

        A blank cell, or one on its harmless side, stands at its own prediction while it predicts the others.
        """
        cells, out = np.ascontiguousarray(cells), np.empty((len(cells), len(self.checked)))

        def task(start: int, stop: int) -> None:
            _residuals(cells[start:stop], out[start:stop], directions[self.columns], *self._laid_out)

        over_rows(task, len(cells), 2.0 * self.slopes.size, n_jobs)
        return out


@usual(Job.SCORING)
@compiled
def _residuals(
    cells: Matrix[Floats],
    out: Out[Matrix[Floats]],
    signs: Ints,
    columns: Ints,
    means: Floats,
    scales: Floats,
    slopes: Matrix[Floats],
    checked: Ints,
    panels: Floats,
) -> None:
    count = len(columns)
    width = len(panels) // len(columns)
    is_directed = False
    z = empty((4, count), np.float64)
    known = zeros((4, count), np.float64)
    harmless = empty(count, np.float64)
    predicted = empty((4, width), np.float64)
    for j in range(count):
        is_directed |= signs[j] != 0
    for top in range(0, len(cells), 4):
        rows = min(4, len(cells) - top)
        for row in range(rows):
            for j in range(count):
                z[row, j] = cells[top + row, np.uintp(columns[j])]
            blanks = 0
            for j in range(count):
                value = (z[row, j] - means[j]) / scales[j]
                known[row, j] = 0.0 if np.isnan(value) else min(max(value, -1e100), 1e100)
                blanks += np.isnan(value)
            if blanks or is_directed:
                _suggest(z[row], known[row], signs, slopes, harmless)
        for left in range(0, width, LANES):
            store_rows(predicted, left, width, column_sums(known, 0, 3, panels, left * count, POLY))
        for row in range(rows):
            for place in range(len(checked)):
                feature = np.uintp(checked[place])
                out[top + row, place] = (
                    np.nan if np.isnan(z[row, feature]) else known[row, feature] - predicted[row, place]
                )


@helper_sums
def _suggest(cells: Floats, known: Floats, signs: Ints, slopes: Floats, harmless: Floats) -> None:
    """Put their predictions in place of a row's blanks, and of its cells that are on their harmless side of that."""
    for j in range(len(known)):
        harmless[j] = 0.0 if signs[j] * known[j] < 0 else known[j]
    for j in range(len(known)):
        if np.isnan(cells[j]) or signs[j]:
            suggested = 0.0
            for k in range(len(known)):
                suggested += slopes[j, k] * harmless[k]
            if np.isnan(cells[j]) or signs[j] * (known[j] - suggested) < 0:
                known[j] = suggested
