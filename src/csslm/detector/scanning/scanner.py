"""The scanner: limits for cells and for whole rows, learnt from the table that they are to judge."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from csslm.detector.guard.checks import ALONE, OTHERS
from csslm.detector.learning import detector_building, recipe, sampling
from csslm.detector.scanning import cell_checks, gaps
from csslm.detector.scanning.cell_checks import CellChecks
from csslm.detector.scanning.folds import Folds
from csslm.detector.scoring.detector import Scored
from csslm.detector.scoring.reasons import group_in_words, shown
from csslm.detector.settings import DetectorSettings
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.partitions.parts import Parts
from csslm.tables.cells.text import columns_of
from csslm.tables.schema import Schema

_MOST_CELLS_NAMED = 3
_FEW_ROWS = 12
# In one or two columns rows lie close, and a small step looks like a gap. It takes this share of a column's spread.
_LEAST_GAP = 0.5


@dataclass(frozen=True)
class Scanner:
    schema: Schema
    encoder: Encoder
    checks: CellChecks
    folds: Folds
    #: The limits of a row's distance from the middle and from its neighbours, and the highest score that passed.
    radii: gaps.Limits
    distances: gaps.Limits
    highest: float
    notes: list[str]

    @classmethod
    def fit(cls, parts: Parts, schema: Schema, settings: DetectorSettings, notes: list[str]) -> "Scanner":
        """Learn from parts that are `Labelled`. A large table's limits come from a random sample of it."""
        census, n_jobs = sampling.census_of(parts), settings.n_jobs
        scaling = recipe.DEFAULT.scaling(settings.scaling, labelled=False, clean=False)
        drawn, encoder = detector_building.draw_and_encode(parts, schema, settings, census, sampling.Wanted(0), scaling)
        normal, per_value = drawn.sample.frame[: drawn.typical], census.normal / drawn.typical
        matrix, _, cells = encoder.encode(normal)
        checks = cell_checks.learn(encoder.columns, cells, encoder.sides, per_value, n_jobs)
        faults = checks.faults(cells, n_jobs)
        passed = np.flatnonzero(~faults.excess.any(axis=1))
        standard, radii = gaps.Standard(4, per_value, of_cells=False), _radii(encoder, matrix[passed])
        reach = gaps.limits(radii, standard)
        passed = passed[(radii <= reach.high) | faults.excused[passed]]

        kinds = {column.name: column.kind for column in encoder.columns if column.name not in encoder.keys}
        rows = drawn.sample.take(np.concatenate([passed, np.flatnonzero(drawn.sample.anomalous)]))
        folds = Folds.fit(rows, schema, kinds, settings)
        scores, distances = folds.scores(normal[passed], n_jobs)
        # Rows that score alike, as copies do, share a fold and its luck. They are one piece of evidence.
        limits = gaps.limits(np.unique(distances), standard._replace(least_gap=_LEAST_GAP / folds.usual_distance))
        notes = [*notes, *encoder.notes(schema.kinds)]
        if census.normal < _FEW_ROWS:
            notes.append(f"With fewer than {_FEW_ROWS} rows, only an overwhelming error can be told from chance.")
        highest = float(scores[distances <= limits.high].max(initial=0.0))
        return cls(schema, encoder, checks, folds, reach, limits, highest, notes)

    @property
    def threshold(self) -> float:
        """The flagged rows are those that score above this."""
        return self.highest + 1.0

    @property
    def needed(self) -> list[str]:
        return [column.name for column in self.encoder.columns]

    def scan(self, frame: pl.DataFrame, n_jobs: int | None) -> Scored:
        """Judge rows of the table. There are no p-values."""
        return Scored.joined(self._scan(rows, n_jobs) for rows in frame.iter_slices(self.encoder.chunk_rows))

    def _scan(self, frame: pl.DataFrame, n_jobs: int | None) -> Scored:
        matrix, _, cells = self.encoder.encode(frame)
        faults = self.checks.faults(cells, n_jobs)
        scores, distances = self.folds.scores(frame, n_jobs)
        excess, reasons = faults.excess.max(axis=1), np.full(frame.height, "", object)
        if len(rows := np.flatnonzero(excess)):
            reasons[rows] = list(self._reasons(frame[rows], faults.excess[rows], faults.high[rows]))
        whole = np.maximum(self.radii.excess(_radii(self.encoder, matrix)), self.distances.excess(distances))
        if len(rows := np.flatnonzero((whole > 0) & (excess == 0) & ~faults.excused)):
            excess[rows] = whole[rows]
            reasons[rows] = [f"far from the other rows: {own}" for own in self.folds.reasons(frame[rows], n_jobs)]
        below = np.minimum(scores, self.highest + 0.9 * np.tanh(np.maximum(scores - self.highest, 0.0)))
        scores = np.where(excess > 0, self.threshold + 0.01 + np.log1p(excess), below)
        return Scored(scores, np.full(frame.height, np.nan), excess > 0, pl.Series(reasons.tolist(), dtype=pl.String))

    def _reasons(self, frame: pl.DataFrame, excesses: Floats, highs: Bools) -> Iterator[str]:
        """Name each row's worst cells. One that is wrong by itself upsets the relations, which then go unmentioned."""
        cells, subjects = columns_of(frame), self.checks.readings.subjects()
        for row, (excess, high) in enumerate(zip(excesses, highs, strict=True)):
            failed: Ints = np.flatnonzero(excess)
            failed = failed[np.argsort(-excess[failed], kind="stable")]
            alone = failed[subjects[failed, 1] == ALONE]
            named = alone[:_MOST_CELLS_NAMED] if len(alone) else failed[:1]
            phrases = [self._phrase(cells, row, check, high[check]) for check in named.tolist()]
            yield "; ".join(phrases + [f"and {len(alone) - len(named)} more"] * (len(alone) > len(named)))

    def _phrase(self, cells: dict[str, pl.Series], row: int, check: int, high: bool) -> str:
        place, by = self.checks.readings.subjects()[check]
        column, side = self.encoder.columns[place], "high" if high else "low"
        if (value := cells[column.name][row]) is None:
            return f"{column.name} is missing"
        least, most = (shown(float(own)) for own in self.checks.limits[check, 2:] * self.checks.readings.units[place])
        if by == OTHERS:
            remark = f"{side} for the other columns"
        elif by != ALONE:
            group = self.encoder.columns[by]
            remark = f"{side} {group_in_words(group, cells[group.name][row : row + 1])}"
        elif column.kind == "number":
            remark = f"the rest are {least}" if least == most else f"{side}, the rest lie from {least} to {most}"
        else:
            remark = "far from the other dates" if column.kind == "date" else "rare"
        return f"{column.name} = {shown(value)} ({remark})"


def _radii(encoder: Encoder, matrix: Floats) -> Floats:
    """Return each row's distance from the medians of the numbers. No tight cluster of errors can shorten it."""
    starts = np.cumsum([0, *(column.width for column in encoder.columns)])
    numbers = [k for k, own in enumerate(encoder.columns) if isinstance(own.coder, Number) and own.coder.scale]
    values = matrix[:, starts[numbers]]
    return np.linalg.norm(np.where(values * encoder.sides[numbers] < 0, 0.0, values), axis=1)
