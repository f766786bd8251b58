"""The Nyström solver, the command line on thirty million rows, and the exact solver on a Dask cluster."""

import pickle
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl
from sklearn.datasets import make_blobs
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import SGDOneClassSVM
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from benchmarks.common import adbench, measured, run_parts, sample_of, standardised, table, timed
from csslm import CSSLM
from experiments import datasets


def blobs(rows: int, columns: int = 20) -> np.ndarray:
    return standardised(make_blobs(rows, columns, centers=8, random_state=0)[0])


def nystroem_accuracy(folder: Path) -> None:
    """Fit 100,000 rows with their labels and without, and measure AUROC on other rows."""

    def samples() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        for name in ("cover", "celeba"):
            X, y = sample_of(adbench(folder)[name], 150_000)
            yield name, standardised(X), y
        train = datasets.kdd(folder)[0]
        yield "KDD'99", *train.take(np.random.default_rng(0).permutation(len(train.y))[:150_000])

    def rows() -> Iterator[list[str]]:
        for name, X, y in samples():
            for labels in (y[:100_000], None):
                (seconds, exact), (quick, rough) = (
                    timed(CSSLM(solver=solver).fit, X[:100_000], labels) for solver in ("exact", "nystroem")
                )
                aurocs = [roc_auc_score(y[100_000:], -model.score_samples(X[100_000:])) for model in (exact, rough)]
                excess = (rough.objective_ - exact.objective_) / abs(exact.objective_)
                yield [
                    name,
                    "no" if labels is None else "yes",
                    *(f"{value:.4f}" for value in aurocs),
                    f"{excess:.2%}",
                    f"{seconds:.1f} s",
                    f"{quick:.1f} s",
                ]

    table(
        ["Data", "Labels", "Exact AUROC", "Nyström AUROC", "Objective above the optimum", "Exact fit", "Nyström fit"],
        rows(),
    )


def against_sgd(folder: Path) -> None:
    """Both objectives are g. The peer's weights w and offset ρ solve the same problem with the centre w/ν."""
    X, nu, gamma = blobs(1_000_000), 0.05, 0.05
    ours = CSSLM(nu=nu, gamma=gamma, solver="nystroem")
    seconds, _ = timed(ours.fit, X, budget=5)
    peer = make_pipeline(
        Nystroem(gamma=gamma, n_components=ours.n_components, random_state=0), SGDOneClassSVM(nu=nu, random_state=0)
    )
    peer_seconds, _ = timed(peer.fit, X)
    pulls, squared_norm = (
        np.concatenate([peer.score_samples(part) for part in np.array_split(X, 20)]),
        peer[1].coef_ @ peer[1].coef_,
    )

    # The peer is given its best radius, and the best length for its centre.
    level = np.quantile(pulls, nu)
    along = level - np.maximum(level - pulls, 0).mean() / nu
    peer_objective = nu / 2 * (1 - max(along, 0) ** 2 / squared_norm)
    row = [
        f"{seconds:.1f} s",
        f"{peer_seconds:.1f} s",
        f"**{peer_seconds / seconds:.1f}x**",
        f"{ours.objective_:.7f}",
        f"{peer_objective:.7f}",
    ]
    table(["Nyström fit, 1,000,000 x 20", "Nystroem + SGDOneClassSVM", "Ratio", "Our objective", "The peer's"], [row])


def planted_blobs(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw from eight blobs in 20 columns, with one row in a thousand moved away and labelled."""
    centres = np.random.default_rng(0).uniform(-10, 10, (8, 20))
    X, bad = centres[rng.integers(0, 8, rows)] + rng.normal(size=(rows, 20)), rng.random(rows) < 0.001
    X[bad, :3] += 3
    return X, bad


def _write_rows(path: Path, millions: int) -> None:
    import pyarrow.parquet

    rng, writer = np.random.default_rng(0), None
    for _ in range(4 * millions):
        X, bad = planted_blobs(250_000, rng)
        batch = pl.DataFrame(X, orient="row").with_columns(label=bad).to_arrow()
        writer = writer or pyarrow.parquet.ParquetWriter(path, batch.schema)
        writer.write_table(batch)
    writer.close()


def command_line(folder: Path) -> None:
    def rows() -> Iterator[list[str]]:
        for millions in (1, 10, 30):
            with tempfile.TemporaryDirectory() as scratch:
                data, model, out = (Path(scratch) / name for name in ("rows.parquet", "model", "out.parquet"))
                _write_rows(data, millions)
                runs = [measured("fit", data, "-o", model, "--label", "label")]
                runs += [measured("score", model, data, "-o", out)] if millions == 1 else []
            yield [f"{millions} million x 20", *(f"{seconds:.0f} s, {peak:.2f} GB" for seconds, peak in runs)]

    table(["Parquet rows", "csslm fit", "csslm score"], rows())


def cluster(folder: Path) -> None:
    import dask.array

    from csslm.partitions.cluster import ClusterParts, connected

    X, gather = blobs(200_000), ClusterParts.gather
    seconds, expected = timed(CSSLM(n_jobs=2).fit, X, budget=8)
    traffic: list[int] = []

    def counting(parts: ClusterParts, function: Any, *arguments: Any) -> list[Any]:
        traffic.append(len(pickle.dumps(results := gather(parts, function, *arguments))))
        sweeps.append(function.__name__ == "_list")
        return results

    with connected("local") as client:
        client.cluster.scale(2)
        rows, sweeps = client.persist(dask.array.from_array(X, chunks=(100_000, -1))), []
        cluster_seconds, model = timed(CSSLM().fit, rows, budget=15)
        with mock.patch.object(ClusterParts, "gather", counting):
            CSSLM().fit(rows)
    row = [f"{seconds:.2f} s", f"{cluster_seconds:.2f} s", f"**{cluster_seconds / seconds:.2f}**"]
    row += [
        f"{abs(model.objective_ / expected.objective_ - 1):.0e}",
        len(traffic),
        sum(sweeps),
        f"{sum(traffic) / 1e6:.1f} MB of {X.nbytes / 1e6:.0f}",
    ]
    table(
        [
            "In memory, 200,000 x 20",
            "Two workers",
            "Ratio",
            "Objectives differ by",
            "Round trips",
            "Sweeps",
            "Sent to the client",
        ],
        [row],
    )


def solvers(folder: Path) -> None:
    def cell(solver: str, X: np.ndarray) -> str:
        model, start = CSSLM(solver=solver, tol=0.01 if solver == "ssgm" else 1e-7), time.perf_counter()
        tracemalloc.start()
        if solver == "partial_fit":
            for batch in np.array_split(X, len(X) // 10_000):
                model.set_params(solver="nystroem").partial_fit(batch)
        else:
            model.fit(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{time.perf_counter() - start:.2g} s, {peak / 1e6:,.0f} MB"

    names = {"exact": 10**6, "nystroem": 10**6, "partial_fit": 10**6, "ssgm": 10**5}
    for name in names:
        cell(name, blobs(20_000))
    sizes = (10**4, 10**5, 10**6)
    table(
        ["Rows x 20", *names],
        (
            [f"{size:,}", *(cell(name, blobs(size)) if size <= most else "" for name, most in names.items())]
            for size in sizes
        ),
    )


if __name__ == "__main__":
    CSSLM(solver="nystroem").fit(blobs(5000))
    run_parts(__doc__, [nystroem_accuracy, against_sgd, command_line, cluster, solvers])
