"""AutoCSSLM beside CatBoost and the usual detectors on ADBench, with few labels or none.

Each set is cut to at most 10,000 rows and split 70/30, stratified, under three seeds. A share of the training
anomalies is labelled, rounded up, and the rest stay marked normal. Peers run with their defaults.
"""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import adbench, parser, table

SHARES = (0.0, 0.01, 0.1, 0.5)
MOST_ROWS = 10_000


class Task(NamedTuple):
    X: np.ndarray
    labels: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def task(X: np.ndarray, y: np.ndarray, share: float, seed: int) -> Task:
    """Subsample, split and label. The subsample is stratified, and keeps four anomalies of even the rarest kind."""
    rng = np.random.default_rng(seed)
    if len(y) > MOST_ROWS:
        anomalies = max(round(MOST_ROWS * y.mean()), 4)
        counts = enumerate((MOST_ROWS - anomalies, anomalies))
        rows = np.concatenate([rng.choice(np.flatnonzero(y == k), count, replace=False) for k, count in counts])
        X, y = X[rows], y[rows]
    X, X_test, y, y_test = train_test_split(
        X.astype(float), y.astype(int), test_size=0.3, stratify=y, random_state=seed
    )
    labels = np.zeros_like(y)
    labels[rng.permutation(np.flatnonzero(y))[: math.ceil(share * y.sum())]] = 1
    return Task(X, labels, X_test, y_test)


class Method(NamedTuple):
    build: Callable[[], Any]
    #: A score that is high for anomalies.
    score: Callable[[Any, np.ndarray], np.ndarray]
    #: The shares at which it runs. A method that ignores labels runs once, at 0, and stands for every share.
    shares: tuple[float, ...]


def methods() -> dict[str, Method]:
    from catboost import CatBoostClassifier
    from pyod.models.ecod import ECOD
    from pyod.models.knn import KNN
    from sklearn.ensemble import IsolationForest
    from sklearn.svm import SVC, OneClassSVM

    import csslm

    def high(model: Any, X: np.ndarray) -> np.ndarray:
        return model.decision_function(X)

    def low(model: Any, X: np.ndarray) -> np.ndarray:
        return -model.score_samples(X)

    def boosted() -> Any:
        return CatBoostClassifier(verbose=False, allow_writing_files=False)

    return {
        "AutoCSSLM": Method(lambda: csslm.AutoCSSLM(), low, SHARES),
        "CatBoost": Method(boosted, lambda model, X: model.predict_proba(X)[:, 1], SHARES[1:]),
        "SVC": Method(lambda: make_pipeline(StandardScaler(), SVC(class_weight="balanced")), high, SHARES[1:]),
        "IsolationForest": Method(lambda: IsolationForest(random_state=0), low, SHARES[:1]),
        "OneClassSVM": Method(lambda: make_pipeline(StandardScaler(), OneClassSVM()), low, SHARES[:1]),
        "ECOD": Method(ECOD, high, SHARES[:1]),
        "KNN": Method(KNN, high, SHARES[:1]),
    }


def measure(
    name: str, X: np.ndarray, y: np.ndarray, seeds: list[int], chosen: dict[str, Method]
) -> Iterator[dict[str, Any]]:
    for seed in seeds:
        for label, method in chosen.items():
            for share in method.shares:
                data, model, start = task(X, y, share, seed), method.build(), time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    model.fit(data.X, data.labels if share else None)
                    seconds = time.perf_counter() - start
                    scores = method.score(model, data.X_test)
                figures = {
                    "auroc": roc_auc_score(data.y_test, scores),
                    "ap": average_precision_score(data.y_test, scores),
                }
                yield {"set": name, "seed": seed, "method": label, "share": share, "seconds": seconds, **figures}


def report(results: pl.DataFrame, known: dict[str, Method]) -> None:
    def at(share: float) -> pl.DataFrame:
        unlabelled = [name for name, method in known.items() if method.shares == SHARES[:1]]
        return results.filter((pl.col("share") == share) | pl.col("method").is_in(unlabelled))

    def means(rows: pl.DataFrame, method: str) -> tuple[float, float] | None:
        own = rows.filter(pl.col("method") == method)
        return own.select("auroc", "ap").mean().row(0) if len(own) else None

    def cell(pair: tuple[float, float] | None) -> str:
        return f"{pair[0]:.3f} / {pair[1]:.3f}" if pair else ""

    def summary(name: str) -> list[str]:
        seconds = results.filter(pl.col("method") == name)["seconds"].sum()
        return [name, *(cell(means(at(share), name)) for share in SHARES), f"{seconds:.0f} s"]

    def detail(name: str) -> Iterator[str]:
        yield name
        for share in SHARES:
            rows = at(share).filter(pl.col("set") == name)
            peers = {peer: pair for peer in known if peer != "AutoCSSLM" and (pair := means(rows, peer))}
            best = max(peers, key=lambda peer: sum(peers[peer]), default="")
            ours = means(rows, "AutoCSSLM")
            lost = ours and best and sum(ours) < sum(peers[best]) - 0.02
            yield f"{cell(ours)}<br>{'**' * bool(lost)}{cell(peers.get(best))} {best}{'**' * bool(lost)}"

    columns = [f"{share:.0%} labelled" for share in SHARES]
    table(["Mean AUROC / average precision", *columns, "Total fit time"], map(summary, known))
    table(
        ["AutoCSSLM, over the best peer", *columns],
        (list(detail(name)) for name in results["set"].unique(maintain_order=True)),
    )


def other_sets(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Sets that played no part in choosing AutoCSSLM's rules. Where anomalies abound, a tenth of the rows are."""
    from sklearn import datasets as bundled

    from experiments import datasets

    def rare(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        normal = int((y == 0).sum())
        return datasets.Labelled(X, y).draw(normal, min(int(y.sum()), normal // 9), seed=0)

    cancer, digits, wine = bundled.load_breast_cancer(), bundled.load_digits(), bundled.load_wine()
    heart, disease = bundled.load_svmlight_file(folder / "samples" / "heart_scale")
    blood = np.loadtxt(folder / "btsc.csv", delimiter=",", skiprows=1)
    yield "Breast Cancer", *rare(cancer.data, cancer.target == 0)
    yield "digits (8)", *rare(digits.data, digits.target == 8)
    yield "wine (class 0)", *rare(wine.data, wine.target == 0)
    yield "heart", *rare(heart.toarray(), disease > 0)
    yield "Blood Transfusion", *rare(blood[:, :-1], blood[:, -1] == 1)
    yield "Banana", *rare(*datasets.banana(folder)[0])
    yield "KDD'99 test set", *rare(*datasets.kdd(folder)[1])


def adbench_sets(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, path in adbench(folder).items():
        with np.load(path) as data:
            yield name, data["X"], data["y"]


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--other-sets", action="store_true", help="use seven sets from outside ADBench instead")
    command.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    command.add_argument("--methods", nargs="*", help="run only these")
    command.add_argument("--results", type=Path, help="a JSON file of results; those of methods not run are kept")
    options = command.parse_args()
    known = methods()
    chosen = known if options.methods is None else {name: known[name] for name in options.methods}
    earlier = json.loads(options.results.read_text()) if options.results and options.results.exists() else []
    rows = [row for row in earlier if row["method"] not in chosen]
    for name, X, y in (other_sets if options.other_sets else adbench_sets)(options.data_dir):
        rows += measure(name, X, y, options.seeds, chosen)
    if options.results:
        options.results.write_text(json.dumps(rows))
    report(pl.DataFrame(rows), known)
