"""`Review` beside other ways of choosing rows, its false alarm rate, and the wait for the next row."""

import time
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from scipy.stats import sem
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score

from benchmarks.common import run_parts, table, timed
from benchmarks.reviewers import ANSWERS, AT_A_TIME, PEERS, finds, review_tables
from benchmarks.tasks import Table
from csslm import Review
from csslm.detector.reviewing import proposer

SEEDS, STOPS, RATES = (0, 1), (0, 30, 100), (0.01, 0.05)
#: Each table is scored under whichever of these does best on all the other tables.
CANDIDATES = [
    replace(proposer.DEFAULT, strangeness=strangeness, confirmed=confirmed)
    for strangeness, confirmed in product((0.1, 0.25, 0.4), (0.03, 0.1))
]
PICTURE = Path(__file__).parents[1] / "docs" / "finds.png"


def _curves(dataset: Table, seed: int) -> list[np.ndarray]:
    found = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for rules in CANDIDATES:
            with mock.patch.object(proposer, "DEFAULT", rules):
                found.append(finds(Review(dataset.X, random_state=seed, n_jobs=1), dataset.y))
        return found + [finds(peer(dataset.X, seed), dataset.y) for peer in PEERS.values()]


def found_anomalies(folder: Path) -> None:
    """Give the share of min(100, anomalies) that 100 answers find, and draw the curves."""
    jobs = (delayed(_curves)(dataset, seed) for seed in SEEDS for dataset in review_tables(folder, seed))
    names = [dataset.name for dataset in review_tables(folder, 0)]
    curves = np.reshape(Parallel(-1)(jobs), (len(SEEDS), len(names), len(CANDIDATES) + len(PEERS), -1)).mean(axis=0)
    ends = curves[:, : len(CANDIDATES), -1]
    chosen = (ends.sum(axis=0) - ends).argmax(axis=1)
    methods = {"Review": curves[np.arange(len(names)), chosen]}
    methods |= {name: curves[:, len(CANDIDATES) + k] for k, name in enumerate(PEERS)}
    rows = [[name, *(f"{curves[k, -1]:.2f}" for curves in methods.values())] for k, name in enumerate(names)]
    table(
        ["Table", *methods], [*rows, ["**Mean**", *(f"**{curves[:, -1].mean():.3f}**" for curves in methods.values())]]
    )
    for k, rules in enumerate(CANDIDATES):
        print(f"{rules}: {ends[:, k].mean():.3f}, chosen for {(chosen == k).sum()} tables")

    ax = Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    for (name, curve), colour, style in zip(
        methods.items(), ("#d55e00", "#0072b2", "#009e73", "0.45"), "---:", strict=True
    ):
        ax.plot(
            range(0, ANSWERS + 1, AT_A_TIME), [0, *curve.mean(axis=0)], style, color=colour, label=name, linewidth=2
        )
    ax.set(xlabel="answers", ylabel="share of min(100, anomalies) found", xlim=(0, ANSWERS), ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    ax.figure.savefig(PICTURE, dpi=110)


def _after_answers(dataset: Table, seed: int, size: int) -> np.ndarray:
    """Review some of a table. At each stop, give the rates on its other normal rows, and the average precision."""
    cut, found = min(size, len(dataset.y) // 2), []
    fresh, anomalous = dataset.X[cut:], dataset.y[cut:]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        review = Review(dataset.X[:cut], random_state=seed, n_jobs=1)
        for stop in STOPS:
            while len(review.answers) < stop and len(rows := review.next(AT_A_TIME)):
                review.answer(rows, dataset.y[rows])
            p_values, scores = review.model.p_values(fresh[~anomalous]), -review.model.score_samples(fresh)
            found.append([*((p_values <= rate).mean() for rate in RATES), average_precision_score(anomalous, scores)])
    return np.array(found)


def false_alarms(folder: Path) -> None:
    """Give the share of fresh normal rows that a reviewed model flags, as a mean with its standard error."""
    rows = []
    for size in (500, 2000):
        jobs = (
            delayed(_after_answers)(dataset, seed, size) for seed in range(4) for dataset in review_tables(folder, seed)
        )
        found = np.array(Parallel(-1)(jobs))
        for stop, means, errors in zip(STOPS, found.mean(axis=0), sem(found), strict=True):
            rates = (f"{mean:.2%} ± {error:.2%}" for mean, error in zip(means[:-1], errors, strict=False))
            rows.append([f"{size:,}", stop, *rates, f"{means[-1]:.3f}"])
    table(["Rows, at most", "Answers", *(f"At a stated {rate:.0%}" for rate in RATES), "Average precision"], rows)


def next_row(folder: Path) -> None:
    """Time an answer and the choice of the next row, with the refit, on 100,000 x 20."""
    rng = np.random.default_rng(0)
    y = rng.random(100_000) < 0.0004
    X = rng.normal(size=(len(y), 20)) + 3.0 * y[:, None] * (np.arange(20) < 6)
    forest, _ = timed(lambda: IsolationForest(random_state=0).fit(X).score_samples(X), budget=3.0)
    start, review = timed(Review, X, budget=3.0)
    rows, times = review.next(1), []
    for _ in range(ANSWERS):
        began = time.perf_counter()
        review.answer(rows, y[rows])
        rows = review.next(1)
        times.append(time.perf_counter() - began)
    figures = (f"{seconds:.2f} s, **{seconds / forest:.2f}**" for seconds in (np.median(times), max(times), start))
    table(
        ["IsolationForest, fit and score", "Next row, median", "Slowest of 100", "Start"],
        [[f"{forest:.2f} s", *figures]],
    )


if __name__ == "__main__":
    run_parts(__doc__, [found_anomalies, false_alarms, next_row])
