"""Explanations in the user's columns and units, such as "cpu = 21 (low, usually 80 to 90 at 06:00)"."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.phrases import range_in_words, shown
from csslm.history.clock import DAY, DAYS, on_the_wall
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.baseline.calendar import Day, days_of
from csslm.monitor.baseline.layout import Fact, Term, Trait
from csslm.monitor.columns import Rows
from csslm.monitor.explain.categories import category_in_words
from csslm.monitor.features.windows import MEAN, SPREAD, VOLATILITY, Described, WindowFact, WindowTrait, plain_spread
from csslm.monitor.scoring.checks import COLUMNS, FAILED, PASSED, SILENCE, SPHERES
from csslm.monitor.scoring.spheres import RARE, Plan, window_rows
from csslm.monitor.series.model import Member, SeriesModel

_MOST_COLUMNS, _LEAST_SHARE = 3, 0.4
_NORMAL_RANGE = np.array([-1.645, 1.645])
# A level is named first if it is outside its usual range by this share of that range. A window is odd from the second.
_WELL_OUTSIDE, _ODD = 0.25, 2.0
_EDGES = {1: " at a month's start", 2: " at a month's end"}


class Seen(NamedTuple):
    """Some rows, their waits, and what each stage made of them."""

    rows: Rows
    waits: Floats
    facts: Floats
    described: Described
    readings: Floats
    channels: Floats


def bands(traits: Floats, rows: Rows, facts: Floats) -> Floats:
    """Return each number's amount, and the ends of what is usual for its time. `traits` are by row, or one for all."""
    count = len(rows.numbers)
    low, high, floor = traits[:, :count, [Trait.LOW, Trait.HIGH, Trait.FLOOR]].T
    amounts, expected, spreads = facts[[Fact.AMOUNT, Fact.EXPECTED, Fact.SPREAD], :count]
    ends = [np.maximum(expected + spreads * end, floor) for end in (low, high)]
    # A column that only explains others has no usual.
    is_judged = -np.inf == traits[:, :count, Trait.UNJUDGED].T
    return np.where(is_judged, [amounts, *ends], rows.numbers)


def blames_of(plan: Plan, seen: Seen, unjudged: Floats) -> Floats:
    """Return each column's reading by row, or its check's if that is higher. A context column has the lowest."""
    apart, checked = np.nan_to_num(seen.described.findings[WindowFact.APART].T), seen.channels[:, COLUMNS:]
    blames = np.maximum(np.maximum(plan.by_column(seen.readings), checked), 2.0 * np.minimum(apart, 1.0) ** 2)
    return np.ascontiguousarray(np.where((unjudged == np.inf) & (checked < FAILED), PASSED, blames))


