"""The labelled tables of the accuracy benchmarks, and how each is split and labelled."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.model_selection import train_test_split

from benchmarks.common import adbench

MOST_ROWS = 10_000
#: The share of the training anomalies that is labelled. The rest stay marked normal. With "clean", all are removed.
PROTOCOLS = ("clean", "0%", "1%", "10%", "50%")
HALVES = ("choosing", "reporting")


class Table(NamedTuple):
    name: str
    X: pd.DataFrame
    y: np.ndarray


class Task(NamedTuple):
    X: pd.DataFrame
    labels: np.ndarray
    X_test: pd.DataFrame
    y_test: np.ndarray


def task(table: Table, protocol: str, seed: int, most_rows: int = MOST_ROWS, tested: float = 0.3) -> Task:
    """Subsample, split and label. The subsample is stratified, and keeps four anomalies of even the rarest kind."""
    rng, y = np.random.default_rng(seed), table.y.astype(int)
    rows = np.arange(len(y))
    if len(y) > most_rows:
        anomalies = max(round(most_rows * y.mean()), 4)
        counts = enumerate((most_rows - anomalies, anomalies))
        rows = np.concatenate([rng.choice(np.flatnonzero(y == k), count, replace=False) for k, count in counts])
    train, test = train_test_split(rows, test_size=tested, stratify=y[rows], random_state=seed)
    if protocol == "clean":
        train = train[y[train] == 0]
    labels, share = np.zeros(len(train), int), 0 if protocol == "clean" else int(protocol.removesuffix("%")) / 100
    labels[rng.permutation(np.flatnonzero(y[train]))[: math.ceil(share * y[train].sum())]] = 1
    return Task(table.X.iloc[train], labels, table.X.iloc[test], y[test])


def figures(data: Task, scores: np.ndarray) -> tuple[float, float]:
    """Return the AUROC and average precision of test scores that are high for anomalies."""
    return roc_auc_score(data.y_test, scores), average_precision_score(data.y_test, scores)


def _of_array(name: str, X: np.ndarray, y: np.ndarray) -> Table:
    return Table(name, pd.DataFrame(X.astype(float)).add_prefix("x"), y)


def _of_file(path: Path, label: str, dropped: tuple[str, ...] = ()) -> Table:
    frame = pd.read_csv(path, keep_default_na=False, na_values=[""])
    return Table(path.name.partition(".")[0], frame.drop(columns=[label, *dropped]), frame[label].to_numpy())


def tables(folder: Path) -> Iterator[Table]:
    """Yield ADBench's numeric sets, then the mixed tables, less identifiers and columns that give the label away."""
    for name, path in adbench(folder).items():
        with np.load(path) as data:
            yield _of_array(name, data["X"], data["y"])
    for path in sorted((folder / "tables").glob("*.csv")):
        yield _of_file(path, "anomaly")
    causes = ("TWF", "HDF", "PWF", "OSF", "RNF")
    yield _of_file(folder / "raw" / "ai4i2020.csv", "Machine failure", ("UDI", "Product ID", *causes))
    yield _of_file(folder / "raw" / "fraud_oracle.csv.gz", "FraudFound_P", ("PolicyNumber",))


def _family(path: Path) -> str:
    """Tables of one name, or from one batch of the collection, may share their source."""
    return re.sub(r"^(odd|ovr)_|_part-.*", "", path.stem)


def many_tables(folder: Path, size: str, half: str) -> Iterator[Table]:
    """Yield a half of many_small or many_large. Families are dealt out in turn by name, the large tables' first."""
    paths = {size: sorted((folder / f"many_{size}").glob("*.npz")) for size in ("large", "small")}
    if not paths[size]:
        raise SystemExit(f"No tables in {folder / f'many_{size}'}. See docs/data.md, and pass --data-dir.")
    families = list(dict.fromkeys(name for files in paths.values() for name in sorted(map(_family, files))))
    for path in paths[size]:
        if HALVES[families.index(_family(path)) % 2] == half:
            with np.load(path) as data:
                yield _of_array(f"many_{size}/{path.stem}", data["X"], data["y"])


def other_tables(folder: Path) -> Iterator[Table]:
    """Yield sets that played no part in designing AutoCSSLM. Where anomalies abound, a tenth of the rows are."""
    from sklearn import datasets as bundled

    from experiments import datasets

    def rare(name: str, X: np.ndarray, y: np.ndarray) -> Table:
        normal = int((y == 0).sum())
        return _of_array(name, *datasets.Labelled(X, y).draw(normal, min(int(y.sum()), normal // 9), seed=0))

    digits = bundled.load_digits()
    heart, disease = bundled.load_svmlight_file(folder / "samples" / "heart_scale")
    blood = np.loadtxt(folder / "btsc.csv", delimiter=",", skiprows=1)
    yield rare("digits (8)", digits.data, digits.target == 8)
    yield rare("heart", heart.toarray(), disease > 0)
    yield rare("Blood Transfusion", blood[:, :-1], blood[:, -1] == 1)
    yield rare("Banana", *datasets.banana(folder)[0])
    yield rare("KDD'99 test set", *datasets.kdd(folder)[1])
