"""Find cells among the categories that a model knows."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells import coded_dates, dates, text
from csslm.tables.cells.columns import Cells, as_floats

#: The code of a new value that breaks its column's pattern. It is cut to −1, like that of any new value.
MISSHAPEN = -1.5


class CategoryLookup:
    """Gives each cell its place in each of two lists of names, or −1.

    A cell that is in neither may be another spelling of a name: "NA" of a blank, "3" of "'3'", or a date of "2024-01".
    """

    def __init__(self, names: Sequence[str], indicators: Sequence[str], pattern: str) -> None:
        self._pattern = re.compile(pattern) if pattern else None
        first, second = ({name: place for place, name in enumerate(listed)} for listed in (names, indicators))
        known = {name: (first.get(name, -1), second.get(name, -1)) for name in first | second}
        quoted = {name[1:-1]: place for name, place in known.items() if len(name) > 2 and name[0] == name[-1] == "'"}
        self.by_name = dict.fromkeys(text.MISSING, known.get("", (-1, -1))) | quoted | known

    def codes(self, values: Cells) -> Floats:
        """Return each cell's place in the first list or, failing that, −2 less its place in the second."""
        if isinstance(values, np.ndarray):
            if values.dtype == object:
                return self._of_names(values.tolist())
            distinct, back = np.unique(values, return_inverse=True) if len(values) > 1 else (values, slice(None))
            return np.array([self._code(self._of_number(number), str(number)) for number in distinct.tolist()], float)[
                back
            ]
        cells = values.cast(pl.String).fill_null("")
        present = cells.unique()
        found = self._of_names(text.categories(present, text.MISSING).fill_null("").to_list())
        return as_floats(cells.replace_strict(present, pl.Series(found), return_dtype=pl.Float64))

    def _of_names(self, names: list[str]) -> Floats:
        return np.array([self._code(self.by_name.get(name) or self._of_moment(name), name) for name in names], float)

    def _code(self, places: tuple[int, int], name: str) -> float:
        if self._pattern and places == (-1, -1) and name not in self.by_name and not self._pattern.fullmatch(name):
            return MISSHAPEN
        return places[0] if places[0] >= 0 else -2 - places[1]

    def _of_number(self, value: float) -> tuple[int, int]:
        if isinstance(value, bool) or value != value:
            return self.by_name.get(str(value).lower(), (-1, -1))
        return self.by_number.get(value, (-1, -1))

    def _of_moment(self, name: str) -> tuple[int, int]:
        return self._by_moment.get(name, (-1, -1)) if name[-7:-6] == "." else (-1, -1)

    @cached_property
    def by_number(self) -> dict[float, tuple[int, int]]:
        found: dict[float, tuple[int, int]] = {}
        for name, place in self.by_name.items():
            try:
                found[int(name) if name.lstrip("-").isdecimal() else float(name)] = place
            except ValueError:
                continue
        return found

    @cached_property
    def _by_moment(self) -> dict[str, tuple[int, int]]:
        names = pl.Series(list(self.by_name), dtype=pl.String)
        numbers = as_floats(names.cast(pl.Float64, strict=False))
        coded = dates.from_moments(coded_dates.to_moments(numbers, coded_dates.scheme_of("", numbers, None)[0]))
        moments = dates.read(names)["dmy"].fill_null(coded).cast(pl.String)
        return {moment: place for moment, place in zip(moments, self.by_name.values(), strict=True) if moment}
