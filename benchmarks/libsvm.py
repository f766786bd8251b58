"""The exact solver without labels, beside LIBSVM. `benchmarks.speed` runs these parts."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
from sklearn.datasets import make_blobs
from sklearn.svm import OneClassSVM

from benchmarks.common import adbench, in_turns, sample_of, standardised, table, timed
from csslm import CSSLM
from csslm.kernels.functions import CompiledKernel
from csslm.problem.regimes import resolve
from csslm.problem.sample import canonical
from csslm.solvers.exact import batch
from experiments import datasets

CACHE_MB = 2000
BLOBS = [(20_000, 10, 0.05), (50_000, 30, 0.05), (50_000, 2, 0.05), (20_000, 120, 0.1)]
REAL_SETS = ["cover", "magic.gamma", "mnist", "pendigits", "shuttle", "http"]
GRID_SETS, GRID_SHARPNESS, GRID_NUS = ["magic.gamma", "cover", "shuttle"], [0.1, 1, 10, 100, 1000], [0.01, 0.1, 0.5]
# From many_large: the widest table, and two of three columns in which many rows are nearly copies.
MORE_GRID_SETS = ["CogLoadReaction", "BankTransactions", "ZookeeperLogs"]
# No rule was chosen on these. Nothing in many_large has over 11 columns, so the wide ones are satellite and KDD'99.
UNSEEN_GRID_SETS = ["ArxivProcessing", "LargeWoodMeasurement"]


def one_class_gap(peer: OneClassSVM, X: np.ndarray, scores: np.ndarray) -> float:
    """Compute the duality gap of LIBSVM's solution as our certificate does, with its best radius."""
    beta = peer.dual_coef_[0] / peer.dual_coef_.sum()
    pull = scores / peer.dual_coef_.sum()
    d2 = 1 - 2 * pull + beta @ pull[peer.support_]
    r = np.quantile(d2, 1 - peer.nu, method="inverted_cdf")
    primal = r + np.maximum(d2 - r, 0).mean() / peer.nu
    return float(1 - beta @ d2[peer.support_] / primal)


def cases(folder: Path, group: str) -> Iterator[tuple[str, np.ndarray, float]]:
    """Yield a name, standardised rows and ν."""
    if group == "blobs":
        for rows, columns, nu in BLOBS:
            yield "blobs", standardised(make_blobs(rows, columns, centers=8, random_state=0)[0]), nu
    else:
        for name in REAL_SETS:
            yield name, standardised(sample_of(adbench(folder)[name], 30_000)[0]), 0.05


def our_figures(folder: Path, group: str) -> list[tuple[float, float, float]]:
    """Return each case's seconds to fit and to score, and its gap."""
    found = []
    for _, X, nu in cases(folder, group):
        CSSLM(nu=nu, gamma=1 / X.shape[1]).fit(X)
        fit, model = timed(CSSLM(nu=nu, gamma=1 / X.shape[1]).fit, X)
        found.append((fit, timed(model.score_samples, X)[0], model.certificate_.gap))
    return found


@cache
def peer_figures(folder: Path, group: str) -> list[tuple[float, float, float]]:
    found = []
    for _, X, nu in cases(folder, group):
        fit, peer = timed(OneClassSVM(nu=nu, gamma=1 / X.shape[1], cache_size=CACHE_MB).fit, X)
        score, scores = timed(peer.score_samples, X)
        found.append((fit, score, one_class_gap(peer, X, scores)))
    return found


def mean_ratios(ours: list[tuple[float, float, float]], theirs: list[tuple[float, float, float]]) -> list[str]:
    ratios = np.array(theirs)[:, :2] / np.array(ours)[:, :2]
    return [f"{statistics.geometric_mean(column):.0f}x" for column in ratios.T]


def against_libsvm(folder: Path, group: str) -> None:
    theirs, ours = peer_figures(folder, group), our_figures(folder, group)
    rows = [
        [
            f"{name}, {len(X):,} x {X.shape[1]}, ν = {nu}",
            *(f"{fit:.3f} s", f"{peer_fit:.2f} s", f"{peer_fit / fit:.0f}x", f"{peer_score / score:.0f}x"),
            *(f"{fit / score:.1f}", f"{gap:.0e}", f"{peer_gap:.0e}"),
        ]
        for (name, X, nu), (fit, score, gap), (peer_fit, peer_score, peer_gap) in zip(
            cases(folder, group), ours, theirs, strict=True
        )
    ]
    means = ["geometric mean", "", "", *(f"**{mean}**" for mean in mean_ratios(ours, theirs)), "", "", ""]
    header = ["Data", "Fit", "LIBSVM's fit", "Fit ratio", "Score ratio", "Fit in passes", "Gap", "LIBSVM's gap"]
    table(header, [*rows, means])


def blobs(folder: Path) -> None:
    against_libsvm(folder, "blobs")


def real(folder: Path) -> None:
    against_libsvm(folder, "real")


def targets(folder: Path) -> None:
    """The same means with code compiled for AVX2, and on one thread. Each needs a process of its own."""

    def cell(group: str, variables: dict[str, str]) -> str:
        program = "import json, pathlib, sys; from benchmarks.libsvm import our_figures; "
        program += "print(json.dumps(our_figures(pathlib.Path(sys.argv[1]), sys.argv[2])))"
        printed = subprocess.check_output([sys.executable, "-c", program, folder, group], env=os.environ | variables)
        return " / ".join(mean_ratios(json.loads(printed), peer_figures(folder, group)))

    settings = {
        "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
        "one thread": {"OMP_NUM_THREADS": "1"},
    }
    rows = ([name, cell("blobs", variables), cell("real", variables)] for name, variables in settings.items())
    table(["Mean fit / score ratio", "Blobs", "Real sets"], rows)


