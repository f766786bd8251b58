"""Rows in time order, in the form that history takes them."""

from typing import Any, NamedTuple

import numpy as np

from csslm.history.clock import Times
from csslm.kernels.arrays import Bools, Floats, Ints


class TimeSteps(NamedTuple):
    """The time before each row: as it is, in usual steps, and in turns of a machine's own cycle."""

    waits: Floats
    steps: Floats
    turns: Ints

    @classmethod
    def after(cls, waits: Floats, step: Floats | float, regular: Bools | bool) -> "TimeSteps":
        """Where rows are irregular, a cycle is counted in rows."""
        steps = waits / step
        return cls(waits, steps, np.where(regular, np.minimum(steps + 0.5, 1e15), 1.0).astype(np.int64))


class Runs(NamedTuple):
    """Rows that are grouped by series: where each one's start and the last one's stop, and each one's member."""

    starts: Ints
    members: Ints

    @classmethod
    def of_one(cls, rows: int) -> "Runs":
        return cls(np.array([0, rows]), np.zeros(1, np.int64))

    def by_row(self, values: Floats | Ints | Bools) -> Any:
        return values.repeat(self.starts[1:] - self.starts[:-1], axis=0)


class Readings(NamedTuple):
    """Some rows' times, and their numbers with a row for each column."""

    times: Times
    values: Floats

    def take(self, rows: Any) -> "Readings":
        return Readings(self.times.take(rows), np.ascontiguousarray(self.values[:, rows]))
