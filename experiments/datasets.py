"""The paper's data sets, prepared as it describes. Throughout, y is 1 for an anomaly."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from sklearn.datasets import load_breast_cancer

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


class Labelled(NamedTuple):
    X: np.ndarray
    y: np.ndarray

    def split(self, normal: int, anomalies: int, seed: int) -> tuple["Labelled", "Labelled"]:
        """Draw so many rows of each class at random. Return them and the rest."""
        rng = np.random.default_rng(seed)
        drawn = np.zeros(len(self.y), bool)
        for label, count in enumerate((normal, anomalies)):
            drawn[rng.choice(np.flatnonzero(self.y == label), count, replace=False)] = True
        return self.take(drawn), self.take(~drawn)

    def draw(self, normal: int, anomalies: int, seed: int) -> "Labelled":
        """Draw so many rows of each class at random."""
        rng = np.random.default_rng(seed)
        counts = enumerate((normal, anomalies))
        return self.take(np.concatenate([rng.choice(np.flatnonzero(self.y == k), n, replace=False) for k, n in counts]))

    def take(self, rows: np.ndarray) -> "Labelled":
        return Labelled(self.X[rows], self.y[rows])


Split = tuple[Labelled, Labelled]

BANANA_SCENARIOS = {"A": (3, 3), "B": (100, 100), "C": (768, 1232), "D": (1000, 100)}


def _file(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise SystemExit(f"{folder / name} is missing. docs/data.md says where to get it; pass --data-dir.")
    return folder / name


def banana(folder: Path) -> Split:
    """Relabel the noisy corner as anomalous, and hold out the paper's 381 + 619 test rows."""
    x1, x2, label = np.loadtxt(_file(folder, "banana.csv"), delimiter=",", skiprows=1, unpack=True)
    anomalous = (label < 0) | (x2 + 3 / 7 * (x1 - 3) > 0)
    return Labelled(np.column_stack([x1, x2]), anomalous.astype(int)).split(1630, 2670, seed=0)


def cauchy(folder: Path) -> Split:
    """Draw standard Gaussian normal rows, and bivariate Cauchy anomalies of scale 5 about the same centre."""
    rng = np.random.default_rng(0)
    anomalies = 5 * rng.normal(size=(1500, 2)) / np.abs(rng.normal(size=(1500, 1)))
    rows = Labelled(np.vstack([rng.normal(size=(500, 2)), anomalies]), np.repeat([0, 1], [500, 1500]))
    return rows.split(250, 750, seed=0)


def blood_transfusion(folder: Path) -> Split:
    """Take the 178 donors as normal, and log(1 + x) of each column."""
    table = np.loadtxt(_file(folder, "btsc.csv"), delimiter=",", skiprows=1)
    return Labelled(np.log1p(table[:, :-1]), (table[:, -1] != 1).astype(int)).split(125, 399, seed=0)


def breast_cancer(folder: Path) -> Split:
    """Take the 212 malignant rows as normal, and log(0.001 + x) of each column."""
    X, benign = load_breast_cancer(return_X_y=True)
    return Labelled(np.log(X + 1e-3), benign).split(149, 250, seed=0)


@cache
def kdd(folder: Path) -> Split:
    """One-hot encode the three text columns and scale to [0, 1], both as the training set dictates."""
    tables = [
        pl.read_csv(_file(folder, name), has_header=False, infer_schema=False)
        for name in ("kddcup.data_10_percent.gz", "corrected.gz")
    ]
    *inputs, label = tables[0].columns
    columns = []
    for position, name in enumerate(inputs):
        if position in (1, 2, 3):
            columns += [(pl.col(name) == value).alias(f"{name}={value}") for value in tables[0][name].unique().sort()]
        else:
            columns.append(pl.col(name))
    train, test = (
        table.select(column.cast(pl.Float64) for column in columns).to_numpy(order="c", writable=True)
        for table in tables
    )
    low, width = train.min(axis=0), np.ptp(train, axis=0)
    for X in (train, test):
        X -= low
        X /= np.where(width > 0, width, 1.0)
    y_train, y_test = ((table[label] != "normal.").to_numpy().astype(int) for table in tables)
    return Labelled(train, y_train), Labelled(test, y_test)
