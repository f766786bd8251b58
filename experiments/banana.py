"""Banana C and D: the table, the precision-recall curves and the boundaries."""

import numpy as np
from matplotlib import pyplot
from matplotlib.lines import Line2D
from sklearn.metrics import PrecisionRecallDisplay

from csslm import SphereDisplay
from experiments import datasets, models
from experiments.run import Run

#: The paper's AUPRC and G-means for DT, KNN, SVM, SVDD and CSSLM.
PAPER = {
    "C": [(0.9642, 90.94), (0.9908, 92.52), (0.9920, 93.08), (0.9871, 92.63), (0.9925, 92.91)],
    "D": [(0.9535, 83.62), (0.9889, 78.25), (0.9920, 91.28), (0.9887, 92.30), (0.9921, 92.42)],
}
BOUNDARIES = {"SVM": "#009e73", "SVDD": "#cc79a7", "CSSLM at r": "k", "CSSLM at midpoint": "#e69f00"}


def main(run: Run) -> None:
    pool, test = datasets.banana(run.data)
    figure, axes = pyplot.subplots(2, 3, figsize=(16, 10), layout="constrained")
    grid = np.meshgrid(*[np.linspace(-3.3, 3.3, 60 if run.quick else 250)] * 2)
    rows = []
    for scenario, (curves, spheres, boundaries) in zip("CD", axes, strict=True):
        train = pool.draw(*(count // (5 if run.quick else 1) for count in datasets.BANANA_SCENARIOS[scenario]), seed=0)
        tuned = models.tune_all(train, run.quick)
        for (name, model), paper in zip(tuned.items(), [*PAPER[scenario], ("", "")], strict=True):
            scores = model.score(test.X)
            settings = ", ".join(f"{key} {value:.3g}" for key, value in model.settings.items())
            rows.append([scenario, name, settings, *models.cells(models.figures(test.y, scores)), *paper])
            if name != "CSSLM at midpoint":
                PrecisionRecallDisplay.from_predictions(test.y, scores, name=name.split()[0], ax=curves)
        curves.set(
            title=f"Scenario {scenario}: test rows",
            xlabel="recall",
            ylabel="precision",
            ylim=(0.6, 1.01),
            aspect="auto",
        )

        SphereDisplay.from_estimator(tuned["CSSLM at r"].model, *train, ax=spheres)
        spheres.set_title(f"Scenario {scenario}: CSSLM on its training rows")
        boundaries.scatter(*test.X.T, c=np.where(test.y, "#d55e00", "#0072b2"), s=6, lw=0)
        for name, colour in BOUNDARIES.items():
            scores = tuned[name].score(np.column_stack([axis.ravel() for axis in grid])).reshape(grid[0].shape)
            boundaries.contour(*grid, scores, [0], colors=colour, linewidths=1.3)
        boundaries.legend(
            [Line2D([], [], color=colour) for colour in BOUNDARIES.values()], BOUNDARIES, fontsize="small"
        )
        boundaries.set(title=f"Scenario {scenario}: boundaries over the test rows", xlabel="x₁", ylabel="x₂")
    run.table(["Scenario", "Model", "Chosen", *models.FIGURE_NAMES, "Paper's AUPRC", "Paper's G-means %"], rows)
    run.figure(figure, "banana")
