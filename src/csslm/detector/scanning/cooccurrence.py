"""Whether a near-copy keeps the company of the value that it resembles.

A misspelt Lyon comes with Lyon's postcodes, and a real town of nearly that name with its own. And slips fall anywhere,
while the codes of another region all come with that region.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from csslm.features.language.near_copies import Slip
from csslm.features.language.tokens import joined
from csslm.kernels.arrays import Bools, Floats, Ints

_MOST_ROWS, _MOST_COLUMNS = 300, 24
# Any cell may be new to a value with this chance. It is foreign if that value makes it so many times less likely.
_LEAST_NEW, _FOREIGN = 0.03, 7.0
# A group has values of its own if it has so many doubted ones, in this share of its rows.
_LEAST_APART, _APART_SHARE, SEVERAL = 5, 0.6, 3


@dataclass(frozen=True)
class Cooccurrence:
    #: The common values' places, and for some rows of a sample, that of their value and their own in `codes`.
    places: dict[str, int]
    owners: Ints
    rows: Ints
    codes: Floats
    #: The other columns in `codes`. For each code of each, how many values of its own the group has.
    others: dict[int, Ints]

    @classmethod
    def of(
        cls, values: pl.Series, common: Sequence[str], doubted: Sequence[str], codes: Floats, itself: int | None
    ) -> "Cooccurrence":
        """`codes` has the sample's categories, perhaps with the column `itself`. The rows are in random order."""
        owners, odd = (_places(values, among) for among in (common, doubted))
        order = np.argsort(owners, kind="stable")
        turns = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        rows = order[(turns < _MOST_ROWS) & (owners[order] >= 0)]
        others = values_of_their_own(codes, odd, [itself]) if common or doubted else {}
        return cls({value: place for place, value in enumerate(common)}, owners[rows], rows, codes, others)

    def excuses(self, codes: Floats, least: Ints | int = SEVERAL) -> Bools:
        """Mark the rows that are in a group with at least so many values of its own."""
        found = np.zeros(len(codes), bool)
        for column, counts in self.others.items():
            found |= counts.take(_from_zero(codes[:, column]), mode="clip") >= least
        return found

    def bears_out(self, slips: Sequence[Slip], codes: Floats) -> Bools:
        """Judge some rows, given the slip that each seems to have, and their codes."""
        owners = np.array([self.places[slip.meant] for slip in slips])
        # One value that a group always misspells is still misspelt, if that is beyond doubt.
        likely = ~self.excuses(codes, np.where([slip.sure for slip in slips], SEVERAL, 1))
        groups, rows = (array[np.isin(self.owners, owners)] for array in (self.owners, self.rows))
        sizes = np.bincount(groups)
        for column in self.others:
            every, given = _from_zero(self.codes[:, column]), _from_zero(codes[:, column])
            keys, firsts, counts = np.unique(joined(groups, every[rows]), return_index=True, return_counts=True)
            new = np.maximum((np.bincount(groups[firsts], counts == 1) + 0.5) / (sizes + 1), _LEAST_NEW)
            unmet = 1 - np.bincount(groups[firsts], np.bincount(every)[every[rows[firsts]]]) / len(every)
            met = np.isin(joined(owners, given), keys)
            likely &= met | (_FOREIGN * new > unmet)[owners]
        return likely


def values_of_their_own(codes: Floats, doubted: Ints, skipped: Collection[int | None]) -> dict[int, Ints]:
    """For each column of `codes` and each of its groups from −1 on, count the doubted values if most rows have one.

    `doubted` numbers each row's value, and is −1 where that is not in doubt.
    """
    found = {}
    for column in [column for column in range(codes.shape[1]) if column not in skipped][:_MOST_COLUMNS]:
        sizes, groups = np.bincount(every := _from_zero(codes[:, column])), every[doubted >= 0]
        kinds = groups[np.unique(joined(groups, doubted[doubted >= 0]), return_index=True)[1]]
        apart = np.bincount(groups, minlength=len(sizes)) >= np.maximum(_APART_SHARE * sizes, _LEAST_APART)
        found[column] = np.bincount(kinds, minlength=len(sizes)) * apart * (np.arange(len(sizes)) > 0)
    return found


def _places(values: pl.Series, among: Sequence[str]) -> Ints:
    places = pl.Series(np.arange(len(among)))
    return values.replace_strict(pl.Series(among, dtype=pl.String), places, default=-1).fill_null(-1).to_numpy()


def _from_zero(codes: Floats) -> Ints:
    """All the values that have no code are one."""
    return np.maximum(codes, -1).astype(np.int64) + 1
