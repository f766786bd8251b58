"""AutoCSSLM's false alarm rates, explanations, gross errors and fit time, on the accuracy benchmark's sets."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import suites
from benchmarks.common import run_parts, table
from benchmarks.peers import peers
from benchmarks.tasks import Task, tables, task
from csslm import AutoCSSLM

RATES = (0.01, 0.05)


def false_alarms(folder: Path, splits: int = 10) -> None:
    """Train on clean normal rows, and count the held-out normal rows that are flagged."""

    def rows(clean: bool) -> Iterator[list[str]]:
        shares, errors = [], []
        for _, X, y in tables(folder):
            runs = []
            for seed in range(splits):
                normal = np.random.default_rng(seed).permutation(np.flatnonzero(y == 0))[:4000]
                train, test = (X.iloc[half] for half in np.array_split(normal, 2))
                p_values = (model := AutoCSSLM(clean=clean, random_state=seed).fit(train)).p_values(test)
                runs.append([(p_values <= rate).mean() for rate in RATES])
            shares.append(np.mean(runs, axis=0))
            errors.append(
                [np.sqrt(rate * (1 - rate) * (1 / model.n_calibration_ + 1 / len(test)) / splits) for rate in RATES]
            )
        excess = (np.array(shares) - RATES) / errors
        for rate, mean, worst, most in zip(RATES, np.mean(shares, 0), np.max(shares, 0), excess.max(0), strict=True):
            yield [f"{rate:.0%}" + ", `clean=True`" * clean, f"{mean:.2%}", f"{worst:.2%}", f"{most:.1f}"]

    header = ["Rate", "Flagged, mean over sets", "Worst set", "Largest excess, in standard errors"]
    table(header, [*rows(False), *rows(True)])


def _numbers(model: AutoCSSLM, X: pd.DataFrame) -> list[str]:
    return [name for name, kind in model.column_types_.items() if kind == "number" and X[name].std() > 0]


def _with_one_cell(rows: pd.DataFrame, values: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Index]:
    """Replace one random cell of each row by its counterpart in `values`. Also return those cells' columns."""
    columns = values.columns[rng.integers(values.shape[1], size=len(rows))]
    return rows.assign(**{name: np.where(columns == name, values[name], rows[name]) for name in values}), columns


def explanations(folder: Path) -> None:
    """Move one random cell of each unflagged normal test row, and see whether an alarm blames that cell."""
    sizes = (3, 6, 12)

    def row(protocol: str) -> list[str]:
        found: dict[str, list[np.ndarray]] = {}
        for dataset in tables(folder):
            data, rng = task(dataset, protocol, seed=0), np.random.default_rng(0)
            model = AutoCSSLM(clean=protocol == "clean").fit(data.X, data.labels)
            calm = data.X_test[(data.y_test == 0) & (model.predict(data.X_test) == 1)][:200]
            numbers = _numbers(model, data.X)
            for size in sizes if numbers else ():
                steps = rng.choice([-size, size], (len(calm), 1)) * data.X[numbers].std().to_numpy()
                spoiled, columns = _with_one_cell(calm, calm[numbers].fillna(data.X[numbers].median()) + steps, rng)
                alarms = model.predict(spoiled) == -1
                first = model.explain(spoiled[alarms]).idxmax(axis=1).to_numpy() if alarms.any() else np.empty(0)
                found.setdefault(dataset.name, []).append(first == columns[alarms])
        pooled = [np.concatenate([by_protocol[k] for by_protocol in found.values()]) for k in range(len(sizes))]
        by_set = {name: hits.mean() for name, batches in found.items() if len(hits := np.concatenate(batches)) >= 20}
        worst = min(by_set, key=by_set.__getitem__)
        return [protocol, *(f"{hits.mean():.1%} of {len(hits):,}" for hits in pooled), f"{by_set[worst]:.0%} ({worst})"]

    table(
        ["Training rows", *(f"Moved by {size} s.d." for size in sizes), "Worst set"], map(row, ("clean", "0%", "10%"))
    )


def gross_errors(folder: Path, splits: int = 3) -> None:
    """Set one cell of each normal test row a whole range beyond its column's maximum in training."""

    def row(labels: int) -> list[str]:
        found: dict[str, list[float]] = {}
        for dataset, seed in ((candidate, seed) for candidate in tables(folder) for seed in range(splits)):
            data, rng = task(dataset, "0%", seed), np.random.default_rng(seed)
            truth = dataset.y[dataset.X.index.get_indexer(data.X.index)] == 1
            model = AutoCSSLM().fit(data.X, truth & (truth.cumsum() <= labels))
            if numbers := _numbers(model, data.X):
                normal, beyond = data.X_test[data.y_test == 0][:500], 2 * data.X[numbers].max() - data.X[numbers].min()
                spoiled, _ = _with_one_cell(normal, pd.DataFrame([beyond] * len(normal)), rng)
                found.setdefault(dataset.name, []).append((model.predict(spoiled) == -1).mean())
        shares = pd.DataFrame(found).mean().sort_values()
        short = ", ".join(f"{name} ({share:.0%})" for name, share in shares[shares < 0.95].items())
        return [str(labels), f"{shares.mean():.1%}", short or "none"]

    table(["Anomalies labelled", "Alarms at the 5% rate, mean over sets", "Sets below 95%"], map(row, (0, 20)))


def fit_time(folder: Path) -> None:
    """Time both on the same splits, one after the other. CatBoost reads one-hot columns, its faster way."""
    AutoCSSLM().fit(np.random.default_rng(0).normal(size=(900, 3)), np.arange(900) < 90)

    def seconds(model: Any, data: Task) -> float:
        start = time.perf_counter()
        model.fit(data.X, data.labels)
        return time.perf_counter() - start

    def row(name: str, protocol: str) -> list[str]:
        suite = suites()[name]
        tasks = (suite.task(dataset, protocol, 0) for dataset in suite.tables(folder))
        ours, theirs = np.transpose(
            [[seconds(AutoCSSLM(), data), seconds(peers()["CatBoost"].build(data.X), data)] for data in tasks]
        )
        ratios = ours / theirs
        return [
            f"{name}, {protocol}",
            f"**{ours.sum() / theirs.sum():.2f}**",
            f"{ratios.max():.2f}",
            f"{(ratios > 1).sum()} of {len(ratios)}",
        ]

    cases = ("many_small", "2%"), ("many_small", "50%"), ("many_large", "100%")
    table(
        ["Labelled", "Time over CatBoost's", "Worst table", "Tables that take longer"], (row(*case) for case in cases)
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run_parts(__doc__, [false_alarms, explanations, gross_errors, fit_time])
