"""Fit the default detector's spheres to rows that lie in parts."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from csslm.detector.learning import recipe
from csslm.detector.learning.recipe import SpherePlan
from csslm.detector.learning.sampling import Census
from csslm.detector.scoring.members import FeatureMap, Member
from csslm.detector.settings import DetectorSettings
from csslm.features.encoder import Encoder
from csslm.features.views import typical_distance
from csslm.features.vote_learning import Examples
from csslm.fitting import arguments
from csslm.fitting.fit_sphere import fit_sphere
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.reduction import reduced
from csslm.fitting.training import Training
from csslm.kernels.arrays import Floats, Ints
from csslm.partitions.parts import Each, LocalParts, Parts
from csslm.problem.regimes import Parameters, resolve
from csslm.tables.labelled import Labelled


def extent(features: Floats) -> Floats:
    """Return each row's L1 distance from the row of medians, rounded so that equal distances stay equal."""
    return np.abs(features).sum(axis=1).round(9)


class Admission(NamedTuple):
    """How a part's rows enter a sphere. Unchecked normal rows whose `extent` is beyond `reach` are trimmed."""

    encoder: Encoder
    census: Census
    reach: float
    #: How many of the table's rows a typical row, a picked one and an anomaly stand for.
    stands_for: Floats


def _training(
    part: Labelled, held_out: Ints, admission: Admission, feature_map: FeatureMap, n_jobs: int | None
) -> Training:
    features = admission.encoder.encode(part.frame).matrix
    weights = admission.census.weights(part) * admission.stands_for[admission.census.kinds(part)]
    if admission.reach < np.inf:
        weights *= part.anomalous | part.checked | (extent(features) <= admission.reach)
    weights[held_out] = 0.0
    return Training.merged(feature_map.apply(features, n_jobs), np.array(part.anomalous), weights)


@dataclass
class SphereBuilder:
    """Fills in the settings that are "auto". The first sphere settles the solver for the rest."""

    settings: DetectorSettings
    parts: Parts
    held_out: Each
    admission: Admission
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._solver = self.settings.solver

    def member(self, plan: SpherePlan, feature_map: FeatureMap, normal: Floats, kept: Floats) -> Member:
        """Fit one sphere. `normal` is a sample of the normal rows, and `kept` of those that are not trimmed."""
        training, n_jobs = self._training(feature_map), self.settings.n_jobs
        if self._solver == "auto":
            self._solver = self._affordable_solver(len(training), normal.shape[1])
        return self._fitted(
            plan, feature_map, training, feature_map.apply(normal, n_jobs), feature_map.apply(kept, n_jobs)
        )

    def member_of_votes(self, plan: SpherePlan, feature_map: FeatureMap, votes: Examples, typical: int) -> Member:
        """Fit one sphere to votes that the lens would not give again, since it has seen their rows."""
        rows = feature_map.view.apply(votes.features, self.settings.n_jobs)
        apart = np.vstack([rows[~votes.anomalous].mean(axis=0), rows[votes.anomalous].max(axis=0)])
        return self._fitted(
            plan, feature_map, Training.merged(rows, votes.anomalous, votes.weights), rows[:typical], apart
        )

    def _fitted(
        self,
        plan: SpherePlan,
        feature_map: FeatureMap,
        training: Training | PartitionedTraining,
        normal: Floats,
        spaced: Floats,
    ) -> Member:
        """The rows are in the sphere's own space. Those that are `spaced` set its γ."""
        n_jobs = self.settings.n_jobs
        kernel, gamma = self.settings.kernel, self.settings.gamma
        if kernel == "auto":
            # A pinned γ is in the units of one kernel.
            kernel = plan.kernel if gamma == "auto" else "laplacian"
        if gamma == "auto":
            gamma = plan.sharpness / typical_distance(spaced, squared=kernel != "laplacian")
        settings = self.settings.for_sphere(kernel, gamma, self._solver)
        sphere = fit_sphere(training, self._parameters(plan, training.m, training.n), settings)
        if self.settings.solver == "auto":
            sphere = reduced(sphere, max(recipe.CENTRE_ROWS, self.settings.n_components // 4), n_jobs)
        return Member.on_common_scale(plan.name, feature_map, sphere, settings, plan.share, normal)

    def _training(self, feature_map: FeatureMap) -> Training | PartitionedTraining:
        shared = (self.held_out, self.admission, feature_map, self.settings.n_jobs)
        if isinstance(self.parts, LocalParts) and len(self.parts) == 1:
            return self.parts.gather(_training, *shared)[0]
        return PartitionedTraining(self.parts.map(_training, *shared))

    def _affordable_solver(self, rows: int, features: int) -> str:
        if recipe.exact_is_affordable(rows, features):
            return "exact"
        self.notes.append(
            f"An exact fit of {rows:,} distinct rows would be slow, so the Nyström solver is used, with "
            f"{self.settings.n_components} landmarks. Pin the solver to 'exact' to insist."
        )
        return "nystroem"

    def _parameters(self, plan: SpherePlan, m: float, n: float) -> Parameters:
        """Choose ν, μ and b. An automatic ν or μ gives way to pinned values, to stay bounded and keep a radius."""
        nu, mu, b = map(arguments.given, (self.settings.nu, self.settings.mu, self.settings.b))
        share = m / (m + n)
        if b is None:
            b = m / n if n else 1.0
        if mu is None:
            room = share if nu is None else max(share - nu, 0.0)
            mu = plan.mu * min(room, b * n / (m + n))
        if nu is None:
            nu = min(plan.nu * share, 0.7 * (share - mu)) if mu < share else plan.nu * share
        return resolve(nu, mu, b, m, n)
