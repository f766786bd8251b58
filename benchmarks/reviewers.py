"""A simulated person who answers rows, and the peers that propose them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesClassifier, IsolationForest

from benchmarks.tasks import Table, tables

ANSWERS, AT_A_TIME, MOST_SHARE, MOST_ROWS = 100, 5, 0.105, 10_000


class Proposer(Protocol):
    def next(self, count: int) -> Any: ...

    def answer(self, rows: Any, anomalous: Any) -> Any: ...


def review_tables(folder: Path, seed: int, most_rows: int = MOST_ROWS) -> Iterator[Table]:
    """Yield the tables with few anomalies, shuffled. A subsample is stratified, and keeps at least four anomalies."""
    for name, X, y in tables(folder):
        if y.mean() <= MOST_SHARE:
            rng, size = np.random.default_rng(seed), min(len(y), most_rows)
            anomalies = min(max(round(size * y.mean()), 4), int(y.sum()))
            counts = enumerate((size - anomalies, anomalies))
            rows = np.concatenate([rng.choice(np.flatnonzero(y == k), count, replace=False) for k, count in counts])
            rows = rng.permutation(rows)
            yield Table(name, X.iloc[rows].reset_index(drop=True), y[rows].astype(bool))


def finds(proposer: Proposer, y: np.ndarray) -> np.ndarray:
    """Return the share of min(100, anomalies) that has been found after each round of answers."""
    found = []
    for _ in range(ANSWERS // AT_A_TIME):
        rows = np.asarray(proposer.next(AT_A_TIME), int)
        proposer.answer(rows, y[rows])
        found.append(y[rows].sum())
    return np.cumsum(found) / min(ANSWERS, y.sum())


def as_numbers(table: pd.DataFrame) -> np.ndarray:
    """Encode a table for the peers: categories as indicators, and blanks as medians."""
    numbers = pd.get_dummies(table, dtype=float)
    return numbers.fillna(numbers.median()).to_numpy(float)


class _Peer:
    """Proposes the unanswered rows with the highest scores, and is refitted after every round."""

    def __init__(self, table: pd.DataFrame, seed: int) -> None:
        self.X, self.seed = as_numbers(table), seed
        self.answered, self.anomalous = np.zeros((2, len(table)), bool)

    def scores(self) -> np.ndarray:
        raise NotImplementedError

    def next(self, count: int) -> np.ndarray:
        return np.argsort(np.where(self.answered, np.inf, -self.scores()), kind="stable")[:count]

    def answer(self, rows: np.ndarray, anomalous: np.ndarray) -> None:
        self.answered[rows], self.anomalous[rows] = True, anomalous


class FixedForest(_Peer):
    ranking: np.ndarray | None = None

    def scores(self) -> np.ndarray:
        if self.ranking is None:
            self.ranking = -IsolationForest(random_state=self.seed).fit(self.X).score_samples(self.X)
        return self.ranking


class ExtraTrees(FixedForest):
    """IsolationForest until the first find. Then all other rows count as normal, and the confirmed ones 30 times."""

    def scores(self) -> np.ndarray:
        if not self.anomalous.any():
            return super().scores()
        trees = ExtraTreesClassifier(50, min_samples_leaf=5, class_weight="balanced", random_state=self.seed)
        weights = np.where(self.answered & ~self.anomalous, 30.0, 1.0)
        return trees.fit(self.X, self.anomalous, weights).predict_proba(self.X)[:, 1]


class PineForest(_Peer):
    """One forest is kept and filtered after every round, as in coniferest's own sessions."""

    forest: Any = None

    def scores(self) -> np.ndarray:
        from coniferest.pineforest import PineForest

        self.forest = self.forest or PineForest(random_seed=self.seed, n_jobs=1)
        known = (self.X[self.answered], np.where(self.anomalous[self.answered], -1, 1)) if self.answered.any() else ()
        return -self.forest.fit_known(self.X, *known).score_samples(self.X)


PEERS: dict[str, Callable[[pd.DataFrame, int], Proposer]] = {
    "ExtraTrees, refitted": ExtraTrees,
    "PineForest": PineForest,
    "IsolationForest, fixed": FixedForest,
}
