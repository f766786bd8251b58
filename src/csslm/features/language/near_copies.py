"""Rare values that are a slip of the keyboard away from common ones.

A slip adds, drops, changes or swaps a character here and there. Much that looks like one is meant: another number, a
prefix, another word, or another member of a family of codes. And the more a column's common values resemble one
another, the closer a rare one must be before it counts.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Ints

_MOST_COMMON, _LEAST_COMMON, _MOST_CHARACTERS, _BATCH = 1000, 4, 300, 2000
# Closeness is characters for each edit. Several edits need the first, and a slip that recurs needs the second.
_SEVERAL, _REPEATED, _CLOSENESSES = 3, 6, (1, 3, 4, 5, 6, 8, 12, 20)
# Of the near-copies that are named, this share and so many more may be expected to be real values.
_FALSE_SHARE, _FALSE_FINDS = 0.2, 0.15
# So many values make a family of codes. What was meant is so many times as common as a slip that often recurs.
_FAMILY, _TIMES = 3, 20
_LONGEST_CODE = 4


class Slip(NamedTuple):
    """A value, the one that was likely meant, and whether it would be a slip even in a table that has no others."""

    value: str
    meant: str
    closeness: float
    sure: bool


@dataclass(frozen=True)
class NearCopies:
    #: The rows of each value that has several, and the common values, the commonest first.
    counts: Mapping[str, int]
    common: list[str]
    #: Whether the values are words, of which those that differ only at the end are forms of one.
    inflected: bool = False
    least_closeness: float = 0.0

    @classmethod
    def of(cls, counts: Mapping[str, int]) -> "NearCopies":
        """Take values as they are counted, without asking how close they come by chance."""
        several = {value: count for value, count in counts.items() if count > 1}
        common = (
            value for value, count in several.items() if count >= _LEAST_COMMON and len(value) <= _MOST_CHARACTERS
        )
        return cls(several, sorted(filter(None, common), key=lambda value: (-counts[value], value))[:_MOST_COMMON])

    @classmethod
    def fit(
        cls, counts: Mapping[str, int], rows_per_value: float, inflected: bool = False
    ) -> tuple["NearCopies", list[Slip]]:
        """Learn from a sample of a column, each row of which stands for so many. Also return the sample's slips."""
        every = replace(cls.of(counts), inflected=inflected)
        slips = every.among(list(counts))
        slipped = {slip.value for slip in slips}
        every = replace(every, common=[value for value in every.common if value not in slipped])
        real = sum(count <= 2 and value not in slipped for value, count in counts.items())
        by_chance = [slip.closeness for slip in every.among_the_common() if slip.sure]
        for least in _CLOSENESSES:
            chance = (sum(closeness >= least for closeness in by_chance) + 0.5 / max(least, 2) ** 2) / (
                len(every.common) + 1
            )
            named = sum(slip.sure and slip.closeness >= least for slip in slips)
            if real * chance <= _FALSE_SHARE * max(named - 1, 0) + _FALSE_FINDS / rows_per_value:
                return replace(every, least_closeness=least), [slip for slip in slips if slip.closeness >= least]
        return replace(every, common=[]), []

    def among(self, values: Sequence[str]) -> list[Slip]:
        """Find the slips among some distinct values. What was meant is several times as common."""
        counts = np.array([self.counts.get(value, 1) for value in values])
        return list(self._nearest(values, counts))

    def among_the_common(self) -> Iterator[Slip]:
        """Find the common values that would pass for slips if they were rare."""
        return self._nearest(self.common, np.ones(len(self.common), np.int64))

    def _nearest(self, values: Sequence[str], counts: Ints) -> Iterator[Slip]:
        if not self.common:
            return
        from rapidfuzz import process
        from rapidfuzz.distance import OSA

        rows, sizes = np.array([(self.counts[value], len(value)) for value in self.common]).T
        lengths, least_rows = np.array([len(value) for value in values]), np.minimum(4 * counts**2, _TIMES * counts)
        wanted = np.flatnonzero((least_rows <= rows[0]) & (lengths > 0) & (lengths <= sizes.max() + 2))
        wanted = wanted[np.argsort(lengths[wanted], kind="stable")]
        for some in np.split(wanted, range(_BATCH, len(wanted), _BATCH)) if len(wanted) else ():
            most = max(int((lengths[some[-1]] + 2) / max(self.least_closeness, _SEVERAL)), 1)
            given = [values[place] for place in some.tolist()]
            edits = process.cdist(given, self.common, scorer=OSA.distance, score_cutoff=most, dtype=np.uint8)
            edits[(edits == 0) | (rows < least_rows[some, None])] = most + 1
            nearest, fewest = edits.argmin(axis=1), edits.min(axis=1)
            closeness = np.maximum(lengths[some], sizes[nearest]) / fewest
            near = (fewest <= most) & ((fewest == 1) | (closeness >= _SEVERAL)) & (closeness >= self.least_closeness)
            for place in np.flatnonzero(near).tolist():
                value, meant, similarity = given[place], self.common[nearest[place]], float(closeness[place])
                if not self._is_meant(value, meant, int(fewest[place])):
                    yield Slip(
                        value, meant, similarity, self._is_sure(value, meant, similarity, counts[some[place]] > 2)
                    )

    def _is_meant(self, value: str, meant: str, edits: int) -> bool:
        if _unnumbered(value) == _unnumbered(meant):
            return self._series[_unnumbered(meant)] > _FAMILY and _shape(value) in self._shapes
        if self.inflected and value[: (stem := max(len(value), len(meant)) - 1)] == meant[:stem]:
            return True
        if edits > 1 and (value in meant or meant in value):
            return True
        if value.count(" ") != meant.count(" "):
            return edits > 2 and len(value) != len(meant)
        return " " in meant and any(
            apart > max(len(other) / _SEVERAL, 1) or (len(word) > 2 and word in self._words)
            for word, other, apart in _changed_words(value, meant)
        )

    def _is_sure(self, value: str, meant: str, closeness: float, recurs: bool) -> bool:
        if _unnumbered(value) == _unnumbered(meant) or self._is_of_the_family(value, meant):
            return False
        # Real words often differ by two letters, as Sunday and Monday do.
        if any(edits > 1 for _, _, edits in _changed_words(value, meant)):
            return False
        if len(value) not in self._lengths and (not recurs or len(self._lengths) == 1 < len(self._established)):
            return True
        return closeness >= (_REPEATED if recurs else _SEVERAL)

    def _is_of_the_family(self, value: str, meant: str) -> bool:
        """Tell a value that differs only in a short label, as "plan c" does, or where values of its shape do."""
        pairs = zip(value.split(), meant.split(), strict=False)
        if " " in meant and value.count(" ") == meant.count(" ") and all(a == b or len(a + b) <= 4 for a, b in pairs):
            return True
        if _shape(value) != _shape(meant):
            return False
        return all(
            letter == other or k in self._varying.get(_shape(meant), ())
            for k, (letter, other) in enumerate(zip(value, meant, strict=True))
        )

    @cached_property
    def _established(self) -> list[str]:
        """The values that are too common to be slips of any other."""
        return [value for value in self.common if _TIMES * self.counts[value] > self.counts[self.common[0]]]

    @cached_property
    def _lengths(self) -> range:
        return range(min(map(len, self._established)), max(map(len, self._established)) + 1)

    @cached_property
    def _shapes(self) -> set[str]:
        return set(map(_shape, self.counts))

    @cached_property
    def _series(self) -> Counter[str]:
        """How many values differ only in their numbers."""
        return Counter(map(_unnumbered, self.counts))

    @cached_property
    def _words(self) -> set[str]:
        return {word for value in self._established for word in value.split()}

    @cached_property
    def _varying(self) -> dict[str, set[int]]:
        """For each shape that a good share of the recurring values have, the places at which those differ."""
        families: dict[str, list[str]] = {}
        for value in self.counts:
            families.setdefault(_shape(value), []).append(value)
        found = {
            shape: {k for k, characters in enumerate(zip(*family, strict=True)) if len(set(characters)) > 1}
            for shape, family in families.items()
            if len(family) >= max(_FAMILY, len(self.counts) / 3)
        }
        # Longer words are of one length by chance.
        return {shape: places for shape, places in found.items() if "9" in shape or len(places) <= _LONGEST_CODE}


def _changed_words(value: str, meant: str) -> list[tuple[str, str, int]]:
    """Pair the words that differ, with the edits between them. If the spaces differ, the values are taken whole."""
    from rapidfuzz.distance import OSA

    pairs = (
        zip(value.split(" "), meant.split(" "), strict=True)
        if value.count(" ") == meant.count(" ")
        else [(value, meant)]
    )
    return [(word, other, OSA.distance(word, other)) for word, other in pairs if word != other]


def _unnumbered(value: str) -> str:
    return re.sub(r"\d+", "0", value)


def _shape(value: str) -> str:
    return re.sub(r"\d", "9", re.sub(r"[^\W\d_]", "a", value))
