"""Whole commands on a CSV of a million rows and 22 columns, in round trips of a Polars process through that file."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import measured, run_parts, table
from benchmarks.scale import planted_blobs

ROWS, LABELLED, TURNS = 1_000_000, 1000, 3


def write_table(path: Path, labelled: bool) -> None:
    """Write an identifier, a category and 20 numbers. A labelled anomaly is a row moved by noise of s.d. 2."""
    rng = np.random.default_rng(0)
    X, label = planted_blobs(ROWS, rng)[0], np.zeros(ROWS, np.int8)
    shops = pl.Series("shop", rng.choice(["Lyon", "Paris", "Nantes", "Lille", "Toulouse"], ROWS))
    if labelled:
        moved = rng.choice(ROWS, LABELLED, replace=False)
        X[moved], label[moved] = X[moved] + rng.normal(0, 2, (LABELLED, X.shape[1])), 1
    numbers = pl.DataFrame(X.round(4), [f"x{k}" for k in range(20)])
    columns = [pl.int_range(ROWS, eager=True).alias("id"), shops, *numbers, *[pl.Series("label", label)] * labelled]
    pl.DataFrame(columns).write_csv(path)


def unlabelled(folder: Path) -> None:
    commands(labelled=False)


def labelled(folder: Path) -> None:
    commands(labelled=True)


def commands(labelled: bool) -> None:
    """The round trip and the commands take turns, and each figure is the least."""

    def round_trip(source: Path, target: Path) -> tuple[float, float]:
        program, start = "import sys, polars; polars.read_csv(sys.argv[1]).write_csv(sys.argv[2])", time.perf_counter()
        subprocess.run([sys.executable, "-c", program, source, target], check=True)
        return time.perf_counter() - start, np.nan

    with tempfile.TemporaryDirectory() as scratch:
        rows, model, out = (Path(scratch) / name for name in ("rows.csv", "model.csslm", "out.csv"))
        write_table(rows, labelled)
        label, ignore = ("--label", "label") * labelled, ("--ignore", "label") * labelled
        lines = {
            "fit": (rows, *label, "-o", model),
            "score": (model, rows, "-o", out),
            "scan": (rows, *ignore, "-o", out),
        }
        turns = [
            [round_trip(rows, out), *(measured(name, *line) for name, line in lines.items())] for _ in range(TURNS)
        ]
    (unit, _), *found = np.min(turns, axis=0)
    table(
        [f"Command, where a round trip takes {unit:.2f} s", "Time", "Round trips", "Peak memory"],
        (
            [f"`{name}`", f"{seconds:.1f} s", f"**{seconds / unit:.1f}**", f"{memory:.2f} GB"]
            for name, (seconds, memory) in zip(lines, found, strict=True)
        ),
    )


if __name__ == "__main__":
    run_parts(__doc__, [unlabelled, labelled])
