"""A table's distinct rows as features, with how unusual each is before any answer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from csslm.detector.learning import context_learning, detector_building, neighbour_building, recipe, sampling
from csslm.detector.learning.ensemble_building import given_weights
from csslm.detector.learning.sampling import Draw
from csslm.detector.scoring.suggestions import Suggestions
from csslm.detector.settings import DetectorSettings
from csslm.features.coders.common import Marks
from csslm.features.encoder import Encoder
from csslm.features.views import View
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.functions import LinearKernel
from csslm.partitions.parts import LocalParts
from csslm.problem.sample import canonical
from csslm.tables.labelled import Labelled
from csslm.tables.schema import Schema

_TYPICAL_ROWS, _BACKGROUND_ROWS = 20_000, 600
_CHUNK_VALUES = 1 << 18


@dataclass(frozen=True)
class Pool:
    """Rows that are equal in every feature are copies, and have one place here. The places are in random order."""

    encoder: Encoder
    #: The features' weights, which `features` has, and what a row's other features suggest for each without them.
    weights: Floats
    suggestions: Suggestions
    features: Floats
    #: Each place's cells, as the guard reads them.
    cells: Floats
    #: Each table row's place, and the first table row at each place.
    places: Ints
    first_rows: Ints
    #: The normal score of each place's distance from the crowd, and its plain distance from the mean row.
    strangeness: Floats
    radii: Floats
    #: A sample of the table, as places, in which copies count.
    background: Ints
    n_jobs: int | None

    @classmethod
    def of(cls, rows: Labelled, schema: Schema, settings: DetectorSettings) -> "Pool":
        parts, n_jobs = LocalParts([rows]), settings.n_jobs
        broad, fine = (recipe.DEFAULT.scaling(settings.scaling, labelled, False) for labelled in (False, True))
        drawn, unlabelled = detector_building.draw_and_encode(
            parts, schema, settings, sampling.census_of(parts), sampling.Wanted(0), broad
        )
        marks = Marks(drawn.sample.anomalous, drawn.sample.checked)
        encoder = Encoder.fit(drawn.sample.frame, marks, schema.kinds, schema.pinned, fine, unlabelled.left_out)
        encoder, weights = encoder.with_sides(unlabelled.sides), given_weights(settings, schema, encoder)

        suggestions, features = _imputed(encoder, drawn, rows, n_jobs)
        nobody = np.zeros(len(features), bool)
        distinct, places = canonical(features * weights, nobody, np.ones(len(features)))
        first_rows = np.unique(places, return_index=True)[1]
        distances = _from_crowd(
            unlabelled, drawn, rows.take(first_rows), given_weights(settings, schema, unlabelled), n_jobs
        )
        ranks = np.argsort(np.argsort(distances, kind="stable"))
        evenly = np.linspace(0, len(places) - 1, min(len(places), _BACKGROUND_ROWS)).astype(np.int64)
        background = np.sort(places)[evenly]
        radii = cdist(distinct.rows, distinct.rows[background].mean(axis=0, keepdims=True))[:, 0]
        strangeness = ndtri((ranks + 1) / (len(ranks) + 1))
        cells = np.concatenate([encoded.cells for encoded in encoder.in_chunks(rows.frame[first_rows])])
        return cls(
            encoder,
            weights,
            suggestions,
            distinct.rows,
            cells,
            places,
            first_rows,
            strangeness,
            radii,
            background,
            n_jobs,
        )

    def distances_to(self, places: Sequence[int]) -> Floats:
        """Return every place's distance to the nearest of these."""
        others, step = self.features[list(places)], max(_CHUNK_VALUES // len(places), 1)
        parts = (self.features[top : top + step] for top in range(0, len(self.features), step))
        # The linear kernel is stored as −½‖x − z‖².
        closest = np.concatenate([LinearKernel(self.n_jobs).matrix(part, others).max(axis=1) for part in parts])
        return np.sqrt(np.abs(2.0 * closest))


def _imputed(encoder: Encoder, drawn: Draw, rows: Labelled, n_jobs: int | None) -> tuple[Suggestions, Floats]:
    """Encode rows, with each number that is on its harmless side put at its suggestion."""
    typical = encoder.encode(drawn.sample.frame[: min(drawn.typical, _TYPICAL_ROWS)]).matrix
    suggestions = Suggestions(typical.mean(axis=0), View.decorrelating(typical), encoder.owners)
    usual = context_learning.learn(encoder, typical)
    chunks = (
        usual.apply(encoded.matrix, n_jobs) if usual else encoded.matrix for encoded in encoder.in_chunks(rows.frame)
    )
    return suggestions, np.concatenate(list(chunks))


def _from_crowd(encoder: Encoder, drawn: Draw, rows: Labelled, weights: Floats, n_jobs: int | None) -> Floats:
    """Measure rows as the default detector does when it has no labels."""
    (plan,) = recipe.DEFAULT.neighbours(anomalies=0, clean=False)
    typical = min(drawn.typical, plan.most_rows)
    stored = Draw(drawn.held_out, drawn.places, drawn.sample.take(slice(typical)), typical)
    features = encoder.encode(stored.sample.frame).matrix
    crowd = neighbour_building.build(plan, stored, features, features, weights, recipe.DEFAULT.trim, n_jobs)
    return crowd.distances(_imputed(encoder, drawn, rows, n_jobs)[1], n_jobs)
