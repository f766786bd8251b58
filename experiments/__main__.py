"""Reproduce the paper's experiments. Tables are printed, and saved with the figures."""

import argparse
from importlib import import_module
from pathlib import Path

import matplotlib

from experiments.datasets import DEFAULT_DATA
from experiments.run import Run

NAMES = ("nonconvexity", "main_table", "banana", "ssgm", "deep")

if __name__ == "__main__":
    command = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    command.add_argument("experiment", choices=[*NAMES, "all"])
    command.add_argument("--data-dir", type=Path, default=DEFAULT_DATA, help="see docs/data.md")
    command.add_argument("--out", type=Path, default=Path("results"), help="the folder for tables and figures")
    command.add_argument("--quick", action="store_true", help="small samples and grids, to check that it runs")
    options = command.parse_args()
    matplotlib.use("Agg")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in NAMES if options.experiment == "all" else [options.experiment]:
        print(f"\n## {name}")
        (options.out / f"{name}.md").unlink(missing_ok=True)
        import_module(f"experiments.{name}").main(Run(name, options.data_dir, options.out, options.quick))
