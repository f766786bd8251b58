"""The fitted guard. It finds each row's most surprising cell, and puts that surprisal on the scale of the score."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.guard.calibration_map import ALARMING, PLAIN, CalibrationMap
from csslm.detector.guard.groups import Groups
from csslm.detector.guard.implications import Implication
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.sentinels import Sentinels
from csslm.detector.guard.tails import Tails, surprisal
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.kernels.machine.simd import lowest_bit


class WorstCheck(NamedTuple):
    """For each row, its worst check: the surprisal, the column, whether it is high, and the column of its group.

    `by` is `ALONE` for a cell that is far out by itself, and `OTHERS` for one that is far from its prediction.
    """

    surprisal: Floats
    column: Ints
    high: Bools
    by: Ints


ALONE, OTHERS = -1, -2
MUTED_GROWTH = 0.3


@dataclass(frozen=True)
class Readings:
    """What is checked, in order: each cell by itself, numbers within groups, implications, and relations."""

    #: A power of two for each column, which brings its cells near 1 without rounding them.
    units: Floats
    #: The columns that hold categories. Their reading is 1 for one that training did not show twice, and 2 if it
    #: also breaks the column's pattern.
    categories: Ints
    groups: list[Groups]
    relations: Relations | None
    #: The columns that hold dates with slots. Their reading is 0 for a date that has one.
    dates: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    implications: list[Implication] = field(default_factory=list)
    sentinels: Sentinels | None = None

    def scaled(self, cells: Floats) -> Floats:
        with np.errstate(over="ignore"):
            cells = np.divide(cells, self.units, out=np.empty(cells.shape))
        return cells.clip(-1e100, 1e100, out=cells)

    def of(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return a value for each row and check."""
        cells = self.scaled(self.sentinels.far_out(cells) if self.sentinels else cells)
        others = [groups.deviations(cells)[:, None] for groups in self.groups]
        others += [rule.broken(cells)[:, None] for rule in self.implications]
        others += [self.relations.residuals(cells, directions, n_jobs)] if self.relations else []
        if len(self.categories):
            codes = cells[:, self.categories]
            cells[:, self.categories] = (codes < 0) + (codes < -1) * 1.0
        if len(self.dates):
            cells[:, self.dates] = np.maximum(cells[:, self.dates], 0.0)
        return np.concatenate([cells, *others], axis=1) if others else cells

    def predictions(self, cells: Floats, directions: Ints, n_jobs: int | None) -> dict[int, Floats]:
        """Return what the other numbers predict for each column that is checked against them."""
        if self.relations is None:
            return {}
        columns, scaled = self.relations.columns[self.relations.checked], self.scaled(cells)
        above = self.relations.residuals(scaled, directions, n_jobs) * self.relations.scales[self.relations.checked]
        return dict(zip(columns.tolist(), ((scaled[:, columns] - above) * self.units[columns]).T, strict=True))

    def without(self, cells: Floats, column: Ints) -> Floats:
        """Hide one cell of each row. A known category stays, so that a number takes the blame, unless it is denied."""
        rows, cells = np.arange(len(cells)), cells.copy()
        scaled = self.scaled(cells) if self.groups or self.implications else cells
        stays = np.isin(column, self.categories) & (cells[rows, column] >= 0)
        for groups in self.groups:
            stays |= (column == groups.by) & (groups.places(scaled) >= 0)
        for rule in self.implications:
            stays &= (column != rule.column) | (rule.broken(scaled) != 1)
        cells[rows[~stays], column[~stays]] = np.nan
        return cells

    def subjects(self) -> Ints:
        """Return each check's column and `WorstCheck.by`."""
        related = self.relations.columns[self.relations.checked].tolist() if self.relations else []
        alone = [(column, ALONE) for column in range(len(self.units))]
        within = [(grouping.column, grouping.by) for grouping in self.groups] + [
            (rule.column, rule.by) for rule in self.implications
        ]
        return np.array([*alone, *within, *((column, OTHERS) for column in related)])


