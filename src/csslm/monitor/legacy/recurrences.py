"""The compiled steps that take a column from one row to the next. `tracks` says what they derive."""

import math

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.elementary import arcsinh
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import zeros
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.kernels.machine.simd import LANES, load, maximum, minimum, store
from csslm.monitor.baseline.profiles import between
from csslm.monitor.legacy import settling
from csslm.monitor.legacy.layout import FAR_KNEE, INPUTS, KNEE, PLAIN_INPUTS, Fact, Trait, View

_SPANS = (2.0, 8.0, 32.0)
_CALM, _ROUNDING, _HUGE = 0.05, 1e-7, 1e150
# After a longer gap, a column that wanders may be anywhere.
_MOST_FOLLOWED_STEPS = 1000.0

# A column's memory. The first part is kept when a series starts afresh, and the rest lasts only some rows.
_SETTLED, _MEDIAN, _GAIN, _JITTER, _LEVELS = range(5)
_JITTERS, _LASTING = _LEVELS + settling.SIZE, _LEVELS + 2 * settling.SIZE
_BEGUN, _LAST, _RUN, _TOTAL, _WAITED, _FOLLOWER, _LAG, _EARLIER, _MEANS = range(_LASTING, _LASTING + 9)
_UNREST, _CYCLE, _EARLIER_CYCLE, _FILLED, _OFF_CYCLE, _RAW, _SIZE = _MEANS + 3, *range(_MEANS + 5, _MEANS + 11)


def restart(memories: Floats) -> None:
    """Leave columns' memories, along the last axis, with only the changes that have settled, and their unrest."""
    memories[..., _LASTING:_UNREST] = memories[..., _CYCLE:] = 0.0
    memories[..., [_LAST, _TOTAL, _RAW]] = np.nan


def fresh_memories(columns: int) -> Floats:
    """Return the memories of columns that have had no row."""
    restart(memories := np.zeros((columns, _SIZE)))
    memories[:, _GAIN] = 1.0
    return memories


@compiled
def advance(
    values: Matrix[Floats],
    positions: Floats,
    steps: Floats,
    turns: Ints,
    starts: Ints,
    members: Ints,
    traits: Cube[Floats],
    tables: Cube[Ints],
    effects: Floats,
    spreads: Floats,
    forecasts: Cube[Floats],
    scales: Cube[Floats],
    memories: Out[Cube[Floats]],
    cycles: Out[Matrix[Floats]],
    views: Out[Cube[Floats]],
    facts: Out[Cube[Floats]],
    first: int,
    stop: int,
) -> None:
    """The rows of several series follow one another, from `starts`. Each has its traits, memories and cycles.

    It is one of the `members`, whose seasons lie between the ends in `tables`, and whose columns follow one another in
    `forecasts` and `scales`.
    """
    lanes, width = zeros(LANES, np.float64), stop - first
    for task in range(len(members) * width):
        series, column, taken = task // width, first + task % width, 0
        trait, memory, place = traits[series, column], memories[series, column], members[series] * len(values) + column
        if trait[Trait.KEPT]:
            for earlier in range(column):
                taken += int(traits[series, earlier, Trait.KEPT])
        ring, (top, end) = cycles[series, taken : taken + int(trait[Trait.KEPT])], tables[members[series], column]
        for row in range(starts[series], starts[series + 1]):
            amount = _amount(values[column, row], steps[row], trait, memory)
            effect, spread = 0.0, 1.0
            if end > top:
                effect, spread = between(effects[top:end], positions[row]), between(spreads[top:end], positions[row])
            unit = trait[Trait.SCALE] * spread
            centre = effect + _follow(amount - effect, steps[row], unit * memory[_GAIN], trait, memory)
            raw, settled = _bent((amount - centre) / unit, FAR_KNEE), memory[_SETTLED]
            raw, gain = 0.0 if abs(raw) < _ROUNDING else raw, memory[_GAIN]
            level = (raw - settled) / gain
            if trait[Trait.SIDE] * level < -trait[Trait.HARMLESS]:
                level = -trait[Trait.SIDE] * trait[Trait.HARMLESS]
            if not memory[_BEGUN] and level == level:
                _begin(level, trait, memory)
            elif trait[Trait.SIDE] * memory[_LAG] <= -trait[Trait.HARMLESS] < trait[Trait.SIDE] * level:
                # Coming back from far out on the harmless side is no move to the bad one.
                _forget(level, trait, memory)

            cycle = (_turn(ring, turns[row], trait[Trait.PERIOD], memory) - settled) / gain
            weights = forecasts[place, int(cycle + memory[_CYCLE] + memory[_EARLIER_CYCLE] < np.inf)]
            forecast = _forecast(weights, cycle, memory)
            surprise = (level - forecast) / weights[INPUTS]
            fact = facts[:, column, row]
            fact[Fact.AMOUNT], fact[Fact.USUAL] = amount, centre + unit * _unbent(settled)
            fact[Fact.UNIT], fact[Fact.GAIN] = unit * gain, gain
            fact[Fact.LEVEL], fact[Fact.FORECAST], fact[Fact.ERROR] = level, forecast, weights[INPUTS]
            fact[Fact.SURPRISE], fact[Fact.CYCLE] = surprise, cycle
            fact[Fact.RUN], fact[Fact.SETTLED] = memory[_RUN], settled

            # A blank stands at its forecast.
            level, surprise = (level, _bent(surprise, KNEE)) if level == level else (forecast, np.nan)
            _remember(level, 0.0 if trait[Trait.SIDE] * surprise < 0 else abs(surprise), cycle, memory)
            if len(ring):
                ring[int(memory[_FILLED]) % len(ring)] = level * gain + settled
            for k in range(len(_SPANS) + 2):
                fact[Fact.QUICK_MEAN + k] = memory[_MEANS + k]
            _write_views(level, surprise, trait, memory, views[column], row)
            if raw == raw:
                _settle(raw, trait, memory)
                _settle_the_noise(raw, trait, memory)
        means = facts[Fact.SHORT_MEAN, column]
        _scale_views(views[column], starts[series], starts[series + 1], scales[place], trait[Trait.SIDE], means, lanes)


