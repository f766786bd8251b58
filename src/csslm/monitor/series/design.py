"""Settle what all members of a monitor share, before any is fitted. A large fleet shares out a fixed room."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from csslm.detector.settings import DetectorSettings
from csslm.history.clock import DAY, MINUTE
from csslm.monitor import recipe as recipes
from csslm.monitor.baseline import calendar, seasons
from csslm.monitor.baseline.fitting import Columns
from csslm.monitor.baseline.layout import Grid
from csslm.monitor.baseline.profiles import VISITS
from csslm.monitor.features.windows import FIRST_SHAPE, RATIO, STATISTICS, VOLATILITY, Frame
from csslm.monitor.scoring.pool import UNIT
from csslm.monitor.scoring.spheres import LESSON_ROWS
from csslm.monitor.series.inputs import InputEncoder
from csslm.monitor.series.model import Design
from csslm.monitor.timeline import Timeline

# The numbers that all joint spheres may hold, and those of all earlier periods.
_OF_THE_SPHERES, _OF_THE_PERIODS = 8_000_000, 1_000_000
# A daily pattern adapts in cells of five minutes, or of fifteen where all members have more columns than this.
_MANY_COLUMNS = 4000
# A window needs so many times its length in history.
_HISTORY = 3


class Extras(NamedTuple):
    """What a user says explains the columns: other columns, and a country's holidays."""

    context: Any = None
    holidays: str | None = None

    def context_names(self) -> list[Any]:
        given = self.context
        return (
            []
            if given is None
            else list(given)
            if isinstance(given, Iterable) and not isinstance(given, str)
            else [given]
        )

    def check(self) -> None:
        if self.holidays is not None:
            if not isinstance(self.holidays, str):
                raise ValueError(f"holidays must be a country's code, such as 'DE' or 'US-CA', not {self.holidays!r}.")
            calendar.public_holidays(self.holidays)


def chosen(
    series: Iterable[Timeline], settings: DetectorSettings, extras: Extras
) -> tuple[Design, Columns, list[bool]]:
    """Also tell which members have labelled anomalies."""
    recipe, steps, rows, is_labelled = recipes.CHOSEN, [], [], []
    for timeline in series:
        waits = np.diff(timeline.times.moments)
        steps.append(np.median(waits[waits > 0]))
        rows.append((~timeline.anomalous).sum())
        is_labelled.append(bool(timeline.anomalous.any()))
    feeder, step = InputEncoder.of(timeline.watched, recipe, extras.holidays, by_day=True), float(np.median(steps))
    if extras.holidays is not None and not feeder.has_dates:
        raise ValueError("Holidays need a column of dates for the time. Name one, or leave the holidays out.")
    columns, day_rows = _columns(timeline, feeder, settings, extras), float(feeder.day(step) / step)

    count, daily, weekly = len(columns.sides), 0, 0
    if feeder.has_dates and step <= seasons.LONGEST_STEP:
        cells = round(DAY / seasons.slot_for(max(step, (5 if len(rows) * count <= _MANY_COLUMNS else 15) * MINUTE)))
        daily, weekly = cells * (cells > 1), 7 * min(cells, 24)
    grid = Grid(count, daily, weekly, int(np.clip(daily, 1, 24)), int(np.clip(day_rows / VISITS, 1, LESSON_ROWS)))

    scales = sum(_HISTORY * RATIO**scale <= np.median(rows) for scale in range(recipe.scales))
    is_few = (~columns.is_context).sum() <= recipe.few_columns
    statistics, shapes = (STATISTICS, max(scales - FIRST_SHAPE, 0)) if is_few else (VOLATILITY + 1, 0)
    frame = Frame(count, int(scales), statistics, int(shapes), _OF_THE_PERIODS // len(rows))
    capacity = int(np.clip(_OF_THE_SPHERES // (len(rows) * frame.features) // UNIT * UNIT, UNIT, recipe.capacity))
    return Design(recipe, grid, frame, capacity, day_rows, np.empty(0), extras.holidays), columns, is_labelled


def _columns(timeline: Timeline, feeder: InputEncoder, settings: DetectorSettings, extras: Extras) -> Columns:
    watched = timeline.watched
    context = [timeline.schema.name_of(column, "context") for column in extras.context_names()]
    for name in (name for name in context if name not in watched.names and watched.left_out.get(name) != "constant"):
        raise ValueError(
            f"Column {name!r} is not watched as a number or a category, so it cannot be context. Name another, or "
            "pin its type."
        )
    if (is_context := np.isin(watched.names, context)).all():
        raise ValueError("Every column is context, so none is left to judge. Name fewer as context.")
    # Only a rare category is bad.
    sides = np.append(timeline.sides(settings.directions), np.ones(len(watched.categories), np.int64))
    return Columns(sides, is_context, np.array([each[:-1].max(initial=0.0) for each in feeder.rarities]))
