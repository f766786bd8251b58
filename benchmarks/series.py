"""`Monitor` on public series beside its peers, with labels, and at speed and at scale."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks import series_peers, vus
from benchmarks.common import in_turns, measured, run_parts, table
from csslm import AutoCSSLM, Monitor

RATE, QUIET_ROWS = 0.01, 20
HEADER = ["AUROC / AP", "Normal rows that alarm", "Events caught", "False episodes in 1,000"]


class Series(NamedTuple):
    rows: pl.DataFrame
    labels: np.ndarray
    training: int

    @classmethod
    def read(cls, path: Path) -> "Series":
        frame = pl.read_parquet(path)
        return cls(frame.drop("part", "label"), frame["label"].to_numpy() > 0, int((frame["part"] == "train").sum()))


def _events(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2)


def measures(labels: np.ndarray, scores: np.ndarray, alarms: np.ndarray) -> list[float]:
    """Alarms with few quiet rows between them are one episode, which is false if it touches no event."""
    places = np.flatnonzero(alarms)
    episodes = np.split(places, np.flatnonzero(np.diff(places) > QUIET_ROWS + 1) + 1)
    false = sum(not labels[episode[0] : episode[-1] + 1].any() for episode in episodes if len(episode))
    return [
        *(roc_auc_score(labels, scores), average_precision_score(labels, scores), alarms[~labels].mean()),
        np.mean([alarms[start:stop].any() for start, stop in _events(labels)]),
        1000 * false / (~labels).sum(),
    ]


def _row_by_row(series: Series) -> tuple[np.ndarray, np.ndarray]:
    rows = series.rows.drop("time")
    model = AutoCSSLM(RATE, clean=True).fit(rows[: series.training])
    return -model.score_samples(rows[series.training :]), model.predict(rows[series.training :]) < 0


def _peer(detector: Callable[[np.ndarray, int], np.ndarray], series: Series) -> tuple[np.ndarray, np.ndarray]:
    scores = detector(series.rows.drop("time").to_numpy().astype(float), series.training)
    threshold = np.quantile(scores[series_peers.fitted(series.training) : series.training], 1 - RATE, method="higher")
    return scores[series.training :], scores[series.training :] > threshold


def _quietly(action: Callable[[Series], Any], path: Path) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return action(Series.read(path))


def by_family(folder: Path, action: Callable[[Series], Any], only: str = "*") -> dict[str, np.ndarray]:
    """Return the figures of each family's series, as rows. `action` gives None for a series that it passes over."""
    paths = sorted((folder / "series").glob(f"{only}/*.parquet"), key=lambda path: -path.stat().st_size)
    if not paths:
        raise SystemExit(f"No series in {folder / 'series'}. See docs/data.md, and pass --data-dir.")
    found: dict[str, list[Any]] = {}
    for path, figures in zip(paths, Parallel(-1)(delayed(_quietly)(action, path) for path in paths), strict=True):
        if figures is not None:
            found.setdefault(path.parent.name, []).append(figures)
    return {family: np.array(found[family]) for family in sorted(found)}


def _judged(method: Callable[[Series], tuple[np.ndarray, np.ndarray]], series: Series) -> list[float]:
    return measures(series.labels[series.training :], *method(series))


def family_means(found: dict[str, np.ndarray]) -> np.ndarray:
    return np.array([figures.mean(axis=0) for figures in found.values()])


def _cells(figures: np.ndarray) -> list[str]:
    auroc, precision, alarming, caught, false = figures
    return [f"{auroc:.3f} / {precision:.3f}", f"{alarming:.1%}", f"{caught:.2f}", f"{false:.2f}"]


def _every_way(series: Series) -> list[float]:
    """Measure the tracked threshold, the fixed one and hindsight. Then give VUS-PR, live and with hindsight."""
    model = Monitor("time", false_alarm_rate=RATE).fit(series.rows[: series.training])
    labels, new = series.labels[series.training :], series.rows[series.training :]
    live, later = model.score(new), model.score(new, hindsight=True)
    ways = (live, live["anomaly"] > 0), (live, live["p_value"] <= RATE), (later, later["anomaly"] > 0)
    figures = [measures(labels, found["score"].to_numpy(), alarms.to_numpy()) for found, alarms in ways]
    return [*np.ravel(figures), *(vus.precision_volume(labels, found["score"].to_numpy()) for found in (live, later))]


def monitor(folder: Path) -> None:
    def cells(figures: np.ndarray) -> list[str]:
        return [*_cells(figures[:5]), _cells(figures[10:15])[0], f"{figures[15]:.3f}, {figures[16]:.3f}"]

    found = by_family(folder, _every_way)
    rows = [[f"{family}, {len(each)} series", *cells(each.mean(axis=0))] for family, each in found.items()]
    means = family_means(found).mean(axis=0)
    rows += [["mean", *cells(means)], ["mean, with a fixed threshold", *_cells(means[5:10]), "", ""]]
    table(["Family", *HEADER, "With hindsight", "VUS-PR, and with hindsight"], rows)


def _spheres_and_neighbours(series: Series) -> list[float]:
    labels = series.labels[series.training :]
    found = series_peers.on_the_same_windows(series.rows, series.training)
    return [measure(labels, scores) for scores in found for measure in (roc_auc_score, average_precision_score)]


