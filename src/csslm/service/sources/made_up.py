"""A made-up fleet for the demo. A reading depends only on its host and its moment."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from csslm.service.config import MonitorConfig
from csslm.service.sources.protocol import Batch

HOSTS = ("web-1", "web-2", "web-3", "db-1", "db-2")
_USUAL, _NOISE = np.array([35.0, 120.0, 400.0]), np.array([2.0, 6.0, 15.0])
# In turn, for the first half of each round: the hosts, and by how much each of their columns moves.
_FAULTS = (([1], [45, 0, 0]), ([3, 4], [0, 160, 0]), ([0], [-20, 0, -300]), ([2], [0, 90, 0]))
_STEPS_A_ROUND = 90


class MadeUp:
    def __init__(self, config: MonitorConfig, first_fault: float) -> None:
        self._config, self._first_fault = config, int(first_fault // config.every)
        self._step: int | None = None

    def read(self, now: float) -> Iterator[Batch]:
        every = self._config.every
        first, last = self._step or int((now - self._config.history) // every), int(now // every)
        if len(steps := np.arange(first + 1, last + 1)):
            cpu, ms, requests = np.concatenate([self._readings(step) for step in steps.tolist()]).round(1).T
            times = pl.Series((steps * every).astype(np.int64).repeat(len(HOSTS))).cast(pl.Datetime("us", "UTC"))
            columns = {"time": times, "host": HOSTS * len(steps), "cpu": cpu, "latency": ms, "requests": requests}
            yield Batch(pl.DataFrame(columns), last * every, is_complete=True)
            self._step = last

    def _readings(self, step: int) -> np.ndarray:
        readings = _USUAL + _NOISE * np.random.default_rng(step).standard_normal((len(HOSTS), 3))
        turn, within = divmod(step - self._first_fault, _STEPS_A_ROUND)
        if turn >= 0 and 2 * within < _STEPS_A_ROUND:
            hosts, change = _FAULTS[turn % len(_FAULTS)]
            readings[hosts] += change
        return readings

    def close(self) -> None:
        pass
