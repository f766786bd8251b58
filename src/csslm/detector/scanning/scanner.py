"""The scanner: checks of cells and of whole rows, learnt from the table that they are to judge."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scanning import cell_checks, cell_reasons, findings, gaps, populations, recurring_amounts
from csslm.detector.scanning.cell_checks import CellChecks
from csslm.detector.scanning.entry_checks import EntryChecks
from csslm.detector.scanning.findings import Kind
from csslm.detector.scanning.folds import Folds
from csslm.detector.scanning.recurring_amounts import RecurringAmount
from csslm.detector.scoring.detector import Scored
from csslm.detector.settings import DetectorSettings
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Floats, Ints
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


class _WholeRows(NamedTuple):
    """The fields of a `Scanner` that judge whole rows, and the sample's rows that pass them."""

    folds: Folds
    radii: gaps.Limits
    distances: gaps.Limits
    highest: float
    sound: Ints


@dataclass(frozen=True)
class Scanner:
    schema: Schema
    entries: EntryChecks
    checks: CellChecks
    regulars: list[RecurringAmount]
    folds: Folds
    #: The limits of a row's distance from the middle and from its neighbours, and the highest score that passed.
    radii: gaps.Limits
    distances: gaps.Limits
    highest: float
    notes: list[str]

    @classmethod
    def fit(cls, parts: Parts, schema: Schema, settings: DetectorSettings, notes: list[str]) -> "Scanner":
        """Learn from parts that are `Labelled`. A large table's limits come from a random sample of it."""
        entries, (sample, (matrix, _, cells), per_value) = EntryChecks.fit(parts, schema, settings)
        encoder, normal, n_jobs = entries.encoder, sample.frame[: len(cells)], settings.n_jobs
        checks = cell_checks.learn(encoder.columns, cells, encoder.sides, per_value, n_jobs)
        faults = checks.faults(cells, n_jobs)
        usual = list(recurring_amounts.learn(encoder, columns_of(normal), faults))
        faults = recurring_amounts.excusing(faults, usual, checks, columns_of(normal))
        checked = np.flatnonzero(~faults.excess.any(axis=1))
        standard, radii = gaps.GapStandard(4, per_value, of_cells=False), _radii(encoder, matrix)
        kinds = {column.name: column.kind for column in encoder.columns if column.name not in encoder.keys}

        def whole_rows(reach: gaps.Limits, settings: DetectorSettings) -> _WholeRows:
            passed = checked[(radii[checked] <= reach.high) | faults.excused[checked]]
            rows = sample.take(np.concatenate([passed, np.flatnonzero(sample.anomalous)]))
            folds = Folds.fit(rows, schema, kinds, settings)
            scores, distances = folds.scores(normal[passed], n_jobs)
            # Rows that score alike, as copies do, share a fold and its luck. They are one piece of evidence.
            least_gap = _LEAST_GAP / folds.usual_distance
            limits = gaps.limits(np.unique(distances), standard._replace(least_gap=least_gap))
            is_sound = distances <= limits.high
            return _WholeRows(folds, reach, limits, float(scores[is_sound].max(initial=0.0)), passed[is_sound])

        found = whole_rows(gaps.limits(radii[checked], standard), settings)
        notes = [*notes, *encoder.notes(schema.kinds), *entries.sentinels.notes]
        far = np.setdiff1d(checked[~faults.excused[checked]], found.sound)
        if population := populations.among(matrix, far, found.sound, per_value):
            # Trimming would leave it out of the detectors.
            wider = max(found.radii, gaps.limits(radii[population.members], standard), key=lambda limits: limits.high)
            found = whole_rows(wider._replace(least=found.radii.least), replace(settings, trim=0.0))
            notes.append(population.note(per_value * len(cells)))
        if len(cells) < _FEW_ROWS:
            notes.append(f"With fewer than {_FEW_ROWS} rows, only an overwhelming error can be told from chance.")
        return cls(schema, entries, checks, usual, *found[:-1], notes)

    @property
    def encoder(self) -> Encoder:
        return self.entries.encoder

    @property
    def threshold(self) -> float:
        """The flagged rows are those that score above this."""
        return self.highest + 1.0

    @property
    def needed(self) -> list[str]:
        others = [each.name for each in self.entries.words.typos] + [each.by for each in self.regulars]
        others.append(self.entries.repeats.identifier or "")
        used = [column.name for column in self.encoder.columns]
        return used + [name for name in self.encoder.left_out if name in others]

    def scan(self, frame: pl.DataFrame, start: int, unread: dict[str, pl.Series], n_jobs: int | None) -> Scanned:
        """Judge the table's rows from this place on. `unread` has, by column, a phrase for each unreadable cell."""
        pieces, found = [], []
        for top, rows in self.entries.in_chunks(frame):
            given = findings.of_unread({name: phrases.slice(top, rows.height) for name, phrases in unread.items()})
            scored, here = self._scan(rows, start + top, given, n_jobs)
            pieces.append(scored)
            found.append(here.with_columns(pl.col("row") + top) if top else here)
        return Scanned(Scored.joined(pieces), pl.concat(found))

    def reasons(self, frame: pl.DataFrame, n_jobs: int | None) -> list[str]:
        """Name the cells that set apart some rows, which passed and so have no sentinels."""
        return self.folds.reasons(frame, n_jobs)

    def _scan(self, frame: pl.DataFrame, start: int, given: list[pl.DataFrame], n_jobs: int | None) -> Scanned:
        frame, (matrix, _, cells), entered = self.entries.check(frame, start)
        table = columns_of(frame)
        faults = recurring_amounts.excusing(self.checks.faults(cells, n_jobs), self.regulars, self.checks, table)
        pieces = [*given, *entered, *cell_reasons.of(self.checks, self.encoder.columns, table, cells, faults)]

        scores, distances = self.folds.scores(frame, n_jobs)
        whole = np.maximum(self.radii.excess(_radii(self.encoder, matrix)), self.distances.excess(distances))
        for piece in pieces:
            whole[piece["row"].to_numpy()] = 0.0
        if len(rows := np.flatnonzero((whole > 0) & ~faults.excused)):
            phrases = [f"far from the other rows: {reason}" for reason in self.folds.reasons(frame[rows], n_jobs)]
            pieces.append(findings.of(rows, None, Kind.ROW, phrases, whole[rows]))
        excess, reasons = findings.by_row(found := findings.merged(pieces), frame.height)
        below = np.minimum(scores, self.highest + 0.9 * np.tanh(np.maximum(scores - self.highest, 0.0)))
        scores = np.where(excess > 0, self.threshold + 0.01 + np.log1p(excess), below)
        return Scanned(Scored(scores, np.full(frame.height, np.nan), excess > 0, reasons), found)


def _radii(encoder: Encoder, matrix: Floats) -> Floats:
    """Return each row's distance from the medians of the numbers. No tight cluster of errors can shorten it."""
    starts = np.cumsum([0, *(column.width for column in encoder.columns)])
    numbers = [k for k, column in enumerate(encoder.columns) if isinstance(column.coder, Number) and column.coder.scale]
    values = matrix[:, starts[numbers]]
    return np.linalg.norm(np.where(values * encoder.sides[numbers] < 0, 0.0, values), axis=1)
