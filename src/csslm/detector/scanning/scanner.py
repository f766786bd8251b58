"""The scanner: checks of cells and of whole rows, learnt from the table that they are to judge."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.learning import detector_building, recipe, sampling
from csslm.detector.scanning import cell_checks, cell_reasons, findings, gaps, regulars
from csslm.detector.scanning.cell_checks import CellChecks
from csslm.detector.scanning.findings import Kind
from csslm.detector.scanning.folds import Folds
from csslm.detector.scanning.regulars import Regular
from csslm.detector.scanning.repeats import Repeats
from csslm.detector.scanning.unknowns import Unknowns, as_findings, blanked
from csslm.detector.scanning.word_checks import WordChecks
from csslm.detector.scoring.detector import Scored
from csslm.detector.settings import DetectorSettings
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Floats
from csslm.partitions.parts import Parts
from csslm.tables.cells.text import columns_of
from csslm.tables.schema import Schema

_FEW_ROWS = 12
# In one or two columns rows lie close, and a small step looks like a gap. It takes this share of a column's spread.
_LEAST_GAP = 0.5


class Scanned(NamedTuple):
    """Some rows' verdicts, which have no p-values, and the `findings` behind them."""

    scored: Scored
    findings: pl.DataFrame


@dataclass(frozen=True)
class Scanner:
    schema: Schema
    encoder: Encoder
    unknowns: Unknowns
    checks: CellChecks
    regulars: list[Regular]
    words: WordChecks
    repeats: Repeats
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
        sample, per_value = drawn.sample, census.normal / drawn.typical
        repeats = Repeats.fit(parts, sample.frame, encoder.left_out)
        unknowns = Unknowns.fit(encoder, sample.frame[: drawn.typical], per_value == 1)
        marked = unknowns.in_rows(sample.frame)
        sample = sample._replace(frame=blanked(sample.frame, marked))
        encoder = _with_new_scales(encoder, sample.frame, Marks(sample.anomalous, sample.checked), scaling, marked)

        normal = sample.frame[: drawn.typical]
        matrix, _, cells = encoder.encode(normal)
        checks = cell_checks.learn(encoder.columns, cells, encoder.sides, per_value, n_jobs)
        faults, words = checks.faults(cells, n_jobs), WordChecks.fit(encoder, normal, cells, per_value)
        usual = list(regulars.learn(encoder, columns_of(normal), faults))
        faults = regulars.excusing(faults, usual, checks, columns_of(normal))
        passed = np.flatnonzero(~faults.excess.any(axis=1))
        standard, radii = gaps.Standard(4, per_value, of_cells=False), _radii(encoder, matrix[passed])
        reach = gaps.limits(radii, standard)
        passed = passed[(radii <= reach.high) | faults.excused[passed]]

        kinds = {column.name: column.kind for column in encoder.columns if column.name not in encoder.keys}
        rows = sample.take(np.concatenate([passed, np.flatnonzero(sample.anomalous)]))
        folds = Folds.fit(rows, schema, kinds, settings)
        scores, distances = folds.scores(normal[passed], n_jobs)
        # Rows that score alike, as copies do, share a fold and its luck. They are one piece of evidence.
        limits = gaps.limits(np.unique(distances), standard._replace(least_gap=_LEAST_GAP / folds.usual_distance))
        notes = [*notes, *encoder.notes(schema.kinds), *unknowns.notes]
        if census.normal < _FEW_ROWS:
            notes.append(f"With fewer than {_FEW_ROWS} rows, only an overwhelming error can be told from chance.")
        highest = float(scores[distances <= limits.high].max(initial=0.0))
        return cls(schema, encoder, unknowns, checks, usual, words, repeats, folds, reach, limits, highest, notes)

    @property
    def threshold(self) -> float:
        """The flagged rows are those that score above this."""
        return self.highest + 1.0

    @property
    def needed(self) -> list[str]:
        others = (
            [own.name for own in self.words.typos]
            + [each.by for each in self.regulars]
            + [self.repeats.identifier or ""]
        )
        used = [column.name for column in self.encoder.columns]
        return used + [name for name in self.encoder.left_out if name in others]

    def scan(self, frame: pl.DataFrame, start: int, unread: dict[str, pl.Series], n_jobs: int | None) -> Scanned:
        """Judge the table's rows from this place on. `unread` has, by column, a phrase for each unreadable cell."""
        step, pieces, found = self.encoder.chunk_rows, [], []
        for top in range(0, frame.height, step):
            given = findings.of_unread({name: own[top : top + step] for name, own in unread.items()})
            scored, own = self._scan(frame[top : top + step], start + top, given, n_jobs)
            pieces.append(scored)
            found.append(own.with_columns(pl.col("row") + top) if top else own)
        return Scanned(Scored.joined(pieces), pl.concat(found))

    def reasons(self, frame: pl.DataFrame, n_jobs: int | None) -> list[str]:
        """Name the cells that set apart some rows, which passed and so have no stand-ins."""
        return self.folds.reasons(frame, n_jobs)

    def _scan(self, frame: pl.DataFrame, start: int, given: list[pl.DataFrame], n_jobs: int | None) -> Scanned:
        marked = self.unknowns.in_rows(frame)
        pieces = [*given, *as_findings(frame, marked), *self.repeats.find(frame, start)]
        frame = blanked(frame, marked)
        (matrix, _, cells), table = self.encoder.encode(frame), columns_of(frame)
        faults = regulars.excusing(self.checks.faults(cells, n_jobs), self.regulars, self.checks, table)
        pieces += [
            *self.words.find(table, cells),
            *cell_reasons.of(self.checks, self.encoder.columns, table, cells, faults),
        ]

        scores, distances = self.folds.scores(frame, n_jobs)
        whole = np.maximum(self.radii.excess(_radii(self.encoder, matrix)), self.distances.excess(distances))
        for own in pieces:
            whole[own["row"].to_numpy()] = 0.0
        if len(rows := np.flatnonzero((whole > 0) & ~faults.excused)):
            phrases = [f"far from the other rows: {own}" for own in self.folds.reasons(frame[rows], n_jobs)]
            pieces.append(findings.of(rows, None, Kind.ROW, phrases, whole[rows]))
        excess, reasons = findings.by_row(found := findings.merged(pieces), frame.height)
        below = np.minimum(scores, self.highest + 0.9 * np.tanh(np.maximum(scores - self.highest, 0.0)))
        scores = np.where(excess > 0, self.threshold + 0.01 + np.log1p(excess), below)
        return Scanned(Scored(scores, np.full(frame.height, np.nan), excess > 0, reasons), found)


def _with_new_scales(
    encoder: Encoder, frame: pl.DataFrame, marks: Marks, scaling: Scaling, names: Collection[str]
) -> Encoder:
    """Scale the numbers anew that had stand-ins."""
    columns = list(encoder.columns)
    for place, own in enumerate(columns):
        if own.name in names:
            coder = Number.fit(columns_of(frame)[own.name], marks, scaling)
            columns[place] = replace(own, coder=coder, width=coder.width)
    return replace(encoder, columns=columns).with_sides(encoder.sides)


def _radii(encoder: Encoder, matrix: Floats) -> Floats:
    """Return each row's distance from the medians of the numbers. No tight cluster of errors can shorten it."""
    starts = np.cumsum([0, *(column.width for column in encoder.columns)])
    numbers = [k for k, own in enumerate(encoder.columns) if isinstance(own.coder, Number) and own.coder.scale]
    values = matrix[:, starts[numbers]]
    return np.linalg.norm(np.where(values * encoder.sides[numbers] < 0, 0.0, values), axis=1)
