"""Columns such as ``month`` whose values move on with time, to ones that training has not seen."""

import polars as pl

from csslm.tables.cells import names, text
from csslm.tables.cells.date_forms import MONTHS

# The highest value of each part of the calendar, and how many values show that training covers the whole cycle.
_CYCLES = {"quarter": (4, 4), "month": (12, 12), "week": (53, 52), "day": (31, 30), "day of year": (366, 360)}


def moves_on(name: str, values: pl.Series) -> bool:
    """Tell a part of the calendar of which training covers only a stretch, or a counter of such parts."""
    part = names.calendar_part(name)
    if part is None or not (values.dtype == pl.String or values.dtype.is_numeric()):
        return name.lower() == "timestamp" and values.dtype.is_numeric()
    words = text.categories(values.unique()).drop_nulls()
    spelled = words.str.slice(0, 3).replace_strict(MONTHS, range(1, 13), default=None, return_dtype=pl.Int64)
    numbers = words.str.strip_chars_start("qw").cast(pl.Int64, strict=False).fill_null(spelled).unique()
    if numbers.has_nulls() or (numbers < 0).any():
        return False
    highest, whole_cycle = _CYCLES.get(part, (0, 0))
    return bool((numbers > highest).any()) or len(numbers) < max(whole_cycle, 2)