@dataclass(frozen=True)
class Guard(KeepsLayouts):
    """The checks, their tails, and the score that a surprisal earns."""

    readings: Readings
    #: The tails of all training values, and, for all checks but the relations, of those that are no gross errors.
    tails: Tails
    sound_tails: Tails
    calibration_map: CalibrationMap = PLAIN

    def scores(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return the least score that each row's cells call for."""
        return self.calibration_map.at(self.worst(cells, directions, n_jobs))

    def worst(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return each row's greatest surprisal."""
        return _judge(self.readings.of(cells, directions, n_jobs), *_NO_DETAILS, *self._laid_out)

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return float(self.calibration_map.at(np.array(np.inf)))

    def findings(self, cells: Floats, directions: Ints, n_jobs: int | None) -> WorstCheck:
        found, high = self._surprisals(cells, directions, n_jobs)
        rows, worst = np.arange(len(cells)), found.argmax(axis=1)
        column, by = self.readings.subjects()[worst].T
        return WorstCheck(found[rows, worst], column, high[rows, worst], by)

    def by_column(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return each cell's greatest surprisal, or zero."""
        out = np.zeros(cells.shape)
        np.maximum.at(out.T, self.readings.subjects()[:, 0], self._surprisals(cells, directions, n_jobs)[0].T)
        return out

    def _surprisals(self, cells: Floats, directions: Ints, n_jobs: int | None) -> tuple[Floats, Bools]:
        """Return the surprisal by row and check, and whether the value is high."""
        values = self.readings.of(cells, directions, n_jobs)
        found, high = np.full(values.shape, -np.inf), np.zeros(values.shape, bool)
        _judge(values, found, high, *self._laid_out)
        return found, high

    @cached_property
    def _laid_out(self) -> list[Floats]:
        """The range of each check within which neither of its tails starts, and both tails' knots."""
        starts = self.tails.places[:, :, 0].copy()
        unrelated = len(self.sound_tails.places)
        starts[:unrelated] = np.minimum(starts[:unrelated], self.sound_tails.places[:, :, 0])
        tops, bottoms = starts.T * [[1.0], [-1.0]]
        knots = (array for tails in (self.tails, self.sound_tails) for array in (tails.places, tails.surprisals))
        return [np.ascontiguousarray(array) for array in (tops, bottoms, *knots)]


_NO_DETAILS = np.empty((0, 0)), np.empty((0, 0), bool)


@usual(Job.SCORING)
@compiled
def _judge(
    values: Matrix[Floats],
    found: Out[Matrix[Floats]],
    high: Out[Matrix[Bools]],
    tops: Floats,
    bottoms: Floats,
    places: Cube[Floats],
    surprisals: Cube[Floats],
    sound_places: Cube[Floats],
    sound_surprisals: Cube[Floats],
) -> Floats:
    """Return each row's greatest surprisal. If `found` has room, write there those of all values that lie in a tail.

    Two findings are less sure than the others, so they go little past an alarm: a value like the errors in
    training, which may be a rare habit, and a broken relation, which may never have been linear.
    """
    worst, checks = empty(len(values), np.float64), values.shape[1]
    for row in range(len(values)):
        greatest = -np.inf
        for first in range(0, checks, 64):
            bits = 0
            for lane in range(min(64, checks - first)):
                check = np.uintp(first + lane)
                is_out = (values[row, check] > tops[check]) | (values[row, check] < bottoms[check])
                bits |= int(np.int64(is_out)) << lane
            while bits:
                beyond, bits = first + lowest_bit(bits), bits & bits - 1
                value = values[row, beyond]
                most, is_high = surprisal(value, places, surprisals, beyond), value > places[beyond, 0, 0]
                if beyond >= len(sound_places):
                    most = _muted(most - 1.0)
                else:
                    like_errors = surprisal(value, sound_places, sound_surprisals, beyond)
                    if like_errors > most:
                        most, is_high = max(most, _muted(like_errors)), value > sound_places[beyond, 0, 0]
                greatest = max(greatest, most)
                if len(found):
                    found[row, beyond], high[row, beyond] = most, is_high
        worst[row] = greatest
    return worst


@inlined
def _muted(found: float) -> float:
    return ALARMING + MUTED_GROWTH * np.log1p(np.log1p(found - ALARMING)) if found > ALARMING else found
