"""Rows as a baseline takes them. A category is a number there: how rare it is."""

from typing import Any, NamedTuple

import numpy as np

from csslm.history.clock import DAY
from csslm.kernels.arrays import Bools, Floats
from csslm.monitor.baseline import calendar
from csslm.monitor.baseline.expecting import Inputs
from csslm.monitor.columns import Rows, Watched
from csslm.monitor.recipe import Recipe

#: A category that the history lacks is so much rarer than any that it has, which is gross.
NEW = 8.0


class InputEncoder(NamedTuple):
    #: Each category's rarity by code. The last is that of a new one.
    rarities: list[Floats]
    recipe: Recipe
    has_dates: bool
    holidays: str | None
    #: Whether anything rests on the kind of day.
    by_day: bool

    @classmethod
    def of(cls, watched: Watched, recipe: Recipe, holidays: str | None, by_day: bool) -> "InputEncoder":
        known = (coder.rarities for coder in watched.categories.values())
        rarities = [np.append(each, each.max(initial=0.0) + NEW) for each in known]
        has_dates = watched.clock.kind == "date"
        return cls(rarities, recipe, has_dates, holidays, has_dates and (by_day or holidays is not None))

    def day(self, steps: Any) -> Any:
        """Return the length of a day of learning, given the usual step."""
        if self.has_dates:
            return np.maximum(DAY, self.recipe.least_day_rows * steps)
        return self.recipe.undated_day_rows * steps

    def inputs(self, rows: Rows, waits: Floats, steps: Any, leaps: Any, teaches: Bools) -> Inputs:
        """A wait ages what has been learnt by no more than a leap, since it may come from a wrong time."""
        values, sources, local = rows.numbers, rows.numbers, np.ascontiguousarray(rows.times.local)
        if self.rarities:
            codes = np.maximum(rows.codes, -1).astype(np.int64)
            values = np.concatenate([values, [each[some] for each, some in zip(self.rarities, codes, strict=True)]])
            sources = np.concatenate([sources, rows.codes])
        weekly = local
        if self.by_day:
            days = calendar.days_of(local, self.holidays)
            sources, weekly = np.concatenate([sources, days]), calendar.as_in_the_week(local, days)
        values, sources = np.ascontiguousarray(values), np.ascontiguousarray(sources)
        return Inputs(
            values, sources, local, weekly, waits / steps, np.minimum(waits, leaps) / self.day(steps), teaches
        )
