"""Fit an ensemble to a table that lies in parts: hold out rows, learn the encoding and views, fit the spheres."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector import recipe
from csslm.detector.ensemble import Ensemble, Member
from csslm.estimators.csslm import CSSLM
from csslm.estimators.partitioned import PartitionedTraining
from csslm.features.encoder import Encoder
from csslm.features.views import View, relevance, typical_distance
from csslm.fitting.training import Training
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.partitions.parts import Each, LocalParts, Parts

# Scales, categories and views are learnt from at most so many normal rows and anomalies, and cells.
_SAMPLE_ROWS, _SAMPLE_CELLS = (100_000, 20_000), 10_000_000
_PILOT_ROWS = (1500, 1000)
_PROBE_ROWS = 1000


class Labelled(NamedTuple):
    """An interpreted part of the table, and which of its rows are labelled anomalies."""

    frame: pl.DataFrame
    anomalous: Bools


class Draw(NamedTuple):
    """The held-out normal rows, their places in each part, and a shuffled sample of the other rows."""

    held_out: pl.DataFrame
    places: Each
    sample: Labelled


def class_counts(part: Labelled) -> tuple[int, int]:
    """Count a part's normal rows and anomalies."""
    anomalies = int(part.anomalous.sum())
    return len(part.anomalous) - anomalies, anomalies


