"""Learn one series' baseline. Each step runs the compiled code that later scores, with what has been learnt so far."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csslm.history.cadence import longest_usual
from csslm.history.clock import DAY, MONDAY
from csslm.history.series import Runs
from csslm.history.shelf import Loan
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.baseline import counters, expecting, robust, seasons, terms
from csslm.monitor.baseline.calendar import Day
from csslm.monitor.baseline.expecting import Baseline, Baselines, Inputs
from csslm.monitor.baseline.layout import LEVEL, ROWS, TREND, Fact, Grid, Term, Trait
from csslm.monitor.baseline.profiles import VISITS
from csslm.monitor.baseline.seasons import CrossFitted, Seasons
from csslm.monitor.recipe import Recipe

_MOST_CELLS, _LEAST_ROWS, _MOST_ROWS = 1_200_000, 5000, 200_000
# A history is cut into so many stretches. A column wanders if their middles step by this share of the spread within
# them. A steady trend needs only the second.
_STRETCHES, _WANDERING, _TRENDING = 5, 0.7, 0.2
# A trend that was seen for fewer days than this is not trusted to go on by itself, and so the column is followed.
_LEAST_TREND_DAYS = 9.0
# A value that a column has for this share of the time, such as no errors, is never stuck.
_RESTING = 0.75
# A visit's error is ordinary within so many of its standard deviations, and within these limits.
_ORDINARY, _LEAST_TOLERANCE, _MOST_TOLERANCE = 3.0, 0.05, 2.0
# Noise is compared with the level in blocks of so many rows.
_BLOCK_ROWS = 8
# Noise is even if all but one in 200 of its steps are within this multiple of their mean. If normal, that is 3.5.
_EVEN = 5.0
_DAYS_FOR_AN_HOUR = 20


class Piece(NamedTuple):
    """Rows in order, with each one's block of time, and whether it is sure to be normal."""

    inputs: Inputs
    blocks: Ints
    trusted: Bools

    def take(self, rows: slice | Bools) -> "Piece":
        inputs = Inputs._make(np.ascontiguousarray(field[..., rows]) for field in self.inputs)
        return Piece(inputs, self.blocks[rows], self.trusted[rows])

    @classmethod
    def joined(cls, pieces: Iterable["Piece"]) -> "Piece":
        inputs, blocks, trusted = zip(*pieces, strict=True)
        fields = (np.concatenate(field, axis=-1) for field in zip(*inputs, strict=True))
        return cls(Inputs._make(fields), np.concatenate(blocks), np.concatenate(trusted))


class Columns(NamedTuple):
    """What is known beforehand. The categories come after the numbers, and each has its greatest known rarity."""

    sides: Ints
    is_context: Bools
    rarities: Floats


class History(NamedTuple):
    """All the rows of a series, a piece at a time, and the latest in one piece."""

    pieces: Callable[[], Iterable[Piece]]
    rows: int
    latest: Piece
    #: The usual step if the times are dates, or else zero, and the rows in a day of learning.
    dated_step: float
    day_rows: float


class Course:
    """Takes one series' rows in order through its baseline. Each block gets the seasons that were learnt without it."""

    def __init__(self, learnt: "Learnt", start: Floats, turn: int = 0) -> None:
        """`start` is each column's first level. A `turn` staggers the lessons of a fleet."""
        self._learnt, self.memory, grid = learnt, learnt.grid.fresh_memory()[None], learnt.grid
        self.profiles, self.memory[0, ROWS] = grid.fresh_profiles(), turn % grid.lesson_rows
        values = grid.values(self.profiles)
        values[LEVEL], values[TREND] = start, learnt.baseline.traits[:, Trait.TREND]

    def facts(self, piece: Piece) -> Floats:
        (baseline, without, _, grid, recipe), found = self._learnt, []
        loan = Loan(np.array([self.profiles.ctypes.data]), self.profiles[None], np.ones(1, bool))
        for block in np.unique(piece.blocks).tolist():
            inputs = piece.take(slice(*np.searchsorted(piece.blocks, [block, block + 1]))).inputs
            baselines, runs = Baselines.of([replace(baseline, seasons=without[block])]), Runs.of_one(len(inputs.local))
            found.append(
                expecting.expect(baselines, grid, recipe, runs, np.zeros(1, bool), inputs, self.memory, loan, True, 1)
            )
        return np.concatenate(found, axis=2)


