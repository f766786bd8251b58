"""How fast the default detector scores beside IsolationForest, 5-NN and CatBoost."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors

from benchmarks.common import adbench, in_turns, run_parts, sample_of, table
from benchmarks.scale import planted_blobs
from csslm import AutoCSSLM

SCORED_ROWS = 50_000


def _samples(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield a name, training rows, their labels, and rows to score."""
    rng = np.random.default_rng(0)
    for rows in (5000, 50_000, 1_000_000):
        X, y = planted_blobs(rows + SCORED_ROWS, rng)
        yield "blobs", X[:rows], y[:rows], X[rows:]
    for name, rows in (("cover", 5000), ("cover", 50_000), ("celeba", 50_000), ("mnist", 5000)):
        X, y = sample_of(adbench(folder)[name], rows + SCORED_ROWS)
        new = np.resize(X[rows:], (SCORED_ROWS, X.shape[1]))
        yield name, X[:rows], y[:rows], new
    yield f"{name} with ten labels", X[:rows], y[:rows] * (np.cumsum(y[:rows]) <= 10), new


def batches(folder: Path) -> None:
    def cell(model: AutoCSSLM, peer: Callable[[np.ndarray], Any], new: np.ndarray) -> str:
        ours, theirs = in_turns(lambda: model.score_samples(new), lambda: peer(new))
        return f"{ours / len(new) * 1e6:.1f} µs, **{theirs / ours:.1f}x**"

    def rows() -> Iterator[list[str]]:
        for name, X, y, new in _samples(folder):
            forest, nearest = IsolationForest(random_state=0).fit(X), NearestNeighbors(n_neighbors=5).fit(X[y == 0])
            yield [
                f"{name}, {len(X):,} x {X.shape[1]}",
                cell(AutoCSSLM().fit(X), forest.score_samples, new),
                cell(AutoCSSLM().fit(X, y), forest.score_samples, new),
                cell(AutoCSSLM(clean=True).fit(X[y == 0]), nearest.kneighbors, new[:5000]),
            ]

    table(["Trained on", "No labels, beside IsolationForest", "Labels, beside it", "Clean, beside 5-NN"], rows())


def one_row(folder: Path) -> None:
    from catboost import CatBoostClassifier

    def cell(X: Any, labels: np.ndarray | None, peer: CatBoostClassifier) -> str:
        model, singles = AutoCSSLM().fit(X, labels), [X[place : place + 1] for place in range(200)]
        ours, theirs = in_turns(
            lambda: [model.score_samples(row) for row in singles], lambda: [peer.predict_proba(row) for row in singles]
        )
        return f"{ours / len(singles) * 1e6:.0f} µs, **{ours / theirs:.1f}**"

    def rows() -> Iterator[list[str]]:
        X, y = planted_blobs(50_000, np.random.default_rng(0))
        for name, given in (("array", X), ("pandas frame", pd.DataFrame(X).add_prefix("x"))):
            peer = CatBoostClassifier(verbose=False, allow_writing_files=False).fit(given, y.astype(int))
            yield [name, cell(given, None, peer), cell(given, y, peer)]

    table(["One row, and its time over CatBoost's", "No labels", "Labels"], rows())


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        run_parts(__doc__, [batches, one_row])
