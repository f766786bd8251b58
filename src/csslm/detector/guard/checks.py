"""The fitted guard. It finds each row's most surprising cell, and puts that surprise on the scale of the score."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from csslm.detector.guard.groups import Groups
from csslm.detector.guard.implications import Implication
from csslm.detector.guard.ladder import ALARMING, PLAIN, Ladder
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.stand_ins import StandIns
from csslm.detector.guard.tails import Tails
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix, Out


class Finding(NamedTuple):
    """For each row, its worst check: the surprise, the column, whether it is high, and the column of its group.

    `by` is `ALONE` for a cell that is far out by itself, and `OTHERS` for one that is far from its prediction.
    """

    surprise: Floats
    column: Ints
    high: Bools
    by: Ints


class _Surprises(NamedTuple):
    """The surprise by row and check, whether the value is high, and each row's greatest."""

    found: Floats
    high: Bools
    worst: Floats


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
    stand_ins: StandIns | None = None

    def scaled(self, cells: Floats) -> Floats:
        with np.errstate(over="ignore"):
            cells = cells / self.units
        return np.maximum(np.minimum(cells, 1e100, out=cells), -1e100, out=cells)

    def of(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return a value for each row and check."""
        cells = np.ascontiguousarray(self.scaled(self.stand_ins.far_out(cells) if self.stand_ins else cells))
        others = [groups.deviations(cells)[:, None] for groups in self.groups]
        others += [own.broken(cells)[:, None] for own in self.implications]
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
        rows, scaled, cells = np.arange(len(cells)), self.scaled(cells), cells.copy()
        stays = np.isin(column, self.categories) & (cells[rows, column] >= 0)
        for groups in self.groups:
            stays |= (column == groups.by) & (groups.places(scaled) >= 0)
        for own in self.implications:
            stays &= (column != own.column) | (own.broken(scaled) != 1)
        cells[rows[~stays], column[~stays]] = np.nan
        return cells

    def subjects(self) -> Ints:
        """Return each check's column and `Finding.by`."""
        related = self.relations.columns[self.relations.checked].tolist() if self.relations else []
        alone = [(column, ALONE) for column in range(len(self.units))]
        within = [(own.column, own.by) for own in self.groups] + [(own.column, own.by) for own in self.implications]
        return np.array([*alone, *within, *((own, OTHERS) for own in related)])


@dataclass(frozen=True)
class Guard:
    """The checks, their tails, and the score that a surprise earns."""

    readings: Readings
    #: The tails of all training values, and, for all checks but the relations, of those that are no gross errors.
    tails: Tails
    sound_tails: Tails
    ladder: Ladder = PLAIN

    def scores(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return the least score that each row's cells call for."""
        return self.ladder.at(self.worst(cells, directions, n_jobs))

    def worst(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return each row's greatest surprise."""
        return self._surprises(cells, directions, n_jobs).worst

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return float(self.ladder.at(np.array(np.inf)))

    def findings(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Finding:
        found, high, _ = self._surprises(cells, directions, n_jobs)
        rows, worst = np.arange(len(cells)), found.argmax(axis=1)
        column, by = self.readings.subjects()[worst].T
        return Finding(found[rows, worst], column, high[rows, worst], by)

    def by_column(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return each cell's greatest surprise, or zero."""
        out = np.zeros(cells.shape)
        np.maximum.at(out.T, self.readings.subjects()[:, 0], self._surprises(cells, directions, n_jobs).found.T)
        return out

    def _surprises(self, cells: Floats, directions: Ints, n_jobs: int | None) -> _Surprises:
        values = self.readings.of(cells, directions, n_jobs)
        found, high = self.tails.at(values)
        return _Surprises(found, high, _merge(found, high, *self.sound_tails.at(values)))


@usual(Job.SCORING)
@compiled
def _merge(
    found: Out[Matrix[Floats]], high: Out[Matrix[Bools]], like_errors: Matrix[Floats], high_like_errors: Matrix[Bools]
) -> Floats:
    """Bring the second tails' surprises into the first's, and return each row's greatest.

    Two findings are less sure than the others, so they go little past an alarm: a value like the errors in
    training, which may be a rare habit, and a broken relation, which may never have been linear.
    """
    worst, unrelated = empty(len(found), np.float64), like_errors.shape[1]
    for row in range(len(found)):
        greatest = -np.inf
        for check in range(unrelated):
            if like_errors[row, check] > found[row, check]:
                high[row, check] = high_like_errors[row, check]
                found[row, check] = max(found[row, check], _muted(like_errors[row, check]))
            greatest = max(greatest, found[row, check])
        for check in range(unrelated, found.shape[1]):
            found[row, check] = _muted(found[row, check] - 1.0)
            greatest = max(greatest, found[row, check])
        worst[row] = greatest
    return worst


@inlined
def _muted(surprise: float) -> float:
    return ALARMING + MUTED_GROWTH * np.log1p(np.log1p(surprise - ALARMING)) if surprise > ALARMING else surprise
