"""The compiled steps that take a column from one row to the next. `feature_extraction` says what they derive."""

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
from csslm.monitor.legacy.layout import FAR_KNEE, INPUTS, KNEE, PLAIN_INPUTS, Feature, LegacyFact, LegacyTrait

_SPANS = (2.0, 8.0, 32.0)
_CALM, _ROUNDING, _HUGE = 0.05, 1e-7, 1e150
# After a longer gap, a column that wanders may be anywhere.
_MOST_FOLLOWED_STEPS = 1000.0

# A column's memory. The first part is kept when a series starts afresh, and the rest lasts only some rows.
_SETTLED, _MEDIAN, _GAIN, _JITTER, _LEVELS = range(5)
_JITTERS, _LASTING = _LEVELS + settling.SIZE, _LEVELS + 2 * settling.SIZE
_BEGUN, _LAST, _RUN, _TOTAL, _WAITED, _FOLLOWER, _LAG, _EARLIER, _MEANS = range(_LASTING, _LASTING + 9)
_VOLATILITY, _CYCLE, _EARLIER_CYCLE, _FILLED, _OFF_CYCLE, _RAW, _SIZE = _MEANS + 3, *range(_MEANS + 5, _MEANS + 11)


def restart(memories: Floats) -> None:
    """Leave columns' memories, along the last axis, with only the changes that have settled, and their volatility."""
    memories[..., _LASTING:_VOLATILITY] = memories[..., _CYCLE:] = 0.0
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
    features: Out[Cube[Floats]],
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
        series = task // width
        column = first + task % width
        taken = 0
        trait, memory, place = traits[series, column], memories[series, column], members[series] * len(values) + column
        if trait[LegacyTrait.KEPT]:
            for earlier in range(column):
                taken += int(traits[series, earlier, LegacyTrait.KEPT])
        ring, (top, end) = cycles[series, taken : taken + int(trait[LegacyTrait.KEPT])], tables[members[series], column]
        for row in range(starts[series], starts[series + 1]):
            amount = _amount(values[column, row], steps[row], trait, memory)
            effect, spread = 0.0, 1.0
            if end > top:
                effect, spread = between(effects[top:end], positions[row]), between(spreads[top:end], positions[row])
            unit = trait[LegacyTrait.SCALE] * spread
            centre = effect + _follow(amount - effect, steps[row], unit * memory[_GAIN], trait, memory)
            raw, settled = _bent((amount - centre) / unit, FAR_KNEE), memory[_SETTLED]
            raw, gain = 0.0 if abs(raw) < _ROUNDING else raw, memory[_GAIN]
            level = (raw - settled) / gain
            if trait[LegacyTrait.SIDE] * level < -trait[LegacyTrait.HARMLESS]:
                level = -trait[LegacyTrait.SIDE] * trait[LegacyTrait.HARMLESS]
            if not memory[_BEGUN] and level == level:
                _begin(level, trait, memory)
            elif (
                trait[LegacyTrait.SIDE] * memory[_LAG] <= -trait[LegacyTrait.HARMLESS] < trait[LegacyTrait.SIDE] * level
            ):
                # Coming back from far out on the harmless side is no move to the bad one.
                _forget(level, trait, memory)

            cycle = (_turn(ring, turns[row], trait[LegacyTrait.PERIOD], memory) - settled) / gain
            weights = forecasts[place, int(cycle + memory[_CYCLE] + memory[_EARLIER_CYCLE] < np.inf)]
            forecast = _forecast(weights, cycle, memory)
            residual = (level - forecast) / weights[INPUTS]
            fact = facts[:, column, row]
            fact[LegacyFact.AMOUNT], fact[LegacyFact.USUAL] = amount, centre + unit * _unbent(settled)
            fact[LegacyFact.UNIT], fact[LegacyFact.GAIN] = unit * gain, gain
            fact[LegacyFact.LEVEL], fact[LegacyFact.FORECAST], fact[LegacyFact.ERROR] = level, forecast, weights[INPUTS]
            fact[LegacyFact.RESIDUAL], fact[LegacyFact.CYCLE] = residual, cycle
            fact[LegacyFact.RUN], fact[LegacyFact.SETTLED] = memory[_RUN], settled

            # A blank stands at its forecast.
            level, residual = (level, _bent(residual, KNEE)) if level == level else (forecast, np.nan)
            _remember(level, 0.0 if trait[LegacyTrait.SIDE] * residual < 0 else abs(residual), cycle, memory)
            if len(ring):
                ring[int(memory[_FILLED]) % len(ring)] = level * gain + settled
            for k in range(len(_SPANS) + 2):
                fact[LegacyFact.QUICK_MEAN + k] = memory[_MEANS + k]
            _write_features(level, residual, trait, memory, features[column], row)
            if raw == raw:
                _settle(raw, trait, memory)
                _settle_the_noise(raw, trait, memory)
        means = facts[LegacyFact.SHORT_MEAN, column]
        _scale_features(
            features[column], starts[series], starts[series + 1], scales[place], trait[LegacyTrait.SIDE], means, lanes
        )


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
    memory[_RUN], memory[_LAST] = memory[_RUN] + 1.0 if is_same and value != trait[LegacyTrait.REST] else 0.0, value
    if not trait[LegacyTrait.COUNTS]:
        return value
    memory[_WAITED] += step if trait[LegacyTrait.COUNTS] == 2 else 1.0
    if is_blank:
        return value
    rise, waited = value - memory[_TOTAL], max(memory[_WAITED], 0.5)
    memory[_TOTAL], memory[_WAITED] = value, 0.0
    return np.nan if rise < 0 and value <= trait[LegacyTrait.RESTART] * max(waited, 1.0) else rise / waited


