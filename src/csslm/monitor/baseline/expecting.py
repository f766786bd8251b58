"""The first stage of scoring: each reading's distance from what is expected of it.

A reading becomes an amount: itself, or a counter's rise. On a scale that evens out its noise,

    expected = level + trend + seasons + the effects of the calendar and of other columns.

The seasons are those of the fit, plus what `profiles` has learnt since.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csslm.history.clock import DAY
from csslm.history.series import Runs
from csslm.history.shelf import Loan, copy_to_write
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper, inlined
from csslm.kernels.machine.memory import empty, floats_at
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.kernels.machine.threads import over_rows
from csslm.monitor.baseline.calendar import Day
from csslm.monitor.baseline.layout import (
    AGE,
    DAILY,
    HEAD,
    LEVEL,
    MONTHLY,
    NOISE,
    ROWS,
    SLOTS,
    TIMES,
    TREND,
    WEEKLY,
    Fact,
    Grid,
    Slot,
    Term,
    Trait,
)
from csslm.monitor.baseline.profiles import VISITS, add_profile, between, line_of, take_a_lesson
from csslm.monitor.baseline.seasons import Seasons
from csslm.monitor.recipe import Recipe

HUGE = 1e150
_ROUNDING, _MOST_LEVEL, _WORK_A_CELL = 1e-7, 1e9, 1000.0
# No reading pulls a follower, or a newcomer's noise, by more than so many standard deviations.
_MOST_PULL = 5.0
# After a longer gap, a column that wanders may be anywhere.
_MOST_FOLLOWED_STEPS = 1000.0
# A newcomer is not judged on its first readings. Its spread starts wider by the second over their number.
_UNJUDGED_READINGS, _DOUBT, _UNTAMED_READINGS, _MOST_READINGS = 4.0, 8.0, 16.0, 200.0
# For so many days after a change is adopted, so many rows at the level before undo it, if that is far enough off.
_LATELY_DAYS, _RETURNING_ROWS, _DISTINCT = 7.0, 8.0, 4.0
# A column that wanders does not follow a departure of more standard deviations than this.
_MOST_FOLLOWED = 15.0
_ACCEPTING_ROWS, _OF_98_IN_100 = 64.0, 4.65
_DAY_KINDS, _MONTH = len(Day), Day.MONTH.value


@dataclass(frozen=True)
class Baseline:
    """One series' traits by column, its seasons, and its terms by `Term`. Profiles' cells are timed from `origin`."""

    traits: Floats
    seasons: Seasons
    terms: Floats
    origin: float
    #: By column and hour, the logarithm of the noise as a multiple of the whole day's.
    hourly: Floats


class Inputs(NamedTuple):
    """By column and row: the values, and the sources of terms, which are the cells and then the kinds of day."""

    values: Matrix[Floats]
    sources: Matrix[Floats]
    #: By row: its time on the wall, that as in the week, its wait in usual steps and in days, and whether it teaches.
    local: Floats
    weekly: Floats
    steps: Floats
    days: Floats
    teaches: Bools


class Baselines(NamedTuple):
    """Those of all members, laid out so that their rows pass through compiled code together."""

    traits: Cube[Floats]
    hourly: Cube[Floats]
    #: By member: the origin of its profiles, and the origin, slot and cycle of its seasons.
    clocks: Matrix[Floats]
    #: The ends of each member's and column's seasons among the effects, and of each member's terms.
    tables: Cube[Ints]
    effects: Floats
    term_starts: Ints
    terms: Matrix[Floats]

    @classmethod
    def of(cls, members: Sequence[Baseline]) -> "Baselines":
        seasons = [member.seasons for member in members]
        places, lengths = np.array([each.places for each in seasons]), np.array([[s.effects.shape[1]] for s in seasons])
        tops = np.cumsum([0, *(each.effects.size for each in seasons[:-1])])[:, None] + places * lengths
        clocks = [(member.origin, member.seasons.origin, member.seasons.slot) for member in members]
        return cls(
            traits=np.array([member.traits for member in members]),
            hourly=np.array([member.hourly for member in members]),
            clocks=np.column_stack([clocks, lengths]).astype(float),
            tables=np.stack([tops, tops + lengths * (places >= 0)], axis=2),
            effects=np.concatenate([each.effects.ravel() for each in seasons]),
            term_starts=np.cumsum([0, *(len(member.terms) for member in members)]),
            terms=np.concatenate([member.terms for member in members]),
        )


def expect(
    baselines: Baselines,
    grid: Grid,
    recipe: Recipe,
    runs: Runs,
    is_new: Bools,
    inputs: Inputs,
    memories: Floats,
    profiles: Loan,
    adapts: bool,
    n_jobs: int | None,
) -> Floats:
    """Return the facts by `Fact`, column and row. Each run has a memory and profiles, which are carried on."""
    facts = np.empty((len(Fact), grid.columns, len(inputs.local)))
    given: tuple[Any, ...] = (baselines, grid, recipe, *runs, is_new, inputs, memories, profiles, adapts, facts)
    over_rows(partial(_expect, *given), len(is_new), _WORK_A_CELL * facts[0].size / len(is_new), n_jobs)
    return facts


@inlined
def _stabilised(amount: float, power: float, offset: float) -> float:
    """Apply the transform of Box and Cox that evens out noise of (|amount| + offset) to a power."""
    if not power:
        return amount
    size = abs(amount) / offset
    return math.copysign(math.log1p(size) if power == 1.0 else math.sqrt(1.0 + size) - 1.0, amount)


@inlined
def _restored(value: float, power: float, offset: float) -> tuple[float, float]:
    """Undo `_stabilised`, for an amount that is not negative. Also return the slope of that."""
    value = min(max(value, 0.0), 200.0 if power == 1.0 else 1e70)
    if power == 1.0:
        return offset * math.expm1(value), offset * math.exp(value)
    return offset * value * (value + 2.0), 2.0 * offset * (value + 1.0)


@usual(Job.MONITORING)
@compiled
def _expect(
    baselines: Baselines,
    grid: Grid,
    recipe: Recipe,
    starts: Ints,
    members: Ints,
    is_new: Bools,
    inputs: Inputs,
    memories: Out[Matrix[Floats]],
    loan: Loan,
    adapts: bool,
    facts: Out[Cube[Floats]],
    first: int,
    stop: int,
) -> None:
    scratch = empty((5, grid.columns), np.float64)
    for run in range(first, stop):
        for row in range(starts[run], starts[run + 1]):
            is_young = is_new[run] and memories[run, AGE] < recipe.warm_up_days
            profiles = floats_at(loan.addresses[run], loan.copies.shape[1])
            _patterns(baselines, members[run], grid, inputs, row, profiles, scratch)
            traits, memory = baselines.traits[members[run]], memories[run]
            _cells(traits, grid, recipe, inputs, row, is_new[run], is_young, profiles, scratch, memory, facts)
            lesson = memory[HEAD + SLOTS * grid.columns :]
            line = lesson[int(memory[ROWS] % grid.lesson_rows) * (TIMES + grid.columns) :]
            line[0], line[1] = memory[AGE], inputs.weekly[row] - baselines.clocks[members[run], 0]
            for column in range(grid.columns):
                line[TIMES + column] = scratch[4, column] if inputs.teaches[row] else np.nan
            memory[ROWS], memory[AGE] = memory[ROWS] + 1.0, memory[AGE] + inputs.days[row]
            if (adapts or is_young) and len(loan.copies) and not memory[ROWS] % grid.lesson_rows:
                copy_to_write(loan, run)
                profiles, hourly = loan.copies[run], baselines.hourly[members[run]]
                levels, noises = profiles[line_of(LEVEL, grid) :], profiles[line_of(NOISE, grid) :]
                for column in range(grid.columns):
                    scratch[0, column], scratch[1, column] = levels[column], noises[column]
                take_a_lesson(lesson, scratch[3], hourly, traits, is_young, grid, recipe, profiles)
                for column in range(grid.columns):
                    slots, back = memory[HEAD + SLOTS * column :], scratch[0, column] - levels[column]
                    ordinary = traits[column, Trait.LEVEL_TOLERANCE] * scratch[3, column] * math.exp(noises[column])
                    if abs(back) > ordinary or noises[column] != scratch[1, column]:
                        slots[Slot.LATELY], slots[Slot.FORMER] = _LATELY_DAYS, back


@helper
def _patterns(
    baselines: Baselines, member: int, grid: Grid, inputs: Inputs, row: int, profiles: Floats, out: Floats
) -> None:
    """Write each column's seasons, the effect of its terms, and the logarithm of its noise."""
    clock, seasons, effects, noise = baselines.clocks[member], out[0], out[1], out[2]
    position, local = (inputs.weekly[row] - clock[1]) / clock[2] % clock[3], inputs.weekly[row] - clock[0]
    for column in range(grid.columns):
        top, end = baselines.tables[member, column, 0], baselines.tables[member, column, 1]
        seasons[column] = between(baselines.effects[top:end], position) if end > top else 0.0
        hourly = between(baselines.hourly[member, column], local / DAY % 1.0 * grid.hourly)
        effects[column], noise[column] = 0.0, profiles[line_of(NOISE, grid) + column] + hourly
    add_profile(DAILY, local, grid, profiles, seasons)
    add_profile(WEEKLY, local, grid, profiles, seasons)
    for place in range(baselines.term_starts[member], baselines.term_starts[member + 1]):
        term = baselines.terms[place]
        column, source = int(term[Term.COLUMN]), inputs.sources[int(term[Term.SOURCE]), row]
        size = 1.0 * (source == term[Term.VALUE])
        if not abs(source) < HUGE:
            size = term[Term.USUAL]
        elif term[Term.IS_HINGE]:
            size = max(source, term[Term.VALUE])
        effects[column] += size * (term[Term.SHIFT] + term[Term.STRETCH] * seasons[column])


