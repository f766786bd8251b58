"""`scan` on planted and real errors, on clean tables and on real anomalies, and the alarms of a column of text."""

import time
import warnings
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score

from benchmarks import slips
from benchmarks.common import run_parts, table
from benchmarks.planting import FAR, KINDS, NEAR, SHARES, SIZES, clean_tables, planted
from benchmarks.reviewers import as_numbers, review_tables
from csslm import AutoCSSLM, scan


def _scanned(X: pd.DataFrame) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return scan(X, n_jobs=1)


def _trials(number: int, name: str, clean: pd.DataFrame, unseen: bool) -> list[dict[str, object]]:
    rng, shares, found = np.random.default_rng([1, number]), cycle(np.roll(SHARES, number)), []
    for rows in SIZES:
        case = {"table": name, "unseen": unseen, "rows": rows}
        sample = clean.sample(min(rows, len(clean)), random_state=number)
        found.append(case | {"ranges": None, "other": _scanned(sample).anomaly.mean()})
        for kind in KINDS:
            for ranges in (NEAR, FAR):
                X, wrong = planted(clean, rows, share := next(shares), kind, ranges, rng)
                flagged = _scanned(X).anomaly.to_numpy()
                result = {"caught": flagged[wrong].mean(), "other": flagged[~wrong].mean()}
                found.append(case | {"ranges": ranges, "kind": kind, "share": share} | result)
    return found


def planted_errors(folder: Path) -> None:
    """Give the mean share of planted rows that are caught, and of the other rows that are flagged."""
    runs = Parallel(-1)(
        delayed(_trials)(number, *named_table) for number, named_table in enumerate(clean_tables(folder))
    )
    trials = pd.DataFrame([trial for run in runs for trial in run])

    def row(title: str, chosen: pd.DataFrame) -> list[str]:
        near, far = (chosen[chosen.ranges == ranges] for ranges in (NEAR, FAR))
        figures = [f"{by_distance.caught.mean():.1%} / {by_distance.other.mean():.2%}" for by_distance in (far, near)]
        clean = chosen[chosen.ranges.isna()]
        return [title, *figures, f"{clean.other.mean():.2%}" if len(clean) else ""]

    rows = [row(f"{size:,} rows", group) for size, group in trials.groupby("rows")]
    rows += [row(f"{share:.0%} errors", group) for share, group in trials.groupby("share")]
    rows += [row(kind, group) for kind, group in trials.groupby("kind")]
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
        [name, *(f"{mean:.1%}" for mean in means[:3]), f"{means[3]:.3f}", f"{silent} of {len(found)}"]
        for name, means, silent in zip(
            ("`scan`", "IsolationForest"), np.nanmean(found, 0), (found[:, :, 0] == 0).sum(0), strict=True
        )
    )
    table(["", "Rows flagged", "Precision", "Recall", "Average precision of the score", "Tables with no alarm"], rows)


def dirty_tables(folder: Path) -> None:
    """A row is wrong if a cell differs from the corrected copy's by more than how a number or a blank is written."""

    def plain(cells: pd.DataFrame) -> np.ndarray:
        cells = cells.replace(r"^([\d.]+)(?i: ?(?:oz|ounce).*|%)$", r"\1", regex=True).replace("N/A", "")
        numbers = cells.apply(pd.to_numeric, errors="coerce").round(6)
        return np.where(numbers.isna(), cells, numbers)

    rows = []
    for name in ("hospital", "beers"):
        paths = (folder / "dirty" / f"{name}_{version}.csv" for version in ("dirty", "clean"))
        dirty, clean = (pd.read_csv(path, dtype=str, keep_default_na=False) for path in paths)
        wrong, flagged = (plain(dirty) != plain(clean)).any(axis=1), _scanned(dirty).anomaly.to_numpy() == 1
        shares = wrong[flagged].mean(), flagged[wrong].mean(), _scanned(clean).anomaly.mean()
        rows.append([name, f"{wrong.sum():,} of {len(wrong):,}", *(f"{share:.1%}" for share in shares)])
    table(["Table", "Wrong rows", "Precision", "Recall", "Flagged in the corrected copy"], rows)


