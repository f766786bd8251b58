"""What the guard does with each column."""

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from csslm.features.coders.categories import Category
from csslm.features.coders.dates import Date
from csslm.features.coders.numbers import Number
from csslm.features.coders.texts import Text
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
    #: The categories in which a new value is no surprisal.
    keys: Collection[int] = ()
    #: The numbers that are yes or no, each text's `novel`, and the code of a blank in each category that has one.
    flags: Sequence[int] = ()
    texts: Mapping[int, float] = MappingProxyType({})
    blanks: Mapping[int, int] = MappingProxyType({})

    @classmethod
    def of(cls, columns: Sequence[Column]) -> "Roles":
        coders = dict(enumerate(column.coder for column in columns))
        numbers = [k for k, coder in coders.items() if isinstance(coder, Number)]
        categories = {k: coder for k, coder in coders.items() if isinstance(coder, Category)}
        return cls(
            numbers,
            np.array(list(categories), np.int64),
            [k for k, coder in coders.items() if isinstance(coder, Date) and coder.has_slots],
            [k for k in numbers if names.says_cycle(columns[k].name)],
            [k for k, coder in categories.items() if coder.is_key],
            [k for k in numbers if columns[k].kind == "boolean"],
            {k: coder.novel for k, coder in coders.items() if isinstance(coder, Text)},
            {k: coder.names.index("") for k, coder in categories.items() if "" in coder.names},
        )