@helper
def _cells(
    traits: Floats,
    grid: Grid,
    recipe: Recipe,
    inputs: Inputs,
    row: int,
    is_new: bool,
    is_young: bool,
    profiles: Floats,
    scratch: Floats,
    memory: Floats,
    facts: Floats,
) -> None:
    step, days = inputs.steps[row], inputs.days[row]
    for column in range(grid.columns):
        trait, slots, fact = traits[column], memory[HEAD + SLOTS * column :], facts[:, column, row]
        value = inputs.values[column, row]
        value = 0.0 if value <= trait[Trait.UNJUDGED] else min(max(value, -HUGE), HUGE) if value == value else value
        # A newcomer may simply not have a column.
        fact[Fact.STUCK] = _count_repeats(value, days, recipe, trait, slots) * (slots[Slot.COUNT] > 0 or not is_new)
        amount = _rise(value, inputs, row, trait, slots) if trait[Trait.COUNTS] else value
        reading = _stabilised(amount, trait[Trait.POWER], trait[Trait.OFFSET])

        fact[Fact.RUN], slots[Slot.LATELY] = slots[Slot.RUN], max(slots[Slot.LATELY] - days, 0.0)
        fact[Fact.IS_SETTLED] = 1.0 * (slots[Slot.LATELY] > _LATELY_DAYS - 1.0 or slots[Slot.STUCK_DAYS] > 0.0)
        if is_young and slots[Slot.COUNT] < _UNTAMED_READINGS and _is_far_from_its_peers(amount, trait):
            slots[Slot.LATELY] = _LATELY_DAYS
            if memory[AGE] < recipe.level_patience / VISITS and not slots[Slot.ACCEPTING]:
                middle, width = (trait[Trait.LEAST] + trait[Trait.MOST]) / 2.0, trait[Trait.MOST] - trait[Trait.LEAST]
                fact[Fact.AMOUNT], fact[Fact.EXPECTED], fact[Fact.IS_SETTLED] = amount, middle, 0.0
                fact[Fact.SPREAD] = max(width, 1e-3 * trait[Trait.REACH]) / _OF_98_IN_100
                fact[Fact.LEVEL] = min(max((amount - middle) / fact[Fact.SPREAD], -_MOST_LEVEL), _MOST_LEVEL)
                scratch[3, column], scratch[4, column] = trait[Trait.SPREAD], np.nan
                continue

        spread, rate, count = trait[Trait.SPREAD], trait[Trait.FOLLOWS], slots[Slot.COUNT]
        if is_new:
            spread *= math.sqrt(slots[Slot.SQUARE] + 2.0 / (count + 2.0) ** 2) * (1.0 + _DOUBT / (count + 1.0))
            rate = max(rate, 1.0 / min(count + 1.0, _MOST_READINGS)) if is_young else rate
        scratch[3, column], spread = spread, spread * math.exp(scratch[2, column])
        slots[Slot.FOLLOWER] += profiles[line_of(TREND, grid) + column] * days
        pattern = profiles[line_of(LEVEL, grid) + column] + scratch[0, column] + scratch[1, column]
        is_lost = trait[Trait.FOLLOWS] and (not slots[Slot.BEGUN] or step > _MOST_FOLLOWED_STEPS)
        if reading == reading and (is_lost or (is_new and not count)):
            slots[Slot.FOLLOWER], slots[Slot.BEGUN] = reading - pattern, 1.0
        expected = (
            _as_accepted(reading, pattern, spread, slots) if reading == reading else pattern + slots[Slot.FOLLOWER]
        )
        level = (reading - expected) / spread
        if level == level:
            level = 0.0 if abs(level) < _ROUNDING else min(max(level, -_MOST_LEVEL), _MOST_LEVEL)
            most = _MOST_LEVEL if is_young and count < _UNTAMED_READINGS else _MOST_PULL
            pull = min(max(level, -most), most)
            slots[Slot.FOLLOWER] += rate * spread * pull * (is_young or abs(level) < _MOST_FOLLOWED)
            if is_young:
                square = (pull * scratch[3, column] / trait[Trait.SPREAD]) ** 2
                slots[Slot.SQUARE] += (square - slots[Slot.SQUARE]) / min(count + 1.0, _MOST_READINGS)
                slots[Slot.COUNT], level = count + 1.0, level if count >= _UNJUDGED_READINGS else 0.0
        scratch[4, column] = level
        if trait[Trait.POWER]:
            # The baseline learns on the even scale. A burst would shrink there, so it is judged on the plain one.
            expected, slope = _restored(expected, trait[Trait.POWER], trait[Trait.OFFSET])
            spread *= slope
            level = min(max((amount - expected) / spread, -_MOST_LEVEL), _MOST_LEVEL) if abs(level) > 0 else level
        fact[Fact.AMOUNT], fact[Fact.EXPECTED], fact[Fact.SPREAD], fact[Fact.LEVEL] = amount, expected, spread, level


