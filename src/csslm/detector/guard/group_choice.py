"""Which columns sort the rows into groups that differ in a number's level or spread."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csslm.detector.guard import group_fitting
from csslm.detector.guard.groups import Groups
from csslm.detector.guard.roles import Roles
from csslm.kernels.arrays import Bools, Floats, Ints

# A number is checked within the groups of at most so many columns, each of which must gain so many nats a row.
_MOST_GROUPINGS, _LEAST_GAIN, _MOST_SCREENED = 3, 0.15, 20_000
# Whole numbers may be codes, as for shops or machines. They must show it by explaining most of the variance.
_MOST_CODE_COLUMNS, _LEAST_CODES, _MOST_LEFT_BY_CODES = 16, 12, 0.25


class Grouping(NamedTuple):
    groups: Groups
    #: Each training row's deviation from the other rows of its group, and whether enough of them bear it out.
    deviations: Floats
    borne_out: Bools


def possible_codes(cells: Floats, numbers: Sequence[int]) -> list[int]:
    """Return the columns of whole numbers that repeat as codes would. Where many do, they are counts or pixels."""
    found = []
    for column in numbers:
        distinct = np.unique(cells[np.isfinite(cells[:, column]), column])
        if _LEAST_CODES <= len(distinct) <= len(cells) / 5 and (distinct == distinct.round()).all():
            found.append(column)
    return found if len(found) <= _MOST_CODE_COLUMNS else []


def groupings(
    cells: Floats, column: int, sound: Floats, roles: Roles, codes: Sequence[int], trusted: Bools, picked: Bools
) -> Iterator[Grouping]:
    """Yield the groups that tell most about one column. `sound` holds its values, with NaN for the gross errors."""
    values = cells[:, column]
    tamed = np.clip(values, np.nanmin(sound), np.nanmax(sound))
    usable, gains = {}, {}
    known = {by: cells[:, by] >= 0 for by in roles.categories.tolist()} | {by: cells[:, by] < 0 for by in roles.dates}
    known |= {by: np.isfinite(cells[:, by]) for by in (*codes, *roles.cycles) if by != column}
    for by, has_group in known.items():
        usable[by] = np.flatnonzero(~np.isnan(values) & ~picked & has_group)
        numbered = by in codes and by not in roles.cycles
        if len(rows := usable[by][:_MOST_SCREENED]) >= 20:
            gains[by] = _gain(tamed[rows], np.unique(cells[rows, by], return_inverse=True)[1], numbered)

    for by in sorted((by for by in gains if gains[by] >= _LEAST_GAIN), key=lambda by: -gains[by])[:_MOST_GROUPINGS]:
        rows = usable[by]
        deviations = np.full(len(cells), np.nan)
        borne_out = np.zeros(len(cells), bool)
        keys, places, sizes = np.unique(cells[rows, by], return_inverse=True, return_counts=True)
        found = group_fitting.estimate(values[rows], places, len(keys), trusted[rows], float(np.nanstd(sound)))
        deviations[rows], borne_out[rows] = found.deviations, (np.abs(found.deviations) < 4) & (sizes[places] >= 5)
        if not _is_spiked(values[rows], found.deviations):
            groups = Groups(column, by, keys, found.centres, found.scales, found.constant)
            yield Grouping(_covering(groups, cells[picked]), deviations, borne_out)


def _covering(groups: Groups, picked: Floats) -> Groups:
    """Widen each group until its picked rows are within two scales of its centre. The others stay as they are."""
    factors, deviations = np.ones(len(groups.keys)), np.abs(groups.deviations(picked))
    np.fmax.at(factors, groups.places(picked), deviations / 2)
    return replace(groups, scales=groups.scales * factors, constant=groups.constant[factors[groups.constant] == 1])


def _gain(values: Floats, places: Ints, numbered: bool) -> float:
    """Estimate what a Gaussian for each group gains over one for all, in nats a row."""
    values = values - values.mean()
    counts, means, squares = group_fitting.moments(values, places, 0)
    freedom = counts - 1
    if not freedom.any() or not values.var():
        return 0.0
    pooled = squares.sum() / freedom.sum()
    if numbered:
        # Under a measurement, as against a code, neighbouring values have like means.
        known = means[counts >= 3]
        disordered = (
            len(known) >= _LEAST_CODES and np.abs(np.diff(known)).mean() > 0.6 * np.abs(known - known.mean()).mean()
        )
        if not disordered or pooled > _MOST_LEFT_BY_CODES * values.var():
            return 0.0
    # Two rows' worth of the pooled variance keeps small groups from seeming tight by chance.
    variances = (squares + 2 * pooled) / (freedom + 2)
    return 0.5 * float(np.average(-np.log(np.maximum(variances / values.var(), 1e-12)), weights=freedom))


def _is_spiked(values: Floats, deviations: Floats) -> bool:
    """Tell a column that is often one value, such as zero, and otherwise anything. No level and spread describe it."""
    return (
        np.unique(values, return_counts=True)[1].max() > 0.2 * len(values) and (np.abs(deviations) > 4).mean() > 0.005
    )
