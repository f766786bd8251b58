"""A category that another nearly always implies, as a postcode does its city."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints

_MOST_COLUMNS, _SCREENED_PAIRS = 200, 2000
# An implication must explain so many nats.
_LEAST_EVIDENCE = 25.0


class Standard(NamedTuple):
    """How sure an implication must be, and how many may bear on one column."""

    #: The share of exceptions, in a column of many values. Where few values abound, agreement proves less.
    exceptions: float
    #: The rows that must agree before one value implies anything.
    rows: int
    most: int


@dataclass(frozen=True)
class Implication:
    """The places of two columns. For each code of `by`, the code that it implies or −1, and the rows that showed it."""

    column: int
    by: int
    implied: Ints
    rows: Ints

    def places(self, cells: Floats) -> Ints:
        """Return each row's code of `by`, or −1 if that implies nothing."""
        codes = cells[:, self.by]
        places = np.where((codes >= 0) & (codes < len(self.implied)), codes, -1).astype(np.int64)
        return np.where(self.implied[places] >= 0, places, -1)

    def broken(self, cells: Floats) -> Floats:
        """Give 1 for a row that contradicts it, 0 for one that agrees, and NaN where it says nothing."""
        places, values = self.places(cells), cells[:, self.column]
        return np.where((places >= 0) & ~np.isnan(values), values != self.implied[places], np.nan)


def learn(
    cells: Floats, givens: Sequence[int], subjects: Sequence[int], blanks: Mapping[int, int], standard: Standard
) -> list[Implication]:
    """Find what the columns `givens` imply of the `subjects`. A blank, whose code is in `blanks`, implies nothing."""
    subjects = list(subjects)[:_MOST_COLUMNS]
    codes = np.nan_to_num(cells[:, subjects], nan=-1.0).astype(np.int32)
    shares = [np.bincount(column[column >= 0], minlength=1) / len(column) for column in codes.T]
    allowed = standard.exceptions * np.array([(1 - (frequencies**2).sum()) ** 2 for frequencies in shares])
    found: dict[int, list[tuple[float, Implication]]] = {}
    for by in list(givens)[:_MOST_COLUMNS]:
        rows = np.flatnonzero((cells[:, by] >= 0) & (cells[:, by] != blanks.get(by)))
        groups = cells[rows, by].astype(np.int64)
        for place in _screened(groups, rows, codes, allowed):
            if (column := subjects[place]) != by:
                given = codes[rows, place], shares[place], blanks.get(column, -1)
                evidence, implied, support = _fit(groups, *given, allowed[place], standard.rows)
                if evidence >= _LEAST_EVIDENCE and (implied >= 0).any():
                    found.setdefault(column, []).append((evidence, Implication(column, by, implied, support)))
    return [rule for pairs in found.values() for _, rule in sorted(pairs, key=lambda pair: -pair[0])[: standard.most]]


def _screened(groups: Ints, rows: Ints, codes: Ints, allowed: Floats) -> Iterator[int]:
    """Yield the columns in which two rows of one group nearly always agree."""
    order = np.argsort(groups, kind="stable")
    pairs = np.flatnonzero(np.diff(groups[order]) == 0)
    if len(pairs) and groups.min() < groups.max():
        pairs = pairs[:: len(pairs) // _SCREENED_PAIRS + 1]
        first, second = codes[rows[order[pairs]]], codes[rows[order[pairs + 1]]]
        differing = ((first != second) | (first < 0)).sum(axis=0)
        yield from np.flatnonzero(differing <= 3 * allowed * len(pairs) + 2).tolist()


def _fit(groups: Ints, codes: Ints, shares: Floats, blank: int, allowed: float, least: int) -> tuple[float, Ints, Ints]:
    """Return the evidence, and each group's implied code and the rows that have it. A code of −1 agrees with none."""
    sizes, known = np.bincount(groups), (codes >= 0) & (codes != blank)
    keys, counts = np.unique(groups[known] * len(shares) + codes[known], return_counts=True)
    order = np.argsort(counts, kind="stable")
    owners, values = np.divmod(keys[order], len(shares))
    implied, most = np.full(len(sizes), -1), np.zeros(len(sizes), np.int64)
    implied[owners], most[owners] = values, counts[order]
    # A group that is mostly blank is neither for nor against.
    blanks = np.bincount(groups[codes == blank], minlength=len(sizes)) * (blank >= 0)
    counted = (sizes > 1) & (2 * blanks <= sizes)
    exceptions, trials = (sizes - np.maximum(most, 1))[counted].sum(), (sizes - 1)[counted].sum()
    if exceptions > allowed * trials + 1 or not counted.any():
        return 0.0, implied, most
    evidence = -np.maximum(most - 1, 0)[most > 0] @ np.log(shares[implied[most > 0]])
    # Errors scatter. A second value that many rows share is as real as the first, as is a town's name in two states.
    others = sizes - most
    second = np.zeros(len(sizes))
    lesser = values != implied[owners]
    second[owners[lesser]] = counts[order][lesser]
    sure = (most >= np.maximum(least, 2 * others)) & (np.maximum(others - 1, 2 * second - 2) <= 2 * allowed * sizes)
    return float(evidence + exceptions * np.log(max(exceptions, 1) / trials)), np.where(sure, implied, -1), most
