"""The second stage: describe each row by the windows that end at it, from its columns' levels.

At the shortest scale a column is its level and its innovation, the error of a forecast. Over the last 4, 16, 64 and
256 rows it is the EWMA of its level, spread and size of innovation. A few columns also have their extremes and shapes.

A fault echoes in the longer windows once it is over. That helps to rank the rows of a fault that comes in bursts, but
must raise no alarm. So each window is also kept without the rows in which a shorter one was gross, which gives a second
description, of the present.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csslm.history.series import Runs
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper, inlined
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.kernels.machine.threads import over_rows
from csslm.monitor.baseline.profiles import between
from csslm.monitor.recipe import Recipe

#: Each window is so many times as long as the one before. A shape is so many means, from the window of that length on.
RATIO, POINTS, FIRST_SHAPE = 4, 16, 2
#: What a window has of a column. The shortest has only the first two, as its level and its innovation.
MEAN, SPREAD, VOLATILITY, HIGHEST, LOWEST, STATISTICS = range(6)
#: A forecast weighs two lags, the means of so many windows, a constant, and the earlier periods' level for three rows.
FORECAST_MEANS, PLAIN_INPUTS, INPUTS = 3, 6, 9
#: Arrays of features are as wide as whole vectors are on any processor.
_WIDEST_VECTOR, _FLAT, _WORK_A_FEATURE = 32, 0.05, 100.0
# Without this, a root would make much of the slightest change in a constant.
_SLIGHT = 0.003
# After so many blanks a column's windows start afresh.
_LONGEST_BLANK = 16.0


class WindowTrait(IntEnum):
    """What a fit learns of a column."""

    #: Its bad side if it has only one, its period in steps or zero, and where its last periods lie in the memory.
    SIDE, PERIOD, CYCLES_FROM, CYCLES_TO = range(4)
    #: The column that tells most about it or else itself, the slope on that, and the usual and the gross error.
    PARTNER, SLOPE, USUAL_APART, GROSS_APART = range(4, 8)


class WindowFact(IntEnum):
    """What else is known of a cell: its forecast and that one's usual error, and the level of the earlier periods."""

    FORECAST, ERROR, CYCLE = range(3)
    #: Its level, its innovation and its distance from its partner, each as a share of what is gross.
    FAR, SUDDEN, APART = range(3, 6)


# A series' memory begins with its rows. Each column's follows.
_ROWS, _COLUMNS = 0, 1
# A column's memory, with the present's means for a forecast. Each longer window follows:
# with all rows, and then with the sound ones.
_BEGUN, _LAG, _EARLIER, _SOUND, _WAS_GROSS, _CYCLE, _EARLIER_CYCLE, _FILLED, _MEANS = range(9)
_WINDOWS = _MEANS + FORECAST_MEANS


