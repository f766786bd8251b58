"""The fitted default detector: plain, immutable data that scores, calibrates and explains."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scoring import blame, calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.scoring.ensemble import LEAST_BLOCK, Ensemble
from csslm.detector.scoring.profiles import Profiles
from csslm.detector.scoring.reasons import GuardedRows, Reasons
from csslm.detector.settings import SIDES
from csslm.features.coders.dates import Date
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.problem.certificate import Certificate
from csslm.tables.cells.columns import Table
from csslm.tables.intake.new_rows import Reader
from csslm.tables.schema import Origin, Schema


class Scored(NamedTuple):
    """Rows' scores (high is anomalous), p-values and alarms, with the reasons for those that were wanted."""

    scores: Floats
    p_values: Floats
    flagged: Bools
    reasons: pl.Series
    #: Under a monitor, each row's incident, or zero.
    incidents: Ints | None = None

    def take(self, rows: Ints) -> "Scored":
        incidents = None if self.incidents is None else self.incidents[rows]
        return Scored(self.scores[rows], self.p_values[rows], self.flagged[rows], self.reasons.gather(rows), incidents)

    @classmethod
    def joined(cls, pieces: Iterable["Scored"]) -> "Scored":
        scores, p_values, flagged, reasons, incidents = zip(*pieces, strict=True)
        figures = np.concatenate(scores), np.concatenate(p_values), np.concatenate(flagged)
        return cls(*figures, pl.concat(reasons), None if incidents[0] is None else np.concatenate(incidents))


