"""The first run with an empty cache, and later runs, beside an earlier commit. Run it in a checkout."""

import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl

from benchmarks.common import parser, table

CHECKOUT = Path(__file__).parents[1]
LABEL = "Machine failure"
FIT = ["-m", "csslm", "fit", "train.csv", "--label", LABEL, "-o", "model"]
SCORE = ["-m", "csslm", "score", "model", "new.csv", "-o", "scored.csv"]
FIT_IN_TIME = ["-m", "csslm", "fit", "history.csv", "--time", "time", "-o", "monitor"]
SCORE_IN_TIME = ["-m", "csslm", "score", "monitor", "later.csv", "-o", "scored.csv"]
# Each prints the least time of an action in a process that has done it before.
IN_PYTHON = f"""
import sys, timeit, polars, csslm
train, new = polars.read_csv("train.csv"), polars.read_csv("new.csv")
fit = lambda: csslm.AutoCSSLM().fit(train.drop({LABEL!r}), train[{LABEL!r}])
model = fit()
action = fit if sys.argv[1] == "fit" else lambda: model.p_values(new)
print(min(timeit.repeat(action, number=1, repeat=8)))
"""


def seconds(source: Path, cache: Path, arguments: list[str], variables: dict[str, str]) -> float:
    # Each version has models in its own format.
    arguments = [f"{word}-{source.parent.name}" if word in ("model", "monitor") else word for word in arguments]
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)} | variables
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cache.parent, env=environment, capture_output=True, check=True
    )
    return float(done.stdout) if IN_PYTHON in arguments else time.perf_counter() - start


def compare(folder: Path, sources: list[Path], rounds: int) -> list[list[str]]:
    """The two versions take turns, so that a change in the machine's speed falls on both."""
    cases = {
        "first `csslm fit`": (FIT, {}, True),
        "first `csslm score`": (SCORE, {}, True),
        "first `csslm fit --time`": (FIT_IN_TIME, {}, True),
        "first `csslm score` with that monitor": (SCORE_IN_TIME, {}, True),
        "first `csslm fit`, on one core": (FIT, {"OMP_NUM_THREADS": "1"}, True),
        "later `csslm fit`": (FIT, {}, False),
        "later `csslm score`": (SCORE, {}, False),
        "a fit in a running process": (["-c", IN_PYTHON, "fit"], {}, False),
        "scoring in a running process": (["-c", IN_PYTHON, "score"], {}, False),
    }
    warm, rows = [folder / "warm-now", folder / "warm-then"], []
    for source, cache in zip(sources, warm, strict=True):
        for arguments in (FIT, SCORE, FIT_IN_TIME):
            seconds(source, cache, arguments, {})
    for name, (arguments, variables, is_first) in cases.items():
        pairs = [
            [
                seconds(source, Path(tempfile.mkdtemp(dir=folder)) if is_first else cache, arguments, variables)
                for source, cache in zip(sources, warm, strict=True)
            ]
            for _ in range(rounds if is_first else 3 * rounds)
        ]
        now, then = (median(times) for times in zip(*pairs, strict=True))
        rows.append([name, f"{now:.3g} s", f"{then:.3g} s", f"**{median(new / old for new, old in pairs):.2f}**"])
    return rows


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--against", default="0c71141", metavar="COMMIT")
    command.add_argument("--rounds", type=int, default=3)
    options = command.parse_args()
    machines = pl.read_csv(options.data_dir / "raw" / "ai4i2020.csv")
    machines = machines[:, : machines.get_column_index(LABEL) + 1]
    steps, rng = np.arange(4000), np.random.default_rng(0)
    waves = {f"c{k}": np.sin(steps * 2 * np.pi / 288 + k) + rng.normal(0, 0.2, len(steps)) for k in range(4)}
    series = pl.DataFrame({"time": np.datetime64("2026-01-01", "ms") + steps * 300_000, **waves})
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        machines[:2000].write_csv(folder / "train.csv")
        machines[2000:].write_csv(folder / "new.csv")
        series[:3000].write_csv(folder / "history.csv")
        series[3000:].write_csv(folder / "later.csv")
        subprocess.run(["git", "archive", "-o", folder / "then.zip", options.against, "src"], cwd=CHECKOUT, check=True)
        with zipfile.ZipFile(folder / "then.zip") as archive:
            archive.extractall(folder)
        rows = compare(folder, [CHECKOUT / "src", folder / "src"], options.rounds)
    table(["Run", "csslm", f"Commit {options.against}", "Ratio"], rows)


if __name__ == "__main__":
    main()