@inlined
def _bent(value: float, knee: float) -> float:
    """Leave a small value much as it is, and take the logarithm of a large one."""
    if value != value:
        return value
    size = min(abs(value) / knee, 1e9)
    return math.copysign(knee * math.log(size + math.sqrt(size * size + 1.0)), value)


@inlined
def _unbent(level: float) -> float:
    return FAR_KNEE * math.sinh(level / FAR_KNEE) if level else 0.0


@inlined
def _amount(value: float, step: float, trait: Floats, memory: Floats) -> float:
    """Count the repeats, and return the value itself or a counter's rise. After a restart that is unknown."""
    is_blank = value != value
    value = value if is_blank else min(max(value, -_HUGE), _HUGE)
    is_same = value == memory[_LAST] or (is_blank and memory[_LAST] != memory[_LAST])
    memory[_RUN], memory[_LAST] = memory[_RUN] + 1.0 if is_same and value != trait[Trait.REST] else 0.0, value
    if not trait[Trait.COUNTS]:
        return value
    memory[_WAITED] += step if trait[Trait.COUNTS] == 2 else 1.0
    if is_blank:
        return value
    rise, waited = value - memory[_TOTAL], max(memory[_WAITED], 0.5)
    memory[_TOTAL], memory[_WAITED] = value, 0.0
    return np.nan if rise < 0 and value <= trait[Trait.RESTART] * max(waited, 1.0) else rise / waited


@inlined
def _follow(amount: float, step: float, unit: float, trait: Floats, memory: Floats) -> float:
    """Return the column's centre. If it wanders, that follows the amounts, and no single one moves it far."""
    if not trait[Trait.FOLLOWS]:
        return trait[Trait.CENTRE]
    centre = memory[_FOLLOWER] + trait[Trait.DRIFT] * step
    if not memory[_BEGUN] or (step > _MOST_FOLLOWED_STEPS and amount == amount):
        centre = amount
    elif step > _MOST_FOLLOWED_STEPS:
        centre = memory[_FOLLOWER]
    moved = unit * trait[Trait.FOLLOWS] * _bent((amount - centre) / unit, KNEE)
    memory[_FOLLOWER] = centre + moved if moved == moved else centre
    return centre


@inlined
def _begin(level: float, trait: Floats, memory: Floats) -> None:
    """Make up a past that leads to the first level."""
    memory[_BEGUN], memory[_CYCLE], memory[_EARLIER_CYCLE] = 1.0, np.nan, np.nan
    memory[_UNREST] = memory[_UNREST + 1] = trait[Trait.UNREST]
    _forget(level, trait, memory)


@inlined
def _forget(level: float, trait: Floats, memory: Floats) -> None:
    for place in range(_LAG, _MEANS + len(_SPANS)):
        memory[place] = trait[Trait.PERSISTS] * level


@inlined
def _turn(ring: Floats, turns: int, period: float, memory: Floats) -> float:
    """Move the cycle on, and return the median of the last three periods at this point of it, or NaN."""
    if not period or not memory[_BEGUN]:
        return np.nan
    if turns > len(ring):
        turns = max(int(turns % period + 0.5), 1)
    expected = np.nan
    for _ in range(max(turns, 1)):
        memory[_FILLED] += min(turns, 1)
        now = memory[_FILLED]
        if now >= len(ring):
            one, two = between(ring, now - period), between(ring, now - 2 * period)
            expected = max(min(one, two), min(max(one, two), between(ring, now - 3 * period)))
        # A step without a row stands at what was expected.
        ring[int(now) % len(ring)] = (
            expected if expected == expected else memory[_LAG] * memory[_GAIN] + memory[_SETTLED]
        )
    return expected


