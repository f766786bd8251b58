"""`Monitor` on real events: traders' ratings beside a hand-built forest, and purchase cards with faults planted."""

import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import rankdata, spearmanr
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import run_parts, table
from csslm import Monitor

DAY, SPANS = 86_400, (1, 7, 30, 100_000)
KEYS, KINDS, CASES = ["card", "vendor"], ("split", "repeat", "new vendor"), 20
#: The rules were chosen on the first of each, and the second is reported.
RATINGS_CUTS, QUARTERS = ((0.4, 0.6), (0.6, 1.0)), (("2010-07-01", "2010-10-01"), ("2010-10-01", "2011-01-01"))


def _events(folder: Path, name: str) -> pd.DataFrame:
    if not (path := folder / "events" / f"{name}.parquet").exists():
        raise SystemExit(f"There is no {path}. See docs/data.md, and pass --data-dir.")
    return pd.read_parquet(path)


def _hand_built(rows: pd.DataFrame) -> np.ndarray:
    """For each key and span: the rows, the distinct partners, and the rows and share of anomalies up to a day ago."""
    seconds, bad = (rows.time - rows.time[0]).dt.total_seconds().to_numpy(), rows.negative.to_numpy()
    features = np.zeros((len(rows), 2, len(SPANS), 4))
    for k, (key, other) in enumerate((("rater", "rated"), ("rated", "rater"))):
        partners = pd.factorize(rows[other])[0]
        for places in rows.groupby(key).indices.values():
            times, totals = seconds[places], np.append(0, bad[places].cumsum())
            known = times.searchsorted(times - DAY, "right")
            for j, days in enumerate(SPANS):
                firsts, oldest = (times.searchsorted(times - back * DAY) for back in (days, days + 1))
                distinct = [len(set(partners[places[first : last + 1]])) for last, first in enumerate(firsts)]
                share = (totals[known] - totals[oldest]) / np.maximum(known - oldest, 1)
                counts = np.arange(len(places)) + 1 - firsts
                features[places, k, j] = np.column_stack([counts, distinct, known - oldest, share])
    return features.reshape(len(rows), -1)


def ratings(folder: Path) -> None:
    rows, found = _events(folder, "ratings"), dict[str, list[str]]()
    X, y, features = rows.drop(columns="negative"), rows.negative, _hand_built(rows)
    for shares in RATINGS_CUTS:
        cut, end = (int(share * len(rows)) for share in shares)
        monitor = Monitor("time", by=["rater", "rated"], label_delay="1d").fit(X[:cut], y[:cut])
        forest = RandomForestClassifier(300, min_samples_leaf=3, random_state=0, n_jobs=-1).fit(features[:cut], y[:cut])
        for name, scores in {
            "`Monitor`": monitor.score(X[cut:end], y[cut:end]).score,
            "forest on counts, distinct partners and delayed shares": forest.predict_proba(features[cut:end])[:, 1],
        }.items():
            measures = (measure(y[cut:end], scores) for measure in (roc_auc_score, average_precision_score))
            found.setdefault(name, []).append("{:.3f} / {:.3f}".format(*measures))
    header = ["AUROC / AP", *(f"rows from {start:.0%} to {end:.0%}" for start, end in RATINGS_CUTS)]
    table(header, ([name, *cells] for name, cells in found.items()))


