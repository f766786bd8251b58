"""Learn a `Guard` from normal rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from csslm.detector.guard import group_choice, implications, tails
from csslm.detector.guard.calibration_map import GROSS
from csslm.detector.guard.checks import OTHERS, Guard, Readings
from csslm.detector.guard.group_choice import Grouping
from csslm.detector.guard.implications import Implication
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.roles import Roles
from csslm.detector.guard.sentinels import Sentinels
from csslm.detector.guard.tails import Knots, Tails
from csslm.kernels.arrays import Bools, Floats, Ints

# No other member can see a value that is wrong for its group, so those checks get more than an equal part.
_GROUP_FAVOUR = 1.5
# However exactly a number follows from others, this share of its standard deviation is within its range.
_LEAST_RESIDUAL = 0.1
# Each exception to a pattern or an implication is a false alarm, so there must be fewer than a scan puts up with.
_MOST_MISSHAPEN = 0.01
_IMPLIED = implications.Standard(exceptions=0.015, rows=5, most=2)
# New templates count as errors in training up to the first share of the rows, and are passed over up to the second.
_FEW_TEMPLATES, _HARDLY_ANY = 0.025, 0.005


class Normal(NamedTuple):
    """Normal rows' cells in random order, the rows that hold no error, and those that a person picked and passed."""

    cells: Floats
    trusted: Bools
    picked: Bools


def learn(
    roles: Roles, normal: Normal, directions: Ints, share: float, n_jobs: int | None, entered: bool = False
) -> Guard:
    """Fit the checks. On rows like these, they raise about `share` of the false alarms.

    Cells that were `entered`, and not derived, are also checked for sentinels and against implications.
    """
    numbers, columns, readings = roles.numbers, normal.cells.shape[1], single_cells(normal.cells, roles)
    cells = readings.scaled(np.where(np.isfinite(normal.cells), normal.cells, np.nan))
    codes = group_choice.possible_codes(normal.cells, numbers)
    sound = cells.copy()
    grouped = []
    for k in numbers:
        sound[:, k], groupings = _sound_and_grouped(cells, k, roles, codes, normal)
        grouped += groupings
    readings = replace(
        readings, groups=[grouping.groups for grouping in grouped], relations=relations_of(sound, numbers)
    )
    readings = replace(readings, implications=_implications(normal, roles) if entered else [])

    values = readings.of(sound * readings.units, directions, n_jobs)
    unrelated = columns + len(grouped) + len(readings.implications)
    kept = np.isfinite(values)
    kept[:, columns + len(grouped) : unrelated] &= values[:, columns + len(grouped) : unrelated] == 0
    for k, novel in roles.texts.items():
        new = (values[:, k] >= novel) & ~normal.picked
        kept[:, k] = tails.sound(values[:, k], normal.trusted) & ~(new & (new.mean() <= _FEW_TEMPLATES))
        values[new & (new.mean() <= _HARDLY_ANY), k] = np.nan
    values[:, numbers], values[:, list(roles.keys)] = cells[:, numbers], np.maximum(values[:, list(roles.keys)], 1.0)
    kept[:, roles.categories] &= (values[:, roles.categories] < 2) | (
        (values[:, roles.categories] == 2).mean(0) > _MOST_MISSHAPEN
    )
    for place, (_, deviations, _) in enumerate(grouped, start=columns):
        values[:, place], kept[:, place] = deviations, _sound_deviations(deviations, normal.trusted)
    every, without_errors = (
        _tails(values, chosen, readings, normal.picked, directions, share) for chosen in (np.isfinite(values), kept)
    )
    if entered:
        readings = replace(readings, sentinels=Sentinels.fit(normal.cells, numbers, normal.trusted))
    return Guard(readings, every, Tails(without_errors.places[:unrelated], without_errors.surprisals[:unrelated]))


def _implications(normal: Normal, roles: Roles) -> list[Implication]:
    """A key will not come again, so it has no part in one. What a person passed is no longer denied."""
    lasting = [k for k in roles.categories.tolist() if k not in roles.keys]
    found = implications.learn(normal.cells, lasting, [*lasting, *roles.flags], roles.blanks, _IMPLIED)
    passed = normal.cells[normal.picked]
    for rule in found:
        rule.implied[rule.places(passed)[rule.broken(passed) == 1]] = -1
    return found


def _distinct(values: Floats) -> int:
    return len(np.unique(values[~np.isnan(values)]))


