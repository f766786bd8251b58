"""`Monitor` with keys: on payments beside a forest on hand-built features, on stacked series, and at speed and scale.

The payments, the protocol and the 15 features are those of the Fraud Detection Handbook (Le Borgne, Siblini, Lebichot
and Bontempi): train on a week, skip the week whose labels are not yet known, and test on the next, less the cards that
are known by then to be stolen.
"""

import tempfile
import warnings
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import in_turns, measured, run_parts, table
from csslm import AutoCSSLM, Monitor
from csslm.estimators.state import state_of
from csslm.history.entities.feature_extraction import EventBatch
from csslm.history.entities.keys import EntityKeys
from csslm.partitions.workers import Workers

KEYS, RAW, SPANS, DELAY, TOP = ["customer", "terminal"], ["time", "customer", "terminal", "amount"], (1, 7, 30), 7, 100


def _payments(folder: Path) -> pl.DataFrame:
    if not (path := folder / "payments.parquet").exists():
        raise SystemExit(f"There is no {path}. See docs/data.md, and pass --data-dir.")
    return pl.read_parquet(path).with_columns(
        day=(pl.col("time") - pl.col("time").min().dt.truncate("1d")).dt.total_days()
    )


def _handbook_features(rows: pl.DataFrame) -> pl.DataFrame:
    def over(values: pl.Expr, days: int, key: str) -> pl.Expr:
        return values.rolling_sum_by("time", timedelta(days)).over(key)

    rows = rows.with_columns(one=pl.lit(1))
    one, fraud, features = pl.col("one"), pl.col("fraud"), {}
    for days in SPANS:
        late = [over(column, DELAY + days, "terminal") - over(column, DELAY, "terminal") for column in (one, fraud)]
        features |= {f"count {days}": (count := over(one, days, "customer")), f"late count {days}": late[0]}
        features |= {f"mean {days}": over(pl.col("amount"), days, "customer") / count}
        features |= {f"risk {days}": (late[1] / late[0]).fill_nan(0.0)}
    time = pl.col("time").dt
    return rows.lazy().select("amount", night=time.hour() <= 6, weekend=time.weekday() > 5, **features).collect()


def _measures(test: pl.DataFrame, scores: np.ndarray) -> str:
    cards = test.with_columns(score=scores).group_by("day", "customer").agg(pl.max("score", "fraud"))
    top = cards.sort("score", "customer", descending=True).group_by("day").head(TOP)["fraud"].mean()
    return (
        f"{roc_auc_score(test['fraud'], scores):.3f} / {average_precision_score(test['fraud'], scores):.3f} / {top:.2f}"
    )


def _week(rows: pl.DataFrame, features: pl.DataFrame, first: int) -> dict[str, str]:
    day, fraud = pl.col("day"), pl.col("fraud") == 1
    stolen = day.filter(fraud & (day >= first)).min().over("customer").fill_null(10**6)
    marks = rows.select(
        history=day < first + 7,
        week=day.is_between(first, first + 6),
        later=day.is_between(first + 7, first + 20),
        test=day.is_between(first + 14, first + 20) & (stolen > day - DELAY - 1),
    )
    history, week, later, test = map(rows.filter, marks)
    X, X_test = features.filter(marks["week"]).to_numpy(), features.filter(marks["test"]).to_numpy()

    def ours(training: pl.DataFrame, labelled: bool) -> np.ndarray:
        monitor = Monitor("time", by=KEYS, label_delay=f"{DELAY}d" if labelled else None)
        found = monitor.fit(training[RAW], training["fraud"] if labelled else None).score(later[RAW], later["fraud"])
        return found["score"].filter(marks["test"].filter(marks["later"])).to_numpy()

    def forest(training: pl.Series) -> np.ndarray:
        model = RandomForestClassifier(random_state=0, n_jobs=-1)
        return model.fit(features.filter(training).to_numpy(), rows["fraud"].filter(training)).predict_proba(X_test)[
            :, 1
        ]

    unlabelled = [k for k, name in enumerate(features.columns) if "risk" not in name]
    scores = {
        "`Monitor`": ours(history, True),
        "forest on the 15 features, one week": forest(marks["week"]),
        "forest on the 15 features, all weeks": forest(marks["history"]),
        "`AutoCSSLM` on the raw columns": -AutoCSSLM().fit(week[RAW], week["fraud"]).score_samples(test[RAW]),
        "`Monitor`, no labels": ours(history, False),
        "IsolationForest on the 12 that need no label": -IsolationForest(random_state=0)
        .fit(X[:, unlabelled])
        .score_samples(X_test[:, unlabelled]),
    }
    return {name: _measures(test, scored) for name, scored in scores.items()}


def payments(folder: Path) -> None:
    """The design was tried on the two weeks before the last."""
    rows, firsts = _payments(folder), (35, 42, 49)
    features = _handbook_features(rows)
    weeks = [_week(rows, features, first) for first in firsts]
    header = [f"AUROC / AP / top {TOP} cards a day", *(f"week {first // 7 + 3}" for first in firsts)]
    table(header, ([name, *(week[name] for week in weeks)] for name in weeks[0]))


