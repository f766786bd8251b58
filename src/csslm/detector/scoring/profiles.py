"""What each column's values were like among the normal training rows: for reasons, and for seeing drift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from csslm.detector.guard.checks import Readings
from csslm.features.coders.categories import Category
from csslm.features.encoder import Column
from csslm.kernels.arrays import Floats, Ints

#: The usual range leaves out this share of the rows on each side.
TAIL = 0.05
#: A category with this share of the rows is a usual one.
COMMON = 0.02
_QUANTILES = np.linspace(0.0, 1.0, 41)
# A category with fewer rows counts with the other rare ones.
_LEAST_ROWS = 10


@dataclass(frozen=True)
class Profile:
    """The share of one column's cells below, between and above some edges, and last the share of blanks.

    A category's edges lie between codes, and the rare ones join the unseen in the first bin.
    """

    edges: Floats
    shares: Floats
    #: The ends of the usual range, and those of the cell less its prediction if the guard makes one.
    usual: Floats
    residuals: Floats

    def shares_of(self, cells: Floats, categorical: bool) -> Floats:
        """Sort other cells into the same bins."""
        return _shares(self.edges, cells, categorical)


@dataclass(frozen=True)
class Profiles:
    """One profile for each column in use, from so many rows."""

    columns: list[Profile]
    rows: int

    @classmethod
    def of(
        cls, columns: Sequence[Column], cells: Floats, readings: Readings, sides: Ints, n_jobs: int | None
    ) -> "Profiles":
        predictions = readings.predictions(cells, sides, n_jobs)
        with np.errstate(invalid="ignore", over="ignore"):
            residuals = {place: usual_range(cells[:, place] - predicted) for place, predicted in predictions.items()}
        profiles = []
        for place, (column, values) in enumerate(zip(columns, cells.T, strict=True)):
            categorical = isinstance(column.coder, Category)
            edges = _between_codes(values) if categorical else _round_quantiles(values)
            ranges = usual_range(values), residuals.get(place, np.empty(0))
            profiles.append(Profile(edges, _shares(edges, values, categorical), *ranges))
        return cls(profiles, len(cells))


def usual_range(values: Floats) -> Floats:
    """Return the ends of the usual range, or nothing if no value is finite."""
    finite = values[np.isfinite(values)]
    return np.quantile(finite, [TAIL, 1 - TAIL], method="nearest") if len(finite) else np.empty(0)


def _between_codes(codes: Floats) -> Floats:
    counts = np.bincount(codes[codes >= 0].astype(np.int64))
    return np.arange(-0.5, np.count_nonzero(counts >= _LEAST_ROWS), dtype=np.float64)


def _round_quantiles(values: Floats) -> Floats:
    """Put an edge on each side of each quantile, so that a value which many rows share has a bin, rounded or not."""
    finite = values[np.isfinite(values)]
    quantiles = np.unique(np.quantile(finite, _QUANTILES, method="nearest")) if len(finite) else np.zeros(1)
    margins = np.minimum(1e-6 * np.abs(quantiles), 0.4 * np.diff(quantiles / 2).min(initial=np.inf))
    with np.errstate(over="ignore"):
        return np.column_stack([quantiles - margins, np.nextafter(quantiles + margins, np.inf)]).ravel()


def _shares(edges: Floats, cells: Floats, categorical: bool) -> Floats:
    bins = np.searchsorted(edges, cells, side="right")
    bins = np.where(np.isnan(cells), len(edges) + 1, bins % len(edges) if categorical else bins)
    return np.bincount(bins, minlength=len(edges) + 2) / len(cells)
