"""The exact solver's speed beside LIBSVM, oneDAL and PIQP. Compilation is excluded; peers get a 2 GB cache."""

import statistics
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
from sklearn.svm import NuSVC, OneClassSVM

from benchmarks.common import adbench, run_parts, sample_of, standardised, table, timed
from benchmarks.scale import planted_blobs
from csslm import CSSLM, CSSLMCV, get_scorer
from experiments import datasets

CACHE_MB = 2000
BLOBS = [(20_000, 10, 0.05), (50_000, 30, 0.05), (50_000, 2, 0.05), (20_000, 120, 0.1)]
REAL_SETS = ["cover", "magic.gamma", "mnist", "pendigits", "shuttle", "http"]
GRID_SETS, GRID_SHARPNESS, GRID_NUS = ["magic.gamma", "cover", "shuttle"], [0.1, 1, 10, 100, 1000], [0.01, 0.1, 0.5]


def one_class_gap(peer: OneClassSVM, X: np.ndarray, scores: np.ndarray) -> float:
    """Compute the duality gap of LIBSVM's solution as our certificate does, with its best radius."""
    beta = peer.dual_coef_[0] / peer.dual_coef_.sum()
    pull = scores / peer.dual_coef_.sum()
    d2 = 1 - 2 * pull + beta @ pull[peer.support_]
    r = np.quantile(d2, 1 - peer.nu, method="inverted_cdf")
    primal = r + np.maximum(d2 - r, 0).mean() / peer.nu
    return float(1 - beta @ d2[peer.support_] / primal)


def against_libsvm(cases: Iterator[tuple[str, np.ndarray, float]]) -> Iterator[list[str]]:
    ratios = []
    for name, X, nu in cases:
        gamma = 1 / X.shape[1]
        fit, ours = timed(CSSLM(nu=nu, gamma=gamma).fit, X)
        score, _ = timed(ours.score_samples, X)
        peer_fit, peer = timed(OneClassSVM(nu=nu, gamma=gamma, cache_size=CACHE_MB).fit, X)
        peer_score, scores = timed(peer.score_samples, X)
        ratios.append((peer_fit / fit, peer_score / score))
        yield [
            f"{name}, {len(X):,} x {X.shape[1]}, ν = {nu}",
            *(f"{fit:.3f} s", f"{peer_fit:.2f} s", f"{peer_fit / fit:.0f}x", f"{peer_score / score:.0f}x"),
            *(f"{fit / score:.1f}", f"{ours.certificate_.gap:.0e}", f"{one_class_gap(peer, X, scores):.0e}"),
        ]
    means = [f"**{statistics.geometric_mean(column):.0f}x**" for column in zip(*ratios, strict=True)]
    yield ["geometric mean", "", "", *means, "", "", ""]


ONE_CLASS = ["Data", "Fit", "LIBSVM's fit", "Fit ratio", "Score ratio", "Fit in passes", "Gap", "LIBSVM's gap"]


def blobs(folder: Path) -> None:
    cases = (
        ("blobs", standardised(make_blobs(rows, columns, centers=8, random_state=0)[0]), nu)
        for rows, columns, nu in BLOBS
    )
    table(ONE_CLASS, against_libsvm(cases))


def real(folder: Path) -> None:
    paths = adbench(folder)
    table(
        ONE_CLASS, against_libsvm((name, standardised(sample_of(paths[name], 30_000)[0]), 0.05) for name in REAL_SETS)
    )


def grid(folder: Path) -> None:
    """Every cell of a search over γ and ν, on 10,000 standardised rows."""
    sets = {name: sample_of(adbench(folder)[name], 10_000)[0] for name in GRID_SETS}
    sets["blobs"], ratios = make_blobs(10_000, 2, centers=8, random_state=0)[0], []

    def cell(X: np.ndarray, gamma: float, nu: float) -> str:
        seconds, ours = timed(CSSLM(nu=nu, gamma=gamma).fit, X, budget=0.5)
        peer_seconds, _ = timed(OneClassSVM(nu=nu, gamma=gamma, cache_size=CACHE_MB).fit, X, budget=0.3)
        ratios.append(peer_seconds / seconds)
        return f"{ratios[-1]:.{int(ratios[-1] < 10)}f}" + "!" * (not ours.certificate_.converged)

    def rows() -> Iterator[list[str]]:
        for name, X in sets.items():
            X, columns = standardised(X), X.shape[1]
            cells = (" / ".join(cell(X, sharpness / columns, nu) for nu in GRID_NUS) for sharpness in GRID_SHARPNESS)
            yield [f"{name}, {columns} columns", *cells]

    table(["Times as fast, at ν = 0.01 / 0.1 / 0.5", *(f"γ·columns = {own}" for own in GRID_SHARPNESS)], rows())
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}x, least {min(ratios):.1f}x. ! is uncertified.")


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
    run_parts(__doc__, [blobs, real, grid, passes, labelled, banana, startup, score_startup, kdd, search])
