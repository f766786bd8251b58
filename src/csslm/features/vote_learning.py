"""Learn the `Votes`, and the view in which a sphere weighs them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from csslm.features import boosting, forest
from csslm.features.trees import Trees
from csslm.features.views import View
from csslm.features.votes import Votes, tree_inputs
from csslm.kernels.arrays import Bools, Floats, dot

_RIDGE = 0.03


class Panel(NamedTuple):
    """How many trees of each kind there are, and how much each kind and the plane count."""

    random_trees: int
    boosted_trees: int
    #: Each kind of tree is dealt into so many groups, and each group has one vote.
    groups: int
    shares: tuple[float, float, float]


class Examples(NamedTuple):
    features: Floats
    anomalous: Bools
    weights: Floats


class LearntVotes(NamedTuple):
    votes: Votes
    view: View


def learn(
    examples: Examples,
    given: Floats,
    panel: Panel,
    decorrelate: bool | str,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> LearntVotes | None:
    """Return the votes and their view, or None if no feature varies.

    `given` are the features' weights, which no tree can feel. `decorrelate` is the parameter of that name.
    """
    features, anomalous, weights = examples
    varying = np.flatnonzero(np.ptp(features, axis=0))
    if not len(varying):
        return None
    varying_features = features.take(varying, axis=1)
    plain = decorrelate == "auto" or not decorrelate
    whitening = View.decorrelating(varying_features[~anomalous], _RIDGE) if decorrelate else None
    inputs = tree_inputs(varying_features, plain, whitening, n_jobs)
    random = forest.grow(inputs, anomalous, weights, panel.random_trees, rng)
    boosted = boosting.grow(inputs, anomalous, weights, panel.boosted_trees, rng)
    sums = [
        kind * panel.groups + turn % panel.groups
        for kind, trees in enumerate((random, boosted))
        for turn in range(len(trees))
    ]
    plane = given[varying] * _plane(varying_features * given[varying], anomalous, weights)
    votes = Votes(varying, plain, whitening, Trees.of(random + boosted, sums), plane)
    return LearntVotes(votes, _view(votes.apply(features, n_jobs), anomalous, panel))


def _plane(features: Floats, anomalous: Bools, weights: Floats) -> Floats:
    """Fit a logistic regression with a unit ridge, in which each class weighs as much as there are anomalies."""
    design = np.column_stack([features - features.mean(axis=0), np.ones(len(features))])
    design[:, :-1] /= (scale := max(float(np.sqrt(design[:, :-1].var(axis=0).mean())), 1.0))
    weights, signs = boosting.balanced(weights, anomalous), np.where(anomalous, -1.0, 1.0)

    def loss(coef: Floats) -> tuple[float, Floats]:
        errors, ridged = signs * np.einsum("ij,j", design, coef), np.append(coef[:-1], 0.0)
        slope = np.einsum("i,ij", weights * signs * expit(errors), design) + ridged
        return dot(weights, np.logaddexp(0.0, errors)) + 0.5 * dot(ridged, ridged), slope

    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 500}
    return minimize(loss, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B", options=options).x[:-1] / scale


def _view(votes: Floats, anomalous: Bools, panel: Panel) -> View:
    """Scale the votes so that a sphere starts from each kind's share.

    Under a broad kernel and a large μ, d² rises roughly along the difference between the classes' means. That weighs a
    vote by its scale squared times that difference, which on training rows is largest for whatever overfits most.
    """
    wanted, normal = np.empty(votes.shape[1]), votes[~anomalous]
    for kind, share in zip(
        np.split(np.arange(len(wanted)), [panel.groups, 2 * panel.groups]), panel.shares, strict=True
    ):
        spread = max(float(normal[:, kind].sum(axis=1).std()), 0.02 * float(np.ptp(votes[:, kind].sum(axis=1))), 1e-6)
        wanted[kind] = share / spread
    difference = np.maximum(votes[anomalous].mean(axis=0) - normal.mean(axis=0), 0.05 * normal.std(axis=0) + 1e-6)
    return View(np.sqrt(wanted / difference), np.empty((0, len(wanted))), np.empty(0))