class Learnt(NamedTuple):
    """A baseline, the seasons without each block, and the levels at the history's start."""

    baseline: Baseline
    without: list[Seasons]
    start: Floats
    grid: Grid
    recipe: Recipe


def learn(history: History, columns: Columns, grid: Grid, recipe: Recipe) -> tuple[Learnt, Floats]:
    """Also return the levels of the latest rows, which are NaN in a row that does not teach."""
    latest, traits = history.latest, _first_traits(history, columns)
    nothing = Seasons.none(grid.columns)
    blank = Baseline(
        traits,
        nothing,
        np.empty((0, len(Term))),
        _origin(latest.inputs.local, grid),
        np.zeros((grid.columns, grid.hourly)),
    )
    learnt = Learnt(blank, [nothing] * _blocks(history), np.zeros(grid.columns), grid, recipe)
    sample = _amounts(history, learnt)
    for trait, amounts in zip(traits[: len(traits) - len(columns.rarities)], sample.inputs.values, strict=False):
        trait[Trait.FLOOR] = -np.inf if (amounts < 0).any() else 0.0
        trait[[Trait.LEAST, Trait.MOST]] = robust.quantiles(amounts, 0.01, 0.99)
        if trait[Trait.FLOOR] == 0:
            trait[[Trait.POWER, Trait.OFFSET]] = _growth_of_noise(amounts, round(history.day_rows), recipe.least_range)
            amounts[:] = _stabilised(amounts, trait[Trait.POWER], trait[Trait.OFFSET])
    found, moves, errors = _seasons_and_terms(history, sample, columns, traits)
    learnt = learnt._replace(baseline=replace(blank, seasons=found.whole, terms=moves), without=found.without)

    ages = sample.inputs.days
    for trait, column in zip(traits, errors, strict=True):
        _learn_a_first_spread(trait, column, ages, history.day_rows * len(ages) / history.rows)
    learnt = learnt._replace(start=_starts(errors, ages, traits, 0.0))
    start = _starts(errors, ages, traits, ages[-1] - latest.inputs.days.sum())

    def errors_of_a_pass() -> tuple[Floats, Floats]:
        facts = Course(learnt, start).facts(latest)
        return np.where(latest.inputs.teaches, facts[Fact.LEVEL], np.nan), facts

    levels, _ = errors_of_a_pass()
    is_brief = ages[-1] < _LEAST_TREND_DAYS
    # A single step shows in the errors once, but in the levels twice: as it comes, and as it is adopted.
    follows = [
        min(_steps(before)[1], _steps(after)[1]) > _WANDERING or bool(is_brief and trend)
        for before, after, trend in zip(errors, levels, traits[:, Trait.TREND], strict=True)
    ]
    # The median of a flag leaps between its two values, whatever the flag does.
    follows = [does and not _has_two_values(values) for does, values in zip(follows, latest.inputs.values, strict=True)]
    if any(follows):
        traits[follows, Trait.FOLLOWS] = recipe.follower_rate
        levels, _ = errors_of_a_pass()
    if grid.hourly > 1 and (found.whole.places >= 0).any():
        blank.hourly[:] = _hourly_noise(levels, latest.inputs.local - blank.origin, found.whole, grid).T
        levels, _ = errors_of_a_pass()
    for trait, column in zip(traits, levels, strict=True):
        column[robust.faults(column) & ~latest.trusted] = np.nan
        if trait[Trait.JITTER] and (size := robust.spread(column)) > 1e-6:
            trait[Trait.SPREAD] *= size
            _learn_tolerances(trait, column / size, history.day_rows)
    traits[len(traits) - len(columns.rarities) :, Trait.SPREAD].clip(
        0.5, None, out=traits[len(traits) - len(columns.rarities) :, Trait.SPREAD]
    )
    levels, facts = errors_of_a_pass()
    _learn_the_usual(traits[: len(traits) - len(columns.rarities)], levels, facts[Fact.RUN], latest)
    return learnt, levels


