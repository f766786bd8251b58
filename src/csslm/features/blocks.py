"""All of a table's numbers, or all of its categories, encoded in one go. One row then costs few calls.

A block takes the table as its coders `read` it, by column, and writes into the matrix of features, by row.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.elementary import arcsinh
from csslm.kernels.jit import compiled, inlined
from csslm.kernels.simd import LANES, NO_COUNT, count_greater, load, maximum, minimum, splat, store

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
    #: The values, the scores, and the slopes from there on.
    knots: Floats

    @classmethod
    def of(cls, coders: Sequence["Number"], columns: Sequence[int], starts: Sequence[int]) -> "NumberBlock":
        most = max((len(coder.ranks.values) for coder in coders if coder.ranks), default=1)
        fields, knots = np.zeros((len(coders), 7)), np.zeros((len(coders), 3, most))
        for k, coder in enumerate(coders):
            fields[k, :5] = coder.centre, coder.scale, coder.knee or 0.0, coder.blanks.height, coder.side
            if (ranks := coder.ranks) is not None:
                count = len(ranks.values)
                fields[k, 5:], knots[k, :2, :count] = (ranks.share, count), (ranks.values, ranks.scores)
                knots[k, 2, : count - 1] = np.diff(ranks.scores) / np.diff(ranks.values)
        return cls(np.array(columns, np.int64), np.array(starts, np.int64), fields, knots)

    def encode(self, table: Floats, matrix: Floats, novelties: Floats) -> None:
        """A feature leaves the bulk as it is and takes the logarithm of the tails, which then count but never swamp."""
        _write_numbers(table, matrix, novelties, *self)


@compiled
def _write_numbers(
    table: Floats,
    matrix: Floats,
    novelties: Floats,
    columns: Ints,
    starts: Ints,
    fields: Floats,
    knots: Floats,
) -> None:
    z, bent, places = np.zeros(LANES), np.empty(LANES), np.empty(LANES)
    for top in range(0, len(matrix), LANES):
        rows = matrix[top : top + LANES]
        for k, column in enumerate(columns):
            centre, scale, knee, height, side, share, count = fields[k]
            values, start, blanks = table[column, top : top + LANES], np.uintp(starts[k]), 0
            for row in range(len(values)):
                z[row] = centre if np.isnan(values[row]) else values[row]
                blanks += np.isnan(values[row])
            if scale:
                scaled = minimum(maximum((load(z, 0) - centre) / scale, -1e100), 1e100)
                store(z, 0, scaled)
                store(bent, 0, arcsinh(minimum(maximum(scaled, -1e9), 1e9) / knee) * knee if knee else scaled)
                for row in range(len(values)):
                    rows[row, start] = bent[row]
            if scale and count:
                _mix_in_ranks(z, knots[k], int(count), share, places, rows, start)
            if blanks or not scale:
                for row, value in enumerate(values):
                    if np.isnan(value) and height:
                        rows[row, starts[k] + (scale != 0)] = height
                    # A copy of the constant that has been through float32 or a few decimals is no change.
                    elif np.isnan(value) or (
                        not scale and (side * (value - centre) if side else abs(value - centre)) > 1e-6 * abs(centre)
                    ):
                        novelties[column, top + row] = FIRST_BLANK if np.isnan(value) else FIRST_CHANGE
                        rows[row, -1] += novelties[column, top + row]


@inlined
def _mix_in_ranks(z: Floats, knots: Floats, count: int, share: float, places: Floats, rows: Floats, start: Any) -> None:
    """Interpolate between the knots. Counting those below a vector of values is quicker than a search for each."""
    within, above = minimum(maximum(load(z, 0), knots[0, 0]), knots[0, count - 1]), splat(NO_COUNT)
    for knot in range(1, count):
        above = count_greater(knots[0, knot], within, above)
    store(z, 0, within)
    store(places, 0, NO_COUNT + (count - 1) - above)
    for row in range(len(rows)):
        place = np.uintp(np.int64(places[row]))
        score = knots[2, place] * (z[row] - knots[0, place]) + knots[1, place]
        rows[row, start] = (1 - share) * rows[row, start] + share * score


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
