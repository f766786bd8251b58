"""The numbers that stand for "unknown"."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from csslm.detector.guard import sentinels
from csslm.detector.scanning import findings
from csslm.detector.scanning.findings import Kind
from csslm.detector.scoring.phrases import cell_in_words, shown
from csslm.detector.scoring.reasons import SENTINEL
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.cells.columns import as_floats
from csslm.tables.cells.text import columns_of

# A sentinel that has more of the rows is the column's way of saying "none".
_MOST_SENTINELS = 0.4
# A dead sensor's number comes so often, beside so many others, and lies this share of their range below them.
_LEAST_DEAD, _LEAST_LEVELS, _DEAD_GAP = 3, 10, 0.3


@dataclass(frozen=True)
class SentinelCheck:
    """For some columns of numbers, their sentinels."""

    marks: Mapping[str, list[float]]
    notes: list[str]

    @classmethod
    def fit(cls, encoder: Encoder, sample: pl.DataFrame, is_whole: bool, are_readings: bool) -> "SentinelCheck":
        """If the sample is not the whole table, the other rows may hold sentinels that it lacks."""
        marks, notes = dict[str, list[float]](), []
        cells = columns_of(sample)
        for column in (column for column in encoder.columns if column.kind == "number"):
            values = as_floats(cells[column.name])
            found = sentinels.among(values, or_else_once=not is_whole) | (_dead(values) if are_readings else {})
            for mark in [value for value, count in found.items() if count > _MOST_SENTINELS * len(values)]:
                notes.append(
                    f"Column {column.name!r} holds {shown(mark)} in {found.pop(mark) / len(values):.0%} of the rows, "
                    f"too many to flag. If it stands for unknown, pass --missing {shown(mark)!r}."
                )
            marks |= {column.name: list(found)} if found else {}
        return cls(marks, notes)

    def without(self, column: str | None) -> "SentinelCheck":
        return SentinelCheck({name: marks for name, marks in self.marks.items() if name != column}, self.notes)

    def in_rows(self, frame: pl.DataFrame) -> dict[str, Bools]:
        """Mark the sentinels of each column that has any in these rows."""
        cells = columns_of(frame)
        found = {name: np.isin(as_floats(cells[name]), marks) for name, marks in self.marks.items()}
        return {name: marked for name, marked in found.items() if marked.any()}


def _dead(values: Floats) -> dict[float, int]:
    """Find what a dead sensor gives: one whole negative number, again and again, far below positive readings."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) <= _LEAST_LEVELS or counts[0] < _LEAST_DEAD or distinct[0] >= 0 or distinct[0] % 1:
        return {}
    middle, high = np.quantile(values[values > distinct[0]], [0.5, 0.9])
    is_apart = middle > 0 and distinct[1] - distinct[0] > _DEAD_GAP * (high - distinct[1])
    return {float(distinct[0]): int(counts[0])} if is_apart else {}


def blanked(frame: pl.DataFrame, found: Mapping[str, Bools]) -> pl.DataFrame:
    """Blank the sentinels, so that they sway no other check."""
    cells = columns_of(frame)
    return frame.with_columns(
        cells[name].set(pl.Series(is_sentinel), None).alias(name) for name, is_sentinel in found.items()
    )


def as_findings(frame: pl.DataFrame, found: Mapping[str, Bools]) -> Iterator[pl.DataFrame]:
    cells = columns_of(frame)
    for name, marked in found.items():
        rows = np.flatnonzero(marked)
        phrases = [cell_in_words(name, cell, SENTINEL) for cell in cells[name].gather(rows)]
        yield findings.of(rows, name, Kind.SENTINEL, phrases)
