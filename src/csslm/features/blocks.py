"""All of a table's numbers, or all of its categories, encoded in one go. One row then costs few calls.

A block takes the table as its coders `read` it, by column, and writes into the matrix of features, by row.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.jit import compiled, inlined

if TYPE_CHECKING:
    from csslm.features.coders import Category, Number

#: The novelty of a first blank, and of the first change in a column that was constant.
FIRST_BLANK, FIRST_CHANGE = 2.0, 6.0


class NumberBlock(NamedTuple):
    """Each column's place in the table and in the matrix, its coder's fields, and the knots of its ranks."""

    columns: Ints
    starts: Ints
    #: The centre, scale, knee, blanks' height, side, ranks' share and number of knots. Zero stands for None.
    fields: Floats
    #: The values, the scores, and the slopes from there on. Infinite values fill up to a power of two.
    knots: Floats

    @classmethod
    def of(cls, coders: Sequence["Number"], columns: Sequence[int], starts: Sequence[int]) -> "NumberBlock":
        most = max((len(coder.ranks.values) for coder in coders if coder.ranks), default=1)
        fields, knots = np.zeros((len(coders), 7)), np.zeros((len(coders), 3, 1 << (most - 1).bit_length()))
        knots[:, 0] = np.inf
        for k, coder in enumerate(coders):
            fields[k, :5] = coder.centre, coder.scale, coder.knee or 0.0, coder.blanks.height, coder.side
            if (ranks := coder.ranks) is not None:
                count = len(ranks.values)
                fields[k, 5:], knots[k, :2, :count] = (ranks.share, count), (ranks.values, ranks.scores)
                knots[k, 2, : count - 1] = np.diff(ranks.scores) / np.diff(ranks.values)
        return cls(np.array(columns, np.int64), np.array(starts, np.int64), fields, knots)

    def encode(self, table: Floats, matrix: Floats, novelties: Floats) -> None:
        """A feature leaves the bulk as it is and takes the logarithm of the tails, which then count but never swamp."""
        bent = _in_knees(table, self.columns, self.fields)
        # NumPy's is vectorised, and a compiled loop's is not.
        _write_numbers(table, np.arcsinh(bent, out=bent), matrix, novelties, *self)


@inlined
def _scaled(value: float, centre: float, scale: float) -> float:
    return 0.0 if np.isnan(value) else (value - centre) / scale


@compiled
def _in_knees(table: Floats, columns: Ints, fields: Floats) -> Floats:
    out = np.zeros((len(columns), table.shape[1]))
    for k, column in enumerate(columns):
        centre, scale, knee = fields[k, 0], fields[k, 1], fields[k, 2]
        for row in range(table.shape[1] if scale and knee else 0):
            out[k, row] = min(max(_scaled(table[column, row], centre, scale), -1e9), 1e9) / knee
    return out


@inlined
def _interpolated(z: float, knots: Floats, k: int, count: int) -> float:
    z, place, step = min(max(z, knots[k, 0, 0]), knots[k, 0, count - 1]), np.uintp(0), np.uintp(knots.shape[2] >> 1)
    while step:
        place += step * np.uintp(knots[k, 0, place + step] <= z)
        step >>= np.uintp(1)
    return knots[k, 2, place] * (z - knots[k, 0, place]) + knots[k, 1, place]


@compiled
def _write_numbers(
    table: Floats,
    bent: Floats,
    matrix: Floats,
    novelties: Floats,
    columns: Ints,
    starts: Ints,
    fields: Floats,
    knots: Floats,
) -> None:
    # The rows go a few at a time, so that their part of the matrix stays in the cache.
    for top in range(0, len(matrix), 64):
        for k, column in enumerate(columns):
            centre, scale, knee, height, side, share, count = fields[k]
            for row in range(top, min(top + 64, len(matrix))):
                value, novelty = table[column, row], 0.0
                if scale:
                    z = _scaled(value, centre, scale)
                    feature = knee * bent[k, row] if knee else min(max(z, -1e100), 1e100)
                    if count:
                        feature = (1 - share) * feature + share * _interpolated(z, knots, k, int(count))
                    matrix[row, starts[k]] = feature
                # A copy of the constant that has been through float32 or a few decimals is no change.
                elif (side * (value - centre) if side else abs(value - centre)) > 1e-6 * abs(centre):
                    novelty = FIRST_CHANGE
                if np.isnan(value) and height:
                    matrix[row, starts[k] + (scale != 0)] = height
                elif np.isnan(value):
                    novelty = FIRST_BLANK
                if novelty:
                    novelties[column, row] = novelty
                    matrix[row, -1] += novelty


class CategoryBlock(NamedTuple):
    """Every column's codes in one list, with the rarity of each and the place of its indicator, or −1."""

    columns: Ints
    starts: Ints
    #: Where each column's code 0 stands in the list.
    zeros: Ints
    rarities: Floats
    marks: Ints

    @classmethod
    def of(cls, coders: Sequence["Category"], columns: Sequence[int], starts: Sequence[int]) -> "CategoryBlock":
        zeros, rarities, marks = [], list[float](), list[int]()
        for coder, start in zip(coders, starts, strict=True):
            marked = {name: start + 1 + k for k, name in enumerate(coder.indicators)}
            marks += [*range(start + len(coder.indicators), start, -1), -1]
            zeros.append(len(marks))
            marks += [marked.get(name, -1) for name in coder.names]
            rarities += [coder.unseen_rarity] * coder.width + coder.rarities.tolist()
        places = (np.array(own, np.int64) for own in (columns, starts, zeros))
        return cls(next(places), next(places), next(places), np.array(rarities), np.array(marks, np.int64))

    def encode(self, table: Floats, matrix: Floats) -> None:
        """Also turn the table's codes below −1 into −1."""
        _write_categories(table, matrix, *self)


@compiled
def _write_categories(
    table: Floats, matrix: Floats, columns: Ints, starts: Ints, zeros: Ints, rarities: Floats, marks: Ints
) -> None:
    for row in range(len(matrix)):
        for k, column in enumerate(columns):
            place = zeros[k] + int(table[column, row])
            matrix[row, starts[k]], table[column, row] = rarities[place], max(table[column, row], -1.0)
            if marks[place] >= 0:
                matrix[row, marks[place]] = 0.5
