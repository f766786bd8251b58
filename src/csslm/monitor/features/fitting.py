"""Learn how to describe one series: its periods, forecasts and partners, and what its windows usually hold."""

import numpy as np

from csslm.history.series import Runs
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.baseline import robust
from csslm.monitor.features import periods, windows
from csslm.monitor.features.windows import (
    FORECAST_MEANS,
    INPUTS,
    MEAN,
    PLAIN_INPUTS,
    RATIO,
    SPREAD,
    VOLATILITY,
    Described,
    Describer,
    Describers,
    Frame,
    WindowFact,
    WindowTrait,
)
from csslm.monitor.recipe import Recipe

_RIDGE, _LEAST_ERROR = 1e-5, 0.005
# A period must remove this share of the forecast's squared error, or by itself leave at most this of the spread.
_LEAST_GAIN, _MOST_LEFT = 0.15, 0.5
# A partner has at least this correlation, over at most so many rows.
_RELATED, _PARTNER_ROWS = 0.9, 2000
_NEVER = 1e300


def describe(
    describer: Describer, frame: Frame, recipe: Recipe, levels: Floats, turns: Ints, memory: Floats
) -> Described:
    runs = Runs.of_one(len(turns))
    return windows.describe(Describers.of([describer]), frame, recipe, runs, levels, turns, memory[None], 1)


def room_for(describer: Describer, frame: Frame) -> Frame:
    return frame._replace(cycles=int(describer.window_traits[:, WindowTrait.CYCLES_TO].max()))


def learn(levels: Floats, turns: Ints, trusted: Bools, sides: Ints, frame: Frame, recipe: Recipe) -> Describer:
    """Take levels by column and row, which are NaN where they must not teach. The frame limits the periods."""
    found, columns = _blank(sides, frame), frame.columns
    levels = levels.copy()
    for column in levels:
        column[robust.faults(column) & ~trusted] = np.nan
    _learn_partners(found.window_traits, levels, trusted, recipe)
    harmful = np.where(sides[:, None] * levels < 0, 0.0, levels)
    places = np.cumsum(np.minimum(turns, periods.LONGEST))
    found.window_traits[:, WindowTrait.PERIOD] = [
        periods.period_of(periods.evenly_spaced(column, places)) for column in harmful
    ]
    _lay_out_the_cycles(found.window_traits, frame.cycles)

    def described() -> Described:
        return describe(found, room := room_for(found, frame), recipe, levels, turns, room.fresh_memory())

    first = described()
    for column in range(columns):
        lines = np.array([frame.line(scale) + MEAN for scale in range(1, frame.scales)][:FORECAST_MEANS], int)
        means, cycles = first.features[:, lines * columns + column], first.findings[WindowFact.CYCLE, column]
        _learn_a_forecast(found.window_traits[column], found.forecasts[column], harmful[column], means, cycles)
    del first
    _lay_out_the_cycles(found.window_traits, frame.cycles)

    # A step in a column that wanders is gross only as an innovation, and must not spoil what is usual.
    features = described().features
    for column in range(columns):
        if (faults := robust.faults(features[:, columns + column]) & ~trusted).any():
            levels[column, faults] = np.nan
            found.bounds[column, 0, 2] = _bound(np.abs(features[~faults, columns + column]), 0.0, 1.0, recipe)
    features = described().features if (found.bounds[:, 0, 2] < _NEVER).any() else features
    _learn_the_usual(found, features, levels, frame, recipe)
    return found


def _blank(sides: Ints, frame: Frame) -> Describer:
    window_traits, forecasts = np.zeros((frame.columns, len(WindowTrait))), np.zeros((frame.columns, 2, INPUTS + 1))
    window_traits[:, WindowTrait.SIDE] = sides
    window_traits[:, WindowTrait.PARTNER] = np.arange(len(sides))
    window_traits[:, WindowTrait.GROSS_APART] = _NEVER
    forecasts[..., INPUTS] = 1.0
    bounds = np.tile([-_NEVER, _NEVER, _NEVER], (frame.columns, frame.scales, 1))
    return Describer(window_traits, forecasts, bounds, np.repeat([[0.0], [1.0], [0.0]], frame.features, axis=1))


def _bound(values: Floats, centre: float, spread: float, recipe: Recipe) -> float:
    """Return the value from which one is gross, above the centre."""
    farthest = np.fmax.reduce(values, initial=centre) - centre
    return centre + max(recipe.beyond_history * farthest, recipe.least_gross * spread)


