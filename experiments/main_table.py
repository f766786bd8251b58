"""The paper's main table: four data sets, each as binary classification (BC) and anomaly detection (AD)."""

from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np

from experiments import datasets, models
from experiments.run import Run

#: Each set's loader, its normal rows per draw, and its anomalies for BC. AD has a tenth as many.
SETS = {
    "Cauchy": (datasets.cauchy, 200),
    "Blood Transfusion": (datasets.blood_transfusion, 100),
    "Breast Cancer": (datasets.breast_cancer, 100),
    "KDD'99": (datasets.kdd, 1000),
}

#: The paper's mean AUPRC and G-means for DT, KNN, SVM, SVDD and CSSLM.
PAPER = {
    ("Cauchy", "BC"): [(0.9821, 92.60), (0.9918, 91.15), (0.9942, 93.39), (0.9930, 92.92), (0.9944, 92.09)],
    ("Cauchy", "AD"): [(0.9697, 87.14), (0.9807, 65.63), (0.9910, 71.84), (0.9892, 85.93), (0.9881, 87.61)],
    ("Blood Transfusion", "BC"): [(0.8943, 64.98), (0.8816, 6.61), (0.8954, 57.63), (0.8698, 58.14), (0.8681, 60.02)],
    ("Blood Transfusion", "AD"): [(0.8822, 2.73), (0.8419, 0.0), (0.8802, 48.78), (0.8646, 49.18), (0.8665, 62.04)],
    ("Breast Cancer", "BC"): [(0.9215, 87.27), (0.9755, 88.75), (0.9882, 91.62), (0.9607, 85.69), (0.9850, 83.90)],
    ("Breast Cancer", "AD"): [(0.8819, 78.81), (0.9544, 44.89), (0.9658, 41.90), (0.9466, 76.07), (0.9678, 81.91)],
    ("KDD'99", "BC"): [(0.9893, 94.50), (0.9909, 94.81), (0.9911, 90.64), (0.9952, 86.22), (0.9954, 87.40)],
    ("KDD'99", "AD"): [(0.9883, 93.80), (0.9767, 87.07), (0.9971, 81.19), (0.9948, 85.67), (0.9967, 87.81)],
}


def one_run(
    train: datasets.Labelled, distinct: np.ndarray, back: np.ndarray, y: np.ndarray, quick: bool
) -> dict[str, models.Figures]:
    tuned = models.tune_all(train, quick)
    return {name: models.figures(y, model.score(distinct)[back]) for name, model in tuned.items()}


def rows(data: Path, quick: bool) -> Iterator[list[str]]:
    for name, (load, size) in SETS.items():
        train, test = load(data)
        if quick:
            size, test = 100, test.take(np.arange(0, len(test.y), len(test.y) // 2000 + 1))
        # Three quarters of KDD'99's test rows are repeats, which need scoring only once.
        _, first, back = np.unique(test.X.view(f"V{test.X.strides[0]}").ravel(), return_index=True, return_inverse=True)
        distinct = test.X[first]
        for scenario, anomalies in (("BC", size), ("AD", size // 10)):
            draws = (train.draw(size, anomalies, seed) for seed in range(1 if quick else 10))
            runs = joblib.Parallel(1 if quick else -1)(
                joblib.delayed(one_run)(draw, distinct, back, test.y, quick) for draw in draws
            )
            for model, paper in zip(runs[0], [*PAPER[name, scenario], None], strict=True):
                values = np.array([figures[model] for figures in runs])
                spreads = zip(models.cells(values.mean(axis=0)), models.cells(values.std(axis=0)), strict=True)
                published = [f"{paper[0]:.4f}", f"{paper[1]:.1f}"] if paper else ["", ""]
                yield [f"{name} {scenario}", model, *(f"{mean} ± {spread}" for mean, spread in spreads), *published]


def main(run: Run) -> None:
    run.table(["Data", "Model", *models.FIGURE_NAMES, "Paper's AUPRC", "Paper's G-means %"], rows(run.data, run.quick))
