"""The fitted guard. It finds each row's most surprising cell, and puts that surprise on the scale of the score."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.detector.guard.groups import Groups
from csslm.detector.guard.ladder import ALARMING, PLAIN, Ladder
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.tails import Tails
from csslm.kernels.arrays import Bools, Floats, Ints


class Finding(NamedTuple):
    """For each row, its worst check: the surprise, the column, whether it is high, and the column of its group.

    `by` is `ALONE` for a cell that is far out by itself, and `OTHERS` for one that is far from its prediction.
    """

    surprise: Floats
    column: Ints
    high: Bools
    by: Ints


ALONE, OTHERS = -1, -2
MUTED_GROWTH = 0.3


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

    def predictions(self, cells: Floats, directions: Ints, n_jobs: int | None) -> dict[int, Floats]:
        """Return what the other numbers predict for each column that is checked against them."""
        if self.relations is None:
            return {}
        columns, scaled = self.relations.columns[self.relations.checked], self.scaled(cells)
        above = self.relations.residuals(scaled, directions, n_jobs) * self.relations.scales[self.relations.checked]
        return dict(zip(columns.tolist(), ((scaled[:, columns] - above) * self.units[columns]).T, strict=True))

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
        found, high = self._surprises(cells, directions, n_jobs)
        rows, worst = np.arange(len(cells)), found.argmax(axis=1)
        column, by = self.readings.subjects()[worst].T
        return Finding(found[rows, worst], column, high[rows, worst], by)

    def by_column(self, cells: Floats, directions: Ints, n_jobs: int | None) -> Floats:
        """Return each cell's greatest surprise, or zero."""
        out = np.zeros(cells.shape)
        np.maximum.at(out.T, self.readings.subjects()[:, 0], self._surprises(cells, directions, n_jobs)[0].T)
        return out

    def _surprises(self, cells: Floats, directions: Ints, n_jobs: int | None) -> tuple[Floats, Bools]:
        """Return the surprise by row and check, and whether the value is high.

        Two findings are less sure than the others, so they go little past an alarm: a value like the errors in
        training, which may be a rare habit, and a broken relation, which may never have been linear.
        """
        values = self.readings.of(cells, directions, n_jobs)
        (found, high), (like_errors, high_like_errors) = self.tails.at(values), self.sound_tails.at(values)
        unrelated = like_errors.shape[1]
        found[:, unrelated:] = _muted(found[:, unrelated:] - 1.0)
        np.copyto(high[:, :unrelated], high_like_errors, where=like_errors > found[:, :unrelated])
        np.maximum(found[:, :unrelated], _muted(like_errors), out=found[:, :unrelated])
        return found, high


def _muted(surprise: Floats) -> Floats:
    loud = surprise > ALARMING
    surprise[loud] = ALARMING + MUTED_GROWTH * np.log1p(np.log1p(surprise[loud] - ALARMING))
    return surprise
