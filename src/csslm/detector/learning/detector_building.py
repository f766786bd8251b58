"""Fit a detector to a table that lies in parts: hold out rows, learn the encoding and the ensemble, calibrate."""

import numpy as np

from csslm.detector.learning import recipe, row_order, sampling
from csslm.detector.learning.ensemble_building import EnsembleBuilder
from csslm.detector.learning.recipe import Recipe
from csslm.detector.learning.sampling import Census, Draw, Wanted
from csslm.detector.scoring import calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.ensemble import Ensemble, Verdicts
from csslm.detector.scoring.profiles import Profiles
from csslm.detector.settings import SIDES, DetectorSettings
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Encoder
from csslm.fitting import arguments, progress
from csslm.kernels.arrays import Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.partitions.parts import Parts
from csslm.tables.schema import Schema

_PROFILED_ROWS = 20_000


def fit_detector(
    parts: Parts,
    schema: Schema,
    settings: DetectorSettings,
    notes: list[str],
    rules: Recipe | None = None,
    outsiders: int = 0,
) -> Detector:
    """Fit to parts that are `Labelled`. `notes` are what reading them gave the user to know.

    The last `outsiders` of the checked normal rows come from another table, so they teach but do not calibrate.
    """
    census = sampling.census_of(parts)
    rules = rules or recipe.DEFAULT
    seed = _seed(settings)
    outsiders = min(outsiders, census.picked)
    held_out = _rows_to_hold_out(census.normal - outsiders, settings)
    ahead.prepare(jobs_of_a_fit(census.anomalies > 0), settings.n_jobs)
    scaling = rules.scaling(settings.scaling, census.anomalies > 0, settings.clean)
    wanted = Wanted(held_out, recipe.MOST_FITTED_ROWS if settings.solver == "auto" else None, outsiders=outsiders)

    def fitted(wanted: Wanted) -> tuple[Draw, Encoder, Ensemble, list[str]]:
        drawn, encoder = draw_and_encode(parts, schema, settings, census, wanted, scaling, seed)
        with progress.steps("Fitting", settings.verbose) as report:
            builder = EnsembleBuilder(settings, rules, schema, encoder, drawn, seed)
            return drawn, encoder, *builder.build(parts, census, report)

    drawn, encoder, ensemble, ensemble_notes = fitted(wanted)
    verdicts = ensemble.verdicts(encoder.encode(drawn.held_out), settings.n_jobs)
    if drawn.picked:
        # People check the odd rows, so without those the held-out rows would be too tame. Yet every checked row must
        # teach. Those that were drawn are therefore scored by a second fit, which has not seen them.
        without, coder, blind, _ = fitted(wanted._replace(keeps_picked=True))
        picked = blind.verdicts(coder.encode(without.held_out.tail(without.picked)), settings.n_jobs)
        verdicts = Verdicts(*map(np.concatenate, zip(verdicts, picked, strict=True)))
    ensemble, scores = ensemble.calibrated(verdicts)
    notes = [*notes, *encoder.notes(schema.kinds), *ensemble_notes]
    notes += filter(None, [calibration.shortfall(len(scores), settings.false_alarm_rate)])
    counts = census.normal, census.anomalies, census.checked_normal + census.checked_anomalies
    profiles = None
    if ensemble.guard is not None:
        cells = encoder.encode(drawn.sample.frame[: min(drawn.typical, _PROFILED_ROWS)]).cells
        profiles = Profiles.of(encoder.columns, cells, ensemble.guard.readings, encoder.sides, settings.n_jobs)
    return Detector(schema, encoder, ensemble, Calibration.of(scores), *counts, notes, profiles)


def jobs_of_a_fit(labelled: bool) -> list[Job]:
    return [Job.SOLVING, Job.LEARNING, Job.SCORING, *[Job.LEARNING_WITH_LABELS, Job.SCORING_WITH_LABELS] * labelled]


def _seed(settings: DetectorSettings) -> int:
    return int(arguments.generator(settings.random_state).integers(2**62))


def draw_and_encode(
    parts: Parts,
    schema: Schema,
    settings: DetectorSettings,
    census: Census,
    wanted: Wanted,
    scaling: Scaling,
    seed: int | None = None,
) -> tuple[Draw, Encoder]:
    """Draw the rows. If a column that took part proves to be an identifier, draw again without it."""
    sizes, seed = row_order.column_sizes(parts), _seed(settings) if seed is None else seed
    left_out: dict[str, str] = {}
    while True:
        drawn = sampling.draw(parts, census, wanted, sizes, sizes.keys() - left_out, seed)
        marks = Marks(drawn.sample.anomalous, drawn.sample.checked)
        encoder = Encoder.fit(drawn.sample.frame, marks, schema.kinds, schema.pinned, scaling, left_out)
        if sizes.keys() & encoder.left_out <= left_out.keys():
            return drawn, encoder.with_sides(_directions(settings, schema, encoder))
        left_out = encoder.left_out


def _rows_to_hold_out(normal: int, settings: DetectorSettings) -> int:
    count = settings.calibration_rows
    count = calibration.rows_to_hold_out(normal, settings.false_alarm_rate) if count == "auto" else int(count)
    if normal <= count:
        raise ValueError(f"There are {normal} normal rows and {count} are to be held out, which leaves none to fit.")
    return count


def _directions(settings: DetectorSettings, schema: Schema, encoder: Encoder) -> Ints:
    sides = {schema.name_of(column, "directions"): side for column, side in (settings.directions or {}).items()}
    used = {column.name: column for column in encoder.columns}
    for name, side in sides.items():
        if name not in used or not isinstance(used[name].coder, Number):
            state = (
                f"read as a {used[name].kind}"
                if name in used
                else f"left out ({encoder.left_out.get(name, 'ignored')})"
            )
            raise ValueError(
                f"Column {name!r} is {state}, so it has no {side} side. Drop its direction, or pin it as a number."
            )
    return np.array([SIDES[sides[name]] if name in sides else 0 for name in used])
