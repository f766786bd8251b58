"""What the benchmarks share: the data folder, timing, and Markdown tables."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.datasets import DEFAULT_DATA


def parser(description: str | None) -> argparse.ArgumentParser:
    """Start a command line that takes the data folder."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data-dir", type=Path, default=DEFAULT_DATA, help="see docs/data.md")
    return arguments


def run_parts(description: str | None, parts: Sequence[Callable[[Path], None]]) -> None:
    """Run the parts that the command line names, or all of them."""
    named = {part.__name__: part for part in parts}
    command = parser(description)
    command.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(named)}; all by default")
    options = command.parse_args()
    if unknown := set(options.parts) - set(named):
        command.error(f"there is no part {unknown.pop()!r}")
    for name in options.parts or named:
        named[name](options.data_dir)


def timed(action: Callable[..., Any], *arguments: Any, budget: float = 1.0) -> tuple[float, Any]:
    """Return the least time of up to five calls, and the result. Calls stop once `budget` seconds are spent."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < budget:
        start = time.perf_counter()
        result = action(*arguments)
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(*actions: Callable[[], Any], turns: int = 5) -> list[float]:
    """Return each action's least time. They take turns, so that all of them meet the machine in the same state."""
    return np.min([[timed(action, budget=0.01)[0] for action in actions] for _ in range(turns)], axis=0).tolist()


def measured(*arguments: object, given: Path | None = None) -> tuple[float, float]:
    """Run a command, with a file as its input if one is `given`. Return its seconds and peak resident gigabytes."""
    # A child's peak starts at its parent's size, so a small process stands between.
    watcher = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    watcher += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    command, start = (
        [sys.executable, "-c", watcher, sys.executable, "-m", "csslm", *map(str, arguments)],
        time.perf_counter(),
    )
    with (given or Path(os.devnull)).open("rb") as stream:
        peak = int(subprocess.run(command, check=True, stdin=stream, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def standardised(X: np.ndarray) -> np.ndarray:
    """Centre each column and scale it to unit variance, unless it is constant."""
    spread = X.std(axis=0)
    return (X - X.mean(axis=0)) / np.where(spread > 0, spread, 1.0)


def adbench(folder: Path) -> dict[str, Path]:
    """Find the ADBench sets by name."""
    paths = {path.stem.partition("_")[2]: path for path in (folder / "adbench").glob("*.npz")}
    if not paths:
        raise SystemExit(f"No ADBench files in {folder / 'adbench'}. See docs/data.md, and pass --data-dir.")
    return dict(sorted(paths.items(), key=lambda item: item[0].lower()))


def sample_of(path: Path, most_rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Load at most so many rows of an ADBench set, at random."""
    with np.load(path) as data:
        rows = np.random.default_rng(seed).permutation(len(data["y"]))[:most_rows]
        return data["X"][rows].astype(np.float64), data["y"][rows].astype(int)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row as soon as it is ready."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