@inlined
def _is_far_from_its_peers(amount: float, trait: Floats) -> bool:
    return max(trait[Trait.LEAST] - amount, amount - trait[Trait.MOST]) > trait[Trait.REACH] > 0.0


@inlined
def _as_accepted(reading: float, pattern: float, spread: float, slots: Floats) -> float:
    """Return what is expected, where a person has accepted the level, or a reading is back at the one before."""
    error = reading - pattern - slots[Slot.FOLLOWER]
    if slots[Slot.ACCEPTING] == 1.0:
        slots[Slot.FOLLOWER], slots[Slot.LATELY], slots[Slot.FORMER] = reading - pattern, _LATELY_DAYS, -error
        slots[Slot.ACCEPTING], error = 2.0, 0.0
    former = slots[Slot.FORMER] if slots[Slot.LATELY] and abs(slots[Slot.FORMER]) > _DISTINCT * spread else 0.0
    is_back = abs(error - former) < min(abs(error), 2.0 * _DISTINCT * spread + 0.1 * abs(former))
    if slots[Slot.ACCEPTING] and not is_back:
        move = min(max(error, -_MOST_PULL * spread), _MOST_PULL * spread) / slots[Slot.ACCEPTING]
        slots[Slot.FOLLOWER], slots[Slot.FORMER] = slots[Slot.FOLLOWER] + move, slots[Slot.FORMER] - move
        slots[Slot.ACCEPTING] = (slots[Slot.ACCEPTING] + 1.0) % _ACCEPTING_ROWS
    expected = pattern + slots[Slot.FOLLOWER] + former * is_back
    slots[Slot.RETURNED] = slots[Slot.RETURNED] + 1.0 if is_back else 0.0
    if slots[Slot.RETURNED] >= _RETURNING_ROWS:
        slots[Slot.FOLLOWER] += former
        slots[Slot.LATELY] = slots[Slot.FORMER] = slots[Slot.RETURNED] = slots[Slot.ACCEPTING] = 0.0
    return expected


