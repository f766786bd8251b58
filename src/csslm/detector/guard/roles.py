"""What the guard does with each column."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from csslm.features.coders.categories import Category
from csslm.features.coders.dates import Date
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Column
from csslm.kernels.arrays import Ints
from csslm.tables.cells import names


class Roles(NamedTuple):
    """The places of the numbers and of the categories. Any other cell is checked only by itself."""

    numbers: list[int]
    categories: Ints
    #: The dates that have slots, and the numbers such as "hour". Both may sort rows into groups.
    dates: Sequence[int] = ()
    cycles: Sequence[int] = ()
    #: The categories in which a new value is no surprise.
    keys: Collection[int] = ()

    @classmethod
    def of(cls, columns: Sequence[Column]) -> "Roles":
        coders = dict(enumerate(column.coder for column in columns))
        numbers = [k for k, coder in coders.items() if isinstance(coder, Number)]
        return cls(
            numbers,
            np.flatnonzero([isinstance(coder, Category) for coder in coders.values()]),
            [k for k, coder in coders.items() if isinstance(coder, Date) and coder.has_slots],
            [k for k in numbers if names.says_cycle(columns[k].name)],
            [k for k, coder in coders.items() if isinstance(coder, Category) and coder.is_key],
        )
