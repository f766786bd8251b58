"""Other detectors for series. Each takes all the rows and how many are for training, and scores every row.

A row's score rests on it and the rows before. Each is fitted to the first four fifths of the training rows, so that the
last fifth can set its threshold.
"""

from unittest import mock

import numpy as np
import polars as pl
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.cluster import KMeans
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import NearestNeighbors

from csslm import Monitor
from csslm.monitor.scoring import fitting, hindsight, spheres

WINDOW, _MOST_WINDOWS = 50, 4000


def fitted(training: int) -> int:
    return 4 * training // 5


def _scaled(X: np.ndarray, training: int) -> np.ndarray:
    known = X[: fitted(training)]
    return (X - known.mean(axis=0)) / np.where(known.std(axis=0) > 0, known.std(axis=0), 1.0)


def isolation_forest(X: np.ndarray, training: int) -> np.ndarray:
    return -IsolationForest(random_state=0).fit(X[: fitted(training)]).score_samples(X)


def k_means(X: np.ndarray, training: int) -> np.ndarray:
    """The distance from the last 50 rows to the nearest of 20 centres."""
    padded = np.pad(_scaled(X, training), ((WINDOW - 1, 0), (0, 0)), "edge").astype(np.float32)
    windows = sliding_window_view(padded, WINDOW, axis=0)
    known = windows[: fitted(training) : fitted(training) // _MOST_WINDOWS + 1]
    model = KMeans(20, n_init=1, random_state=0).fit(known.reshape(len(known), -1))
    pieces = (windows[top : top + 2000] for top in range(0, len(X), 2000))
    return np.concatenate([model.transform(piece.reshape(len(piece), -1)).min(axis=1) for piece in pieces])


def half_space_trees(X: np.ndarray, training: int) -> np.ndarray:
    """River's, with its defaults. It scores each row and then learns it, to the end."""
    from river.anomaly import HalfSpaceTrees

    known = X[: fitted(training)]
    rows = (X - known.min(axis=0)) / np.where(np.ptp(known, axis=0) > 0, np.ptp(known, axis=0), 1.0)
    model, scores = HalfSpaceTrees(window_size=min(250, len(known) // 2), seed=0), []
    for row in map(dict, map(enumerate, rows.tolist())):
        scores.append(model.score_one(row))
        model.learn_one(row)
    return np.array(scores)


def matrix_profile(X: np.ndarray, training: int) -> np.ndarray:
    """STUMPY's distance from the last 50 rows of a single series to the nearest in training, each normalised."""
    import stumpy

    values = np.ascontiguousarray(X[:, 0], float)
    profile = stumpy.stump(values, WINDOW, values[: fitted(training)], ignore_trivial=False)[:, 0]
    return np.pad(profile.astype(float), (WINDOW - 1, 0))


def on_the_same_windows(rows: pl.DataFrame, training: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a frozen monitor's scores from its spheres, and with the nearest neighbours in place of each sphere.

    The neighbours are all the rows that a sphere chooses its members from, and are gauged on the same held-out blocks.
    """
    with mock.patch.object(fitting, "fit", wraps=fitting.fit) as fit:
        monitor = Monitor("time", adapt=False).fit(rows[:training])
    read, found = spheres.read, []
    with mock.patch.object(spheres, "read", lambda *given: found.append((given[6][0], out := read(*given))) or out):
        monitor.score(rows[training:])
    (history, blocks), _, _, _, plan, _, recipe, _ = fit.call_args.args
    features, order = np.concatenate([each for each, _ in found]), np.random.default_rng(0).permutation(len(blocks))
    readings = np.empty((len(features), len(plan.parts)))
    for sphere in range(len(plan.parts)):
        points, kept, probes = (
            plan.points(sphere, history),
            order[: recipe.candidates * plan.shape(sphere).capacity],
            order[-2000:],
        )

        def distances(stored: np.ndarray, asked: np.ndarray) -> np.ndarray:
            return NearestNeighbors(n_neighbors=3, algorithm="brute").fit(stored).kneighbors(asked)[0].mean(axis=1)

        pairs = ((kept[blocks[kept] != block], probes[blocks[probes] == block]) for block in np.unique(blocks[probes]))
        middle, high = np.quantile(np.concatenate([distances(points[a], points[b]) for a, b in pairs]), [0.5, 0.99])
        readings[:, sphere] = (distances(points[kept], plan.points(sphere, features)) - middle) / max(
            high - middle, recipe.least_distance
        )
    return np.concatenate([scores[0] for _, (scores, _) in found]), hindsight.means(plan, recipe, readings)
