"""What each column of a row shows of a fault: its blame, its size, and since when.

The start of a departure is found by Page's CUSUM, as the row after the sum was last zero. A row that is far larger than
the departure so far starts a new one.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.signatures import Cube, Matrix, Out

#: In standard deviations: a row speaks for a fault from the first size on, and by itself from the second.
SLIGHT, PLAIN = 1.5, 3.5
HIGH, LOW, STUCK = "+", "-", "="
# The most that the sum keeps, how many times as large a new departure is, and the rows that a mean size is over.
_MOST_SUM, _LEAP, _MEAN_ROWS = 8.0, 3.0, 16.0
# A column is to blame from this reading on. A stuck one has this size.
_LEAST_BLAME, _STUCK_SIZE = 1.5, 10.0
# A column's memory: the sum, the mean size, the rows and the time of the departure, and the time of its run of repeats.
_SUM, _MEAN, _ROWS, _SINCE, _REPEATING, _SLOTS = range(6)


class Field(IntEnum):
    """A cell's KIND is the sign of its level, or zero if it is stuck."""

    BLAME, SIZE, MEAN, SINCE, KIND, IS_SETTLED = range(6)


class Sign(NamedTuple):
    """A column that is blank stands for what is none, such as a silence. `since` is the time back to its start."""

    column: str
    kind: str
    blame: float
    size: float
    mean: float
    since: float = 0.0

    @property
    def key(self) -> str:
        return f"{self.kind}\t{self.column}"


class Signs(NamedTuple):
    """The cells by row and `Field`, and each row's score without echoes, its severity and any silence before it."""

    places: dict[str, int]
    names: list[str]
    cells: Floats
    scores: Floats
    severities: Floats
    silences: Floats
    #: Where one column stands for many metrics, each row's name for it.
    aliases: NDArray[np.object_] | None = None

    @classmethod
    def blank(cls, names: list[str], places: dict[str, int], rows: int) -> "Signs":
        return cls(
            places, names, np.empty((rows, len(Field), len(names))), np.empty(rows), np.empty(rows), np.zeros(rows)
        )

    def of_names(self, aliases: NDArray[np.object_]) -> "Signs":
        return self._replace(places=dict.fromkeys(map(str, aliases), 0), aliases=aliases)

    def at(self, row: int) -> list[Sign]:
        """Return those that are to blame, the most first. There is always one."""
        blames = self.cells[row, Field.BLAME.value]
        columns = (blames > _LEAST_BLAME).nonzero()[0].tolist() or [int(blames.argmax())]
        found = [self.of_a_cell(row, column) for column in columns]
        if silence := float(self.silences[row]):
            found = [Sign("", STUCK, PLAIN, _STUCK_SIZE, _STUCK_SIZE, silence), *(s for s in found if s.blame > PLAIN)]
        return sorted(found, key=lambda sign: -sign.blame) if len(found) > 1 else found

    def of_a_cell(self, row: int, column: int) -> Sign:
        blame, size, mean, since, kind, _ = self.cells[row, :, column].tolist()
        name = self.names[column] if self.aliases is None else str(self.aliases[row])
        return Sign(name, HIGH if kind > 0 else LOW if kind else STUCK, blame, size, mean, since)

    def size(self, row: int, name: str) -> float:
        return self.cells.item(row, Field.SIZE.value, self.places[name]) if name in self.places else 0.0

    def is_settled(self, row: int, name: str) -> bool:
        """Tell whether a column's baseline has lately adopted a change."""
        return name in self.places and bool(self.cells[row, Field.IS_SETTLED, self.places[name]])


def fresh_memory(columns: int) -> Floats:
    return np.zeros(_SLOTS * columns)


class Departures(NamedTuple):
    """By column and row: the level, other measures of its size, the run of repeats and that as a share of its limit."""

    levels: Matrix[Floats]
    sizes: Matrix[Floats]
    runs: Matrix[Floats]
    stuck: Matrix[Floats]
    settled: Matrix[Floats]


def follow(starts: Ints, departures: Departures, blames: Floats, waits: Floats, memories: Floats) -> Floats:
    """Return the cells of some runs of rows, whose blames are by row. The memories are carried on."""
    cells = np.empty((len(waits), len(Field), blames.shape[1]))
    given: tuple[Any, ...] = (starts, departures, blames, waits, memories, cells)
    _follow(*given)
    return cells


@usual(Job.MONITORING)
@compiled
def _follow(
    starts: Ints,
    departures: Departures,
    blames: Matrix[Floats],
    waits: Floats,
    memories: Out[Matrix[Floats]],
    cells: Out[Cube[Floats]],
) -> None:
    run = 0
    for row in range(len(waits)):
        run += row == starts[run + 1]
        for column in range(blames.shape[1]):
            memory = memories[run, _SLOTS * column :]
            cell = cells[row, :, column]
            level = departures.levels[column, row]
            size = max(abs(level), departures.sizes[column, row]) if level == level else 0.0
            if memory[_SUM] <= 0.0 or size > _LEAP * memory[_MEAN]:
                memory[_SUM] = memory[_ROWS] = memory[_SINCE] = 0.0
            else:
                memory[_SINCE] += waits[row]
            memory[_SUM] = min(max(memory[_SUM] + size - SLIGHT, 0.0), _MOST_SUM)
            memory[_ROWS] = min(memory[_ROWS] + 1.0, _MEAN_ROWS)
            memory[_MEAN] += (size - memory[_MEAN]) / memory[_ROWS]
            memory[_REPEATING] = memory[_REPEATING] + waits[row] if departures.runs[column, row] else 0.0
            cell[Field.BLAME], cell[Field.IS_SETTLED] = blames[row, column], departures.settled[column, row]
            cell[Field.SIZE], cell[Field.MEAN], cell[Field.SINCE] = size, memory[_MEAN], memory[_SINCE]
            cell[Field.KIND] = math.copysign(1.0, level)
            if departures.stuck[column, row] > 1.0:
                cell[Field.SIZE] = cell[Field.MEAN] = _STUCK_SIZE
                cell[Field.SINCE], cell[Field.KIND] = memory[_REPEATING], 0.0