def _blocks(history: History) -> int:
    return int(history.latest.blocks[-1]) + 1


def _origin(local: Floats, grid: Grid) -> float:
    """Rows that keep to the cells of a day fall in their middles."""
    return MONDAY + seasons.phase(local, DAY / max(grid.daily, 1))


def _first_traits(history: History, columns: Columns) -> Floats:
    inputs, traits = history.latest.inputs, np.zeros((len(columns.sides), len(Trait)))
    traits[:, [Trait.SPREAD, Trait.OFFSET]], traits[:, [Trait.REPEATS, Trait.BLANKS, Trait.REST]] = 1.0, np.inf
    traits[:, Trait.UNJUDGED], traits[:, Trait.SIDE] = np.where(columns.is_context, np.inf, -np.inf), columns.sides
    months = inputs.sources[len(traits) + Day.MONTH] if history.dated_step else None
    for column in np.flatnonzero(~columns.is_context[: len(traits) - len(columns.rarities)]):
        trait = traits[column]
        values = np.where(inputs.teaches & np.isfinite(inputs.values[column]), inputs.values[column], np.nan)
        trait[[Trait.COUNTS, Trait.RESTART]] = counters.recognise(values, inputs.steps)
        if trait[Trait.COUNTS] and months is not None:
            trait[[Trait.RESET_EVERY, Trait.RESET_AT]] = counters.regular_reset(values, inputs.local, months)
        middle = robust.median(values)
        trait[Trait.REST] = middle if (values == middle).sum() >= _RESTING * (values == values).sum() else np.inf
    return traits


