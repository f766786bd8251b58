"""A time that is written in two columns: the date in one, and the time of day or the hour in the other."""

from collections.abc import Mapping

import numpy as np

from csslm.history.clock import DAY, HOUR
from csslm.kernels.arrays import Floats
from csslm.tables.cells import names
from csslm.tables.cells.columns import as_floats
from csslm.tables.cells.text import columns_of
from csslm.tables.labelled import Labelled, Timed

_CLOCK_WORDS = {"time", "hour", "hr", "clock", "zeit", "uhrzeit", "stunde", "hora", "heure", "ora", "tijd", "column"}
_DATES, _CLOCKS, _HOURS = "dates", "clocks", "hours"


def other_half(table: Timed) -> tuple[str, float] | None:
    """Return the nearest column that completes the table's time, and the microseconds in one of its units."""
    if table.time is None or table.schema.kinds.get(table.time) != "date":
        return None
    kinds, order = table.schema.kinds, table.schema.names
    hours = [name for name in order if kinds.get(name) == "number" and names.words(name) in (["hour"], ["hr"])]
    candidates = [
        name for name in order if kinds.get(name) == "date" or (name in hours and name not in table.schema.pinned)
    ]
    if len(candidates) < 2:
        return None
    found = table.parts.gather(_roles, {name: kinds[name] for name in candidates})
    roles = {name: set.intersection(*(each[name][0] for each in found)) for name in candidates}
    # Beside dates that come once each, a clock is a reading, such as the time of sunrise.
    dated = [name for name in candidates if _DATES in roles[name] and any(each[name][1] for each in found)]
    clocks = [name for name in candidates if roles[name] - {_DATES} and _says_clock(name) and name not in dated]
    others = clocks if table.time in dated else dated if _CLOCKS in roles[table.time] else []
    place = order.index(table.time)
    name = min(others, key=lambda other: abs(order.index(other) - place - 0.1), default=None)
    return None if name is None else (name, HOUR if name in hours else 1.0)


def _says_clock(name: str) -> bool:
    return any(word in _CLOCK_WORDS or word.endswith("time") for word in names.words(name))


def _roles(part: Labelled, kinds: Mapping[str, str]) -> dict[str, tuple[set[str], bool]]:
    """Tell what each column's values could be, and whether any comes twice."""
    cells = columns_of(part.frame)

    def of(values: Floats, kind: str) -> tuple[set[str], bool]:
        known = values[values == values]
        fits = {_DATES: (known % DAY == 0) & (known != 0), _CLOCKS: (known >= 0) & (known < DAY)}
        fits = fits if kind == "date" else {_HOURS: np.isin(known, np.arange(25))}
        return {role for role, marks in fits.items() if marks.all()}, len(np.unique(known)) < len(known)

    return {name: of(as_floats(cells[name]), kind) for name, kind in kinds.items()}