@dataclass(frozen=True)
class Detector(KeepsLayouts):
    """Its methods take a typed frame, which has the columns of `column_types` as they were read in training."""

    schema: Schema
    encoder: Encoder
    ensemble: Ensemble
    calibration: Calibration
    normal_rows: int
    anomalies: int
    #: How many rows a person had confirmed.
    checked: int
    notes: list[str]
    #: None in a model from before format 3, and in one without a guard.
    profiles: Profiles | None
    origin: Origin | None = None

    @property
    def column_types(self) -> dict[str, str]:
        """The kind of each column in use."""
        return {column.name: column.kind for column in self.encoder.columns}

    @cached_property
    def reader(self) -> Reader:
        """How a caller's rows are read. Where a spreadsheet's durations passed for dates, seconds now do too."""
        coders = {column.name: column.coder for column in self.encoder.columns}
        seconds = {
            name: "seconds" for name, coder in coders.items() if isinstance(coder, Date) and coder.counts_from_a_sheet
        }
        usual = {name: coder.centre for name, coder in coders.items() if isinstance(coder, Number)}
        return Reader(self.schema, set(coders), seconds | self.schema.conventions, usual, self.encoder.chunk_rows)

    @property
    def left_out(self) -> dict[str, str]:
        """Why each other column is not."""
        used = self.column_types
        return {name: self.encoder.left_out.get(name, "ignored") for name in self.schema.names if name not in used}

    @property
    def column_weights(self) -> dict[str, float]:
        """The largest weight among each column's features."""
        weights, owners = self.ensemble.weights[:-1], self.encoder.owners
        return {
            column.name: float(weights[owners == position].max(initial=0.0)) if column.width else 1.0
            for position, column in enumerate(self.encoder.columns)
        }

    @property
    def directions(self) -> dict[str, str]:
        """The bad side of each column that has only one."""
        words, signs = {sign: word for word, sign in SIDES.items()}, self.ensemble.directions.tolist()
        return {column.name: words[sign] for column, sign in zip(self.encoder.columns, signs, strict=True) if sign}

    @property
    def certificate(self) -> Certificate:
        """The certificate with the largest gap among the spheres."""
        return max((member.sphere.certificate for member in self.ensemble.members), key=lambda found: found.gap)

    @property
    def reduction_error(self) -> float:
        """The largest ‖a − â‖ among the spheres, which is zero if none is reduced."""
        return max(
            (reduced.error for member in self.ensemble.members if (reduced := member.sphere.reduction)), default=0.0
        )

    @property
    def held_out(self) -> int:
        return len(self.calibration.scores)

    def uncertified(self) -> list[str]:
        """Describe each sphere that stopped short of its tolerance."""
        found = (member.settings.uncertified(member.sphere, "CSSLM") for member in self.ensemble.members)
        return [message for message in found if message]

    def shortfall(self, rate: float) -> str | None:
        """Say so if too few rows were held out for any row to be flagged at this rate."""
        return calibration.shortfall(self.held_out, rate)

    def cut(self, rate: float) -> float:
        """Return the score above which a row is flagged or, where none can be, a score that no row reaches."""
        return min(self.calibration.threshold(rate), self._out_of_reach)

    @cached_property
    def _out_of_reach(self) -> float:
        return 1.0 + self.ensemble.ceiling()

    def scores(self, frame: Table, n_jobs: int | None) -> Floats:
        """Return each row's score, which is high for an anomaly."""
        return self.scores_of(self.encoder.read(frame), n_jobs)

    def scores_of(self, columns: Sequence[Floats] | Floats, n_jobs: int | None) -> Floats:
        """Like `scores`, for columns that the encoder has read."""
        ahead.prepare([Job.SCORING, Job.SCORING_WITH_LABELS] if self.anomalies else [Job.SCORING], n_jobs)
        if (rows := len(columns[0])) <= min(LEAST_BLOCK, self.encoder.chunk_rows):
            return self.ensemble.scores(self.encoder.encode_read(columns), n_jobs)
        out = np.empty(rows)

        def task(start: int, stop: int) -> None:
            out[start:stop] = self.ensemble.scores(
                self.encoder.encode_read([column[start:stop] for column in columns]), 1
            )

        self.ensemble.in_blocks(task, rows, self.encoder.chunk_rows, n_jobs)
        return out

    def p_values(self, frame: Table, n_jobs: int | None) -> Floats:
        return self.calibration.p_values(self.scores(frame, n_jobs))

    def contributions(self, frame: Table, n_jobs: int | None) -> Floats:
        """Return what each cell adds to its row's score, with a column for each of the training table's."""
        by_column = np.concatenate(
            [blame.contributions(self.ensemble, part, n_jobs) for part in self.encoder.in_chunks(frame)]
        )
        result = np.zeros((len(by_column), len(self.schema.names)))
        places = self.reader.places_among(self.schema.names, False)
        result[:, [places[name] for name in self.column_types]] = by_column
        return result

    def alarms(self, frame: pl.DataFrame, rate: float, n_jobs: int | None, most_reasons: int | None = None) -> Scored:
        """Score, flag and explain. `most_reasons` keeps the reasons to the highest alarms."""
        # Logs repeat themselves, and equal rows need scoring and explaining only once.
        _, first, back = np.unique(frame.hash_rows().to_numpy(), return_index=True, return_inverse=True)
        distinct, back = (frame[first], back) if len(first) < frame.height else (frame, np.arange(frame.height))
        scores = self.scores(distinct, n_jobs)
        p_values = self.calibration.p_values(scores)
        flagged = p_values <= rate
        wanted = np.flatnonzero(flagged)
        if most_reasons is not None and len(wanted) > most_reasons:
            wanted = wanted[scores[wanted] >= (np.sort(scores[wanted])[-most_reasons] if most_reasons else np.inf)]
        why = pl.repeat("", distinct.height, eager=True)
        if len(wanted):
            chunks = distinct[wanted].iter_slices(self.encoder.chunk_rows)
            why = why.scatter(wanted, pl.concat(self._reasons(rows, n_jobs) for rows in chunks))
        return Scored(scores[back], p_values[back], flagged[back], why.gather(back))

    def _reasons(self, rows: pl.DataFrame, n_jobs: int | None) -> pl.Series:
        features, context = self.encoder.encode(rows), None
        if (guard := self.ensemble.guard) is not None:
            given = features.cells, self.ensemble.directions, n_jobs
            context = GuardedRows(
                guard.readings, features.cells, guard.findings(*given), guard.readings.predictions(*given)
            )
        blamed = blame.contributions(self.ensemble, features, n_jobs)
        return Reasons(self.encoder, self.profiles, rows, context).in_words(blamed)
