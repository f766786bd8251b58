"""A review of a table in a file. Answers go to the disk at once, and all fitting happens in the background."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from csslm.detector.reviewing.proposer import Answers
from csslm.jobs import answer_book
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
        cells = [name for name in table.cells.columns if name != table.training.origin.label]
        table, self._lost = table.with_earlier(answers, answer_book.stored_in(answers, cells), cells)
        self._table, self._model, self._lock = table, model, threading.Lock()
        self._questions: Questions = IncidentQuestions(table) if table.training.time else RowQuestions(table)
        self._book = AnswerBook(answers, table.cells[:, cells], table.lines, table.unused, self._questions.rows_of)
        self._questions.learn(self._book.answers)
        self.notes, self.subject = [*self._questions.notes, *self._lost], self._questions.subject

        self._learner: Follower[Answers] = Follower(self._questions.learn)
        self._keeper: Follower[Answers] = Follower(self._save_model, _SECONDS_BETWEEN_MODELS)
        self._in_model: Answers | None = None
        self._row = self._next_row()
        self._keeper.give(self.answers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        # The file may have been edited since the last answer, and the last try to write the model may have failed.
        self._refresh()
        self._keeper.give(self.answers)
        self._learner.close()
        self._keeper.close()

    def _refresh(self) -> None:
        """A file that cannot be read now is reported when an answer is to be written to it."""
        with self._lock, suppress(ValueError, OSError):
            before = self.answers
            self._book.refresh()
            if self.answers != before:
                self._follow()
                self._row = self._next_row()

    def in_the_file(self) -> tuple[list[bool | None], str]:
        """Return all the file's answers, and what each is about."""
        if self.subject == "row" or self._lost or self._book.others:
            return [entry.answer for entry in self._book.stored.entries], "row"
        return list(self.answers.values()), self.subject

    @property
    def answers(self) -> Answers:
        return dict(self._book.answers)

    @property
    def model_fault(self) -> str | None:
        return self._keeper.fault

    def answer(self, row: int, answer: bool | None, tab: str = "") -> None:
        """Give or correct a row's answer, in one of the browser's tabs."""
        if not self._questions.rows_of(row):
            raise ValueError(f"The table has no {self.subject} at position {row}. Reload the page.")
        with self._lock:
            self._book.record(row, answer, tab)
            self._follow()
            if self._row is None or self._questions.is_same(row, self._row):
                self._row = self._next_row()

    def undo(self, tab: str = "") -> None:
        """Take back a tab's last answer or correction. A row that has no answer then is asked about again."""
        with self._lock:
            row = self._book.undo(tab)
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

    def state(self, row: int | None = None, tab: str = "") -> dict[str, Any]:
        """Describe everything that the page shows, with the row in question or else the one asked for."""
        self._refresh()
        with self._lock:
            answers, row = self.answers, row if row in self._book.answers else self._row
            can_undo = self._book.last_step(tab) is not None
        card = None if row is None else self._questions.card(row, answers)
        return {
            **{"table": self._table.name, "rows": self._table.own_rows, "file": str(self._book.path), "card": card},
            **{"subject": self.subject, "can_undo": can_undo},
            "answers": [self._questions.heading(own) | {"answer": WORDS[answer]} for own, answer in answers.items()],
            "notes": [*self._lost, *filter(None, [self._learner.fault])],
            "model": self.model_status(),
        }

    def model_status(self) -> dict[str, Any] | None:
        """Say whether the model file has every answer."""
        if self._model is None:
            return None
        with self._lock:
            return {"file": str(self._model), "current": self._in_model == self.answers, "fault": self.model_fault}
