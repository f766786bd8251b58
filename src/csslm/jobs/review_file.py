"""A review of a table in a file. Answers go to the disk at once, and all fitting happens in the background."""

import threading
from pathlib import Path
from typing import Any, Self

from csslm.detector.reviewing.proposer import Answers
from csslm.jobs.answer_book import AnswerBook
from csslm.jobs.follower import Follower
from csslm.jobs.incident_questions import IncidentQuestions
from csslm.jobs.questions import Questions, ReviewTable, RowQuestions
from csslm.model_file import files
from csslm.tables.answers import WORDS

_SECONDS_BETWEEN_MODELS = 1.0


class Session:
    """What the page asks for and does. Any thread may call it. Leaving the ``with`` block completes the model."""

    def __init__(self, table: ReviewTable, answers: Path, model: Path | None) -> None:
        self._table, self._model, self._lock = table, model, threading.Lock()
        self._questions: Questions = IncidentQuestions(table) if table.training.time else RowQuestions(table)
        label = table.training.origin.label or ""
        self._book = AnswerBook(answers, table.cells, table.lines, [label], self._questions.rows_of)
        self._questions.learn(self._book.answers)
        self.notes, self.subject = [*self._questions.notes, *self._book.notes], self._questions.subject

        self._learner: Follower[Answers] = Follower(self._questions.learn)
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
        if not self._questions.rows_of(row):
            raise ValueError(f"The table has no {self.subject} at position {row}. Reload the page.")
        with self._lock:
            self._book.record(row, answer)
            self._follow()
            if self._row is None or self._questions.is_same(row, self._row):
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
        """What has been learnt in the background may be an answer or two behind."""
        return self._questions.next(self._book.answers)

    def _save_model(self, answers: Answers) -> None:
        if self._model is not None and answers != self._in_model:
            files.write(self._questions.model(self._book.others | dict(answers)), self._model)
            self._in_model = answers

    def state(self, row: int | None = None) -> dict[str, Any]:
        """Describe everything that the page shows, with the row in question or else the one asked for."""
        with self._lock:
            answers, row = self.answers, row if row in self._book.answers else self._row
        card = None if row is None else self._questions.card(row, answers)
        return {
            **{"table": self._table.name, "rows": len(self._table.lines), "file": str(self._book.path), "card": card},
            "subject": self.subject,
            "answers": [self._questions.heading(own) | {"answer": WORDS[answer]} for own, answer in answers.items()],
            "notes": [*self._book.notes, *filter(None, [self._learner.fault])],
            "model": self.model_status(),
        }

    def model_status(self) -> dict[str, Any] | None:
        """Say whether the model file has every answer."""
        if self._model is None:
            return None
        with self._lock:
            return {"file": str(self._model), "current": self._in_model == self.answers, "fault": self.model_fault}
