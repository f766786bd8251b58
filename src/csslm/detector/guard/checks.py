"""The fitted guard. It finds each row's most surprising cell, and puts that surprise on the scale of the score."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.detector.guard.groups import Groups
from csslm.detector.guard.ladder import ALARMING, PLAIN, Ladder
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.tails import Tails
from csslm.kernels.arrays import Floats, Ints


class Finding(NamedTuple):
    """For each row, its worst check: the surprise, the column, whether it is high, and the column of its group.

    `by` is `ALONE` for a cell that is far out by itself, and `OTHERS` for one that is far from its prediction.
    """

    surprise: Floats
    column: Ints
    high: Ints
    by: Ints


ALONE, OTHERS = -1, -2


@dataclass(frozen=True)
class Readings:
    """What is checked: every cell by itself, then numbers within groups, then numbers against the other numbers."""

    #: A power of two for each column, which brings its cells near 1 without rounding them.
    units: Floats
    #: The columns that hold categories. Their reading is 1 for one that training did not show twice.
    categories: Ints
    groups: list[Groups]
    relations: Relations | None

    def scaled(self, cells: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip(cells / self.units, -1e100, 1e100)

    def of(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return a value for each row and check."""
        cells = self.scaled(cells)
        alone = cells.copy()
        alone[:, self.categories] = alone[:, self.categories] < 0
        related = [self.relations.residuals(cells, directions, n_jobs)] if self.relations else []
        return np.column_stack([alone, *(groups.deviations(cells) for groups in self.groups), *related])

    def without(self, cells: Floats, column: Ints) -> Floats:
        """Hide one cell of each row. One that names a known group stays, so that the group's number takes the blame."""
        rows, scaled, cells = np.arange(len(cells)), self.scaled(cells), cells.copy()
        stays = np.isin(column, self.categories) & (cells[rows, column] >= 0)
        for groups in self.groups:
            stays |= (column == groups.by) & (groups.places(scaled) >= 0)
        cells[rows[~stays], column[~stays]] = np.nan
        return cells

    def subjects(self) -> Ints:
        """Return each check's column and `Finding.by`."""
        related = self.relations.columns[self.relations.checked].tolist() if self.relations else []
        alone = [(column, ALONE) for column in range(len(self.units))]
        return np.array([*alone, *((own.column, own.by) for own in self.groups), *((own, OTHERS) for own in related)])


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
        return self.ladder.at(self.findings(cells, directions, n_jobs).surprise)

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return float(self.ladder.at(np.array(np.inf)))

    def findings(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Finding:
        found = self._surprises(cells, directions, n_jobs).reshape(len(cells), 2 * len(self.tails.places))
        worst = found.argmax(axis=1)
        column, by = self.readings.subjects()[worst // 2].T
        return Finding(found[np.arange(len(cells)), worst], column, 1 - worst % 2, by)

    def by_column(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return each cell's greatest surprise, or zero."""
        out = np.zeros(cells.shape)
        np.maximum.at(out.T, self.readings.subjects()[:, 0], self._surprises(cells, directions, n_jobs).max(axis=2).T)
        return out

    def _surprises(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return the surprise by row, check and side.

        Two findings are less sure than the others, so they go little past an alarm: a value like the errors in
        training, which may be a rare habit, and a broken relation, which may never have been linear.
        """
        values = self.readings.of(cells, directions, n_jobs)
        found, related = self.tails.at(values), self.readings.subjects()[:, 1] == OTHERS
        found[:, related] = _muted(found[:, related] - 1.0)
        like_errors = self.sound_tails.at(values[:, ~related])
        found[:, ~related] = np.maximum(found[:, ~related], _muted(like_errors))
        return found


def _muted(surprise: Floats) -> Floats:
    loud = surprise > ALARMING
    surprise[loud] = ALARMING + 0.3 * np.log1p(np.log1p(surprise[loud] - ALARMING))
    return surprise
