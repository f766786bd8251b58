"""Choose the rows to ask about.

While anomalies keep turning up, those are the rows farthest out of a sphere that is fitted to the answers. Before the
first, and when they stop, they are unusual rows that lie in a new direction: far from every answered row, for their
distance from the middle of the table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.detector.reviewing.pool import Pool
from csslm.features.views import typical_distance
from csslm.fitting.fit_sphere import fit_sphere
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import Sphere
from csslm.fitting.training import Training
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.problem.regimes import resolve

#: A row's answer by its position, in the order given: True for an anomaly, False for a normal row, None for a skip.
Answers = Mapping[int, bool | None]

# The sphere only ranks rows, so its certificate can be loose.
_TOLERANCE = 1e-3
# When a vein has run out, it still gets so many turns in so many.
_TURNS_OF_THE_VEIN, _ROUND = 2, 5


@dataclass(frozen=True)
class Rules:
    """The rules that were chosen by measurement; docs/findings.md says how."""

    #: ν and μ as shares of m/ℓ, and the share of the background that one confirmed normal row weighs.
    nu: float = 0.02
    mu: float = 0.3
    confirmed: float = 0.1
    #: In exploring, what one standard deviation of strangeness is worth, against the logarithm of novelty.
    strangeness: float = 0.25
    #: So many answers go to the strangest rows at first, and so many without a find end a vein.
    opening: int = 10
    patience: int = 10


DEFAULT = Rules()


class Lesson(NamedTuple):
    """The sphere that some answers gave, and each place's d² from it."""

    sphere: Sphere
    distances: Floats


class Proposer:
    """`learn` may run in one thread while another calls `choose`."""

    def __init__(self, pool: Pool, known: Bools) -> None:
        """`known` marks the table's rows that were labelled as anomalies beforehand."""
        self.pool, self.known, self.rules = pool, np.unique(pool.places[known]), DEFAULT
        self.lesson: Lesson | None = None
        self._gamma = 1.0 / typical_distance(pool.features[pool.background], squared=False)
        self._measured: set[int] = set()
        self._nearest = np.full(len(pool.radii), np.inf)

    def verdicts(self, answers: Answers) -> dict[int, bool]:
        """Return whether each place that has a label or an answer is an anomaly."""
        given = {int(self.pool.places[row]): answer for row, answer in answers.items() if answer is not None}
        return dict.fromkeys(self.known.tolist(), True) | given

    def learn(self, answers: Answers) -> None:
        """Fit the sphere to the answers, from where it stood. The background counts as normal, but lightly."""
        pool, rules, verdicts = self.pool, self.rules, self.verdicts(answers)
        answered, anomalous = np.fromiter(verdicts, np.int64), np.fromiter(verdicts.values(), bool)
        others = pool.background[~np.isin(pool.background, answered)]
        if not anomalous.any() or (anomalous.all() and not len(others)):
            self.lesson = None
            return
        weights = np.where(anomalous, 1.0, max(rules.confirmed * len(pool.background), 2.0))
        rows = pool.features[np.concatenate([answered, others])]
        training = Training.merged(rows, np.pad(anomalous, (0, len(others))), np.append(weights, np.ones(len(others))))
        m, n = training.m, training.n
        parameters = resolve(rules.nu * m / (m + n), rules.mu * m / (m + n), m / n, m, n)
        settings = SphereSettings("laplacian", self._gamma, tol=_TOLERANCE, n_jobs=pool.n_jobs)
        sphere = fit_sphere(training, parameters, settings, earlier=self.lesson.sphere if self.lesson else None)
        self.lesson = Lesson(sphere, sphere.distances(pool.features, pool.n_jobs))

    def choose(self, answers: Answers, count: int) -> Ints:
        """Return the positions of at most `count` rows, none a copy of another or of an answered row."""
        pool, rules, lesson = self.pool, self.rules, self.lesson
        seen = {*self.known.tolist(), *pool.places[list(answers)].tolist()}
        shut = np.zeros(len(pool.radii), bool)
        shut[list(seen)] = True
        misses = next((k for k, answer in enumerate(reversed(list(answers.values()))) if answer), len(answers))
        dry, nearest = misses >= rules.patience, None
        chosen: list[int] = []
        for turn in range(min(count, len(shut) - len(seen))):
            if lesson is not None and (not dry or (misses + turn) % _ROUND < _TURNS_OF_THE_VEIN):
                merit = lesson.distances
            elif len(answers) + turn < rules.opening:
                merit = pool.strangeness
            else:
                if nearest is None:
                    nearest = self._distances_to(seen)
                    nearest = np.minimum(nearest, pool.distances_to(chosen)) if chosen else nearest
                merit = np.log((nearest + 1e-9) / (pool.radii + 1e-3)) + rules.strangeness * pool.strangeness
            chosen.append(int(np.where(shut, -np.inf, merit).argmax()))
            shut[chosen[-1]] = True
            if nearest is not None and turn + 1 < count:
                nearest = np.minimum(nearest, pool.distances_to(chosen[-1:]))
        return pool.first_rows[chosen]

    def _distances_to(self, places: set[int]) -> Floats:
        """Return each place's distance to the nearest of these. Only an undo makes it start again."""
        if not self._measured <= places:
            self._measured, self._nearest = set(), np.full(len(self._nearest), np.inf)
        if fresh := list(places - self._measured):
            self._nearest = np.minimum(self._nearest, self.pool.distances_to(fresh))
        self._measured = set(places)
        return self._nearest
