"""An MLP and a CNN on all of KDD'99, beside CSSLM on all of it.

The paper gives the depths, the learning rate 0.1 and the batch size 128. The widths are ours, and so is the cut
from 50 epochs to `EPOCHS`.
"""

import time
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from csslm import CSSLM
from experiments import datasets, models
from experiments.run import Run

EPOCHS = 3
PAPER = {"MLP": (0.9973, 96.58), "CNN": (0.9940, 96.48)}


def mlp(columns: int) -> nn.Module:
    widths = [columns, 512, 256, 128, 64, 32]
    return nn.Sequential(
        *(layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())), nn.Linear(32, 1)
    )


def cnn(columns: int) -> nn.Module:
    convolution = (nn.Unflatten(1, (1, columns)), nn.Conv1d(1, 32, 3, padding=1), nn.ReLU(), nn.MaxPool1d(2))
    return nn.Sequential(*convolution, nn.Flatten(), nn.Linear(32 * (columns // 2), 128), nn.ReLU(), nn.Linear(128, 1))


def train_network(network: nn.Module, train: datasets.Labelled, epochs: int) -> None:
    X, y = (torch.tensor(array, dtype=torch.float32) for array in train)
    optimiser = torch.optim.SGD(network.parameters(), lr=0.1)
    for _ in range(epochs):
        for batch in torch.randperm(len(y)).split(128):
            optimiser.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(network(X[batch])[:, 0], y[batch]).backward()
            optimiser.step()


def rows(run: Run) -> Iterator[list[object]]:
    train, test = datasets.kdd(run.data)
    if run.quick:
        train, test = train.draw(1000, 4000, seed=0), test.draw(1000, 4000, seed=0)
    epochs = 1 if run.quick else EPOCHS
    for name, build in (("MLP", mlp), ("CNN", cnn)):
        torch.manual_seed(0)
        network, start = build(train.X.shape[1]), time.perf_counter()
        train_network(network, train, epochs)
        seconds = time.perf_counter() - start
        with torch.no_grad():
            scores = torch.cat([network(part)[:, 0] for part in torch.tensor(test.X, dtype=torch.float32).split(2048)])
        yield [
            f"{name}, {epochs} epochs",
            f"{seconds:.0f} s",
            *models.cells(models.figures(test.y, np.asarray(scores))),
            *PAPER[name],
        ]
    for threshold in ("radius", "midpoint"):
        start = time.perf_counter()
        model = CSSLM(nu=0.002, mu=0.002, b=1, gamma=1, threshold=threshold).fit(*train)
        seconds = time.perf_counter() - start
        found = models.figures(test.y, -model.decision_function(test.X))
        yield [f"CSSLM at {threshold}", f"{seconds:.0f} s", *models.cells(found), "", ""]


def main(run: Run) -> None:
    run.table(["Model", "Fit", *models.FIGURE_NAMES, "Paper's AUPRC", "Paper's G-means %"], rows(run))
