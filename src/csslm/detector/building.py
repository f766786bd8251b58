"""Fit a detector to a table that lies in parts: hold out rows, learn the encoding and views, fit the spheres."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from csslm.detector import calibration, recipe, sampling
from csslm.detector.calibration import Calibration
from csslm.detector.ensemble import Ensemble, Member
from csslm.detector.fitted import Detector
from csslm.detector.labelled import Labelled
from csslm.detector.sampling import Draw
from csslm.detector.settings import DetectorSettings
from csslm.features.encoder import Encoder
from csslm.features.views import View, relevance, typical_distance
from csslm.fitting import arguments, progress
from csslm.fitting.fit_sphere import fit_sphere
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.settings import SphereSettings
from csslm.fitting.training import Training
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.partitions.parts import LocalParts, Parts
from csslm.problem.regimes import Parameters, resolve
from csslm.tables.schema import Schema

_PILOT_ROWS = (1500, 1000)
_PROBE_ROWS = 1000


def fit_detector(parts: Parts, schema: Schema, settings: DetectorSettings, notes: list[str]) -> Detector:
    """Fit to parts that are `Labelled`. `notes` are what reading them gave the user to know."""
    counts = np.array(parts.gather(sampling.class_counts))
    m, n = counts.sum(axis=0).tolist()
    held_out = _rows_to_hold_out(m, settings)
    drawn = sampling.draw(parts, counts, held_out, len(schema.names), arguments.generator(settings.random_state))
    encoder = Encoder.fit(*drawn.sample, schema.kinds, schema.pinned, settings.scaling)
    notes = [*notes, *_identifier_note(encoder)]
    with progress.steps("Fitting", settings.verbose) as report:
        ensemble = _Builder(settings, schema, parts, drawn, encoder, notes).build(report)
    scores = ensemble.scores(encoder.encode(drawn.held_out).matrix, settings.n_jobs)
    if shortfall := calibration.shortfall(held_out, settings.false_alarm_rate):
        notes.append(shortfall)
    return Detector(schema, encoder, ensemble, Calibration.of(scores), m, n, notes)


def _rows_to_hold_out(normal: int, settings: DetectorSettings) -> int:
    count = settings.calibration_rows
    count = calibration.rows_to_hold_out(normal, settings.false_alarm_rate) if count == "auto" else int(count)
    if normal <= count:
        raise ValueError(f"There are {normal} normal rows and {count} are to be held out, which leaves none to fit.")
    return count


def _identifier_note(encoder: Encoder) -> Iterator[str]:
    if identifiers := [repr(name) for name, reason in encoder.left_out.items() if reason == "identifier"]:
        yield (
            f"Left out as identifiers, since their values hardly repeat: {', '.join(identifiers)}. "
            "Pin a column's type to keep it."
        )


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
class _Builder:
    """Fits the spheres, filling in the settings that are "auto"."""

    settings: DetectorSettings
    schema: Schema
    parts: Parts
    drawn: Draw
    encoder: Encoder
    notes: list[str]

    def __post_init__(self) -> None:
        self._solver = self.settings.solver

    def build(self, report: Callable[[int, int], None]) -> Ensemble:
        """`report` is called with the number of spheres done and the number in all."""
        features, anomalous = self.encoder.encode(self.drawn.sample.frame).matrix, self.drawn.sample.anomalous
        normal, anomalies = features[~anomalous], int(anomalous.sum())
        trim = recipe.trimmed_share(anomalies) if self.settings.trim == "auto" else float(self.settings.trim)
        reach = float(np.quantile(_extent(normal), 1 - trim, method="higher")) if trim else np.inf
        kept = normal[_extent(normal) <= reach]
        whitening = View.decorrelating(kept)
        given = self._given_weights()
        learns = anomalies > 0 and self.settings.column_weights == "auto"
        learnt = self._learnt_weights(features, anomalous) if learns else given

        recipes, members = self._recipes(anomalies), []
        for done, chosen in enumerate(recipes):
            report(done, len(recipes))
            view = whitening if chosen.decorrelate else View.plain(len(given))
            # Whitening has already mixed the columns a little, so their weights count for less there.
            weights = learnt ** (0.5 if chosen.decorrelate else 1.0) if learns and chosen.uses_labels else given
            view = replace(view, weights=view.weights * weights)
            share = chosen.share / sum(item.share for item in recipes)
            members.append(self._member(chosen, share, view, reach, normal[:_PROBE_ROWS], kept[:_PROBE_ROWS]))
        report(len(recipes), len(recipes))
        return Ensemble(members, learnt, trim, kept.mean(axis=0), whitening)

    def _member(
        self, chosen: recipe.Recipe, share: float, view: View, reach: float, normal: Floats, kept: Floats
    ) -> Member:
        """Fit one sphere. `normal` is a sample of the normal rows, and `kept` of those that are not trimmed."""
        training, n_jobs = self._training(view, reach, chosen.uses_labels), self.settings.n_jobs
        if self._solver == "auto":
            self._solver = self._affordable_solver(len(training), len(view.weights))
        gamma = self.settings.gamma
        if gamma == "auto":
            squared = self.settings.sphere_kernel != "laplacian"
            gamma = chosen.sharpness / typical_distance(view.apply(kept, n_jobs), squared=squared)
        settings = self.settings.for_sphere(gamma, self._solver)
        sphere = fit_sphere(training, self._parameters(chosen, training.m, training.n), settings)
        return Member.on_common_scale(chosen.name, view, sphere, settings, share, view.apply(normal, n_jobs))

    def _recipes(self, anomalies: int) -> list[recipe.Recipe]:
        recipes = recipe.recipes(anomalies)
        # A pinned μ or b has a meaning only with the labels, and has to hold for every sphere.
        if self.settings.mu != "auto" or self.settings.b != "auto":
            recipes = [item for item in recipes if item.uses_labels] or recipes
        if self.settings.decorrelate != "auto":
            recipes = [item for item in recipes if item.decorrelate == self.settings.decorrelate]
        return recipes

    def _given_weights(self) -> Floats:
        given = self.settings.column_weights if isinstance(self.settings.column_weights, Mapping) else {}
        named = {self.schema.name_of(column, "column_weights"): weight for column, weight in given.items()}
        weights = [named.get(column.name, 1.0) for column in self.encoder.columns]
        return np.append(np.array(weights, float)[self.encoder.owners], 1.0)

    def _learnt_weights(self, features: Floats, anomalous: Bools) -> Floats:
        """Weigh the features by a first fit to some of the rows."""
        rows = np.concatenate([np.flatnonzero(anomalous == label)[:most] for label, most in enumerate(_PILOT_ROWS)])
        features, anomalous = features[rows], anomalous[rows]
        share, n_jobs = 1.0 - anomalous.mean(), self.settings.n_jobs
        gamma = 1.0 / typical_distance(features[~anomalous], squared=False)
        training = Training.merged(features, anomalous, np.ones(len(rows)))
        parameters = resolve(0.05 * share, 0.5 * share, None, training.m, training.n)
        pilot = fit_sphere(training, parameters, SphereSettings("laplacian", gamma, tol=1e-4, n_jobs=n_jobs))
        return relevance(features, anomalous, pilot.kernel.build(n_jobs), pilot.solution.centre)

    def _training(self, view: View, reach: float, uses_labels: bool) -> Training | PartitionedTraining:
        shared = (self.drawn.places, self.encoder, view, reach, uses_labels, self.settings.n_jobs)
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

    def _parameters(self, chosen: recipe.Recipe, m: float, n: float) -> Parameters:
        """Choose ν, μ and b. An automatic ν or μ gives way to pinned values, to stay bounded and keep a radius."""
        nu, mu, b = map(arguments.given, (self.settings.nu, self.settings.mu, self.settings.b))
        share = m / (m + n)
        if b is None:
            b = m / n if n else 1.0
        if mu is None:
            room = share if nu is None else max(share - nu, 0.0)
            mu = chosen.mu * min(room, b * n / (m + n))
        if nu is None:
            nu = min(chosen.nu * share, 0.7 * (share - mu)) if mu < share else chosen.nu * share
        return resolve(nu, mu, b, m, n)
