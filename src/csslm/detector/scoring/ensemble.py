"""The score: an average of members, which the guard can raise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csslm.detector.guard.calibration_map import calibration_maps
from csslm.detector.guard.checks import Guard
from csslm.detector.scoring.imputation import Imputer
from csslm.detector.scoring.isolation import Isolation
from csslm.detector.scoring.members import Member
from csslm.detector.scoring.neighbours import Neighbours
from csslm.detector.scoring.suggestions import Suggestions
from csslm.features.encoder import Features
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.threads import in_steps, thread_count

LEAST_BLOCK, _MOST_BLOCK, _BLOCK_VALUES = 256, 2048, 1 << 16


class Verdicts(NamedTuple):
    """What the members make of some rows, and the surprisal of each row's worst cell."""

    average: Floats
    surprisal: Floats


@dataclass(frozen=True)
class Ensemble(KeepsLayouts):
    """Scores encoded rows. A score is high for an anomaly, in standard deviations above the usual normal row."""

    members: list[Member]
    neighbours: list[Neighbours]
    guard: Guard | None
    #: The features' learnt or given weights, and the share of normal rows that was trimmed.
    weights: Floats
    trim: float
    suggestions: Suggestions
    #: For each column, 1 if only high values are bad, −1 if only low ones are, and otherwise 0.
    directions: Ints
    #: What is usual for the directed numbers. None if there are none, and in a model from before format 6.
    usual: Imputer | None = None
    isolation: Isolation | None = None

    @cached_property
    def imputer(self) -> Imputer:
        return self.usual or self.suggestions.imputer(self.directions)

    @cached_property
    def _searchers(self) -> list[int]:
        """For each of the neighbours, the place of the one whose search it uses: the widest among the same rows."""
        widest_first = sorted(enumerate(self.neighbours), key=lambda pair: -pair[1].count)
        return [
            next(place for place, other in widest_first if neighbours.has_rows_of(other))
            for neighbours in self.neighbours
        ]

    @property
    def _without_search(self) -> list[Member | Isolation]:
        return [*self.members, *([self.isolation] if self.isolation else [])]

    def in_blocks(self, task: Callable[[int, int], None], rows: int, most: int, n_jobs: int | None) -> None:
        """Share rows out among threads, each of which takes a block through every step while it is in its cache.

        A kernel that is the caller's is never called from another thread.
        """
        alone = rows <= LEAST_BLOCK or any(callable(member.sphere.kernel.name) for member in self.members)
        threads = 1 if alone else thread_count(n_jobs)
        # Wide rows go in shorter blocks, to stay in the cache.
        most = min(most, _MOST_BLOCK, max(_BLOCK_VALUES // len(self.weights), _MOST_BLOCK // 2))
        blocks = max(threads * -(-rows // (threads * most)), 1)
        in_steps(task, rows, min(max(-(-rows // blocks), LEAST_BLOCK), most), threads)

    def scores(self, features: Features, n_jobs: int | None) -> Floats:
        matrix = self.imputer.apply(features.matrix, n_jobs)
        return self.guarded(self.average(matrix, n_jobs), features.cells, n_jobs)

    def verdicts(self, rows: Features, n_jobs: int | None) -> Verdicts:
        average = self.average(self.imputer.apply(rows.matrix, n_jobs), n_jobs)
        if self.guard is None or not len(average):
            return Verdicts(average, np.full(len(average), -np.inf))
        return Verdicts(average, self.guard.worst(rows.cells, self.directions, n_jobs))

    def calibrated(self, held_out: Verdicts) -> tuple["Ensemble", Floats]:
        """Calibrate the guard on the held-out rows. Return the ensemble for new rows, and those rows' scores."""
        if self.guard is None:
            return self, held_out.average
        lower, upper = calibration_maps(held_out.average)
        scores = np.maximum(held_out.average, upper.at(held_out.surprisal))
        return replace(self, guard=replace(self.guard, calibration_map=lower)), scores

    def average(self, matrix: Floats, n_jobs: int | None) -> Floats:
        """Return the members' score, for features in which the harmless sides are dealt with."""
        total = np.zeros(len(matrix))
        for member in self._without_search:
            total += member.scores(matrix, n_jobs)
        found = {place: self.neighbours[place].search(matrix, n_jobs) for place in set(self._searchers)}
        for neighbours, place in zip(self.neighbours, self._searchers, strict=True):
            total += neighbours.scores_at(neighbours.measured(matrix, found[place], n_jobs))
        return total

    def guarded(self, average: Floats, cells: Floats, n_jobs: int | None) -> Floats:
        """Raise the members' score to what the row's most surprising cell calls for."""
        if self.guard is None or len(cells) == 0:
            return average
        return np.maximum(average, self.guard.scores(cells, self.directions, n_jobs))

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        average = sum(member.ceiling() for member in self._without_search) + sum(
            member.ceiling() for member in self.neighbours
        )
        return average if self.guard is None else max(average, self.guard.ceiling())

    def spheres(self) -> list[dict[str, Any]]:
        """Describe each sphere, with its share among the spheres."""
        total = sum(member.share for member in self.members)
        return [member.summary(total) for member in self.members]