def _planted(rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Each case borrows its day, card and vendor from a real row. Its amounts are common: from 400 to 2,400."""
    real = rows[rows.vendor.notna() & rows.amount.between(400, 2400)]
    for case in range(CASES * len(KINDS)):
        kind, count = KINDS[case % len(KINDS)], rng.integers(3, 7)
        others = real.iloc[rng.integers(len(real), size=count)]
        made = others.iloc[[0] * count].assign(amount=(others.amount * rng.uniform(0.9, 1.1, count)).round(2).values)
        if kind == "repeat":
            made = made.iloc[[0, 0]].assign(
                date=made.date.iloc[0] + pd.to_timedelta([0, rng.choice([0, 0, 2, 9])], "D")
            )
        if kind == "new vendor":
            days = pd.to_timedelta(rng.integers(0, 3, count), "D")
            made = made.assign(card=others.card.values, vendor=f"new {case}", date=made.date + days)
        yield made.assign(kind=kind, case=case)


def _quarter(folder: Path, quarter: tuple[str, str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = _events(folder, "purchase_cards")
    return rows[rows.date < quarter[0]], rows[rows.date.between(*quarter, inclusive="left")]


def _monitors(history: pd.DataFrame) -> Iterator[tuple[str, Monitor]]:
    """With an older csslm on the path, there is only the first."""
    yield "`Monitor`", Monitor("date", by=KEYS).fit(history)
    if "exposure" in inspect.signature(Monitor).parameters:
        yield "`Monitor` with `exposure`", Monitor("date", by=KEYS, exposure="amount").fit(history)


def _shuffled(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return rows.iloc[rng.permutation(len(rows))].sort_values("date", kind="stable")


def planted(folder: Path) -> None:
    """A case stands where its highest row does. Each figure is the mean of five plantings."""
    for quarter in QUARTERS:
        history, new = _quarter(folder, quarter)
        monitors, found = dict(_monitors(history)), dict[str, list[pd.DataFrame]]()
        for rng in map(np.random.default_rng, range(5)):
            rows = _shuffled(pd.concat([new, *_planted(new, rng)], ignore_index=True), rng)
            scores = {name: monitor.score(rows[new.columns]).score for name, monitor in monitors.items()}
            for name, values in (scores | {"sorting by amount": rows.amount}).items():
                above = rows.assign(above=rankdata(-values) / len(rows)).groupby(["kind", "case"]).above.min()
                found.setdefault(name, []).append(above)
        cells = {name: pd.concat(ranks).groupby("kind") for name, ranks in found.items()}
        table(
            [f"From {quarter[0]}: cases in the top 1% of rows / median rank", *KINDS],
            (
                [
                    name,
                    *(f"{(ranks <= 0.01).mean():.2f} / {ranks.median():.1%}" for ranks in map(kinds.get_group, KINDS)),
                ]
                for name, kinds in cells.items()
            ),
        )


def untouched(folder: Path) -> None:
    """A split is a card's rows at one vendor on one day, each below the limit of 2,500 and together above it."""
    for quarter in QUARTERS:
        history, new = _quarter(folder, quarter)
        visits, copies = new.groupby(["date", *KEYS]), new.groupby(["date", *KEYS, "amount"])
        is_split = (visits.amount.transform("sum") > 2500) & (visits.amount.transform("max") < 2500)
        groups = {
            "over 10,000": new.index.to_series()[new.amount > 10_000],
            "splits": visits.ngroup()[is_split],
            "repeats over 1,000": copies.ngroup()[(copies.amount.transform("size") > 1) & (new.amount > 1000)],
        }
        lines = []
        for name, monitor in _monitors(history):
            found, other = monitor.score(new), monitor.score(_shuffled(new, np.random.default_rng(0))).loc[new.index]
            highest = found[found.anomaly > 0].nlargest(30, "score")
            caught = (found.anomaly.groupby(cases).max() for cases in groups.values())
            alarmed = [set(visits.ngroup()[each.anomaly > 0]) for each in (found, other)]
            shared, correlation = len(alarmed[0] & alarmed[1]) / len(alarmed[0]), spearmanr(found.score, other.score)[0]
            lines.append(
                [
                    *(name, found.anomaly.sum(), f"{new.amount[highest.index].median():,.0f}"),
                    *(f"{cases.sum()} of {len(cases)}" for cases in caught),
                    f"{shared:.2f} / {correlation:.2f}",
                ]
            )
        shuffled = "Shuffled within days: same visits alarm / rank correlation"
        table([f"From {quarter[0]}", "Alarms", "Median amount of the 30 highest", *groups, shuffled], lines)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run_parts(__doc__, [ratings, planted, untouched])
