"""All of a table's categories, encoded in one go."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csslm.features.coders.categories import Category
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.signatures import Matrix, Out


class CategoryBlock(NamedTuple):
    """Every column's codes in one list, with the rarity of each and the place of its indicator, or −1."""

    columns: Ints
    starts: Ints
    #: Where each column's code 0 stands in the list.
    zeros: Ints
    rarities: Floats
    marks: Ints

    @classmethod
    def of(cls, coders: Sequence[Category], columns: Sequence[int], starts: Sequence[int]) -> "CategoryBlock":
        zeros = []
        rarities = list[float]()
        marks = list[int]()
        for coder, start in zip(coders, starts, strict=True):
            marked = {name: start + 1 + k for k, name in enumerate(coder.indicators)}
            marks += [*range(start + len(coder.indicators), start, -1), -1]
            zeros.append(len(marks))
            marks += [marked.get(name, -1) for name in coder.names]
            rarities += [coder.unseen_rarity] * coder.width + coder.rarities.tolist()
        places = (np.array(values, np.int64) for values in (columns, starts, zeros))
        return cls(next(places), next(places), next(places), np.array(rarities), np.array(marks, np.int64))

    def encode(self, table: Floats, matrix: Floats) -> None:
        """Also turn the table's codes from −2 down into −1."""
        _write_categories(table, matrix, *self)


@usual(Job.SCORING)
@compiled
def _write_categories(
    table: Out[Matrix[Floats]],
    matrix: Out[Matrix[Floats]],
    columns: Ints,
    starts: Ints,
    zeros: Ints,
    rarities: Floats,
    marks: Ints,
) -> None:
    for row in range(len(matrix)):
        for k, column in enumerate(columns):
            code = table[column, row]
            place = zeros[k] + int(code)
            matrix[row, starts[k]], table[column, row] = rarities[place], code if code > -2 else -1.0
            if marks[place] >= 0:
                matrix[row, marks[place]] = 0.5