@inlined
def _follow(amount: float, step: float, unit: float, trait: Floats, memory: Floats) -> float:
    """Return the column's centre. If it wanders, that follows the amounts, and no single one moves it far."""
    if not trait[LegacyTrait.FOLLOWS]:
        return trait[LegacyTrait.CENTRE]
    centre = memory[_FOLLOWER] + trait[LegacyTrait.DRIFT] * step
    if not memory[_BEGUN] or (step > _MOST_FOLLOWED_STEPS and amount == amount):
        centre = amount
    elif step > _MOST_FOLLOWED_STEPS:
        centre = memory[_FOLLOWER]
    moved = unit * trait[LegacyTrait.FOLLOWS] * _bent((amount - centre) / unit, KNEE)
    memory[_FOLLOWER] = centre + moved if moved == moved else centre
    return centre


@inlined
def _begin(level: float, trait: Floats, memory: Floats) -> None:
    """Make up a past that leads to the first level."""
    memory[_BEGUN], memory[_CYCLE], memory[_EARLIER_CYCLE] = 1.0, np.nan, np.nan
    memory[_VOLATILITY] = memory[_VOLATILITY + 1] = trait[LegacyTrait.VOLATILITY]
    _forget(level, trait, memory)


@inlined
def _forget(level: float, trait: Floats, memory: Floats) -> None:
    for place in range(_LAG, _MEANS + len(_SPANS)):
        memory[place] = trait[LegacyTrait.PERSISTS] * level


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
def _remember(level: float, volatility: float, cycle: float, memory: Floats) -> None:
    memory[_LAG], memory[_EARLIER] = level, memory[_LAG]
    memory[_CYCLE], memory[_EARLIER_CYCLE] = cycle, memory[_CYCLE]
    if cycle == cycle:
        memory[_OFF_CYCLE] += (level - cycle - memory[_OFF_CYCLE]) / _SPANS[1]
    for k in range(len(_SPANS)):
        memory[_MEANS + k] += (level - memory[_MEANS + k]) / _SPANS[k]
        if k and volatility == volatility:
            memory[_VOLATILITY + k - 1] += (volatility - memory[_VOLATILITY + k - 1]) / _SPANS[k]