def neighbours(folder: Path) -> None:
    """Both are frozen, and read the same features."""
    found = by_family(folder, _spheres_and_neighbours)
    rows = {family: each.mean(axis=0) for family, each in found.items()} | {"mean": family_means(found).mean(axis=0)}
    cells = [
        [name, "{:.3f} / {:.3f}".format(*row[:2]), "{:.3f} / {:.3f}".format(*row[2:])] for name, row in rows.items()
    ]
    table(["Family", "Spheres", "The 3 nearest of all their candidates"], cells)


def peers(folder: Path) -> None:
    methods = {
        "`AutoCSSLM`, row by row": _row_by_row,
        "IsolationForest, row by row": partial(_peer, series_peers.isolation_forest),
        "20-means on the last 50 rows": partial(_peer, series_peers.k_means),
        "River's HalfSpaceTrees": partial(_peer, series_peers.half_space_trees),
    }

    def rows() -> Iterator[list[str]]:
        single = by_family(folder, partial(_judged, partial(_peer, series_peers.matrix_profile)), "NAB")
        yield ["matrix profile, on NAB alone", *_cells(family_means(single)[0])]
        for name, method in methods.items():
            found = by_family(folder, partial(_judged, method))
            yield [name, *_cells(family_means(found).mean(axis=0))]

    table(["Detector", *HEADER], rows())


def _with_the_first_event(series: Series) -> list[float] | None:
    if len(events := _events(series.labels)) < 2 or events[0, 0] < 100:
        return None
    (rows, labels, _), end = series, events[0, 1]
    found = (Monitor("time").fit(rows[:end], given).score(rows[end:])["score"] for given in (None, labels[:end]))
    return [average_precision_score(labels[end:], scores) for scores in found]


def labels(folder: Path) -> None:
    """Fit up to the end of the first event, without its labels and with them, and rank the rows after it."""
    found = by_family(folder, _with_the_first_event)
    rows = [
        [f"{family}, {len(figures)} series", *figures.mean(axis=0).round(3), f"{(figures[:, 1] > figures[:, 0]).sum()}"]
        for family, figures in found.items()
    ]
    table(
        ["Family", "AP, no labels", "First event labelled", "Series that gain"],
        [*rows, ["mean", *family_means(found).mean(axis=0).round(3), ""]],
    )


def _readings(start: int, rows: int, rng: np.random.Generator) -> pl.DataFrame:
    """Twenty columns, a row every ten seconds. Half have a daily pattern, and all share some of their noise."""
    seconds = 10 * np.arange(start, start + rows)
    day = np.sin(2 * np.pi * seconds / 86_400)[:, None] * (np.arange(20) % 2) * 5
    values = 50 + day + rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 20))
    times = pl.Series("time", 1_700_000_000 + seconds).cast(pl.Int64) * 1000
    return pl.DataFrame(values.round(3), orient="row").insert_column(0, times.cast(pl.Datetime("ms")))


def speed(folder: Path) -> None:
    from river.anomaly import HalfSpaceTrees

    frame = _readings(0, 50_000, np.random.default_rng(0))
    history, new = frame[:30_000], frame[30_000:]
    model, plain, trees = Monitor("time").fit(history), AutoCSSLM().fit(history.drop("time")), HalfSpaceTrees(seed=0)
    timeless = new.drop("time")
    scaled, singles, coming = ((timeless - 40) / 20).to_dicts(), timeless[:500].to_dicts(), iter(new.to_dicts())

    def learning(rows: list[dict[str, float]]) -> None:
        for row in rows:
            trees.score_one(row)
            trees.learn_one(row)

    learning(scaled[:500])
    batch, peer = (
        seconds / len(new) * 1e6 for seconds in in_turns(lambda: model.score(new), lambda: learning(scaled), turns=3)
    )
    timings = in_turns(
        lambda: [model.update(next(coming)) for _ in singles], lambda: [plain.p_values(row) for row in singles]
    )
    one, alone = (seconds / len(singles) * 1e6 for seconds in timings)
    table(
        ["20 columns", "Monitor", "Beside", "Ratio"],
        [
            ["a row in a batch", f"{batch:.0f} µs", f"HalfSpaceTrees, {peer:.0f} µs", f"**{batch / peer:.2f}**"],
            ["one `update` of a dict", f"{one:.0f} µs", f"`AutoCSSLM`, {alone:.0f} µs", f"**{one / alone:.1f}**"],
        ],
    )


def _write(path: Path, start: int, rows: int) -> None:
    with path.open("wb") as stream:
        for top in range(0, rows, 250_000):
            _readings(start + top, 250_000, np.random.default_rng(start + top)).write_csv(
                stream, include_header=not top
            )


def scale(folder: Path) -> None:
    def rows() -> Iterator[list[str]]:
        for count in (1_000_000, 10_000_000):
            with tempfile.TemporaryDirectory() as scratch:
                data, model, state, out = (Path(scratch) / name for name in ("rows.csv", "m", "s", "out.parquet"))
                _write(data, 0, count)
                runs = [measured("fit", data, "--time", "time", "-o", model)]
                _write(data, count, count)
                runs += [
                    measured("score", model, data, "-o", out),
                    measured("watch", model, "--state", state, given=data),
                ]
            yield [f"{count // 10**6} million x 20", *(f"{seconds:.0f} s, {peak:.2f} GB" for seconds, peak in runs)]

    table(["CSV rows", "`fit --time`", "`score`", "`watch --state`"], rows())


if __name__ == "__main__":
    run_parts(__doc__, [monitor, neighbours, peers, labels, speed, scale])
