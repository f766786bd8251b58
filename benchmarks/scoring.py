"""How fast the default detector scores beside IsolationForest, 5-NN and CatBoost, and what its small size costs it."""

import statistics
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors

from benchmarks.common import adbench, in_turns, run_parts, sample_of, table
from benchmarks.scale import planted_blobs
from benchmarks.tasks import PROTOCOLS, figures, tables, task
from csslm import AutoCSSLM
from csslm.detector.learning import recipe

SCORED_ROWS = 50_000


def _samples(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield a name, training rows, their labels, and rows to score."""
    rng = np.random.default_rng(0)
    for rows in (5000, 50_000, 1_000_000):
        X, y = planted_blobs(rows + SCORED_ROWS, rng)
        yield "blobs", X[:rows], y[:rows], X[rows:]
    for name, rows in (("cover", 5000), ("cover", 50_000), ("celeba", 50_000), ("mnist", 5000)):
        X, y = sample_of(adbench(folder)[name], rows + SCORED_ROWS)
        yield name, X[:rows], y[:rows], np.resize(X[rows:], (SCORED_ROWS, X.shape[1]))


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
        for name, own in (("array", X), ("pandas frame", pd.DataFrame(X).add_prefix("x"))):
            peer = CatBoostClassifier(verbose=False, allow_writing_files=False).fit(own, y.astype(int))
            yield [name, cell(own, None, peer), cell(own, y, peer)]

    table(["One row, and its time over CatBoost's", "No labels", "Labels"], rows())


def reduction(folder: Path) -> None:
    """Compare with the same model whose centres keep all their rows."""

    def change(data: Any, clean: bool) -> np.ndarray:
        def measured() -> np.ndarray:
            return np.array(figures(data, -AutoCSSLM(clean=clean).fit(data.X, data.labels).score_samples(data.X_test)))

        with mock.patch.object(recipe, "CENTRE_ROWS", 10**9):
            whole = measured()
        return measured() - whole

    def rows() -> Iterator[list[str]]:
        sets = list(tables(folder))
        for most, least in ((7143, 0), (71_430, 40_000)):
            chosen, cells = [own for own in sets if len(own.y) > least], []
            for protocol in PROTOCOLS:
                changes = [change(task(own, protocol, 1, most), protocol == "clean") for own in chosen]
                cells.append(" / ".join(f"{statistics.mean(own):+.4f}" for own in zip(*changes, strict=True)))
            yield [f"{len(chosen)} tables, up to {round(0.7 * most, -3):,.0f} rows", *cells]

    table(["Change in mean AUROC / average precision", *PROTOCOLS], rows())


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        run_parts(__doc__, [batches, one_row, reduction])
