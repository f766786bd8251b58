"""How a baseline adapts: one rule for the level, the trend, the noise, and each part of a day or a week.

Each has cells, and a visit to a cell ends with a mean error. An ordinary error moves the cell a little, as in an EWMA.
A larger one moves nothing, so a fault does not drag. But once its like has come at several visits in a row, it is a
lasting change, and the median of the last three is adopted whole. The level is the least patient, so it takes whatever
all parts of the day have in common, and the patterns then start to count afresh.

A pattern has many cells, and their small moves would add noise to a column that has not changed. So they move only
while the pattern is unsettled: from when some of its cells adopt a change, and ever less after that.
"""

import math

from csslm.history.clock import DAY, WEEK
from csslm.kernels.arrays import Floats
from csslm.kernels.machine.jit import helper, inlined
from csslm.monitor.baseline.layout import (
    COUNT,
    DAILY,
    EARLIER,
    FIRST_CELL,
    LATEST,
    LEVEL,
    NOISE,
    OF_A_CELL,
    OF_A_VISIT,
    PROFILES,
    SIZES,
    STREAK,
    TIMES,
    TOTAL,
    TREND,
    UNSETTLED,
    VALUE,
    VISIT,
    WEEKLY,
    Grid,
    Trait,
)
from csslm.monitor.recipe import Recipe

#: The level and the noise are visited so many times a day.
VISITS = 4.0
# The trend's error is how far the level had to move in so many days. It takes three such visits to be adopted.
_TREND_DAYS, _TREND_PATIENCE, _OF_THE_LEVELS_TOLERANCE = 3.0, 3.0, 0.25
# A pattern is wholly unsettled once this share of its cells has adopted a change. That fades over so many cycles.
_UNSETTLING, _SETTLING_CYCLES = 0.1, 12.0
# A change to the harmless side opens no incident, and the way back would, so it must last so many times as long.
_HARMLESS_PATIENCE = 4.0
# No noise falls below this share of the history's: it may be sticking.
_LEAST_NOISE = 0.2


@inlined
def between(table: Floats, position: float) -> float:
    """Interpolate in a table that wraps round."""
    before = int(position)
    first = table[before % len(table)]
    return first + (position - before) * (table[(before + 1) % len(table)] - first)


@inlined
def cells_of(profile: int, grid: Grid) -> tuple[int, int, float]:
    """Return a profile's first cell, their number, and the time that they cover."""
    if profile == DAILY:
        return DAILY, grid.daily, DAY
    if profile == WEEKLY:
        return DAILY + grid.daily, grid.weekly, WEEK
    return profile, 1, 0.0


@inlined
def line_of(cell: int, grid: Grid) -> int:
    return (FIRST_CELL + OF_A_CELL * cell) * grid.columns


@helper
def add_profile(profile: int, local: float, grid: Grid, profiles: Floats, out: Floats) -> None:
    """Add each column's value at a time, which lies between two cells."""
    first, count, cycle = cells_of(profile, grid)
    if count:
        position = local % cycle / cycle * count
        before, after = line_of(first + int(position) % count, grid), line_of(first + int(position + 1) % count, grid)
        for column in range(grid.columns):
            low = profiles[before + column]
            out[column] += low + position % 1.0 * (profiles[after + column] - low)


@helper
def take_a_lesson(
    lesson: Floats,
    spreads: Floats,
    hourly: Floats,
    traits: Floats,
    is_young: bool,
    grid: Grid,
    recipe: Recipe,
    profiles: Floats,
) -> None:
    """Go through the latest rows' levels. Their unit is the `spreads`, times the noise and its `hourly` part."""
    columns = grid.columns
    for top in range(0, len(lesson), TIMES + columns):
        age = lesson[top]
        local = lesson[top + 1]
        levels = lesson[top + TIMES : top + TIMES + columns]
        for profile in range(PROFILES):
            _, count, cycle = cells_of(profile, grid)
            visit = local / cycle * count + 0.5 if cycle else age / _TREND_DAYS if profile == TREND else age * VISITS
            state = profiles[(1 + profile * OF_A_VISIT) * columns :]
            if count and state[VISIT] != math.floor(visit):
                _end_a_visit(profile, state, spreads, hourly, traits, is_young, grid, recipe, profiles)
                state[VISIT] = math.floor(visit)
            for column in range(columns if count and profile != TREND else 0):
                error = levels[column]
                if profile == NOISE:
                    error = abs(error - profiles[column]) / traits[column, Trait.JITTER] - 1.0
                if abs(error) < math.inf:
                    state[TOTAL * columns + column] += error
                    state[SIZES * columns + column] += abs(levels[column])
                    state[COUNT * columns + column] += 1.0
        for column in range(columns):
            if levels[column] == levels[column]:
                profiles[column] = levels[column]


