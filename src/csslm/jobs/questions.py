"""What a review asks about. Rows are the plain case, and `incident_questions` has the other."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.reviewing import evidence
from csslm.detector.reviewing.pool import Pool
from csslm.detector.reviewing.proposer import Answers, Proposer
from csslm.detector.settings import DetectorSettings
from csslm.jobs import earlier_answers, fit_file, training_table
from csslm.jobs.answer_book import Stretches
from csslm.jobs.cards import Cards
from csslm.jobs.training_table import Request, TrainingTable
from csslm.model_file.contents import Saved
from csslm.partitions.parts import LocalParts
from csslm.tables import answers as answer_files
from csslm.tables import reading
from csslm.tables.answers import cells_as_text
from csslm.tables.labelled import Labelled, answered, joined, recut
from csslm.tables.source import Options, Source


class ReviewTable(NamedTuple):
    """A whole table in memory: as a model reads it, and as text."""

    name: str
    training: TrainingTable
    rows: Labelled
    cells: pl.DataFrame
    lines: pl.Series
    #: The columns that no model reads, and how many rows are the table's own. Any others are from earlier answers.
    unused: list[str]
    table_rows: int

    @classmethod
    def read(
        cls, source: Source, options: Options, request: Request, settings: DetectorSettings, show_progress: bool
    ) -> "ReviewTable":
        chunks = list(reading.rows_of(source))
        held = replace(source, chunks=lambda: iter(chunks))
        training = training_table.read(held, options, request, settings, None, show_progress)
        cells = pl.concat(cells_as_text(chunk.cells) for chunk in chunks)
        lines = pl.concat(chunk.lines for chunk in chunks)
        rows = joined(list(training.parts))
        unused = earlier_answers.identifying(rows.frame, training.interpreter, training.schema.pinned)
        unused += [name for name in cells.columns if name not in rows.frame.columns]
        return cls(Path(source.name).name or source.name, training, rows, cells, lines, unused, len(lines))

    def with_earlier(
        self, path: Path, stored: answer_files.Answers, columns: list[str]
    ) -> tuple["ReviewTable", list[str]]:
        """Add the rows of the answers that match none in these columns, and give notes on those answers."""
        matched, frame = answer_files.matches(stored, self.cells[:, columns], self.unused).best, self.rows.frame
        needed = [name for name in frame.columns if name not in self.unused]
        earlier = None
        if not self.training.time:
            earlier = earlier_answers.rows_of(stored, matched, frame, self.training.interpreter, needed)
        notes = list(earlier_answers.notes(path, stored, matched, earlier))
        if earlier is None or not earlier.numbers:
            return self, notes
        nobody, once = np.zeros(len(earlier.numbers), bool), [stored.entries[number].row for number in earlier.numbers]
        return self._replace(
            rows=joined([self.rows, Labelled(earlier.rows.frame, nobody, nobody)]),
            cells=pl.concat([self.cells, answer_files.as_cells(stored, earlier.numbers, self.cells.columns)]),
            lines=pl.concat([self.lines, pl.Series(once).cast(self.lines.dtype, strict=False).fill_null(0)]),
        ), notes

    def with_labels(self, rows: Labelled) -> TrainingTable:
        return self.training._replace(parts=LocalParts(recut([rows])))


class Questions(Stretches, ABC):
    #: What one is called on the page, and what the user should be told at the start.
    subject: str
    notes: list[str]

    def is_same(self, row: int, other: int) -> bool:
        """Tell whether an answer on the one settles the other."""
        return row == other

    def learn(self, answers: Answers) -> None:
        """Do the slow part of choosing, if there is one. It runs in the background."""

    @abstractmethod
    def next(self, answers: Answers) -> int | None:
        """Choose by what has been learnt so far."""

    @abstractmethod
    def heading(self, row: int) -> dict[str, Any]: ...

    @abstractmethod
    def card(self, row: int, answers: Answers) -> dict[str, Any]: ...

    @abstractmethod
    def model(self, answers: Answers) -> Saved:
        """These answers are by row, and not by question."""


class RowQuestions(Questions):
    subject = "row"

    def __init__(self, table: ReviewTable) -> None:
        self._table, training = table, table.training
        pool = Pool.of(table.rows, training.schema, training.settings)
        self._proposer, self._places = Proposer(pool, table.rows.anomalous), pool.places
        self._cards = Cards(table.cells, table.lines, table.rows.frame, pool.encoder, table.table_rows, training.schema)
        self.notes = [*training.notes, *pool.encoder.notes(training.schema.kinds)]

    def rows_of(self, row: int) -> Sequence[int]:
        return [row] if 0 <= row < len(self._places) else []

    def is_same(self, row: int, other: int) -> bool:
        return bool(self._places[row] == self._places[other])

    def learn(self, answers: Answers) -> None:
        self._proposer.learn(answers)

    def next(self, answers: Answers) -> int | None:
        return next(iter(self._proposer.choose(answers, 1).tolist()), None)

    def heading(self, row: int) -> dict[str, Any]:
        return self._cards.heading(row)

    def card(self, row: int, answers: Answers) -> dict[str, Any]:
        return self._cards.of(row, evidence.about(self._proposer, answers, row), answers)

    def model(self, answers: Answers) -> Saved:
        rows = answered(self._table.rows, answers, self._places)
        earlier = np.arange(len(rows.checked)) >= self._table.table_rows
        table = self._table.with_labels(rows.take(np.flatnonzero(rows.checked | ~earlier)) if earlier.any() else rows)
        return fit_file.fit(table._replace(outsiders=int((earlier & rows.checked & ~rows.anomalous).sum())), False)
