"""Grow the `Forests`, and let the rows that each tree has not seen choose their sharpness and their shares."""

from typing import NamedTuple

import numpy as np

from csslm.features import deep_trees
from csslm.features.deep_trees import Growth, Ranked
from csslm.features.forests import Choice, Forests, votes_of
from csslm.features.trees import Tree, Trees
from csslm.features.views import View
from csslm.features.vote_learning import Examples
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.threads import in_steps, thread_count

# Each kind of tree: the power of the number of features that compete for a split, and whether their cuts are random.
_KINDS = {"best cuts of a few columns": (0.5, False), "best cuts of most": (0.85, False), "random cuts": (1.0, True)}
_PRIOR_ROWS, _SHARP = np.array([0.25, 1.0, 4.0, 16.0, 64.0]), 4.0
_TRIED_TREES, _KEPT_TREES, _LEAST_TREES, _SEEN, _MOST_TRIES = 36, 96, 8, 0.75, 24
# A candidate's weight falls by the factor e for each 1/(this·√anomalies) of the best precision that it lacks.
_DECISIVENESS = 1.5
# Leaves grow with the anomalies past this many, so that the trees do not.
_MOST_ANOMALIES = 1500


class LearntForests(NamedTuple):
    forests: Forests
    view: View
    #: Each example's votes from the trees that have not seen it, and the weight that sharp leaves won, from 0 to 1.
    unseen: Floats
    sharpness: float


class _Forest:
    """One kind's trees, and their summed values on the rows that they have not seen, for each prior."""

    def __init__(self, examples: Examples, ranked: Ranked, growth: Growth, rng: np.random.Generator) -> None:
        self._examples, self._ranked, self._growth, self._rng = examples, ranked, growth, rng
        self._masses = np.column_stack([examples.weights * examples.anomalous, examples.weights])
        self.trees: list[Tree] = []
        # One tree's worth of the plain share stands in where every tree has seen a row.
        self._sums = np.full((len(self._masses), len(_PRIOR_ROWS)), 1e-6 * examples.anomalous.mean())
        self._counts = np.full((len(self._masses), 1), 1e-6)

    @property
    def unseen(self) -> Floats:
        return self._sums / self._counts

    def grow_to(self, count: int, n_jobs: int | None) -> None:
        seeds = self._rng.integers(1, 2**63, max(count - len(self.trees), 0)).tolist()
        grown = dict[int, tuple[Tree, Ints, Floats]]()

        def task(start: int, stop: int) -> None:
            for seed in seeds[start:stop]:
                draws = np.random.default_rng(seed).random(len(self._masses))
                seen = draws <= max(_SEEN, draws.min())
                tree = deep_trees.grow(
                    self._ranked, self._masses, np.flatnonzero(seen), self._growth, _PRIOR_ROWS, seed
                )
                numbered = Trees.of([tree._replace(values=np.arange(len(tree.cuts), dtype=np.float64))], [0])
                grown[seed] = tree, np.flatnonzero(~seen), numbered.apply(self._examples.features[~seen], 1)[:, 0]

        in_steps(task, len(seeds), 4, thread_count(n_jobs))
        for tree, rows, leaves in (grown[seed] for seed in seeds):
            self.trees.append(tree)
            self._sums[rows] += tree.values[leaves.astype(np.int64)]
            self._counts[rows] += 1


def learn(examples: Examples, rng: np.random.Generator, n_jobs: int | None) -> LearntForests | None:
    """Return None if no feature varies."""
    if (ranked := Ranked.of(examples.features)) is None:
        return None
    anomalous, varying = examples.anomalous, len(ranked.features)
    least_rows = int(anomalous.sum()) // _MOST_ANOMALIES + 1
    growths = (
        Growth(min(round(varying**power), _MOST_TRIES), at_random, least_rows) for power, at_random in _KINDS.values()
    )
    grown = [_Forest(examples, ranked, growth, rng) for growth in growths]
    for forest in grown:
        forest.grow_to(_TRIED_TREES, n_jobs)
    precisions = np.array([[average_precision(anomalous, scores) for scores in forest.unseen.T] for forest in grown])
    weights = np.exp(_DECISIVENESS * np.sqrt(anomalous.sum()) * (precisions / precisions.max() - 1))
    weights[_KEPT_TREES * weights.sum(axis=1) < _LEAST_TREES * weights.sum()] = 0.0
    weights /= weights.sum()

    trees = list[Tree]()
    sums = list[int]()
    unseen = []
    choices = list[Choice]()
    for name, forest, blend, precision in zip(_KINDS, grown, weights, precisions, strict=True):
        if share := float(blend.sum()):
            forest.grow_to(count := round(_KEPT_TREES * share), n_jobs)
            trees += [
                tree._replace(values=(tree.values * blend).sum(axis=1) / share / count) for tree in forest.trees[:count]
            ]
            sums += [len(choices)] * count
            unseen.append((forest.unseen * blend).sum(axis=1) / share)
            prior_rows = float(np.exp(np.average(np.log(_PRIOR_ROWS), weights=blend)))
            choices.append(Choice(name, float(precision.max()), share, prior_rows))
    forests = Forests(Trees.of(trees, sums), 0.5 * float(np.average(anomalous, weights=examples.weights)), choices)
    votes = votes_of(np.column_stack(unseen), forests.floor)
    return LearntForests(
        forests, _view(votes, anomalous, choices), votes, float(weights[:, _PRIOR_ROWS <= _SHARP].sum())
    )


def average_precision(anomalous: Bools, scores: Floats) -> float:
    """Return the mean, over the anomalies, of their share among the rows that score at least as high."""
    every, of_anomalies = np.sort(scores.round(12)), np.sort(scores[anomalous].round(12))
    return float(
        (
            (len(of_anomalies) - np.searchsorted(of_anomalies, of_anomalies))
            / (len(every) - np.searchsorted(every, of_anomalies))
        ).mean()
    )


def _view(votes: Floats, anomalous: Bools, choices: list[Choice]) -> View:
    """Scale the votes so that a broad sphere starts from each forest's share, as in `vote_learning`."""
    spreads = np.maximum(votes[~anomalous].std(axis=0), 1e-3)
    difference = np.maximum(votes[anomalous].mean(axis=0) - votes[~anomalous].mean(axis=0), 0.05 * spreads)
    return View(
        np.sqrt([choice.share for choice in choices] / spreads / difference), np.empty((0, len(choices))), np.empty(0)
    )