def grid_sets(folder: Path) -> dict[str, np.ndarray]:
    """Return 10,000 standardised rows of each."""
    sets = {name: sample_of(adbench(folder)[name], 10_000)[0] for name in GRID_SETS}
    sets |= {name: sample_of(folder / "many_large" / f"{name}.npz", 10_000)[0] for name in MORE_GRID_SETS}
    sets["blobs"] = make_blobs(10_000, 2, centers=8, random_state=0)[0]
    return {name: standardised(X) for name, X in sets.items()}


def unseen_sets(folder: Path) -> dict[str, np.ndarray]:
    sets = {name: sample_of(folder / "many_large" / f"{name}.npz", 10_000)[0] for name in UNSEEN_GRID_SETS}
    sets["satellite"], kdd = sample_of(adbench(folder)["satellite"], 10_000)[0], datasets.kdd(folder)[0]
    normal = np.unique(kdd.X[kdd.y == 0], axis=0)
    sets["KDD'99"] = normal[np.random.default_rng(0).permutation(len(normal))[:10_000]]
    return {name: standardised(X) for name, X in sets.items()}


def small(folder: Path) -> None:
    """500 rows of 5 columns at ν = 0.01: one fit, and 1,000 in a batch, as a search gives them to the solver."""
    tables = np.random.default_rng(0).normal(size=(1000, 500, 5))
    formula, parameters = CompiledKernel("rbf", 0.2, 1, 0.0, None).formula, resolve(0.01, 0.0, 1.0, 500.0, 0.0)

    def together() -> None:
        samples = (canonical(X, np.zeros(500, bool), np.ones(500))[0] for X in tables)
        assert all(batch.solve([batch.Problems(sample, formula, [parameters]) for sample in samples], 1e-7, None))

    def one_by_one(kind: type) -> Callable[[], object]:
        return lambda: [kind(nu=0.01, gamma=0.2).fit(X) for X in tables]

    peer, *ours = in_turns(one_by_one(OneClassSVM), one_by_one(CSSLM), together)
    rows = zip(("`CSSLM.fit`, one at a time", "1,000 together"), ours, strict=True)
    lines = ([name, f"{seconds:.2f} ms", f"{peer:.2f} ms", f"**{peer / seconds:.1f}x**"] for name, seconds in rows)
    table(["500 x 5", "A fit", "LIBSVM's", "Ratio"], lines)


def grid(folder: Path) -> None:
    """Every cell of a search over γ and ν."""
    ratios, seen, unseen = [], grid_sets(folder), unseen_sets(folder)

    def cell(X: np.ndarray, gamma: float, nu: float) -> str:
        CSSLM(nu=nu, gamma=gamma).fit(X)  # It may have compiled code to load.
        seconds, ours = timed(CSSLM(nu=nu, gamma=gamma).fit, X, budget=0.3)
        peer_seconds, _ = timed(OneClassSVM(nu=nu, gamma=gamma, cache_size=CACHE_MB).fit, X, budget=0.3)
        ratios.append(peer_seconds / seconds)
        return f"{ratios[-1]:.{int(ratios[-1] < 10)}f}" + "!" * (not ours.certificate_.converged)

    def rows() -> Iterator[list[str]]:
        for name, X in (seen | unseen).items():
            columns = X.shape[1]
            cells = (" / ".join(cell(X, sharpness / columns, nu) for nu in GRID_NUS) for sharpness in GRID_SHARPNESS)
            yield [f"{name}, {columns} columns", *cells]

    table(["Times as fast, at ν = 0.01 / 0.1 / 0.5", *(f"γ·columns = {value}" for value in GRID_SHARPNESS)], rows())
    split = len(seen) * len(GRID_SHARPNESS) * len(GRID_NUS)
    for name, some in {"All": ratios, "Those that shaped rules": ratios[:split], "The others": ratios[split:]}.items():
        print(f"\n{name}: geometric mean {statistics.geometric_mean(some):.1f}x, least {min(some):.1f}x.")
    print("! is uncertified.")


def tight(folder: Path) -> None:
    """The grid's hardest cells at tol = 1e-10, as a multiple of their time at the default."""

    def cell(X: np.ndarray, gamma: float, nu: float) -> str:
        usual, finer = CSSLM(nu=nu, gamma=gamma), CSSLM(nu=nu, gamma=gamma, tol=1e-10)
        before, after = in_turns(lambda: usual.fit(X), lambda: finer.fit(X), turns=3)
        return f"{after / before:.1f}" + "!" * (not finer.certificate_.converged)

    rows = (
        [name, *(" / ".join(cell(X, value / X.shape[1], nu) for nu in GRID_NUS[:2]) for value in GRID_SHARPNESS[2:])]
        for name, X in grid_sets(folder).items()
        if X.shape[1] <= 3
    )
    table(["At ν = 0.01 / 0.1", *(f"γ·columns = {value}" for value in GRID_SHARPNESS[2:])], rows)