@inlined
def _count_repeats(value: float, days: float, recipe: Recipe, trait: Floats, slots: Floats) -> float:
    """Return the run of this value as a share of what is allowed. Like any change, it is accepted in the end."""
    is_blank = value != value
    is_same = value == slots[Slot.LAST] or (is_blank and slots[Slot.LAST] != slots[Slot.LAST])
    slots[Slot.RUN] = slots[Slot.RUN] + 1.0 if is_same and value != trait[Trait.REST] else 0.0
    slots[Slot.LAST], allowed = value, trait[Trait.BLANKS] if is_blank else trait[Trait.REPEATS]
    slots[Slot.STUCK_DAYS] = slots[Slot.STUCK_DAYS] + days if slots[Slot.RUN] > allowed else 0.0
    return slots[Slot.RUN] / allowed if slots[Slot.STUCK_DAYS] < recipe.level_patience / VISITS else 0.0


@helper
def _rise(value: float, inputs: Inputs, row: int, trait: Floats, slots: Floats) -> float:
    """After a regular reset a counter has risen from zero. After any other restart its rise is unknown."""
    slots[Slot.WAITED] += inputs.steps[row] if trait[Trait.COUNTS] == 2 else 1.0
    if value != value:
        return value
    rise = value - slots[Slot.TOTAL]
    waited = max(slots[Slot.WAITED], 0.5)
    period = 0.0
    if trait[Trait.RESET_EVERY] == MONTHLY:
        period = inputs.sources[len(inputs.sources) - _DAY_KINDS + _MONTH, row]
    elif trait[Trait.RESET_EVERY]:
        period = (inputs.local[row] - trait[Trait.RESET_AT]) // trait[Trait.RESET_EVERY]
    was_reset = period != slots[Slot.PERIOD] and rise == rise
    slots[Slot.TOTAL], slots[Slot.WAITED], slots[Slot.PERIOD] = value, 0.0, period
    if was_reset:
        return value / waited if waited < 2.0 else np.nan
    return np.nan if rise < 0 and value <= trait[Trait.RESTART] * max(waited, 1.0) else rise / waited