class Frame(NamedTuple):
    """The sizes that all members share. A row of features is lines with a number for each column."""

    columns: int
    scales: int
    #: How many statistics each longer window has, how many windows have shapes, and the room for earlier periods.
    statistics: int
    shapes: int
    cycles: int

    def line(self, scale: int) -> int:
        """Return the first line of a scale. The shapes follow the last."""
        return 2 + (scale - 1) * self.statistics if scale else 0

    @property
    def features(self) -> int:
        return -(-(self.line(self.scales) + POINTS * self.shapes) * self.columns // _WIDEST_VECTOR) * _WIDEST_VECTOR

    def fresh_memory(self) -> Floats:
        return np.zeros(_COLUMNS + self.columns * sum(_sizes(self)) + self.cycles)


def _sizes(frame: Frame) -> tuple[int, int]:
    """Return the length of a column's memory, and of its latest levels: all of them, and the sound ones."""
    latest = 2 * POINTS * RATIO ** (frame.shapes - 1) if frame.shapes else 0
    return _WINDOWS + 2 * STATISTICS * (frame.scales - 1), latest


def plain_spread(feature: float, takes_roots: bool) -> float:
    """Return the spread or the volatility that a feature shows."""
    return max(feature * feature - _SLIGHT, 0.0) if takes_roots else feature


_sizes_of, _plain_spread = inlined(_sizes), inlined(plain_spread)


@dataclass(frozen=True)
class Describer:
    """One series' traits by column, and its forecasts: weights and usual error, without and with earlier periods."""

    window_traits: Floats
    forecasts: Floats
    #: By column and scale: the lowest and highest mean, and the highest volatility, that are not gross.
    bounds: Floats
    #: Each feature's centre, its spread, and its bad side if it has only one.
    scales: Floats


class Describers(NamedTuple):
    """Those of all members. The last two axes of the forecasts and of the bounds are flattened."""

    window_traits: Cube[Floats]
    forecasts: Cube[Floats]
    bounds: Cube[Floats]
    scales: Cube[Floats]

    @classmethod
    def of(cls, members: list[Describer]) -> "Describers":
        arrays = (np.array([getattr(member, name) for member in members]) for name in cls._fields)
        return cls._make(array.reshape(*array.shape[:2], -1) for array in arrays)


class Described(NamedTuple):
    """By row: the present's features, as they are and in standard deviations, and the latter with any echo.

    Then the findings by `WindowFact`, column and row.
    """

    features: Floats
    present: Floats
    standard: Floats
    findings: Floats


def describe(
    describers: Describers,
    frame: Frame,
    recipe: Recipe,
    runs: Runs,
    levels: Floats,
    turns: Ints,
    memories: Floats,
    n_jobs: int | None,
) -> Described:
    """Take levels by column and row, and each row's wait in turns of a period. The memories are carried on."""
    rows = np.zeros((3, len(turns), frame.features))
    found = Described._make([*rows, np.empty((len(WindowFact), *levels.shape))])
    given: tuple[Any, ...] = (describers, frame, recipe, *runs, levels, turns, memories, *found)
    over_rows(partial(_describe, *given), len(memories), _WORK_A_FEATURE * found.features.size / len(memories), n_jobs)
    return found


@usual(Job.MONITORING)
@compiled
def _describe(
    describers: Describers,
    frame: Frame,
    recipe: Recipe,
    starts: Ints,
    members: Ints,
    levels: Matrix[Floats],
    turns: Ints,
    memories: Out[Matrix[Floats]],
    features: Out[Matrix[Floats]],
    present: Out[Matrix[Floats]],
    standard: Out[Matrix[Floats]],
    findings: Out[Cube[Floats]],
    first: int,
    stop: int,
) -> None:
    for run in range(first, stop):
        for row in range(starts[run], starts[run + 1]):
            given = levels[:, row], turns[row], memories[run], features[row], standard[row], findings[:, :, row]
            _describe_a_row(describers, members[run], frame, recipe.takes_roots, *given)
            usual_features = describers.scales[members[run]]
            _standardise(standard[row], usual_features, standard[row])
            _standardise(features[row], usual_features, present[row])


@helper
def _describe_a_row(
    describers: Describers,
    member: int,
    frame: Frame,
    takes_roots: bool,
    levels: Floats,
    turns: int,
    memory: Floats,
    out: Floats,
    whole: Floats,
    findings: Floats,
) -> None:
    columns, (size, latest), usual_features = frame.columns, _sizes_of(frame), describers.scales[member]
    for column in range(columns):
        window_trait = describers.window_traits[member, column]
        bounds = describers.bounds[member, column]
        found = findings[:, column]
        state, side, level = memory[_COLUMNS + column * size :], window_trait[WindowTrait.SIDE], levels[column]
        apart = level - window_trait[WindowTrait.SLOPE] * levels[int(window_trait[WindowTrait.PARTNER])]
        found[WindowFact.APART] = abs(apart) / window_trait[WindowTrait.GROSS_APART] if side * apart >= 0 else 0.0
        level, is_first = 0.0 if side * level < 0 else level, not state[_BEGUN]
        if is_first:
            _begin(level if level == level else 0.0, bounds, usual_features, column, frame, takes_roots, state)
        state[_BEGUN] = _LONGEST_BLANK if level == level else max(state[_BEGUN] - 1.0, 0.0)
        cycles = memory[_COLUMNS + columns * (size + latest) :][
            int(window_trait[WindowTrait.CYCLES_FROM]) : int(window_trait[WindowTrait.CYCLES_TO])
        ]
        cycle = _turn(cycles, turns, window_trait[WindowTrait.PERIOD], state)
        has_cycle = cycle + state[_CYCLE] + state[_EARLIER_CYCLE] < np.inf
        weights = describers.forecasts[member, column, (INPUTS + 1) * int(has_cycle) :]
        forecast = _forecast(weights, cycle, has_cycle, state)
        innovation = (level - forecast) / weights[INPUTS]
        # A blank stands at its forecast, and the way back from a gross reading is no surprisal.
        is_back = state[_WAS_GROSS] and abs(level - state[_SOUND]) < abs(level - forecast)
        is_known = level == level and not (is_first or is_back)
        level, innovation = level if level == level else forecast, innovation if is_known else 0.0
        innovation = 0.0 if side * innovation < 0 else innovation
        found[WindowFact.FORECAST], found[WindowFact.ERROR], found[WindowFact.CYCLE] = forecast, weights[INPUTS], cycle
        found[WindowFact.FAR], found[WindowFact.SUDDEN] = level / bounds[int(level > 0)], abs(innovation) / bounds[2]
        is_gross = found[WindowFact.FAR] > 1.0 or found[WindowFact.SUDDEN] > 1.0

        state[_LAG], state[_EARLIER], state[_WAS_GROSS] = (
            level,
            level if state[_WAS_GROSS] and not is_gross else state[_LAG],
            1.0 * is_gross,
        )
        state[_CYCLE], state[_EARLIER_CYCLE] = cycle, state[_CYCLE]
        state[_SOUND] = state[_SOUND] if is_gross else level
        if len(cycles):
            cycles[int(state[_FILLED]) % len(cycles)] = level
        if latest:
            rings, now = memory[_COLUMNS + columns * size + column * latest :], int(memory[_ROWS])
            every, sound = rings[: latest // 2], rings[latest // 2 : latest]
            every[now % len(every)], sound[now % len(every)] = level, state[_SOUND]
            _write_shapes(every, now, side, column, frame, whole)
            _write_shapes(sound, now, side, column, frame, out)
        out[column], out[columns + column] = whole[column], whole[columns + column] = level, innovation
        volatility = abs(innovation) if is_known else np.nan
        for scale in range(1, frame.scales):
            every, rate = state[_WINDOWS + 2 * STATISTICS * (scale - 1) :], 2.0 / (RATIO**scale + 1.0)
            _take_in(level, volatility, rate, every)
            shown = every if is_gross else every[STATISTICS:]
            if not is_gross:
                _take_in(level, volatility, rate, shown)
            for statistic in range(frame.statistics):
                place = (2 + (scale - 1) * frame.statistics + statistic) * columns + column
                out[place] = _shown(shown, statistic, takes_roots)
                whole[place] = _shown(every, statistic, takes_roots)
            if scale <= FORECAST_MEANS:
                state[_MEANS + scale - 1] = shown[MEAN]
            is_usual = bounds[3 * scale] <= shown[MEAN] <= bounds[3 * scale + 1]
            is_gross |= not (is_usual and _shown(shown, VOLATILITY, takes_roots) <= bounds[3 * scale + 2])
    memory[_ROWS] += 1.0


@helper
def _begin(
    level: float, bounds: Floats, usual: Floats, column: int, frame: Frame, takes_roots: bool, state: Floats
) -> None:
    """Make up an ordinary past that leads to the first level."""
    level = level if bounds[0] <= level <= bounds[1] else 0.0
    state[_CYCLE] = state[_EARLIER_CYCLE] = np.nan
    state[_LAG] = state[_EARLIER] = state[_SOUND] = level
    for scale in range(1, frame.scales):
        every, top = state[_WINDOWS + 2 * STATISTICS * (scale - 1) :], (2 + (scale - 1) * frame.statistics)
        persistence = min(usual[1, top * frame.columns + column] / usual[1, column], 1.0) ** 2
        for statistic in range(frame.statistics):
            value = usual[0, (top + statistic) * frame.columns + column]
            if SPREAD <= statistic <= VOLATILITY:
                value = _plain_spread(value, takes_roots)
            else:
                value += persistence * (level - usual[0, column])
            every[statistic] = every[STATISTICS + statistic] = value * value if statistic == SPREAD else value


@inlined
def _shown(window: Floats, statistic: int, takes_roots: bool) -> float:
    value = math.sqrt(window[SPREAD]) if statistic == SPREAD else window[statistic]
    return math.sqrt(value + _SLIGHT) if takes_roots and SPREAD <= statistic <= VOLATILITY else value


@inlined
def _take_in(level: float, volatility: float, rate: float, window: Floats) -> None:
    """The extremes fall back to the level at the same rate as the means forget."""
    step = level - window[MEAN]
    window[MEAN], window[SPREAD] = window[MEAN] + rate * step, (1.0 - rate) * (window[SPREAD] + rate * step * step)
    window[VOLATILITY] += rate * (volatility - window[VOLATILITY]) if volatility >= 0 else 0.0
    window[HIGHEST] = max(level, window[HIGHEST] + rate * (level - window[HIGHEST]))
    window[LOWEST] = min(level, window[LOWEST] + rate * (level - window[LOWEST]))


@helper
def _write_shapes(ring: Floats, now: int, side: float, column: int, frame: Frame, out: Floats) -> None:
    """A shape is centred and divided by its spread. It has no bad side, so a column with one has no shape."""
    for shape in range(0 if side else frame.shapes):
        top = (2 + (frame.scales - 1) * frame.statistics + POINTS * shape) * frame.columns + column
        points, width, mean, squares = out[top :: frame.columns], RATIO**shape, 0.0, 0.0
        for point in range(POINTS):
            total = 0.0
            for back in range(point * width, (point + 1) * width):
                total += ring[(now - back) & (len(ring) - 1)]
            points[point], mean = total / width, mean + total / (width * POINTS)
        for point in range(POINTS):
            squares += (points[point] - mean) ** 2
        for point in range(POINTS):
            points[point] = (points[point] - mean) / (math.sqrt(squares / POINTS) + _FLAT)


@inlined
def _turn(cycles: Floats, turns: int, period: float, state: Floats) -> float:
    """Move the cycle on, and return the median of the last three periods at this point of it, or NaN."""
    expected = np.nan
    if turns > len(cycles) > 0:
        turns = max(int(turns % period + 0.5), 1)
    for _ in range(max(turns, 1) if len(cycles) else 0):
        now = state[_FILLED] = state[_FILLED] + min(turns, 1)
        if now >= len(cycles):
            one, two = between(cycles, now - period), between(cycles, now - 2 * period)
            expected = max(min(one, two), min(max(one, two), between(cycles, now - 3 * period)))
        # A step without a row stands at what was expected.
        cycles[int(now) % len(cycles)] = expected if expected == expected else state[_LAG]
    return expected


@inlined
def _forecast(weights: Floats, cycle: float, has_cycle: bool, state: Floats) -> float:
    total = weights[0] * state[_LAG] + weights[1] * state[_EARLIER] + weights[PLAIN_INPUTS - 1]
    for window in range(FORECAST_MEANS):
        total += weights[2 + window] * state[_MEANS + window]
    earlier = weights[6] * cycle + weights[7] * state[_CYCLE] + weights[8] * state[_EARLIER_CYCLE]
    return total + earlier if has_cycle else total


@helper
def _standardise(features: Floats, usual: Floats, out: Floats) -> None:
    """Put features in standard deviations. A harmless departure counts as none."""
    for place in range(len(out)):
        departure = (features[place] - usual[0, place]) / usual[1, place]
        out[place] = 0.0 if usual[2, place] * departure < 0 else departure