def draw(parts: Parts, counts: Ints, held_out: int, columns: int, rng: np.random.Generator) -> Draw:
    """Draw at random, and alike however the table is cut into parts. `counts` has a row for each part."""
    m, n = counts.sum(axis=0).tolist()
    most = [min(limit, max(_SAMPLE_CELLS // columns, 2000)) for limit in _SAMPLE_ROWS]
    normal = rng.choice(m, min(m, held_out + most[0]), replace=False)
    anomalies = rng.choice(n, min(n, most[1]), replace=False)

    def fetch(ranks: Ints, label: int) -> tuple[pl.DataFrame, Each]:
        order, ends = np.argsort(ranks), np.cumsum(counts[:, label])
        groups = np.split(ranks[order], np.searchsorted(ranks[order], ends[:-1]))
        own = Each(group - start for group, start in zip(groups, ends - counts[:, label], strict=True))
        frames, places = zip(*parts.gather(_fetch, own, label), strict=True)
        return pl.concat(frames, how="vertical_relaxed")[np.argsort(order)], Each(places)

    frames = [fetch(normal[held_out:], 0)[0], fetch(anomalies, 1)[0]]
    anomalous = np.repeat([False, True], [len(frame) for frame in frames])
    return Draw(*fetch(normal[:held_out], 0), Labelled(pl.concat(frames, how="vertical_relaxed"), anomalous))


def _fetch(part: Labelled, ranks: Ints, label: int) -> tuple[pl.DataFrame, Ints]:
    places = np.flatnonzero(part.anomalous == label)[ranks]
    return part.frame[places], places


def _training(
    part: Labelled, held_out: Ints, encoder: Encoder, view: View, reach: float, uses_labels: bool, n_jobs: int | None
) -> Training:
    """Prepare a part for one sphere. Normal rows farther out than `reach` are trimmed."""
    features = encoder.encode(part.frame).matrix
    weights = np.where(part.anomalous, float(uses_labels), _extent(features) <= reach)
    weights[held_out] = 0.0
    return Training.merged(view.apply(features, n_jobs), np.array(part.anomalous), weights)


def _extent(features: Floats) -> Floats:
    """Return each row's L1 distance from the row of medians, rounded so that equal distances stay equal."""
    return np.abs(features).sum(axis=1).round(9)


@dataclass
class Builder:
    """Fits the spheres. `pins` are AutoCSSLM's parameters, of which "auto" ones are filled in here."""

    pins: Mapping[str, Any]
    parts: Parts
    drawn: Draw
    encoder: Encoder
    #: Called with the number of spheres done and the number in all.
    report: Callable[[int, int], None]
    notes: list[str]

    def build(self) -> Ensemble:
        features, anomalous = self.encoder.encode(self.drawn.sample.frame).matrix, self.drawn.sample.anomalous
        normal, anomalies = features[~anomalous], int(anomalous.sum())
        trim = recipe.trimmed_share(anomalies) if self.pins["trim"] == "auto" else float(self.pins["trim"])
        reach = float(np.quantile(_extent(normal), 1 - trim, method="higher")) if trim else np.inf
        kept = normal[_extent(normal) <= reach]
        whitening = View.decorrelating(kept)
        given = self._given_weights()
        learns = anomalies > 0 and self.pins["column_weights"] == "auto"
        learnt = self._learnt_weights(features, anomalous) if learns else given

        recipes, solver, members = self._recipes(anomalies), self.pins["solver"], []
        for done, chosen in enumerate(recipes):
            self.report(done, len(recipes))
            view = whitening if chosen.decorrelate else View.plain(len(given))
            # Whitening has already mixed the columns a little, so their weights count for less there.
            weights = learnt ** (0.5 if chosen.decorrelate else 1.0) if learns and chosen.uses_labels else given
            view = replace(view, weights=view.weights * weights)
            training = self._training(view, reach, chosen.uses_labels)
            if solver == "auto":
                solver = self._affordable_solver(len(training), len(given))
            probe = view.apply(normal[:_PROBE_ROWS], self.pins["n_jobs"])
            sphere = self._sphere(
                chosen, view.apply(kept[:_PROBE_ROWS], self.pins["n_jobs"]), training.m, training.n, solver
            )
            sphere._check_arguments()
            sphere._fit(probe, training, None)
            del training
            share = chosen.share / sum(item.share for item in recipes)
            members.append(Member.on_common_scale(chosen.name, view, sphere, share, probe))
        self.report(len(recipes), len(recipes))
        return Ensemble(members, learnt, trim, kept.mean(axis=0), whitening)

    def _recipes(self, anomalies: int) -> list[recipe.Recipe]:
        recipes = recipe.recipes(anomalies)
        # A pinned μ or b has a meaning only with the labels, and has to hold for every sphere.
        if self.pins["mu"] != "auto" or self.pins["b"] != "auto":
            recipes = [item for item in recipes if item.uses_labels] or recipes
        if self.pins["decorrelate"] != "auto":
            recipes = [item for item in recipes if item.decorrelate == self.pins["decorrelate"]]
        return recipes

    def _given_weights(self) -> Floats:
        given = self.pins["column_weights"]
        weights = [1.0 if given == "auto" else given.get(column.name, 1.0) for column in self.encoder.columns]
        return np.append(np.array(weights, float)[self.encoder.owners], 1.0)

    def _learnt_weights(self, features: Floats, anomalous: Bools) -> Floats:
        """Weigh the features by a first fit to some of the rows."""
        rows = np.concatenate([np.flatnonzero(anomalous == label)[:most] for label, most in enumerate(_PILOT_ROWS)])
        features, anomalous = features[rows], anomalous[rows]
        share = 1.0 - anomalous.mean()
        gamma = 1.0 / typical_distance(features[~anomalous], squared=False)
        pilot = CSSLM(
            nu=0.05 * share, mu=0.5 * share, kernel="laplacian", gamma=gamma, tol=1e-4, n_jobs=self.pins["n_jobs"]
        )
        fitted = pilot.fit(features, anomalous)._fitted
        return relevance(features, anomalous, fitted.kernel.build(self.pins["n_jobs"]), fitted.solution.centre)

    def _training(self, view: View, reach: float, uses_labels: bool) -> Training | PartitionedTraining:
        arguments = (self.drawn.places, self.encoder, view, reach, uses_labels, self.pins["n_jobs"])
        if isinstance(self.parts, LocalParts) and len(self.parts) == 1:
            return self.parts.gather(_training, *arguments)[0]
        return PartitionedTraining(self.parts.map(_training, *arguments))

    def _affordable_solver(self, rows: int, features: int) -> str:
        if recipe.exact_is_affordable(rows, features):
            return "exact"
        self.notes.append(
            f"An exact fit of {rows:,} distinct rows would be slow, so the Nyström solver is used, with "
            f"{self.pins['n_components']} landmarks. Pin the solver to 'exact' to insist."
        )
        return "nystroem"

    def _sphere(self, chosen: recipe.Recipe, normal: Floats, m: float, n: float, solver: str) -> CSSLM:
        """Set up a sphere. An automatic ν or μ gives way to pinned values, to stay bounded and keep a radius."""
        pins, share = self.pins, m / (m + n)
        nu, mu, b = pins["nu"], pins["mu"], pins["b"]
        if b == "auto":
            b = m / n if n else 1.0
        if mu == "auto":
            room = share if nu == "auto" else max(share - nu, 0.0)
            mu = chosen.mu * min(room, b * n / (m + n))
        if nu == "auto":
            nu = min(chosen.nu * share, 0.7 * (share - mu)) if mu < share else chosen.nu * share
        kernel = "laplacian" if pins["kernel"] == "auto" else pins["kernel"]
        gamma = pins["gamma"]
        if gamma == "auto":
            gamma = chosen.sharpness / typical_distance(normal, squared=kernel != "laplacian")
        passed_on = {
            name: pins[name]
            for name in ("degree", "coef0", "n_components", "tol", "max_iter", "n_jobs", "random_state")
        }
        return CSSLM(nu=nu, mu=mu, b=b, kernel=kernel, gamma=gamma, solver=solver, **passed_on)
