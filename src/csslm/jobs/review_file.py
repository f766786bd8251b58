"""A review of a table in a file. Answers go to the disk at once, and all fitting happens in the background."""

import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import polars as pl

from csslm.detector.learning.detector_building import left_out_notes
from csslm.detector.reviewing import evidence
from csslm.detector.reviewing.pool import Pool
from csslm.detector.reviewing.proposer import Answers, Proposer
from csslm.detector.settings import DetectorSettings
from csslm.jobs import fit_file, training_table
from csslm.jobs.answer_book import AnswerBook
from csslm.jobs.cards import Cards
from csslm.jobs.follower import Follower
from csslm.jobs.training_table import Request, TrainingTable
from csslm.model_file import files
from csslm.partitions.parts import LocalParts
from csslm.tables import reading
from csslm.tables.answers import WORDS, cells_as_text
from csslm.tables.labelled import Labelled, answered, joined, recut
from csslm.tables.source import Options, Source

_SECONDS_BETWEEN_MODELS = 1.0


class ReviewTable(NamedTuple):
    """A whole table in memory: as a model reads it, and as text."""

    name: str
    training: TrainingTable
    rows: Labelled
    cells: pl.DataFrame
    lines: pl.Series

    @classmethod
    def read(
        cls, source: Source, options: Options, request: Request, settings: DetectorSettings, show_progress: bool
    ) -> "ReviewTable":
        chunks = list(reading.rows_of(source))
        held = replace(source, chunks=lambda: iter(chunks))
        training = training_table.read(held, options, request, settings, None, show_progress)
        cells, lines = pl.concat(cells_as_text(own.cells) for own in chunks), pl.concat(own.lines for own in chunks)
        return cls(Path(source.name).name or source.name, training, joined(list(training.parts)), cells, lines)


class Session:
    """What the page asks for and does. Any thread may call it. Leaving the ``with`` block completes the model."""

    def __init__(self, table: ReviewTable, answers: Path, model: Path | None) -> None:
        self._table, self._model, self._lock = table, model, threading.Lock()
        training = table.training
        self._book = AnswerBook(answers, table.cells, table.lines, [training.origin.label or ""])
        pool = Pool.of(table.rows, training.schema, training.settings)
        self._proposer = Proposer(pool, table.rows.anomalous)
        self._proposer.learn(self._book.answers)
        self._cards = Cards(table.cells, table.lines, table.rows.frame, pool.encoder)
        self.notes = [*training.notes, *left_out_notes(pool.encoder.left_out), *self._book.notes]

        self._learner: Follower[Answers] = Follower(self._proposer.learn)
        self._keeper: Follower[Answers] = Follower(self._save_model, _SECONDS_BETWEEN_MODELS)
        self._in_model: Answers | None = None
        self._row = self._next_row()
        self._keeper.give(self.answers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._learner.close()
        self._keeper.close()

    @property
    def answers(self) -> Answers:
        return dict(self._book.answers)

    @property
    def model_fault(self) -> str | None:
        return self._keeper.fault

    def answer(self, row: int, answer: bool | None) -> None:
        """Give or correct a row's answer."""
        if not 0 <= row < len(self._table.lines):
            raise ValueError(f"The table has no row at position {row}. Reload the page.")
        with self._lock:
            self._book.record(row, answer)
            self._follow()
            if self._row is None or self._proposer.pool.places[row] == self._proposer.pool.places[self._row]:
                self._row = self._next_row()

    def undo(self) -> None:
        """Take back the last answer or correction. A row that has no answer then is asked about again."""
        with self._lock:
            row = self._book.undo()
            self._follow()
            if row is not None and row not in self._book.answers:
                self._row = row

    def _follow(self) -> None:
        self._learner.give(self.answers)
        self._keeper.give(self.answers)

    def _next_row(self) -> int | None:
        """Choose by the latest sphere that is ready, which may be an answer or two behind."""
        return next(iter(self._proposer.choose(self._book.answers, 1).tolist()), None)

    def _save_model(self, answers: Answers) -> None:
        if self._model is not None and answers != self._in_model:
            rows = answered(self._table.rows, answers, self._proposer.pool.places)
            files.write(
                fit_file.fit(self._table.training._replace(parts=LocalParts(recut([rows]))), False), self._model
            )
            self._in_model = answers

    def state(self, row: int | None = None) -> dict[str, Any]:
        """Describe everything that the page shows, with the row in question or else the one asked for."""
        with self._lock:
            answers, row = self.answers, row if row in self._book.answers else self._row
        card = None if row is None else self._cards.of(row, evidence.about(self._proposer, answers, row), answers)
        return {
            **{"table": self._table.name, "rows": len(self._table.lines), "file": str(self._book.path), "card": card},
            "answers": [self._cards.heading(own) | {"answer": WORDS[answer]} for own, answer in answers.items()],
            "notes": [*self._book.notes, *filter(None, [self._learner.fault])],
            "model": self.model_status(),
        }

    def model_status(self) -> dict[str, Any] | None:
        """Say whether the model file has every answer."""
        if self._model is None:
            return None
        with self._lock:
            return {"file": str(self._model), "current": self._in_model == self.answers, "fault": self.model_fault}