def _amounts(history: History, learnt: Learnt) -> Piece:
    """Draw rows from all over the history, with their amounts for values, and their ages for days."""
    count = min(max(_MOST_CELLS // learnt.grid.columns, _LEAST_ROWS), _MOST_ROWS)
    course = Course(learnt, learnt.start)
    rng = np.random.default_rng(0)
    age = 0.0
    pieces = []
    for piece in history.pieces():
        amounts = np.where(piece.inputs.teaches, course.facts(piece)[Fact.AMOUNT], np.nan)
        ages = age + piece.inputs.days.cumsum()
        piece, age = piece._replace(inputs=piece.inputs._replace(values=amounts, days=ages)), ages[-1]
        pieces.append(piece.take(rng.random(len(ages)) < count / history.rows))
    return Piece.joined(pieces)


def _growth_of_noise(amounts: Floats, day_rows: int, least_range: float) -> tuple[float, float]:
    """Return the power of the level to which noise is in proportion, of 0, ½ and 1, and the offset of that.

    A block's level is taken from its neighbours, since a burst raises both its own level and its own noise.
    """
    levels, noises = (robust.block_means(values, _BLOCK_ROWS) for values in (amounts[1:], np.abs(np.diff(amounts))))
    levels, noises = np.minimum(levels[:-2], levels[2:]), noises[1:-1]
    order = np.argsort(levels)[: np.count_nonzero(levels == levels)]
    if len(order) < 4 * _STRETCHES:
        return 0.0, 1.0
    parts = np.array_split(order, _STRETCHES)
    level, noise = (np.array([robust.median(values[part]) for part in parts]) for values in (levels, noises))
    # A count's least step is the level below which its noise cannot shrink.
    steps = np.diff(np.unique(amounts[amounts == amounts]))
    if not (noise > 0).sum() > 2 or not (offset := max(0.1 * level[0], 0.4 * steps.min())) > 0:
        return 0.0, 1.0
    level, noise = level[noise > 0] + offset, noise[noise > 0]
    if level[-1] < least_range * level[0]:
        return 0.0, 1.0
    power = float(np.clip(round(2 * np.polyfit(np.log(level / offset), np.log(noise / noise[0]), 1)[0]) / 2, 0.0, 1.0))
    # Where bursts make the noise, a logarithm would only hide them. A jump that comes each day is no burst.
    jumps = np.diff(_stabilised(amounts, power, offset))
    size, jumps = np.nanmean(np.abs(jumps)), np.fmin(np.abs(jumps), np.abs(jumps - np.roll(jumps, day_rows)))
    is_even = robust.quantiles(jumps, 0.995)[0] < _EVEN * size
    return (power, offset) if power and is_even else (0.0, 1.0)


def _stabilised(amounts: Floats, power: float, offset: float) -> Floats:
    """Like `expecting.stabilised`, for many amounts that are not negative."""
    return np.log1p(amounts / offset) if power == 1 else np.sqrt(1 + amounts / offset) - 1 if power else amounts


def _seasons_and_terms(
    history: History, sample: Piece, columns: Columns, traits: Floats
) -> tuple[CrossFitted, Floats, Floats]:
    """Also return what both leave, by column and row. A flag or category that explains a column is no longer judged."""
    inputs, count = sample.inputs, len(traits)
    values, numbers = inputs.values, count - len(columns.rarities)
    is_holiday = inputs.sources[count + Day.HOLIDAY] > 0 if history.dated_step else np.zeros(len(sample.blocks), bool)

    def seasonal(values: Floats) -> tuple[CrossFitted, Floats]:
        found = CrossFitted(nothing := Seasons.none(count), [nothing] * _blocks(history))
        if history.dated_step:
            found = seasons.learn(inputs.local, np.where(is_holiday, np.nan, values), sample.blocks, history.dated_step)
        return found, found.held_out(inputs.weekly, sample.blocks)

    sources = inputs.sources[: count + Day.MONTH]
    is_flag = np.array([place >= numbers or _has_two_values(source) for place, source in enumerate(sources)])
    given = np.append(columns.is_context, np.arange(len(sources) - count) == Day.HOLIDAY) & (
        (np.arange(len(sources)) < count) | is_holiday.any()
    )
    described, is_target = terms.Sources(sources, given, is_flag, ~is_flag), ~(is_flag | given)[:count]
    found, effects = seasonal(values)
    moves = terms.learn(described, values - effects, effects, is_target)
    # The seasons took a part of what the terms explain, such as the daily round of a temperature.
    for _ in range(3 * bool(len(moves))):
        found, effects = seasonal(values - terms.effects(moves, sources, effects))
        moves = terms.learn(described, values - effects, effects, is_target)
    errors = values - effects - terms.effects(moves, sources, effects)

    explaining = np.unique(moves[moves[:, Term.SOURCE] < count, Term.SOURCE]).astype(int)
    limits = np.where(columns.is_context, np.inf, np.append(np.full(numbers, np.inf), columns.rarities))
    traits[explaining, Trait.UNJUDGED], errors[explaining] = limits[explaining], 0.0
    traits[explaining, Trait.POWER] = 0.0
    return found.without_columns(explaining), moves, errors


def _has_two_values(values: Floats) -> bool:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return not ((low < values) & (values < high)).any()


def _steps(errors: Floats) -> tuple[Floats, float]:
    """Return the steps between stretches' middles, and the second smallest as a share of the spread within them."""
    parts = np.array_split(errors, _STRETCHES)
    steps, within = np.diff([robust.median(part) for part in parts]), np.median([robust.spread(part) for part in parts])
    return steps, float(np.sort(np.abs(steps))[1] / within) if within > 0 else 0.0


def _learn_a_first_spread(trait: Floats, errors: Floats, ages: Floats, day_rows: float) -> None:
    """Also find a trend. Each stretch must show its part of that, or a single step would pass for one."""
    centre, (steps, share) = robust.median(errors), _steps(errors)
    if share > _TRENDING and (steps * np.sign(steps.mean()) > 0.25 * abs(steps.mean())).all():
        middles = [part.mean() for part in np.array_split(ages, _STRETCHES)]
        trait[Trait.TREND] = steps.sum() / (middles[-1] - middles[0])
    errors = errors - centre - trait[Trait.TREND] * ages
    within = np.median([robust.spread(part) for part in np.array_split(errors, _STRETCHES)]) or robust.spread(errors)
    # A counter's rises carry the rounding of its far larger totals.
    if within <= (1e-9 if trait[Trait.COUNTS] or trait[Trait.TREND] else 1e-15) * abs(centre):
        trait[Trait.SPREAD], trait[Trait.LEVEL_TOLERANCE] = max(abs(centre), 1.0), 0.0
    else:
        trait[Trait.SPREAD] = within
        _learn_tolerances(trait, errors / within, day_rows)


def _starts(errors: Floats, ages: Floats, traits: Floats, age: float) -> Floats:
    """Return each column's level over the first days from an age."""
    rows = slice(top := int(np.searchsorted(ages, age)), max(int(np.searchsorted(ages, ages[top] + 3.0)), top + 1))
    level = errors - traits[:, Trait.TREND, None] * (ages - ages[top])
    return np.array(
        [robust.median(column[rows] if (column[rows] == column[rows]).any() else column) for column in level]
    )


def _learn_tolerances(trait: Floats, levels: Floats, day_rows: float) -> None:
    """They rest on the steps between visits, which a lasting change in the history hardly raises."""

    def ordinary(means: Floats) -> float:
        return max(_ORDINARY * robust.NORMAL * robust.median(np.abs(np.diff(means))) / 2**0.5, _LEAST_TOLERANCE)

    rows = int(max(min(day_rows / VISITS, len(levels) / 8), 1))
    jitters, trait[Trait.SIZE] = np.abs(np.diff(levels)), np.nanmean(np.abs(levels))
    trait[Trait.JITTER] = jitter = (
        max(robust.block_means(jitters, len(jitters))[0], 1e-9) if (jitters > 0).any() else 1.0
    )
    trait[Trait.LEVEL_TOLERANCE] = min(ordinary(robust.block_means(levels, rows)), _MOST_TOLERANCE)
    # A column that has bursts is far calmer than its mean for much of the time, and that is no change.
    means = robust.block_means(jitters / jitter, rows)
    trait[Trait.NOISE_TOLERANCE] = max(ordinary(means), 1.5 * (1.0 - robust.quantiles(means, 0.25)[0]))


def _hourly_noise(levels: Floats, local: Floats, found: Seasons, grid: Grid) -> Floats:
    """Return the logarithm of the noise by hour and column, beside that of the whole day, where there are seasons."""
    visits, noise = np.floor(local / DAY * grid.hourly + 0.5).astype(np.int64), np.zeros((grid.hourly, grid.columns))
    visits, back = np.unique(visits, return_inverse=True)
    for column in np.flatnonzero(found.places >= 0):
        is_known = levels[column] == levels[column]
        counts = np.bincount(back[is_known], minlength=len(visits))
        sizes = np.bincount(back[is_known], np.abs(levels[column, is_known]), len(visits)) / np.where(
            counts, counts, np.nan
        )
        by_hour = [sizes[(visits % grid.hourly == hour) & (counts > 0)] for hour in range(grid.hourly)]
        hourly, days = np.array([robust.median(each) for each in by_hour]), np.array([len(each) for each in by_hour])
        if hourly.any():
            noise[:, column] = (
                np.log(np.clip(hourly / hourly[days > 0].mean(), 0.3, 4.0)) * days / (days + _DAYS_FOR_AN_HOUR)
            )
    return noise


def _learn_the_usual(traits: Floats, levels: Floats, every_runs: Floats, latest: Piece) -> None:
    """Find each number's usual levels, and its longest usual runs. One that never changed cannot stick."""
    inputs, is_trusted = latest.inputs, bool(latest.trusted.all())
    for trait, column, runs, values in zip(traits, levels, every_runs, inputs.values, strict=False):
        trait[[Trait.LOW, Trait.HIGH]], is_blank = robust.quantiles(column, 0.05, 0.95), values != values
        repeats, blanks = (
            longest_usual(runs * (marks & inputs.teaches), is_trusted) for marks in (~is_blank, is_blank)
        )
        trait[Trait.BLANKS] = np.inf if is_blank.all() else 3 * blanks + 3
        if trait[Trait.REST] == np.inf and trait[Trait.UNJUDGED] == -np.inf and (~is_blank).any():
            # The more a column repeats itself, the more the lengths of its runs vary.
            trait[Trait.REPEATS] = 3 * (1 + np.mean(runs[~is_blank] > 0)) * repeats + 3