def _sound_and_grouped(
    cells: Floats, column: int, roles: Roles, codes: list[int], normal: Normal
) -> tuple[Floats, list[Grouping]]:
    """Return a column with NaN for its gross errors, and its groupings. What is usual for its group is no error."""
    values, trusted = cells[:, column], normal.trusted
    sound = np.where(tails.sound(values, trusted), values, np.nan)
    if _distinct(sound) < 5:
        return sound, []
    grouped = list(group_choice.groupings(cells, column, sound, roles, codes, trusted, normal.picked))
    for grouping in grouped:
        sound = np.where(tails.sound(values, trusted := trusted | grouping.borne_out), values, np.nan)
    return sound, grouped


def _sound_deviations(deviations: Floats, trusted: Bools) -> Bools:
    """Among many small groups, a few spreads are bound to be underrated. They must not set the tail for all."""
    sound = tails.sound(deviations, trusted | (np.abs(deviations) <= 4))
    limit = np.quantile(np.abs(deviations[sound]), 0.999, method="higher")
    return sound & (np.abs(deviations) <= limit)


def relations_of(cells: Floats, numbers: list[int]) -> Relations | None:
    """Flags help to predict, but are not checked: what is left of a flag is large whenever it is set."""
    distinct = {k: _distinct(cells[:, k]) for k in numbers}
    columns = np.array([k for k, count in distinct.items() if count > 1], np.int64)
    return Relations.fit(cells, columns, np.array([distinct[k] > 2 for k in columns], bool))


def single_cells(cells: Floats, roles: Roles) -> Readings:
    """Start with the checks of each cell by itself. A number's unit is a power of two near its usual size."""
    units = np.ones(cells.shape[1])
    for k in np.setdiff1d(np.arange(len(units)), [*roles.categories, *roles.dates]).astype(np.int64):
        sizes = np.abs(cells[np.isfinite(cells[:, k]) & (cells[:, k] != 0), k])
        if len(sizes):
            units[k] = math.ldexp(0.5, math.frexp(np.quantile(sizes, 0.5, method="lower"))[1])
    return Readings(units, roles.categories, [], None, np.array(roles.dates, np.int64))


def _tails(values: Floats, kept: Bools, readings: Readings, picked: Bools, directions: Ints, share: float) -> Tails:
    """Fit both tails of each check. Surprisals are lowered by the number of checks, so that they hold for a row."""
    subjects, rows = readings.subjects(), len(values)
    samples = [np.sort(column[usable]) for column, usable in zip(values.T, kept.T, strict=True)]
    varying = [len(sample) > 0 and sample[0] < sample[-1] for sample in samples]
    allowance = math.log(2 * max(sum(varying), 1) / share)
    # In a short table, ordinary rows often lie a little beyond all others, and a gross error has to outrank them.
    gross = allowance + GROSS + 500 / rows
    # A column in which one row differs would have seemed constant without that row. Such columns tell how often a
    # constant one will change, and by how much.
    lone = [
        k
        for k, sample in enumerate(samples[: len(readings.units)])
        if varying[k] and len(sample) > 2 and (sample[0] == sample[-2] or sample[1] == sample[-1])
    ]
    change = min(gross, allowance + math.log(0.2 * rows / len(lone))) if lone else gross
    lone_size = max((np.ptp(samples[k]) * readings.units[k] for k in lone), default=0.0)

    def knots(check: int, sign: int) -> Knots:
        (column, by), ascending = subjects[check], (sign * samples[check])[::sign]
        if len(ascending) == 0 or sign * (directions[column] or column in readings.categories) < 0:
            return tails.NOTHING
        if by >= 0 and check >= len(readings.units) + len(readings.groups):
            surprisal = math.log(len(ascending) / broken) if (broken := samples[check].sum()) else gross
            return tails.of_constant(0.0, 1.0, surprisal - 1, surprisal - 1) if sign > 0 else tails.NOTHING
        if by >= 0:
            # Deviations are in their group's scale, so however many are zero, the tail is hardly lighter than normal.
            ascending = np.maximum(ascending, 0.8 * ndtri((np.arange(len(ascending)) + 0.5) / len(ascending)))
        elif not varying[check] and by != OTHERS:
            unit = min(max(abs(ascending[0]), 1.0, lone_size / readings.units[column]), 1e100)
            return tails.of_constant(float(ascending[0]), unit, change, gross)
        vouched = (sign * values[:, check]).max(where=picked & kept[:, check], initial=-np.inf)
        least_range, least_surprisal = (_LEAST_RESIDUAL, 0.0) if by == OTHERS else (0.0, gross)
        return tails.of_varying(ascending, float(vouched), least_range, least_surprisal)

    found = np.array([[knots(check, sign) for sign in (1, -1)] for check in range(len(subjects))])
    favour = _GROUP_FAVOUR * (subjects[:, 1] >= 0)
    return Tails(found[:, :, 0].copy(), found[:, :, 1] - allowance + favour[:, None, None])
