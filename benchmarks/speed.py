"""The exact solver's speed beside LIBSVM, oneDAL and PIQP. Compilation is excluded; peers get a 2 GB cache."""

import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.datasets import make_blobs, make_classification
from sklearn.metrics import average_precision_score
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.svm import NuSVC

from benchmarks.common import adbench, run_parts, sample_of, standardised, table, timed
from benchmarks.libsvm import CACHE_MB, blobs, grid, real, small, targets, tight
from benchmarks.scale import planted_blobs
from csslm import CSSLM, CSSLMCV, get_scorer
from experiments import datasets


def passes(folder: Path) -> None:
    """A pass scores every training row against every support vector. It is timed on 50,000 rows, and scaled."""

    def cases() -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
        X, y = planted_blobs(1_000_000, np.random.default_rng(0))
        yield "blobs", make_blobs(1_000_000, 20, centers=8, random_state=0)[0], None
        yield "blobs, 0.1% labelled", X, y
        for name in ("cover", "celeba"):
            X, y = sample_of(adbench(folder)[name], 10**6)
            yield name, X, None
            yield f"{name}, labelled", X, y

    def rows() -> Iterator[list[str]]:
        for name, X, y in cases():
            X = standardised(X)
            seconds, model = timed(CSSLM(nu=0.05, gamma=1 / X.shape[1]).fit, X, y, budget=3)
            one_pass = timed(model.score_samples, X[:50_000], budget=2)[0] * len(X) / 50_000
            yield [
                *(f"{name}, {len(X):,} x {X.shape[1]}", f"{len(model.support_):,}", f"{seconds:.1f} s"),
                *(f"**{seconds / one_pass:.2f}**", f"{model.certificate_.gap:.0e}"),
            ]

    table(["Data", "Support vectors", "Fit", "Fit in passes", "Gap"], rows())


def labelled(folder: Path) -> None:
    from sklearnex.svm import NuSVC as IntelNuSVC

    def rows() -> Iterator[list[str]]:
        clusters, cluster = make_blobs(50_000, 20, centers=8, cluster_std=6.0, random_state=0)
        mixed = make_classification(50_000, 20, n_informative=10, n_clusters_per_class=4, weights=[0.9], random_state=0)
        for name, (X, y) in {
            "blobs, one of 8 anomalous": (clusters, cluster == 0),
            "make_classification": mixed,
        }.items():
            X = standardised(X)
            seconds, ours = timed(CSSLM(gamma=0.05).fit, X, y, budget=8)
            wanted = len(ours.support_)
            nu = 0.95 * wanted / len(X)
            for _ in range(4):
                peer_seconds, peer = timed(IntelNuSVC(nu=nu, gamma=0.05, cache_size=CACHE_MB).fit, X, y, budget=12)
                if abs(len(peer.support_) / wanted - 1) < 0.02:
                    break
                nu *= wanted / len(peer.support_)
            seconds = min(seconds, timed(ours.fit, X, y, budget=8)[0])
            yield [
                *(name, f"{seconds:.2f} s", f"{peer_seconds:.2f} s", f"**{peer_seconds / seconds:.1f}x**"),
                *(f"{wanted:,} and {len(peer.support_):,}", f"{ours.certificate_.gap:.0e}"),
            ]

    table(["Data, 50,000 x 20", "Fit", "oneDAL's NuSVC", "Ratio", "Support vectors", "Gap"], rows())


def banana(folder: Path) -> None:
    import piqp

    X, y = datasets.banana(folder)[0].draw(*datasets.BANANA_SCENARIOS["C"], seed=0)
    nu, mu, gamma, total, sign = 0.001, 0.05, 0.3762, len(y), 1.0 - 2 * y
    seconds, ours = timed(CSSLM(nu=nu, mu=mu, b=1, gamma=gamma).fit, X, y)
    hessian = np.asfortranarray(np.outer(sign, sign) * rbf_kernel(X, gamma=gamma) / (total * nu))

    def interior_point() -> float:
        solver = piqp.DenseSolver()
        solver.setup(
            *(hessian, -sign / 2, sign[None].copy("F"), np.array([total * nu])),
            *(y[None].astype(float, "F"), np.array([total * mu]), np.array([np.inf]), np.zeros(total), np.ones(total)),
        )
        assert solver.solve() == piqp.PIQP_SOLVED
        return -solver.result.info.primal_obj / total

    peer_seconds, optimum = timed(interior_point)
    row = [f"{seconds:.3f} s", f"{peer_seconds:.2f} s", f"**{peer_seconds / seconds:.0f}x**"]
    row += [f"{ours.certificate_.gap:.0e}", f"{ours.objective_:.9g} and {optimum:.9g}"]
    table(["Fit", "PIQP", "Ratio", "Gap", "Objectives"], [row])


