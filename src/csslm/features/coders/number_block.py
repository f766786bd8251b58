"""All of a table's numbers, encoded in one go."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csslm.features.coders.common import FIRST_BLANK, FIRST_CHANGE
from csslm.features.coders.numbers import Number
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.elementary import arcsinh
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, zeros
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.kernels.machine.simd import LANES, NO_COUNT, count_greater, load, maximum, minimum, splat, store

# Each step is taken for so many of a column's cells before the next, so that none waits for the last.
_ABREAST = 64


class NumberBlock(NamedTuple):
    """Each column's place in the table and in the matrix, its coder's fields, and the knots of its ranks."""

    columns: Ints
    starts: Ints
    #: The centre, scale, knee, blanks' height, side, ranks' share and number of knots. Zero stands for None.
    fields: Floats
    #: The values, the scores, and the slopes from there on.
    knots: Floats

    @classmethod
    def of(cls, coders: Sequence[Number], columns: Sequence[int], starts: Sequence[int]) -> "NumberBlock":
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


@usual(Job.SCORING)
@compiled
def _write_numbers(
    table: Matrix[Floats],
    matrix: Out[Matrix[Floats]],
    novelties: Out[Matrix[Floats]],
    columns: Ints,
    starts: Ints,
    fields: Matrix[Floats],
    knots: Cube[Floats],
) -> None:
    z = zeros(_ABREAST, np.float64)
    bent = empty(_ABREAST, np.float64)
    places = empty(_ABREAST, np.float64)
    for top in range(0, len(matrix), _ABREAST):
        rows = matrix[top : top + _ABREAST]
        for k, column in enumerate(columns):
            centre, scale, knee, height, side, share, count = fields[k]
            values = table[column, top : top + _ABREAST]
            start = np.uintp(starts[k])
            blanks = 0
            for row in range(len(values)):
                z[row] = centre if np.isnan(values[row]) else values[row]
                blanks += np.isnan(values[row])
            if scale:
                _bend(z, len(values), centre, scale, knee, bent)
                if count:
                    _mix_in_ranks(z[: len(values)], knots[k], int(count), share, places, bent)
                for row in range(len(values)):
                    rows[row, start] = bent[row]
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
def _bend(z: Floats, size: int, centre: float, scale: float, knee: float, bent: Floats) -> None:
    """Standardise the values in place, and write them with their tails bent."""
    for first in range(0, size, LANES):
        scaled = minimum(maximum((load(z, first) - centre) / scale, -1e100), 1e100)
        store(z, first, scaled)
        store(bent, first, minimum(maximum(scaled, -1e9), 1e9) / knee if knee else scaled)
    for first in range(0, size if knee else 0, LANES):
        store(bent, first, arcsinh(load(bent, first)) * knee)


@inlined
def _mix_in_ranks(z: Floats, knots: Floats, count: int, share: float, places: Floats, bent: Floats) -> None:
    """Interpolate between the knots. Counting those below a vector of values is quicker than a search for each."""
    for first in range(0, len(z), LANES):
        within, above = minimum(maximum(load(z, first), knots[0, 0]), knots[0, count - 1]), splat(NO_COUNT)
        for knot in range(1, count):
            above = count_greater(knots[0, knot], within, above)
        store(z, first, within)
        store(places, first, NO_COUNT + (count - 1) - above)
    for row in range(len(z)):
        place = np.uintp(np.int64(places[row]))
        score = knots[2, place] * (z[row] - knots[0, place]) + knots[1, place]
        bent[row] = (1 - share) * bent[row] + share * score