class SeriesReasons:
    """Puts some of one member's rows into words."""

    def __init__(self, model: SeriesModel, member: Member, seen: Seen) -> None:
        self._model, self._baseline, self._describer, self._seen = model, member.baseline, member.describer, seen
        self._names, self._plan, self._frame = model.watched.names, model.panel.plan, model.design.frame

    def of(self, places: Ints, culprits: Ints) -> tuple[list[int], list[str]]:
        """Return the first column and the reason of some rows, given the channel to blame in every row."""
        firsts, reasons = [], []
        for row in places.tolist():
            channels = self._seen.channels[row]
            readings = self._seen.readings[row]
            columns = self.ranked(row, culprits[row])
            # Past the first, a column of which there is nothing to say is left out.
            first, *others = (self._of_column(column, row) for column in columns)
            phrases = [first or self._cell(columns[0], row, readings), *filter(None, others)]
            if channels[SILENCE] >= FAILED:
                silence = f"no rows for {self._model.watched.clock.length(self._seen.waits[row])}"
                is_alone = culprits[row] == SILENCE and channels[COLUMNS:].max() < FAILED
                columns, phrases = ([-1], [silence]) if is_alone else (columns, [silence, *phrases])
            if len(self._plan.weights) and RARE * readings[-1] >= max(RARE, channels[SPHERES]):
                phrases.append("like the labelled anomalies")
            firsts.append(columns[0])
            reasons.append("; ".join(phrases))
        return firsts, reasons

    def ranked(self, row: int, culprit: int) -> list[int]:
        """Name the columns whose checks fail or, failing any, those that are farthest from their spheres."""
        checks, plan = self._seen.channels[row, COLUMNS:], self._plan
        if failed := [column for column in np.argsort(-checks)[:_MOST_COLUMNS].tolist() if checks[column] >= FAILED]:
            return list(dict.fromkeys([culprit - COLUMNS] * int(culprit >= COLUMNS) + failed))[:_MOST_COLUMNS]
        apart = np.nan_to_num(self._seen.described.findings[WindowFact.APART, :, row])
        blame = np.maximum(plan.by_column(self._seen.readings[row]), 2.0 * apart**2)
        blame[self._baseline.traits[:, Trait.UNJUDGED] == np.inf] = -np.inf
        first, *others = np.argsort(-blame, kind="stable")[:_MOST_COLUMNS].tolist()
        return [first, *(column for column in others if blame[column] > _LEAST_SHARE * blame[first])]

    def _cell(self, column: int, row: int, readings: Floats) -> str:
        name, value = self._names[column], float(self._seen.rows.numbers[column, row])
        if value != value:
            return f"{name} is missing"
        trait, amount = self._baseline.traits[column], float(self._seen.facts[Fact.AMOUNT, column, row])
        usual = self._range(column, row, trait[[Trait.LOW, Trait.HIGH]])
        said = f"{name} rose by {shown(amount)}" if trait[Trait.COUNTS] and amount >= 0 else f"{name} = {shown(value)}"
        if (sphere := int(readings[: self._plan.joint].argmax())) >= self._frame.scales:
            return f"{said} ({usual}) ends {window_rows(self._frame)[sphere]} readings of an unusual shape"
        return f"{said} ({usual}) is unusual {'with the rest' if len(self._names) > 1 else 'after the readings before'}"

    def _of_column(self, column: int, row: int) -> str | None:
        name, rows, watched = self._names[column], self._seen.rows, self._model.watched
        if (place := column - len(rows.numbers)) >= 0:
            return category_in_words(name, watched.categories[name], rows.codes[place, row], rows.words[place, row])
        trait = self._baseline.traits[column]
        fact = self._seen.facts[:, column, row]
        value = float(rows.numbers[column, row])
        is_flag = watched.numbers[name] == "boolean"
        cell = "missing" if value != value else shown(bool(value) if is_flag else value)
        if fact[Fact.STUCK] > 1.0 or (is_flag and fact[Fact.RUN] >= 4 and abs(fact[Fact.LEVEL]) > 0.5):
            usual = self._range(column, row, trait[[Trait.LOW, Trait.HIGH]])
            usual = f" ({usual}, and changing)" * (value == value and not (is_flag or trait[Trait.COUNTS]))
            return f"{name} has been {cell} for {int(fact[Fact.RUN]) + 1:,} readings{usual}"
        if is_flag and abs(self._seen.described.features[row, len(self._names) + column]) > _ODD:
            return f"{name} = {cell} (unexpected{self._when(column, row)})"
        amount = float(fact[Fact.AMOUNT])
        said = (
            f"{name} rose by {shown(amount)}".replace("rose by -", "fell by ")
            if trait[Trait.COUNTS]
            else f"{name} = {cell}"
        )
        for ends, words, margin in () if is_flag or amount != amount else self._expectations(column, row):
            reach, level = margin * (ends[1] - ends[0]), fact[Fact.LEVEL]
            if not ends[0] - reach <= level <= ends[1] + reach and trait[Trait.SIDE] * (level - ends[0]) >= 0:
                usual = self._range(column, row, ends).removeprefix("usually ")
                if _lies_outside(float(shown(amount)), usual, level - ends[0]):
                    return f"{said} ({'high' if level > ends[1] else 'low'}, {words[0]} {usual}{words[1]})"
        return self._of_windows(column, row, is_flag)

    def _expectations(self, column: int, row: int) -> Iterator[tuple[Floats, tuple[str, str], float]]:
        """Yield ranges of levels, the words before and after each, and how far outside it a level must be."""
        trait, window_trait = self._baseline.traits[column], self._describer.window_traits[column]
        lately = " lately" * bool(trait[Trait.FOLLOWS] or trait[Trait.TREND])
        yield trait[[Trait.LOW, Trait.HIGH]], ("usually", self._when(column, row) + lately), _WELL_OUTSIDE
        if window_trait[WindowTrait.SLOPE]:
            partner = int(window_trait[WindowTrait.PARTNER])
            middle = window_trait[WindowTrait.SLOPE] * self._seen.facts[Fact.LEVEL, partner, row]
            if middle == middle:
                ends = middle + _NORMAL_RANGE * window_trait[WindowTrait.USUAL_APART]
                yield ends, ("usually", f" at this {self._names[partner]}"), 2 * _WELL_OUTSIDE
        forecast, error = self._seen.described.findings[[WindowFact.FORECAST, WindowFact.ERROR], column, row]
        after = " at this point in its cycle" if window_trait[WindowTrait.PERIOD] else " after the readings before"
        if self._seen.described.features[row, len(self._names) + column]:
            yield forecast + error * _NORMAL_RANGE, ("expected", after), 2 * _WELL_OUTSIDE

    def _of_windows(self, column: int, row: int, is_flag: bool) -> str | None:
        """Say what the column has been doing, by the window's statistic that is farthest from the usual."""
        frame, name, described = self._frame, self._names[column], self._seen.described
        lines = [frame.line(scale) + each for scale in range(1, frame.scales) for each in (MEAN, SPREAD, VOLATILITY)]
        places = np.array(lines, int) * frame.columns + column
        sizes = np.nan_to_num(described.present[row, places])
        if not lines or abs(size := sizes[worst := np.abs(sizes).argmax()]) < _ODD:
            return None
        value, (centre, spread, _) = described.features[row, places[worst]], self._describer.scales[:, places[worst]]
        subject = f"the rise in {name}" if self._baseline.traits[column, Trait.COUNTS] else name
        if is_flag:
            share = self._amounts(column, row, described.features[row, places[worst - worst % 3]])
            return f"{name} has lately been true in {np.clip(share, 0, 1):.0%} of readings"
        if worst % 3 != MEAN:
            # A spread is in levels, and a volatility in errors of the forecast.
            unit = self._seen.facts[Fact.SPREAD, column, row]
            unit *= described.findings[WindowFact.ERROR, column, row] if worst % 3 == VOLATILITY else 1.0
            now, usual = (unit * plain_spread(each, self._model.design.recipe.takes_roots) for each in (value, centre))
            how = "jumpy" if size > 0 else "unusually steady"
            measure = "straying" if worst % 3 == SPREAD else "stepping"
            return f"{subject} has been {how} ({measure} by about {_rough(now, usual)}, usually {_rough(usual, now)})"
        # The mean is rounded as the start of a range as wide as the usual one.
        about = self._range(column, row, value + (_NORMAL_RANGE - _NORMAL_RANGE[0]) * spread).split()[1]
        usual = self._range(column, row, centre + _NORMAL_RANGE * spread)
        if not _lies_outside(float(about), usual, size):
            return None
        return (
            f"{subject} has been {'high' if size > 0 else 'low'} (averaging {about}, {usual}{self._when(column, row)})"
        )

    def _amounts(self, column: int, row: int, levels: Floats) -> Floats:
        trait, fact = self._baseline.traits[column], self._seen.facts[:, column, row]
        return np.maximum(fact[Fact.EXPECTED] + fact[Fact.SPREAD] * levels, trait[Trait.FLOOR])

    def _range(self, column: int, row: int, levels: Floats) -> str:
        return range_in_words(self._amounts(column, row, levels))

    def _when(self, column: int, row: int) -> str:
        seasons, local, words = self._baseline.seasons, self._seen.rows.times.local[row : row + 1], ""
        if seasons.places[column] >= 0:
            wall, by_day = on_the_wall(local.item()), seasons.by_day(column)
            by_day = by_day[:, round(seasons.positions(local).item()) % by_day.shape[1]]
            words = f" at {wall:%H:%M}" * (seasons.slot < DAY)
            words += f" on a {DAYS[wall.weekday()]}" * bool(np.ptp(by_day) > self._seen.facts[Fact.SPREAD, column, row])
        terms, rows = self._baseline.terms, self._seen.rows
        causes = []
        for source in dict.fromkeys(terms[terms[:, Term.COLUMN] == column, Term.SOURCE].astype(int).tolist()):
            if (kind := source - len(self._names)) >= 0:
                day = int(days_of(local, self._model.design.holidays)[kind, 0])
                causes.append(" on a holiday" * day if kind == Day.HOLIDAY else _EDGES.get(day, ""))
                continue
            name, place = self._names[source], source - len(rows.numbers)
            cell = rows.words[place, row] if place >= 0 else float(rows.numbers[source, row])
            causes.append(
                f" for {name} = {shown(bool(cell) if self._model.watched.kinds[name] == 'boolean' else cell)}"
            )
        return words + "".join(list(dict.fromkeys(filter(None, causes)))[:2])


def _lies_outside(value: float, usual: str, side: float) -> bool:
    """Rounding and a column's floor can leave a value within a range as it is written."""
    ends = [float(word) for word in usual.split() if word not in ("usually", "to")]
    return value > ends[-1] if side > 0 else value < ends[0]


def _rough(value: float, other: float) -> str:
    """Write two digits, or as many as tell it from the other."""
    digits = next((digits for digits in (2, 3, 4) if f"{value:.{digits}g}" != f"{other:.{digits}g}"), 5)
    return f"{float(f'{value:.{digits}g}'):.12g}"