def _slip_trial(name: str, clean: pd.DataFrame, worded: list[str], share: float, seed: int) -> pd.DataFrame:
    X, made = slips.with_slips(clean, worded, share, np.random.default_rng([seed, len(clean), round(1000 * share)]))
    found, before = _scanned(X), _scanned(clean).anomaly
    reasons = found.reason[made.row].tolist()
    return made.assign(
        table=name,
        share=share,
        caught=[
            f"{column} = " in reason or f"{column} is" in reason
            for column, reason in zip(made.column, reasons, strict=True)
        ],
        named=[f"probably {meant.strip()[:39]}" in reason for meant, reason in zip(made.meant, reasons, strict=True)],
        others=found.anomaly.drop(made.row).mean(),
        before=before.mean(),
    )


def planted_slips(folder: Path, seed: int = 1) -> None:
    """A slip is caught if the reason blames its own column. The rules were chosen under the seed 0."""
    cases = [(*worded, share, seed) for worded in slips.worded_tables(folder) for share in (0.002, 0.02)]
    trials = pd.concat(Parallel(-1)(delayed(_slip_trial)(*case) for case in cases))
    figures = ["caught", "named", "others", "before"]
    means = trials.groupby(["table", "share"])[figures].mean()
    groups = [*means.groupby("table"), *((f"{share:.1%} of the rows", rows) for share, rows in means.groupby("share"))]
    rows = ([title, *(f"{mean:.1%}" for mean in rows.mean())] for title, rows in [*groups, ("all", means)])
    table(["", "Caught", "With the right value", "Others flagged", "Flagged without slips"], rows)
    print(f"\nCaught, by slip: {trials.groupby('slip').caught.mean().round(3).to_dict()}")


def logs(folder: Path) -> None:
    """Fit to 2,000 lines of five templates at a rate of 1%, under 20 seeds, and score three new templates."""

    def shares(language: str, seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        model = AutoCSSLM(false_alarm_rate=0.01).fit(slips.log(language, 2000, rng))
        tests = [
            slips.log(language, 5000, rng),
            *(slips.log(language, 200, rng, template) for template in slips.NEW_TEMPLATES),
        ]
        return [(model.predict(test) == -1).mean() for test in tests]

    found = ((language, np.array([shares(language, seed) for seed in range(20)])) for language in slips.LANGUAGES)
    rows = (
        [name, f"{rates[:, 0].mean():.2%}", f"{rates[:, 1:].mean():.1%}", f"{rates[:, 1:].min():.1%}"]
        for name, rates in found
    )
    table(["Lines that alarm", "Old templates, new ids", "New templates", "The worst of those"], rows)


def growth(folder: Path) -> None:
    """Time tables with 100,000 distinct values in a column of codes and in one of names, beside 300 common towns."""
    rng, letters = np.random.default_rng(0), np.array(list("abcdefghijklmnopqrstuvwxyz"))
    names = np.array([f"{''.join(rng.choice(letters, 7))} {''.join(rng.choice(letters, 9))}" for _ in range(100_000)])

    def seconds(rows: int) -> float:
        drawn = np.where(np.arange(rows) % 2, np.arange(rows) // 2 % len(names), rng.zipf(1.3, rows) % len(names))
        X = pd.DataFrame(
            {"name": names[drawn], "code": [f"C-{number:06}" for number in drawn], "town": names[drawn % 300]}
        )
        X, start = X.assign(amount=rng.lognormal(size=rows)), time.perf_counter()
        _scanned(X)
        return time.perf_counter() - start

    seconds(1000)
    found = ((rows, seconds(rows)) for rows in (200_000, 400_000, 800_000, 1_600_000))
    table(
        ["Rows", "Seconds", "Microseconds a row"],
        ([f"{n:,}", f"{seconds:.1f}", f"{1e6 * seconds / n:.0f}"] for n, seconds in found),
    )


if __name__ == "__main__":
    run_parts(__doc__, [planted_errors, real_anomalies, dirty_tables, planted_slips, logs, growth])
