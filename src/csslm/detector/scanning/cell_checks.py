"""The cells that are wrong: by themselves, for their group, or for the row's other numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csslm.detector.guard import group_choice, learning
from csslm.detector.guard.checks import Readings
from csslm.detector.guard.roles import Roles
from csslm.detector.scanning import gaps
from csslm.features.coders.categories import Category
from csslm.features.coders.dates import Date
from csslm.features.encoder import Column
from csslm.kernels.arrays import Bools, Floats, Ints

# Lone blanks, categories and changes in a constant count as errors only while they are this rare in all.
_MOST_ODDITIES, _LEAST_REGULAR = 0.005, 20
# A group of so many rows bears out a value within so many of its scales.
_LEAST_GROUP, _USUAL_DEVIATION = 5, 4.0


class Faults(NamedTuple):
    """By row and check: how far a reading is past its limit, in sound ranges, or else zero, and whether it is high."""

    excess: Floats
    high: Bools
    #: The rows with a value that is out of its column's range, but usual for its group.
    excused: Bools


@dataclass(frozen=True)
class CellChecks:
    readings: Readings
    #: For each check, the four `gaps.Limits`.
    limits: Floats
    #: For each column, whether a blank is wrong, and its bad side if it has only one.
    never_blank: Bools
    directions: Ints
    #: For each of the readings' groupings, which groups are large enough to bear a value out.
    large_groups: list[Bools]

    def faults(self, cells: Floats, n_jobs: int | None) -> Faults:
        values, columns = self.readings.of(cells, self.directions, n_jobs), cells.shape[1]
        low, high, least, most = self.limits.T
        signs = self.directions[self.readings.subjects()[:, 0]]
        above, below = (values > high) & (signs >= 0), (values < low) & (signs <= 0)
        excess, (rows, checks) = np.zeros(values.shape), np.nonzero(above | below)
        found_values, width = values[rows, checks], (most - least)[checks]
        beyond = np.where(above[rows, checks], found_values - most[checks], least[checks] - found_values)
        excess[rows, checks] = beyond / np.where(width > 0, width, np.where(beyond > 0, beyond, 1.0))
        excess[:, :columns] += (np.isnan(cells) & self.never_blank) + (np.isinf(cells) & (excess[:, :columns] == 0))
        scaled, before = self.readings.scaled(cells) if self.large_groups else cells, excess.sum(axis=1)
        for check, (groups, large) in enumerate(zip(self.readings.groups, self.large_groups, strict=True), columns):
            excess[(np.abs(values[:, check]) < _USUAL_DEVIATION) & large[groups.places(scaled)], groups.column] = 0.0
        return Faults(excess, above, excess.sum(axis=1) < before)


def learn(
    columns: Sequence[Column], cells: Floats, directions: Ints, rows_per_value: float, n_jobs: int | None
) -> CellChecks:
    """Find each column's own limits, and then those of the groups and relations among the rows that pass."""
    roles = Roles.of(columns)
    numbers, readings = roles.numbers, learning.single_cells(cells, roles)
    scaled = readings.scaled(np.where(np.isfinite(cells), cells, np.nan))
    varying = [k for k in numbers if np.fmin.reduce(scaled[:, k]) < np.fmax.reduce(scaled[:, k])]
    standard = gaps.GapStandard(2 * max(len(varying), 1), rows_per_value, of_cells=True)
    limits = np.tile([-np.inf, np.inf, 0.0, 0.0], (len(columns), 1))
    for k in numbers:
        limits[k] = gaps.limits(scaled[:, k], standard)
    never_blank = _add_oddities(limits, columns, scaled, rows_per_value > 1)

    sound = np.where((scaled < limits[:, 0]) | (scaled > limits[:, 1]), np.nan, scaled)
    codes, nobody = group_choice.possible_codes(cells, numbers), np.zeros(len(cells), bool)
    grouped = [
        grouping
        for k in varying
        if len(np.unique(sound[~np.isnan(sound[:, k]), k])) >= 5
        for grouping in group_choice.groupings(
            scaled, k, _with_groups(scaled, k, sound, roles.categories), roles, codes, nobody, nobody
        )
    ]
    groups = [grouping.groups for grouping in grouped]
    large = [
        np.bincount(grouping.places(scaled) + 1, minlength=len(grouping.keys) + 1)[1:] >= _LEAST_GROUP
        for grouping in groups
    ]
    readings = replace(readings, groups=groups, relations=learning.relations_of(sound, numbers))

    values = readings.of(cells, directions, n_jobs)[:, len(columns) :]
    unlimited = np.tile([-np.inf, np.inf, 0.0, 0.0], (values.shape[1], 1))
    checks = CellChecks(readings, np.vstack([limits, unlimited]), never_blank, directions, large)
    passed = values[~checks.faults(cells, n_jobs).excess.any(axis=1)]
    standard = gaps.GapStandard(standard.tails + 2 * values.shape[1], rows_per_value, of_cells=False)
    limits = np.vstack([limits, *(gaps.limits(column, standard) for column in passed.T)])
    # However tight the other groups are, a value that its own group's scale covers is no error.
    within = limits[len(columns) : len(columns) + len(groups)]
    within[:, :2] = np.clip(within[:, :2], [-np.inf, _USUAL_DEVIATION], [-_USUAL_DEVIATION, np.inf])
    return replace(checks, limits=limits)


def _with_groups(cells: Floats, column: int, sound: Floats, categories: Ints) -> Floats:
    """Return a column's sound values, and those of any category that is nearly all beyond the limits."""
    values, beyond = sound[:, column], np.isnan(sound[:, column]) & ~np.isnan(cells[:, column])
    for by in categories if beyond.any() else ():
        _, places, sizes = np.unique(cells[:, by], return_inverse=True, return_counts=True)
        apart = (sizes >= _LEAST_GROUP) & (np.bincount(places, beyond) >= 0.8 * sizes)
        values = np.where(apart[places], cells[:, column], values)
    return values


def _add_oddities(limits: Floats, columns: Sequence[Column], cells: Floats, sampled: bool) -> Bools:
    """Set limits for what has no tail: impossible dates, and lone cells. Return the columns that are never blank."""
    rows, few = len(cells), max(2, len(cells) // 1000)
    odd = np.zeros(rows, bool)
    never_blank = np.zeros(len(columns), bool)
    tight = {}
    for k, (column, values) in enumerate(zip(columns, cells.T, strict=True)):
        blank = np.isnan(values)
        never_blank[k] = (blank.any() or sampled) and blank.sum() <= few
        odd |= blank & never_blank[k]
        if isinstance(column.coder, Date):
            limits[k, 1] = 0.0 if (values > 0).mean() <= gaps.MOST_ERRORS else np.inf
            continue
        if blank.all():
            continue
        if isinstance(column.coder, Category):
            lone, usual = values < 0, 0.0
            sizes = np.unique(values[~lone], return_counts=True)[1]
            regular = not column.coder.is_key and sizes.min(initial=rows) >= _LEAST_REGULAR
        else:
            usual = float(np.nanquantile(values, 0.5, method="lower"))
            lone, regular = np.abs(values - usual) > 1e-6 * abs(usual), True
        if regular and lone.sum() <= few:
            odd |= lone
            tight[k] = usual - 1e-6 * abs(usual), usual + 1e-6 * abs(usual), usual, usual
    if odd.mean() > _MOST_ODDITIES:
        return np.zeros(len(columns), bool)
    for k, bounds in tight.items():
        limits[k] = bounds
    return never_blank