def _learn_partners(window_traits: Floats, levels: Floats, trusted: Bools, recipe: Recipe) -> None:
    """A relation between two columns can be grossly broken while each is ordinary."""
    some = np.clip(np.nan_to_num(levels[:, :: levels.shape[1] // _PARTNER_ROWS + 1]), -5.0, 5.0)
    products = some @ some.T
    sizes = np.sqrt(np.maximum(products.diagonal(), 1e-12))
    correlations = np.abs(products / sizes / sizes[:, None]) * (1.0 - np.eye(len(levels)))
    for column in np.flatnonzero(correlations.max(axis=1) > _RELATED):
        partner = correlations[column].argmax()
        apart = levels[column] - (slope := products[column, partner] / sizes[partner] ** 2) * levels[partner]
        apart[robust.faults(apart) & ~trusted] = np.nan
        usual = max(robust.spread(apart), recipe.least_spread)
        window_traits[column, WindowTrait.PARTNER :] = partner, slope, usual, _bound(np.abs(apart), 0.0, usual, recipe)


def _lay_out_the_cycles(window_traits: Floats, room: int) -> None:
    """Where there is no room for all, the shortest periods are kept."""
    order = np.argsort(window_traits[:, WindowTrait.PERIOD], kind="stable")
    window_traits[
        order[np.cumsum(periods.kept(window_traits[order, WindowTrait.PERIOD])) > room], WindowTrait.PERIOD
    ] = 0.0
    kept = periods.kept(window_traits[:, WindowTrait.PERIOD])
    window_traits[:, WindowTrait.CYCLES_FROM] = kept.cumsum() - kept
    window_traits[:, WindowTrait.CYCLES_TO] = kept.cumsum()


def _learn_a_forecast(window_trait: Floats, forecasts: Floats, levels: Floats, means: Floats, cycles: Floats) -> None:
    """Regress a level on its past, and keep a period only if it tells something."""
    inputs, targets = np.zeros((len(levels) - 2, INPUTS)), levels[2:]
    inputs[:, 0], inputs[:, 1], inputs[:, 2 : 2 + means.shape[1]] = levels[1:-1], levels[:-2], means[1:-1]
    inputs[:, PLAIN_INPUTS - 1] = 1.0
    inputs[:, PLAIN_INPUTS:] = np.column_stack([cycles[2:], cycles[1:-1], cycles[:-2]])
    forecasts[:] = _regressed(inputs[:, :PLAIN_INPUTS], targets)
    if window_trait[WindowTrait.PERIOD]:
        both = _regressed(inputs, targets)
        plain = _regressed(inputs[:, :PLAIN_INPUTS], np.where(np.isnan(inputs[:, -1]), np.nan, targets))
        repeats = robust.spread(levels - cycles) < _MOST_LEFT * robust.spread(levels) and not np.isnan(cycles).all()
        if repeats or both[INPUTS] ** 2 < (1 - _LEAST_GAIN) * plain[INPUTS] ** 2:
            forecasts[1] = both
        else:
            window_trait[WindowTrait.PERIOD] = 0.0


def _regressed(inputs: Floats, targets: Floats) -> Floats:
    """Return a forecast's weights, and the size of its errors."""
    known, result = ~np.isnan(targets + inputs.sum(axis=1)), np.append(np.zeros(INPUTS), 1.0)
    inputs, targets, count = inputs[known], targets[known], inputs.shape[1]
    if len(targets) >= 4 * count and targets.any():
        # Few rows must not buy large weights on inputs that are nearly alike.
        products = inputs.T @ inputs
        sums = inputs.T @ targets
        ridge = _RIDGE * len(targets)
        ridge += 4 * np.mean((targets - inputs @ np.linalg.solve(products + ridge * np.eye(count), sums)) ** 2)
        weights = np.linalg.solve(products + ridge * np.eye(count), sums)
        result[:count], result[INPUTS] = weights, max(robust.spread(targets - inputs @ weights), _LEAST_ERROR)
    return result


def _learn_the_usual(found: Describer, features: Floats, levels: Floats, frame: Frame, recipe: Recipe) -> None:
    """Find each feature's centre, spread and bad side, and each window's bounds. The first rows have no past."""
    columns, lines = frame.columns, frame.line(frame.scales)
    first = min(len(features) // 10, RATIO ** (frame.scales - 1))
    by_line = features[first:, : lines * columns].reshape(-1, lines, columns)
    centres, spreads, sides = (row[: lines * columns].reshape(lines, columns) for row in found.scales)
    for column in range(columns):
        values = by_line[:, :, column]
        values = values[is_known] if (is_known := ~np.isnan(levels[column, first:])).any() else values
        side = found.window_traits[column, WindowTrait.SIDE]
        low = values.min(axis=0)
        high = values.max(axis=0)
        centres[:, column] = values.mean(axis=0)
        spreads[:, column] = np.maximum(values.std(axis=0), recipe.least_spread)
        sides[:, column] = side
        for scale in range(frame.scales):
            mean, line = frame.line(scale), frame.line(scale) + VOLATILITY
            if scale:
                # With a bad side, calm is harmless.
                sides[[mean + SPREAD, line], column] = abs(side)
                volatility = _bound(high[line : line + 1], centres[line, column], spreads[line, column], recipe)
            else:
                volatility = _bound(np.array([high[1], -low[1]]), 0.0, 1.0, recipe)
            centre, spread = (centres[mean, column], spreads[mean, column]) if scale else (0.0, 1.0)
            below = _bound(-low[mean : mean + 1], -centre, spread, recipe)
            above = _bound(high[mean : mean + 1], centre, spread, recipe)
            found.bounds[column, scale] = -below, above, volatility