def money(folder: Path) -> None:
    """The last two weeks, with so few alarms that they cannot cover every fraud."""
    rows = _payments(folder)
    history, later = rows.filter(pl.col("day") < 56), rows.filter(pl.col("day") >= 56)

    def row(exposure: str | None) -> list[str]:
        monitor = Monitor("time", by=KEYS, label_delay=f"{DELAY}d", false_alarm_rate=0.003, exposure=exposure)
        alarms = monitor.fit(history[RAW], history["fraud"]).score(later[RAW], later["fraud"])["anomaly"]
        caught = (
            (weights * alarms).sum() / weights.sum() for weights in (later["fraud"], later["fraud"] * later["amount"])
        )
        return [str(exposure), f"{alarms.sum():,}", *(f"{share:.1%}" for share in caught)]

    table(["Exposure", "Alarms", "Frauds caught", "Their money caught"], map(row, (None, "amount")))


def stacked(folder: Path) -> None:
    def judged(rows: pl.DataFrame, by: str | None) -> pl.DataFrame:
        train, test = (rows.filter(part=part) for part in ("train", "test"))
        unused = ["part", "label", *["series"] * (by is None)]
        return test.select("series", "label").hstack(
            Monitor("time", by=by).fit(train.drop(unused)).score(test.drop(unused))
        )

    def cell(found: pl.DataFrame) -> str:
        measures = roc_auc_score, average_precision_score
        each = [[measure(rows["label"], rows["score"]) for measure in measures] for _, rows in found.group_by("series")]
        return "{:.3f} / {:.3f}".format(*np.mean(each, axis=0))

    def row(family: str) -> list[str]:
        paths = sorted((folder / "series" / family).glob("*.parquet"))
        series = [pl.read_parquet(path).with_columns(series=pl.lit(path.stem)) for path in paths]
        together = judged(pl.concat(series, how="vertical_relaxed"), "series")
        return [
            f"{family}, {len(series)} series",
            cell(together),
            cell(pl.concat(judged(readings, None) for readings in series)),
        ]

    table(["Mean AUROC / AP", "One fleet", "One monitor each"], map(row, ("SKAB", "SMD", "TEP")))


def deriving(folder: Path) -> None:
    """Both start from the table in memory, with its keys as text."""
    rows = _payments(folder)
    first = rows.filter(pl.col("day") < 14)
    extractor = state_of(
        Monitor("time", by=KEYS, label_delay=f"{DELAY}d").fit(first[RAW], first["fraud"])
    ).fitted.extractor

    def ours() -> None:
        entity_keys, moments = (
            EntityKeys.of({key: rows[key] for key in KEYS}, rows["fraud"].to_numpy() > 0),
            rows["time"].dt.epoch(),
        )
        columns = (
            rows["amount"].to_numpy()[None],
            np.empty((0, rows.height), np.int64),
            entity_keys.hashes,
            entity_keys.anomalous,
        )
        given = EventBatch(moments.to_numpy().astype(float), *columns)
        extractor.advance(extractor.start(), given, np.ones(rows.height, bool), given.moments, Workers())

    our_seconds, theirs = in_turns(ours, lambda: _handbook_features(rows))
    header = [f"Our {extractor.width * len(KEYS)} features", "Polars' rolling sums for the 15 features", "Ratio"]
    table(header, [[f"{our_seconds:.2f} s", f"{theirs:.2f} s", f"**{our_seconds / theirs:.2f}**"]])


def _write(path: Path, turn: int, rows: int) -> None:
    """Write 90 days of payments by a tenth as many cards, at a hundredth as many shops."""
    rng = np.random.default_rng(turn)
    card, shop = rng.integers(rows // 10, size=rows), rng.integers(rows // 100, size=rows)
    stolen = rng.random(rows) < 0.003
    pl.DataFrame(
        {
            "time": (np.sort(rng.uniform(turn, turn + 1, rows)) * 90 * 86_400e6 + 1.7e15).astype("M8[us]"),
            **{"card": "c" + pl.Series(card).cast(pl.String), "shop": "s" + pl.Series(shop).cast(pl.String)},
            "amount": (rng.lognormal(2 + card % 7 / 3, 0.4) * (1 + 4 * stolen)).round(2),
            "fraud": stolen | (shop % 300 == 0),
        }
    ).write_parquet(path)


def scale(folder: Path) -> None:
    def rows() -> Iterator[list[str]]:
        for count in (1_000_000, 10_000_000):
            with tempfile.TemporaryDirectory() as scratch:
                data, model, out = (Path(scratch) / name for name in ("rows.parquet", "m", "out.parquet"))
                _write(data, 0, count)
                keys = "--time", "time", "--by", "card", "--by", "shop", "--label", "fraud", "--label-delay", "7d"
                runs = [measured("fit", data, *keys, "-o", model)]
                _write(data, 1, count)
                runs.append(measured("score", model, data, "-o", out))
            yield [f"{count:,} of {count // 10:,} cards", *(f"{time:.0f} s, {peak:.2f} GB" for time, peak in runs)]

    table(["Rows", "`fit`", "`score`"], rows())


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run_parts(__doc__, [payments, money, stacked, deriving, scale])
