"""Each number beside its own past, by recurrences that take a fixed time and memory for each row.

A reading becomes an *amount* (itself, or a counter's rise), and then a *level*: its distance from what is usual at
that time, in the column's own scale. The usual is the season's pattern, plus a follower if the column wanders, plus
any change that has settled. Its scale grows with any lasting rise in the noise. The views that a detector sees are
the level, its surprise against a forecast, and running means of those two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.history import recurrences
from csslm.history.layout import Fact, Trait, View
from csslm.history.seasons import Seasons
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.threads import over_rows

_WORK_A_CELL = 1000.0


class Memory(NamedTuple):
    """All that is kept of the past: some numbers for each column, and the last few periods of those that have one."""

    columns: Floats
    cycles: Floats

    def copy(self) -> "Memory":
        return Memory(self.columns.copy(), self.cycles.copy())


class Derived(NamedTuple):
    """By column, `View` and row, and by `Fact`, column and row."""

    views: Floats
    facts: Floats


@dataclass(frozen=True)
class Tracks:
    """All arrays have a row for each column."""

    traits: Floats
    seasons: Seasons
    #: The forecast's weights and, last, the size of its errors: without the earlier periods, and with them.
    forecasts: Floats
    #: The centre, spread and weight of each view, and its bad side if it has only one.
    scales: Floats

    def start(self, settled: Memory | None = None) -> Memory:
        """Return the memory of a series that has no rows yet, or has only the changes that settled in another."""
        columns = recurrences.fresh_memories(len(self.traits), settled and settled.columns)
        return Memory(columns, np.zeros(int(self.traits[:, Trait.KEPT].sum())))

    def advance(
        self, memory: Memory, values: Floats, local: Floats, steps: Floats, turns: Ints, n_jobs: int | None = 1
    ) -> Derived:
        """Derive rows, given by column, and remember them.

        `steps` is the time before each row in usual steps, and `turns` how far that moves a machine's own cycle.
        """
        seasons, (columns, rows) = self.seasons, values.shape
        found = Derived(np.empty((columns, len(View), rows)), np.empty((len(Fact), columns, rows)))
        positions = seasons.positions(local) if len(seasons.effects) else local
        patterns = seasons.places, seasons.effects, seasons.spreads
        given = values, positions, steps, turns, self.traits, *patterns, self.forecasts, self.scales, *memory, *found
        over_rows(lambda first, stop: recurrences.advance(*given, first, stop), columns, _WORK_A_CELL * rows, n_jobs)
        return found