def startup(folder: Path) -> None:
    def process(imported: str) -> None:
        data = "import numpy; X = numpy.random.default_rng(0).normal(size=(500, 10))"
        subprocess.run([sys.executable, "-c", f"{data}; from {imported} as Model; Model().fit(X)"], check=True)

    ours, peer = (
        timed(process, name, budget=10)[0] for name in ("csslm import CSSLM", "sklearn.svm import OneClassSVM")
    )
    table(
        ["Process with CSSLM", "With OneClassSVM", "Ratio"],
        [[f"{ours:.2f} s", f"{peer:.2f} s", f"**{ours / peer:.2f}**"]],
    )


def score_startup(folder: Path) -> None:
    def process(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], check=True, cwd=scratch, capture_output=True)

    with tempfile.TemporaryDirectory() as scratch:
        for name, rows in (("train.csv", 5000), ("new.csv", 500)):
            np.savetxt(Path(scratch, name), make_blobs(rows, 10, random_state=0)[0], delimiter=",")
        process("-m", "csslm", "fit", "train.csv", "-o", "model")
        ours, _ = timed(process, "-m", "csslm", "score", "model", "new.csv", "-o", "out.csv", budget=10)
        peer, _ = timed(process, "-c", "import sklearn.ensemble", budget=10)
    header = ["csslm score, 500 rows", "import sklearn.ensemble", "Ratio"]
    table(header, [[f"{ours:.2f} s", f"{peer:.2f} s", f"**{ours / peer:.2f}**"]])


def kdd(folder: Path) -> None:
    train, test = datasets.kdd(folder)
    model = CSSLM(nu=0.002, mu=0.002, b=1, gamma=1)
    seconds, _ = timed(model.fit, *train)
    tracemalloc.start()
    model.fit(*train)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    peer_seconds, _ = timed(NuSVC(nu=0.101, gamma=1, cache_size=CACHE_MB).fit, *train.draw(10_000, 10_000, seed=0))
    decision = model.decision_function(test.X)
    g_means = np.sqrt((decision[test.y == 0] >= 0).mean() * (decision[test.y == 1] < 0).mean())
    row = [f"{seconds:.2f} s", f"{peer_seconds:.2f} s", f"{model.certificate_.gap:.0e}", f"{peak / 1e6:.0f} MB"]
    row += [f"{average_precision_score(test.y, -decision):.4f}", f"{g_means:.1%}"]
    table(["Fit of 494,021 rows", "NuSVC on 20,000", "Gap", "Extra memory", "Average precision", "G-means"], [row])


def search(folder: Path) -> None:
    X, y = datasets.banana(folder)[0].draw(*datasets.BANANA_SCENARIOS["D"], seed=0)
    seconds, ours = timed(CSSLMCV().fit, X, y, budget=4)
    cells = [{name: [value] for name, value in cell.items()} for cell in ours.cv_results_["params"]]
    peer_seconds, peer = timed(
        GridSearchCV(CSSLM(), cells, scoring=get_scorer("average_precision"), cv=StratifiedKFold()).fit, X, y
    )
    difference = np.abs(ours.cv_results_["mean_test_score"] - peer.cv_results_["mean_test_score"]).max()
    row = [f"{seconds:.1f} s", f"{peer_seconds:.1f} s", f"**{peer_seconds / seconds:.1f}x**", f"{difference:.0e}"]
    table(["CSSLMCV, 360 cells", "GridSearchCV over cold fits", "Ratio", "Scores differ by"], [row])


if __name__ == "__main__":
    CSSLM(nu=0.001).fit(*make_blobs(3000, centers=2, cluster_std=5, random_state=0))
    run_parts(
        __doc__,
        [blobs, real, targets, small, grid, tight, passes, labelled, banana, startup, score_startup, kdd, search],
    )
