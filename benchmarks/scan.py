"""`scan` on planted errors, on clean tables, and on real anomalies beside IsolationForest's default cut."""

import warnings
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score

from benchmarks.common import run_parts, table
from benchmarks.planting import FAR, KINDS, NEAR, SHARES, SIZES, clean_tables, planted
from benchmarks.reviewers import as_numbers, review_tables
from csslm import scan


def _scanned(X: pd.DataFrame) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return scan(X, n_jobs=1)


def _trials(number: int, name: str, clean: pd.DataFrame, unseen: bool) -> list[dict[str, object]]:
    rng, shares, found = np.random.default_rng([1, number]), cycle(np.roll(SHARES, number)), []
    for rows in SIZES:
        own = {"table": name, "unseen": unseen, "rows": rows}
        sample = clean.sample(min(rows, len(clean)), random_state=number)
        found.append(own | {"ranges": None, "other": _scanned(sample).anomaly.mean()})
        for kind in KINDS:
            for ranges in (NEAR, FAR):
                X, wrong = planted(clean, rows, share := next(shares), kind, ranges, rng)
                flagged = _scanned(X).anomaly.to_numpy()
                result = {"caught": flagged[wrong].mean(), "other": flagged[~wrong].mean()}
                found.append(own | {"ranges": ranges, "kind": kind, "share": share} | result)
    return found


def planted_errors(folder: Path) -> None:
    """Give the mean share of planted rows that are caught, and of the other rows that are flagged."""
    runs = Parallel(-1)(delayed(_trials)(number, *own) for number, own in enumerate(clean_tables(folder)))
    trials = pd.DataFrame([trial for own in runs for trial in own])

    def row(title: str, chosen: pd.DataFrame) -> list[str]:
        near, far = (chosen[chosen.ranges == ranges] for ranges in (NEAR, FAR))
        figures = [f"{own.caught.mean():.1%} / {own.other.mean():.2%}" for own in (far, near)]
        clean = chosen[chosen.ranges.isna()]
        return [title, *figures, f"{clean.other.mean():.2%}" if len(clean) else ""]

    rows = [row(f"{size:,} rows", own) for size, own in trials.groupby("rows")]
    rows += [row(f"{share:.0%} errors", own) for share, own in trials.groupby("share")]
    rows += [row(kind, own) for kind, own in trials.groupby("kind")]
    rows += [row("all", trials), row("five other tables, which chose no rule", trials[trials.unseen])]
    table(["Caught / others flagged", "3 to 30 ranges out", "1 to 3 ranges out", "None planted"], rows)
    means = trials[trials.ranges == FAR].groupby("table")[["caught", "other"]].mean()
    misses = means[(means.caught < 0.95) | (means.other > 0.015)]
    print(f"\nOf {len(means)} tables, these miss 95% or 1.5% at 3 to 30 ranges:\n{misses.round(3)}")


def real_anomalies(folder: Path) -> None:
    """Give means over the tables with few anomalies. Precision is over the tables in which anything is flagged."""

    def figures(y: np.ndarray, flagged: np.ndarray, scores: np.ndarray) -> list[float]:
        precision = y[flagged].mean() if flagged.any() else np.nan
        return [flagged.mean(), precision, flagged[y].mean(), average_precision_score(y, scores)]

    def both() -> Iterator[list[list[float]]]:
        for _, X, y in review_tables(folder, seed=0):
            ours, forest = _scanned(X), IsolationForest(random_state=0).fit(numbers := as_numbers(X))
            theirs = forest.decision_function(numbers)
            yield [figures(y, ours.anomaly.to_numpy() == 1, ours.score), figures(y, theirs < 0, -theirs)]

    found = np.array(list(both()))
    rows = (
        [name, *(f"{own:.1%}" for own in means[:3]), f"{means[3]:.3f}", f"{silent} of {len(found)}"]
        for name, means, silent in zip(
            ("`scan`", "IsolationForest"), np.nanmean(found, 0), (found[:, :, 0] == 0).sum(0), strict=True
        )
    )
    table(["", "Rows flagged", "Precision", "Recall", "Average precision of the score", "Tables with no alarm"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [planted_errors, real_anomalies])
