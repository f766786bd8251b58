"""What each of AutoCSSLM's rules and parts is worth.

Rules are chosen on the choosing half of many_small and many_large, and on the classic tables.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from benchmarks.accuracy import suites
from benchmarks.common import adbench, run_parts, sample_of, table
from benchmarks.tasks import HALVES, Task, figures
from csslm import AutoCSSLM
from csslm.detector.learning import recipe, sampling
from csslm.estimators.state import state_of

#: For each kind of training rows, the changes to the shipped `Recipe` that compete with it.
CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "clean": [{"surface_rows": 10}, {"nearest_share": 0.0}, {"clean_density_share": 0.3}, {"rank_share": 0.0}],
    "0%": [{"isolation_share": 0.0}, {"isolation_share": 1.0}, {"density_share": 0.1}, {"trim": 0.0}, {"crowd": 0.125}],
    "50%": [{"forests_shares": (0.0, 0.0)}, {"forests_shares": (0.4, 0.8)}, {"votes_share": 5.0}, {"rank_share": 0.0}],
}


def _fitted(data: Task, protocol: str = "") -> AutoCSSLM:
    with warnings.catch_warnings(action="ignore"):
        return AutoCSSLM(clean=protocol == "clean", n_jobs=1).fit(data.X, data.labels)


def _patched(module: str, name: str, value: Any, data: Task, protocol: str) -> tuple[float, float]:
    with mock.patch.object(import_module(module), name, value):
        return figures(data, -_fitted(data, protocol).score_samples(data.X_test))


def _mean(folder: Path, name: str, half: str, protocol: str, measure: Callable[[Task, str], Any]) -> np.ndarray:
    suite = suites(half)[name]
    jobs = (delayed(measure)(suite.task(dataset, protocol, 0), protocol) for dataset in suite.tables(folder))
    return np.mean(Parallel(-1)(jobs), axis=0)


def _cell(pair: Any, sign: str = "") -> str:
    return " / ".join(f"{figure:{sign}.3f}" for figure in pair)


def rivals(folder: Path) -> None:
    def rows(protocol: str) -> Iterator[list[str]]:
        for changes in ({}, *CANDIDATES[protocol]):
            measure = partial(_patched, recipe.__name__, "DEFAULT", replace(recipe.DEFAULT, **changes))
            found = (_mean(folder, name, HALVES[0], protocol, measure) for name in ("many_small", "classic"))
            yield [str(changes or "as shipped"), *map(_cell, found)]

    for protocol in CANDIDATES:
        table([f"Change, {protocol}", "many_small", "classic"], rows(protocol))


def _with_and_without(data: Task, protocol: str) -> list[tuple[float, float]]:
    """Without spheres, the trees' votes are simply added up with their shares. The guard is left out of both."""
    detector = state_of(_fitted(data, protocol)).detector
    ensemble, (train, test) = (
        detector.ensemble,
        (detector.encoder.encode(pl.from_pandas(frame)).matrix for frame in (data.X, data.X_test)),
    )
    others = sum(member.scores(test, 1) for member in (*ensemble.neighbours, *filter(None, [ensemble.isolation])))
    for member in (member for member in ensemble.members if member.feature_map.votes is not None):
        votes = member.feature_map.apply(train, 1)
        added = member.feature_map.apply(test, 1) @ (votes[data.labels > 0].mean(axis=0) - votes.mean(axis=0))
        others = others + member.share * added / (added[data.y_test == 0].std() or 1.0)
    return [figures(data, ensemble.average(test, 1)), figures(data, others + np.zeros(len(test)))]


def spheres(folder: Path) -> None:
    def rows() -> Iterator[list[str]]:
        for name, protocols in (("many_small", ("0%", "2%", "10%", "50%")), ("many_large", ("100%",))):
            for protocol in protocols:
                whole, without = _mean(folder, name, HALVES[1], protocol, _with_and_without)
                yield [f"{name}, {protocol}", _cell(whole - without, "+")]

    table(["Anomalies labelled", "What the spheres add"], rows())


def detail(folder: Path) -> None:
    """See whether short centres, or the sample that the trees learn from, lose anything where labels are many."""
    shipped, whole = (
        partial(_patched, recipe.__name__, "CENTRE_ROWS", most_rows) for most_rows in (recipe.CENTRE_ROWS, 10**9)
    )
    gains = [_mean(folder, "many_large", HALVES[0], "100%", variant) for variant in (whole, shipped)]
    rows = [["whole centres, on many_large", _cell(gains[0] - gains[1], "+")]]
    for name in ("cover", "celeba"):
        X, y = sample_of(adbench(folder)[name], 300_000)
        data = Task(X[40_000:], y[40_000:], X[:40_000], y[:40_000])
        found = [
            _patched(sampling.__name__, "_SAMPLE_ROWS", (sample_rows, 20_000), data, "")
            for sample_rows in (10**6, 100_000)
        ]
        rows.append([f"a sample of every row, on {len(data.X):,} of {name}", _cell(np.subtract(*found), "+")])
    table(["With", "Gain"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [rivals, spheres, detail])
