"""Each number beside its own past, by recurrences that take a fixed time and memory for each row.

A reading becomes an *amount* (itself, or a counter's rise), and then a *level*: its distance from what is usual at
that time, in the column's own scale. The usual is the season's pattern, plus a follower if the column wanders, plus
any change that has settled. Its scale grows with any lasting rise in the noise. The features that a detector sees are
the level, its residual against a forecast, and running means of those two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from csslm.history.series import Readings, Runs, TimeSteps
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.threads import over_rows
from csslm.monitor.baseline.seasons import Seasons
from csslm.monitor.legacy import recurrences
from csslm.monitor.legacy.layout import Feature, LegacyFact

_WORK_A_CELL = 1000.0


class ColumnHistories(NamedTuple):
    """All that is kept of the past: some numbers for each column, and the last few periods of those that have one."""

    columns: Floats
    cycles: Floats


class Derived(NamedTuple):
    """By column, `Feature` and row, and by `LegacyFact`, column and row."""

    features: Floats
    facts: Floats


@dataclass(frozen=True)
class NoisySeasons(Seasons):
    #: The noise in each slot, as a multiple of the usual.
    spreads: Floats


@dataclass(frozen=True)
class SeriesFeatures:
    """All arrays have a row for each column."""

    traits: Floats
    seasons: NoisySeasons
    #: The forecast's weights and, last, the size of its errors: without the earlier periods, and with them.
    forecasts: Floats
    #: The centre, spread and weight of each feature, and its bad side if it has only one.
    scales: Floats


class Stack(NamedTuple):
    """The features of several members, laid out so that their rows pass through compiled code together."""

    traits: Floats
    #: Each member's origin, slot and number of slots, and the ends of each of its columns' tables in the next two.
    slots: Floats
    tables: Ints
    effects: Floats
    spreads: Floats
    forecasts: Floats
    scales: Floats

    @classmethod
    def of(cls, members: Sequence[SeriesFeatures]) -> "Stack":
        seasons = [member.seasons for member in members]
        slots = np.array([(season.origin, season.slot, season.effects.shape[1]) for season in seasons])
        places, lengths = np.array([season.places for season in seasons]), slots[:, 2:].astype(np.int64)
        tops = np.cumsum([0, *(season.effects.size for season in seasons[:-1])])[:, None] + places * lengths
        return cls(
            traits=np.array([member.traits for member in members]),
            slots=slots,
            tables=np.stack([tops, tops + lengths * (places >= 0)], axis=2),
            effects=np.concatenate([season.effects.ravel() for season in seasons]),
            spreads=np.concatenate([season.spreads.ravel() for season in seasons]),
            forecasts=np.concatenate([member.forecasts for member in members]),
            scales=np.concatenate([member.scales for member in members]),
        )

    def advance(
        self, runs: Runs, traits: Floats, memory: ColumnHistories, rows: Readings, pace: TimeSteps, n_jobs: int | None
    ) -> Derived:
        """Derive rows, and remember them. The traits and the memory have a first axis with a place for each run."""
        (columns, count), (origin, slot, slots) = rows.values.shape, runs.by_row(self.slots[runs.members]).T
        found = Derived(np.empty((columns, len(Feature), count)), np.empty((len(LegacyFact), columns, count)))
        positions = (rows.times.local - origin) / slot % slots
        given: tuple[Any, ...] = (rows.values, positions, *pace[1:], *runs, traits, *self[2:], *memory, *found)
        over_rows(partial(recurrences.advance, *given), columns, _WORK_A_CELL * count, n_jobs)
        return found
