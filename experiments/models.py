"""The paper's five models, each tuned on its grid by five stratified folds of average precision."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.metrics import auc, average_precision_score, precision_recall_curve
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from csslm import CSSLMCV, SVDD, anomaly_error, g_means, normal_error
from csslm.fitting.grid import paper_grid
from csslm.fitting.ranking import average_precision
from experiments.datasets import Labelled

FOLDS = StratifiedKFold(5)


class Tuned(NamedTuple):
    """A fitted model, its chosen settings, and a score that flags a row when it is positive."""

    model: Any
    settings: dict[str, Any]
    score: Callable[[np.ndarray], np.ndarray]


class Figures(NamedTuple):
    trapezoid: float
    average_precision: float
    g_means: float
    normal_error: float
    anomaly_error: float


FIGURE_NAMES = ["AUPRC (trapezoid)", "Average precision", "G-means %", "e₊ %", "e₋ %"]


def figures(y: np.ndarray, scores: np.ndarray) -> Figures:
    precision, recall, _ = precision_recall_curve(y, scores)
    rates = (100 * metric(y, scores > 0) for metric in (g_means, normal_error, anomaly_error))
    return Figures(auc(recall, precision), average_precision_score(y, scores), *rates)


def cells(values: Figures | np.ndarray) -> list[str]:
    return [f"{value:.4f}" if position < 2 else f"{value:.1f}" for position, value in enumerate(values)]


def tune_all(train: Labelled, quick: bool) -> dict[str, Tuned]:
    """Tune the five models. CSSLM appears twice, cut at r and at the midpoint."""
    X, y = train
    m, n = int((y == 0).sum()), int(y.sum())

    def thin(grid: dict[str, list[Any]]) -> dict[str, list[Any]]:
        return {name: values[1::4] for name, values in grid.items()} if quick else grid

    grid = paper_grid(m, n, float((X**2).sum(axis=1).mean()))
    trees = {"min_samples_leaf": [1, 2, 5, 10, 20, 50], "max_leaf_nodes": [6, 11, 21, 51, 101, 201, 501]}
    neighbours = {"n_neighbors": [k for k in (1, 2, 5, 10, 20, 25, 50, 100, 500) if k < 0.8 * len(y) - 1]}
    machines = {"gamma": grid["gamma"], "b": grid["b"], "C": [0.01, 0.05, 0.1, 0.5, 1, 5, 10, 50, 100, 500]}
    spheres = thin(grid | {"nu": [k * step * m / (m + n) for step in (0.01, 0.1) for k in range(1, 10)]})

    found = CSSLMCV(param_grid=spheres | {"mu": [0.0]}, cv=FOLDS, tol=1e-6).fit(X, y).best_params_
    C = 1 / (found["nu"] * (m + n))
    svdd = SVDD(C=C, D=C * found["b"], gamma=found["gamma"]).fit(X, y)
    search = CSSLMCV(param_grid=thin(grid), cv=FOLDS, tol=1e-6).fit(X, y)
    midpoint = search.best_estimator_
    radius = sklearn.clone(midpoint).set_params(threshold="radius").fit(X, y)
    return {
        "DT": _by_votes(DecisionTreeClassifier(random_state=0), thin(trees), train),
        "KNN": _by_votes(KNeighborsClassifier(), thin(neighbours), train),
        "SVM": _svm(thin(machines), train),
        "SVDD": Tuned(svdd, found, lambda rows: -svdd.decision_function(rows)),
        "CSSLM at r": Tuned(radius, search.best_params_, lambda rows: -radius.decision_function(rows)),
        "CSSLM at midpoint": Tuned(midpoint, search.best_params_, lambda rows: -midpoint.decision_function(rows)),
    }


def _by_votes(model: Any, grid: dict[str, list[Any]], train: Labelled) -> Tuned:
    search = GridSearchCV(model, grid, scoring="average_precision", cv=FOLDS).fit(*train)
    return Tuned(search, search.best_params_, lambda rows: search.predict_proba(rows)[:, 1] - 0.5)


def _svm(grid: dict[str, list[Any]], train: Labelled) -> Tuned:
    """Search with one kernel matrix per γ, which GridSearchCV cannot do. C is the paper's 1/(νℓ)."""
    X, y = train
    totals = dict.fromkeys(itertools.product(*grid.values()), 0.0)
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        for gamma in grid["gamma"]:
            K = rbf_kernel(X, gamma=gamma)
            for fit, held in FOLDS.split(X, y):
                inner, across = K[np.ix_(fit, fit)], K[np.ix_(held, fit)]
                for b, C in itertools.product(grid["b"], grid["C"]):
                    svm = SVC(C=C, kernel="precomputed").fit(inner, y[fit], np.where(y[fit], b, 1.0))
                    scores = across[:, svm.support_] @ svm.dual_coef_[0]
                    totals[gamma, b, C] += average_precision(y[held] == 1, scores, np.ones(len(held)))
    gamma, b, C = max(totals, key=totals.__getitem__)
    svm = SVC(C=C, gamma=gamma, class_weight={1: b}).fit(X, y)

    def score(rows: np.ndarray) -> np.ndarray:
        # LIBSVM's own scoring takes a minute on KDD'99's test set.
        parts = np.array_split(rows, len(rows) // 4096 + 1)
        return (
            np.concatenate([rbf_kernel(part, svm.support_vectors_, gamma=gamma) @ svm.dual_coef_[0] for part in parts])
            + svm.intercept_[0]
        )

    return Tuned(svm, {"gamma": gamma, "b": b, "C": C}, score)