@inlined
def _forecast(weights: Floats, cycle: float, memory: Floats) -> float:
    total = weights[0]
    for k in range(1, PLAIN_INPUTS):
        total += weights[k] * memory[_LAG + k - 1]
    earlier = weights[6] * cycle + weights[7] * memory[_CYCLE] + weights[8] * memory[_EARLIER_CYCLE]
    return total + earlier if earlier == earlier else total


@inlined
def _remember(level: float, unrest: float, cycle: float, memory: Floats) -> None:
    memory[_LAG], memory[_EARLIER] = level, memory[_LAG]
    memory[_CYCLE], memory[_EARLIER_CYCLE] = cycle, memory[_CYCLE]
    if cycle == cycle:
        memory[_OFF_CYCLE] += (level - cycle - memory[_OFF_CYCLE]) / _SPANS[1]
    for k in range(len(_SPANS)):
        memory[_MEANS + k] += (level - memory[_MEANS + k]) / _SPANS[k]
        if k and unrest == unrest:
            memory[_UNREST + k - 1] += (unrest - memory[_UNREST + k - 1]) / _SPANS[k]


@inlined
def _write_views(level: float, surprise: float, trait: Floats, memory: Floats, views: Floats, row: int) -> None:
    quick, short, long = memory[_MEANS], memory[_MEANS + 1], memory[_MEANS + 2]
    views[View.LEVEL, row], views[View.SURPRISE, row] = level, surprise if surprise == surprise else 0.0
    views[View.SHORT_MEAN, row], views[View.LONG_MEAN, row] = short, long
    views[View.SHORT_UNREST, row] = math.log(_CALM + memory[_UNREST])
    views[View.LONG_UNREST, row] = math.log(_CALM + memory[_UNREST + 1])
    side = trait[Trait.SIDE]
    views[View.SHORT_SLOPE, row] = quick - (0.0 if side * short < 0 else short)
    views[View.LONG_SLOPE, row] = (
        memory[_OFF_CYCLE] if trait[Trait.PERIOD] else short - (0.0 if side * long < 0 else long)
    )


@inlined
def _scale_views(
    views: Floats, start: int, stop: int, scales: Floats, side: float, short_means: Floats, lanes: Floats
) -> None:
    for view in range(len(views)):
        view_values, centre, spread, weight, sign = (
            views[view],
            scales[view, 0],
            scales[view, 1],
            scales[view, 2],
            scales[view, 3],
        )
        for top in range(start, stop, LANES):
            count = min(LANES, stop - top)
            for lane in range(count):
                lanes[lane] = view_values[top + lane]
            scaled = minimum(maximum((load(lanes, 0) - centre) / (spread * KNEE), -1e9), 1e9)
            store(lanes, 0, arcsinh(scaled) * (KNEE * weight))
            for lane in range(count):
                # With a bad side, nothing of the recent past counts while that is on the other.
                is_past_harmless = sign != 0 and view > View.SURPRISE and side * short_means[top + lane] < 0
                view_values[top + lane] = 0.0 if sign * lanes[lane] < 0 or is_past_harmless else lanes[lane]


@inlined
def _settle(raw: float, trait: Floats, memory: Floats) -> None:
    """Adopt the running median in full once it is twice as far out as a usual one can be."""
    median = settling.follow(memory, _LEVELS, raw, memory[_MEDIAN])
    if median != memory[_MEDIAN]:
        settled = median * min(max(abs(median) / trait[Trait.SETTLES] - 1.0, 0.0), 1.0)
        moved = (settled - memory[_SETTLED]) / memory[_GAIN]
        for place in range(_LAG, _MEANS + len(_SPANS)):
            memory[place] -= moved
        memory[_CYCLE], memory[_EARLIER_CYCLE] = memory[_CYCLE] - moved, memory[_EARLIER_CYCLE] - moved
        memory[_MEDIAN], memory[_SETTLED] = median, settled
        if abs(moved) > 1.0:
            # The forecasts were off for want of this.
            memory[_UNREST] = memory[_UNREST + 1] = trait[Trait.UNREST]


@inlined
def _settle_the_noise(raw: float, trait: Floats, memory: Floats) -> None:
    """The steps between levels show the noise whatever the level does. Less noise never settles: it may be sticking."""
    step, memory[_RAW] = abs(raw - memory[_RAW]), raw
    if not (trait[Trait.JITTER] and step == step):
        return
    median = settling.follow(memory, _JITTERS, step / trait[Trait.JITTER], memory[_JITTER])
    if median != memory[_JITTER]:
        share = min(max((median - 1.0) / (trait[Trait.STIRS] - 1.0) - 1.0, 0.0), 1.0)
        gain = 1.0 + share * (median - 1.0)
        for place in range(_LAG, _UNREST + 2):
            memory[place] *= memory[_GAIN] / gain
        memory[_JITTER], memory[_GAIN] = median, gain
