"""SSGM's error against the data accessed, on 10,000 + 10,000 KDD'99 rows at ν = 0.001, μ = 0.05, b = γ = 1."""

import time
import warnings

import numpy as np
from matplotlib import pyplot
from sklearn.exceptions import ConvergenceWarning

from csslm import CSSLM
from experiments import datasets
from experiments.run import Run

SOLVERS = {"ssgm": "default variant", "ssgm-printed": "as printed"}


def main(run: Run) -> None:
    size, seeds, passes = (500, 1, [1, 5]) if run.quick else (10_000, 5, [1, 2, 5, 10, 20])
    X, y = datasets.kdd(run.data)[0].draw(size, size, seed=0)
    distinct = len(np.unique(np.column_stack([X, y]), axis=0))

    def fit(**settings: object) -> tuple[float, float]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            objective = CSSLM(nu=0.001, mu=0.05, b=1, gamma=1, **settings).fit(X, y).objective_
        return objective, time.perf_counter() - start

    optimum, exact_seconds = min(fit(), fit(), key=lambda result: result[1])
    figure, ax = pyplot.subplots(layout="constrained")
    rows = []
    for solver, name in SOLVERS.items():
        runs = np.array([[fit(solver=solver, max_iter=k, random_state=seed) for k in passes] for seed in range(seeds)])
        errors = (runs[:, :, 0] - optimum) / abs(optimum)
        ranges = (f"{100 * column.min():.3g} to {100 * column.max():.3g}" for column in errors.T)
        rows.append([name, *ranges, f"{runs[:, -1, 1].min():.2f} s"])
        lines = ax.loglog(np.array(passes) * distinct, errors.T, "o-", color=f"C{len(rows) - 1}")
        lines[0].set_label(name)
    rows.append(["exact solver", *[""] * len(passes), f"{exact_seconds:.2f} s"])
    run.table(
        [f"Error in % over {seeds} seeds; a pass is {distinct:,} rows", *(f"{k} passes" for k in passes), "Time"], rows
    )
    ax.axhline(0.01, color="k", linestyle="--", label="1%")
    ax.set(xlabel="rows accessed", ylabel="relative error of the objective")
    ax.set_xticks(np.array(passes) * distinct, [f"{k * distinct:,}" for k in passes])
    ax.minorticks_off()
    ax.legend()
    run.figure(figure, "ssgm")
