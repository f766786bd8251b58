"""Other detectors for series. Each takes all the rows and how many are for training, and scores every row.

A row's score rests on it and the rows before. Each is fitted to the first four fifths of the training rows, so that the
last fifth can set its threshold.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.cluster import KMeans
from sklearn.ensemble import IsolationForest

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
    return np.concatenate([model.transform(own.reshape(len(own), -1)).min(axis=1) for own in pieces])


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
