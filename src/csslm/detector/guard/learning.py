"""Learn a `Guard` from normal rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csslm.detector.guard import group_fitting, tails
from csslm.detector.guard.checks import OTHERS, Guard, Readings
from csslm.detector.guard.groups import Groups
from csslm.detector.guard.ladder import GROSS
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.tails import Knots, Tails
from csslm.features.coders import Category, Number
from csslm.features.encoder import Column
from csslm.kernels.arrays import Bools, Floats, Ints

# A number is checked within the groups of at most so many columns, each of which must gain so many nats a row.
_MOST_GROUPINGS, _LEAST_GAIN, _MOST_SCREENED = 3, 0.15, 20_000
# However exactly a number follows from others, this share of its standard deviation is within its range.
_LEAST_RESIDUAL = 0.1


class Normal(NamedTuple):
    """Normal rows' cells in random order, the rows that hold no error, and those that a person picked and passed."""

    cells: Floats
    trusted: Bools
    picked: Bools


def learn(columns: Sequence[Column], normal: Normal, directions: Ints, share: float, n_jobs: int | None) -> Guard:
    """Fit the checks. On rows like these, they raise about `share` of the false alarms."""
    categories = np.flatnonzero([isinstance(column.coder, Category) for column in columns])
    numbers = [k for k, column in enumerate(columns) if isinstance(column.coder, Number)]
    readings = Readings(_units(normal.cells, categories), categories, [], None)
    cells = readings.scaled(np.where(np.isfinite(normal.cells), normal.cells, np.nan))
    sound = cells.copy()
    for k in numbers:
        sound[~tails.sound(cells[:, k], normal.trusted), k] = np.nan
    distinct = {k: len(np.unique(sound[~np.isnan(sound[:, k]), k])) for k in numbers}
    grouped = list(_groupings(sound, normal.trusted, [k for k in numbers if distinct[k] >= 5], columns, categories))
    readings = replace(readings, groups=[groups for groups, _ in grouped], relations=_relations(sound, distinct))

    values = readings.of(sound * readings.units, directions, n_jobs)
    unrelated = len(columns) + len(grouped)
    kept = np.isfinite(values)
    values[:, numbers] = cells[:, numbers]
    for place, (_, deviations) in enumerate(grouped, start=len(columns)):
        values[:, place], kept[:, place] = deviations, tails.sound(deviations, normal.trusted)
    every, without_errors = (
        _tails(values, chosen, readings, normal.picked, directions, share) for chosen in (np.isfinite(values), kept)
    )
    return Guard(readings, every, Tails(without_errors.places[:unrelated], without_errors.surprises[:unrelated]))


def _relations(cells: Floats, distinct: dict[int, int]) -> Relations | None:
    """Flags help to predict, but are not checked: what is left of a flag is large whenever it is set."""
    columns = np.array([k for k, count in distinct.items() if count > 1], np.int64)
    return Relations.fit(cells, columns, np.array([distinct[k] > 2 for k in columns], bool))


def _units(cells: Floats, categories: Ints) -> Floats:
    units = np.ones(cells.shape[1])
    for k in np.setdiff1d(np.arange(len(units)), categories):
        sizes = np.abs(cells[np.isfinite(cells[:, k]) & (cells[:, k] != 0), k])
        if len(sizes):
            units[k] = math.ldexp(0.5, math.frexp(np.quantile(sizes, 0.5, method="lower"))[1])
    return units


def _groupings(
    cells: Floats, trusted: Bools, numbers: list[int], columns: Sequence[Column], categories: Ints
) -> Iterator[tuple[Groups, Floats]]:
    """Yield the groups that tell most about each number, with the rows' own deviations."""

    def known(rows: Floats, column: int, by: int) -> tuple[Bools, Floats, Ints]:
        usable = ~np.isnan(rows[:, column]) & (rows[:, by] >= 0)
        return usable, rows[usable, column], rows[usable, by].astype(np.int64)

    for column in numbers:
        gains = {}
        for by in categories.tolist():
            _, values, codes = known(cells[:_MOST_SCREENED], column, by)
            if len(values) >= 20 and (gain := group_fitting.gain(values, codes)) >= _LEAST_GAIN:
                gains[by] = gain
        for by in sorted(gains, key=lambda own: -gains[own])[:_MOST_GROUPINGS]:
            usable, values, codes = known(cells, column, by)
            coder, deviations = columns[by].coder, np.full(len(cells), np.nan)
            assert isinstance(coder, Category)
            centres, scales, deviations[usable] = group_fitting.estimate(
                values, codes, len(coder.names), trusted[usable]
            )
            yield Groups(column, by, centres, scales), deviations


def _tails(values: Floats, kept: Bools, readings: Readings, picked: Bools, directions: Ints, share: float) -> Tails:
    """Fit both tails of each check. Surprises are lowered by the number of checks, so that they hold for a row."""
    subjects, rows = readings.subjects(), len(values)
    samples = [np.sort(own[usable]) for own, usable in zip(values.T, kept.T, strict=True)]
    varying = [len(own) > 0 and own[0] < own[-1] for own in samples]
    allowance = math.log(2 * max(sum(varying), 1) / share)
    # In a short table, ordinary rows often lie a little beyond all others, and a gross error has to outrank them.
    gross = allowance + GROSS + 500 / rows
    # A column in which one row differs would have seemed constant without that row. Such columns tell how often a
    # constant one will change, and by how much.
    lone = [
        k
        for k, own in enumerate(samples[: len(readings.units)])
        if varying[k] and len(own) > 2 and (own[0] == own[-2] or own[1] == own[-1])
    ]
    change = min(gross, allowance + math.log(0.2 * rows / len(lone))) if lone else gross
    lone_size = max((np.ptp(samples[k]) * readings.units[k] for k in lone), default=0.0)

    def knots(check: int, sign: int) -> Knots:
        (column, by), ascending = subjects[check], (sign * samples[check])[::sign]
        if len(ascending) == 0 or sign * directions[column] < 0:
            return tails.NOTHING
        if not varying[check] and by != OTHERS:
            unit = min(max(abs(ascending[0]), 1.0, lone_size / readings.units[column]), 1e100)
            return tails.of_constant(float(ascending[0]), unit, change, gross)
        vouched = (sign * values[:, check]).max(where=picked & kept[:, check], initial=-np.inf)
        least_range, least_surprise = (_LEAST_RESIDUAL, 0.0) if by == OTHERS else (0.0, gross)
        return tails.of_varying(ascending, float(vouched), least_range, least_surprise)

    found = np.array([[knots(check, sign) for sign in (1, -1)] for check in range(len(subjects))])
    return Tails(found[:, :, 0].copy(), found[:, :, 1] - allowance)