@inlined
def _write_features(level: float, residual: float, trait: Floats, memory: Floats, features: Floats, row: int) -> None:
    quick = memory[_MEANS]
    short = memory[_MEANS + 1]
    long = memory[_MEANS + 2]
    features[Feature.LEVEL, row], features[Feature.RESIDUAL, row] = level, residual if residual == residual else 0.0
    features[Feature.SHORT_MEAN, row], features[Feature.LONG_MEAN, row] = short, long
    features[Feature.SHORT_VOLATILITY, row] = math.log(_CALM + memory[_VOLATILITY])
    features[Feature.LONG_VOLATILITY, row] = math.log(_CALM + memory[_VOLATILITY + 1])
    side = trait[LegacyTrait.SIDE]
    features[Feature.SHORT_SLOPE, row] = quick - (0.0 if side * short < 0 else short)
    features[Feature.LONG_SLOPE, row] = (
        memory[_OFF_CYCLE] if trait[LegacyTrait.PERIOD] else short - (0.0 if side * long < 0 else long)
    )


@inlined
def _scale_features(
    features: Floats, start: int, stop: int, scales: Floats, side: float, short_means: Floats, lanes: Floats
) -> None:
    for feature in range(len(features)):
        feature_values = features[feature]
        centre = scales[feature, 0]
        spread = scales[feature, 1]
        weight = scales[feature, 2]
        sign = scales[feature, 3]
        for top in range(start, stop, LANES):
            count = min(LANES, stop - top)
            for lane in range(count):
                lanes[lane] = feature_values[top + lane]
            scaled = minimum(maximum((load(lanes, 0) - centre) / (spread * KNEE), -1e9), 1e9)
            store(lanes, 0, arcsinh(scaled) * (KNEE * weight))
            for lane in range(count):
                # With a bad side, nothing of the recent past counts while that is on the other.
                is_past_harmless = sign != 0 and feature > Feature.RESIDUAL and side * short_means[top + lane] < 0
                feature_values[top + lane] = 0.0 if sign * lanes[lane] < 0 or is_past_harmless else lanes[lane]


@inlined
def _settle(raw: float, trait: Floats, memory: Floats) -> None:
    """Adopt the running median in full once it is twice as far out as a usual one can be."""
    median = settling.follow(memory, _LEVELS, raw, memory[_MEDIAN])
    if median != memory[_MEDIAN]:
        settled = median * min(max(abs(median) / trait[LegacyTrait.SETTLES] - 1.0, 0.0), 1.0)
        moved = (settled - memory[_SETTLED]) / memory[_GAIN]
        for place in range(_LAG, _MEANS + len(_SPANS)):
            memory[place] -= moved
        memory[_CYCLE], memory[_EARLIER_CYCLE] = memory[_CYCLE] - moved, memory[_EARLIER_CYCLE] - moved
        memory[_MEDIAN], memory[_SETTLED] = median, settled
        if abs(moved) > 1.0:
            # The forecasts were off for want of this.
            memory[_VOLATILITY] = memory[_VOLATILITY + 1] = trait[LegacyTrait.VOLATILITY]


@inlined
def _settle_the_noise(raw: float, trait: Floats, memory: Floats) -> None:
    """The steps between levels show the noise whatever the level does. Less noise never settles: it may be sticking."""
    step, memory[_RAW] = abs(raw - memory[_RAW]), raw
    if not (trait[LegacyTrait.JITTER] and step == step):
        return
    median = settling.follow(memory, _JITTERS, step / trait[LegacyTrait.JITTER], memory[_JITTER])
    if median != memory[_JITTER]:
        share = min(max((median - 1.0) / (trait[LegacyTrait.STIRS] - 1.0) - 1.0, 0.0), 1.0)
        gain = 1.0 + share * (median - 1.0)
        for place in range(_LAG, _VOLATILITY + 2):
            memory[place] *= memory[_GAIN] / gain
        memory[_JITTER], memory[_GAIN] = median, gain