@helper
def _end_a_visit(
    profile: int,
    state: Floats,
    spreads: Floats,
    hourly: Floats,
    traits: Floats,
    is_young: bool,
    grid: Grid,
    recipe: Recipe,
    profiles: Floats,
) -> None:
    columns, (first, count, cycle) = grid.columns, cells_of(profile, grid)
    line = line_of(first + int(state[VISIT] % count), grid)
    hour = state[VISIT] * cycle / count / DAY % 1.0 * grid.hourly
    for column in range(columns):
        total = state[TOTAL * columns + column]
        rows = state[COUNT * columns + column]
        trait = traits[column]
        sizes = state[SIZES * columns + column] / (rows * trait[Trait.SIZE]) - 1.0
        state[TOTAL * columns + column] = state[SIZES * columns + column] = state[COUNT * columns + column] = 0.0
        cell, noise = profiles[line + column :], profiles[line_of(NOISE, grid) + column]
        spread = spreads[column] * math.exp(noise + (between(hourly[column], hour) if cycle else 0.0))
        if not rows or (is_young and profile != DAILY):
            continue
        error, tolerance = total / rows, trait[Trait.LEVEL_TOLERANCE]
        wait = _HARMLESS_PATIENCE if trait[Trait.SIDE] * error < 0 else 1.0
        if profile == LEVEL:
            move = _move(cell, columns, error, tolerance, recipe.level_rate, wait * recipe.level_patience)
            cell[VALUE] += move * spread
            profiles[(1 + TREND * OF_A_VISIT + TOTAL) * columns + column] += move
            profiles[(1 + TREND * OF_A_VISIT + COUNT) * columns + column] = 1.0
            for other in range(DAILY, DAILY + grid.daily + grid.weekly if abs(move) > tolerance else 0):
                profiles[line_of(other, grid) + STREAK * columns + column] = 0.0
        elif profile == TREND:
            move = _move(cell, columns, error, _OF_THE_LEVELS_TOLERANCE * tolerance, 0.0, _TREND_PATIENCE)
            cell[VALUE] += move * spread / _TREND_DAYS
        elif profile == NOISE:
            # A moved level or pattern changes only the errors' size, and a rougher course only their steps.
            error = max(min(error, sizes), min(max(error, sizes), 0.0))
            move = _move(cell, columns, error, trait[Trait.NOISE_TOLERANCE], 0.0, recipe.level_patience)
            cell[VALUE] = max(cell[VALUE] + _log_of_a_change(move), math.log(_LEAST_NOISE))
        else:
            unsettled = state[UNSETTLED * columns + column] = state[UNSETTLED * columns + column] * (
                1.0 - 1.0 / (_SETTLING_CYCLES * count)
            )
            move = _move(
                cell,
                columns,
                error,
                recipe.pattern_tolerance,
                recipe.pattern_rate * unsettled,
                wait * recipe.pattern_patience,
            )
            cell[VALUE] += move * spread
            # What changes a day's pattern changes the week's too.
            for other in range(profile, PROFILES if abs(move) > recipe.pattern_tolerance else 0):
                place = (1 + other * OF_A_VISIT + UNSETTLED) * columns + column
                profiles[place] = min(profiles[place] + 1.0 / (_UNSETTLING * count), 1.0)


@inlined
def _log_of_a_change(share: float) -> float:
    return math.log(1.0 + share) if share > -0.99 else 0.0


@helper
def _move(cell: Floats, stride: int, error: float, tolerance: float, rate: float, patience: float) -> float:
    """Return how far a visit's error moves a cell. Two errors are alike if they are within a factor of three."""
    latest, earlier = cell[LATEST * stride], cell[EARLIER * stride]
    cell[LATEST * stride], cell[EARLIER * stride] = error, latest
    if abs(error) <= tolerance:
        cell[STREAK * stride] = 0.0
        return rate * error
    is_alike = 2.0 * abs(error - latest) < abs(error + latest)
    cell[STREAK * stride] = cell[STREAK * stride] + 1.0 if is_alike else 1.0
    if cell[STREAK * stride] < patience:
        return 0.0
    cell[STREAK * stride] = 0.0
    return max(min(error, latest), min(max(error, latest), earlier))
