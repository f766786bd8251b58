"""AutoCSSLM's false alarm rates and explanations on the ADBench sets."""

import warnings
from pathlib import Path

import numpy as np

from benchmarks.accuracy import adbench_sets, task
from benchmarks.common import parser, table
from csslm import AutoCSSLM

RATES = (0.01, 0.05)


def false_alarms(folder: Path, splits: int = 5) -> None:
    """Train on clean normal rows, and count the held-out normal rows that are flagged."""
    shares, errors = [], []
    for _, X, y in adbench_sets(folder):
        runs = []
        for seed in range(splits):
            rows = X[np.random.default_rng(seed).permutation(np.flatnonzero(y == 0))[:4000]]
            train, test = np.array_split(rows, 2)
            model = AutoCSSLM().fit(train)
            runs.append([(model.p_values(test) <= rate).mean() for rate in RATES])
        shares.append(np.mean(runs, axis=0))
        errors.append(
            [np.sqrt(rate * (1 - rate) * (1 / model.n_calibration_ + 1 / len(test)) / splits) for rate in RATES]
        )
    excess = (np.array(shares) - RATES) / errors
    rows = zip(RATES, np.mean(shares, axis=0), np.max(shares, axis=0), excess.max(axis=0), strict=True)
    header = ["Rate", "Flagged, mean over sets", "Worst set", "Largest excess, in standard errors"]
    table(header, ([f"{rate:.0%}", f"{mean:.2%}", f"{worst:.2%}", f"{most:.1f}"] for rate, mean, worst, most in rows))


def explanations(folder: Path) -> None:
    """Move one random cell of each unflagged normal test row, and see whether an alarm blames that cell."""
    sizes = (3, 6, 12)
    rows = []
    for share in (0.0, 0.1):
        found: dict[str, list[np.ndarray]] = {}
        for name, X, y in adbench_sets(folder):
            data, rng = task(X, y, share, seed=0), np.random.default_rng(0)
            model, spread = AutoCSSLM().fit(data.X, data.labels), data.X.std(axis=0)
            clean = data.X_test[(data.y_test == 0) & (model.predict(data.X_test) == 1)][:200]
            for size in sizes:
                columns, spoiled = rng.choice(np.flatnonzero(spread), len(clean)), clean.copy()
                spoiled[np.arange(len(clean)), columns] += rng.choice([-size, size], len(clean)) * spread[columns]
                alarms = model.predict(spoiled) == -1
                first = model.explain(spoiled[alarms]).argmax(axis=1) if alarms.any() else np.empty(0)
                found.setdefault(name, []).append(first == columns[alarms])
        pooled = [np.concatenate([own[k] for own in found.values()]) for k in range(len(sizes))]
        by_set = {name: hits.mean() for name, own in found.items() if len(hits := np.concatenate(own)) >= 20}
        worst = min(by_set, key=by_set.__getitem__)
        rows.append(
            [
                f"{share:.0%}",
                *(f"{hits.mean():.1%} of {len(hits):,}" for hits in pooled),
                f"{by_set[worst]:.0%} ({worst})",
            ]
        )
    table(["Anomalies labelled", *(f"Moved by {size} s.d." for size in sizes), "Worst set"], rows)


if __name__ == "__main__":
    folder = parser(__doc__).parse_args().data_dir
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        false_alarms(folder)
        explanations(folder)
