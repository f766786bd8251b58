"""A member that ignores the labels: how few random cuts set a row apart (Liu, Ting and Zhou, ICDM 2008).

In a distance, the ordinary tail of one skewed column can drown a row that is somewhat extreme in many. Here each column
has the same say. Every node on a level has the same cut, which makes the trees several times as quick to descend.
"""

from dataclasses import dataclass, replace

import numpy as np

from csslm.features.trees import Tree, Trees
from csslm.kernels.arrays import Floats

_TREES, _ROWS, _DEPTH = 64, 64, 6


@dataclass(frozen=True)
class Isolation:
    """Adds share·(the trees' sum − usual)/spread to the score. The sum is minus the mean number of cuts."""

    trees: Trees
    share: float
    usual: float = 0.0
    spread: float = 1.0
    name = "easy to cut off"

    @classmethod
    def fit(
        cls, normal: Floats, weights: Floats, probe: Floats, share: float, rng: np.random.Generator
    ) -> "Isolation | None":
        """Give None if the rows do not vary. `probe` holds typical rows as they would be scored."""
        samples = normal[rng.choice(len(normal), (_TREES, _ROWS), p=weights / weights.sum())]
        if not (trees := [_tree(rows, rng) for rows in samples if np.ptp(rows, axis=0).max() > 1e-9]):
            return None
        member = cls(Trees.of(trees, [0] * len(trees)), 1.0)
        levels = member.scores(probe, 1)
        return replace(member, share=share, usual=float(levels.mean()), spread=max(float(levels.std()), 0.1))

    def scores(self, features: Floats, n_jobs: int | None) -> Floats:
        return self.share * (self.trees.apply(features, n_jobs)[:, 0] - self.usual) / self.spread

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return -self.share * self.usual / self.spread


def _tree(rows: Floats, rng: np.random.Generator) -> Tree:
    low, high = rows.min(axis=0), rows.max(axis=0)
    features = rng.choice(np.flatnonzero(high - low > 1e-9), _DEPTH)
    cuts = low[features] + rng.random(_DEPTH) * (high - low)[features]
    counts = np.bincount((rows[:, features] > cuts) @ (1 << np.arange(_DEPTH))[::-1], minlength=1 << _DEPTH)
    # A leaf with several rows would take as many more cuts as a random search tree's mean depth.
    harmonic = np.cumsum(1 / np.arange(1, len(rows) + 1))
    depths = _DEPTH + 2 * (harmonic[np.maximum(counts, 1) - 1] - 1)
    for level in range(_DEPTH - 1, 0, -1):
        is_alone = counts.reshape(1 << level, -1).sum(axis=1) <= 1
        depths = np.where(np.repeat(is_alone, 1 << _DEPTH - level), level, depths)
    return Tree.oblivious(features, cuts, -depths / _TREES)
