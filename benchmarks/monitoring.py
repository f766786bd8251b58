"""How often `drift` fires on batches that have and have not moved, and the false discoveries of `select`."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import run_parts, table
from benchmarks.tasks import Table, tables
from csslm import AutoCSSLM

SIZES, MOST_TRAINING_ROWS = (50, 500, 5000, 50_000), 5000
RATES = (0.05, 0.1, 0.2)


def _halves(dataset: Table, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return normal rows to train on, the other normal rows, and the anomalies."""
    normal = dataset.X[dataset.y == 0].sample(frac=1, random_state=rng)
    cut = min(len(normal) // 2, MOST_TRAINING_ROWS)
    return normal[:cut], normal[cut:], dataset.X[dataset.y == 1]


def _batches(dataset: Table) -> list[tuple[str, int, bool]]:
    rng, found = np.random.default_rng(0), []
    train, rest, anomalies = _halves(dataset, rng)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = AutoCSSLM(n_jobs=1).fit(train)

        def batch(rows: int, share: float = 0.0) -> pd.DataFrame:
            bad = round(share * rows)
            good = rest.sample(rows - bad, replace=rows > len(rest), random_state=rng)
            return pd.concat([good, anomalies.sample(bad, replace=True, random_state=rng)])

        for rows in SIZES:
            for _ in range(10 if rows <= 500 else 1):
                found.append(("unchanged", rows, model.drift(batch(rows)).drifted))
                found.append(("3% anomalies", rows, model.drift(batch(rows, 0.03)).drifted))
        numbers = [name for name, kind in model.column_types_.items() if kind == "number" and train[name].std() > 0]
        for name in rng.choice(numbers, 10) if numbers else ():
            moved = batch(500)
            moved[name] = moved[name] + rng.choice([-1, 1]) * train[name].std()
            result = model.drift(moved)
            found.append(("one column moved by one s.d.", 500, result.drifted))
            found.append(("the same, and that column named first", 500, result.columns[:1] == [name]))
    return found


def drift(folder: Path) -> None:
    """Train on normal rows, and draw batches from the others, with replacement where they are too few."""
    runs = Parallel(-1)(map(delayed(_batches), tables(folder)))
    found = pd.DataFrame([batch for run in runs for batch in run], columns=["batch", "rows", "fired"])
    shares = found.pivot_table("fired", "batch", "rows", sort=False)
    rows = (
        [name, *("" if np.isnan(share) else f"{share:.1%}" for share in by_case)] for name, by_case in shares.iterrows()
    )
    table(["Batches on which it fires", *(f"{size:,} rows" for size in SIZES)], rows)


def _discoveries(dataset: Table) -> np.ndarray:
    found = []
    for seed in range(4):
        train, rest, anomalies = _halves(dataset, rng := np.random.default_rng(seed))
        normal = min(len(rest), 900)
        bad = anomalies.sample(min(len(anomalies), normal // 9), random_state=rng)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = AutoCSSLM(clean=True, n_jobs=1, random_state=seed).fit(train)
            chosen = [model.select(pd.concat([rest[:normal], bad]), rate) for rate in RATES]
        found.append([(flags[:normal].sum() / max(flags.sum(), 1), flags[normal:].mean()) for flags in chosen])
    return np.array(found)


def false_discoveries(folder: Path) -> None:
    """Select among up to 900 normal rows and 100 anomalies, over four splits of each table."""
    found = np.concatenate(Parallel(-1)(map(delayed(_discoveries), tables(folder))))
    errors = found[:, :, 0].std(axis=0) / np.sqrt(len(found))
    rows = (
        [f"{rate:.0%}", f"{false:.1%} ± {error:.1%}", f"{caught:.0%}"]
        for rate, (false, caught), error in zip(RATES, found.mean(axis=0), errors, strict=True)
    )
    table(["Rate asked for", "False discoveries", "Anomalies selected"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [drift, false_discoveries])
