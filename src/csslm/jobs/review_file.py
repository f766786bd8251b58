"""A review of a table in a file. Answers go to the disk at once, and all fitting happens in the background."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from csslm.detector.reviewing.proposer import Answers
from csslm.jobs import answer_book, leaks
from csslm.jobs.answer_book import AnswerBook
from csslm.jobs.follower import Follower
from csslm.jobs.incident_questions import IncidentQuestions
from csslm.jobs.questions import Questions, ReviewTable, RowQuestions
from csslm.model_file import files
from csslm.tables.answers import WORDS

_SECONDS_BETWEEN_MODELS = 1.0
# These notes are about what the answers will teach, so they stand open. Those on reading are folded away.
_PRESSING = ("is used like any other", leaks.AWAY)


class Step(NamedTuple):
    """The answered row to show after a change, if any, and what the person should be told."""

    row: int | None = None
    said: str | None = None


class Session:
    """What the page asks for and does. Any thread may call it. Leaving the ``with`` block completes the model."""

    def __init__(self, table: ReviewTable, answers: Path, model: Path | None, command: str = "csslm fit") -> None:
        """Without a `model` file to keep, the `command` would make one."""
        cells = [name for name in table.cells.columns if name != table.training.origin.label]
        table, self._lost = table.with_earlier(answers, answer_book.stored_in(answers, cells), cells)
        self._table, self._model, self._command, self._lock = table, model, command, threading.Lock()
        self._questions: Questions = IncidentQuestions(table) if table.training.time else RowQuestions(table)
        self._book = AnswerBook(answers, table.cells[:, cells], table.lines, table.unused, self._questions)
        self._questions.learn(self._book.answers)
        self.notes, self.subject = [*self._questions.notes, *self._lost], self._questions.subject

        self._learner: Follower[Answers] = Follower(self._questions.learn)
        self._keeper: Follower[Answers] = Follower(self._save_model, _SECONDS_BETWEEN_MODELS)
        self._in_model: Answers | None = None
        self._row = self._next_row()
        self._keeper.give(self._book.by_row)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        # The file may have been edited since the last answer, and the last try to write the model may have failed.
        self._refresh()
        self._keeper.give(self._book.by_row)
        self._learner.close()
        self._keeper.close()

    def _refresh(self) -> None:
        """A file that cannot be read now is reported when an answer is to be written to it."""
        with self._lock, suppress(ValueError, OSError):
            before = self._book.by_row
            self._book.refresh()
            if self._book.by_row != before:
                self._follow()
                self._row = self._next_row()

    def in_the_file(self) -> tuple[list[bool | None], str]:
        """Return all the file's answers, and what each is about."""
        if self.subject == "row" or self._lost or self._book.mixed:
            return [entry.answer for entry in self._book.stored.entries], "row"
        return list(self.answers.values()), self.subject

    @property
    def answers(self) -> Answers:
        return dict(self._book.answers)

    @property
    def model_fault(self) -> str | None:
        return self._keeper.fault

    def _title(self, row: int) -> str:
        title = self._questions.heading(row)["title"]
        return title.lower() if self.subject == "row" else title

    def answer(self, row: int, answer: bool | None, tab: str = "", replaces: list[bool | None] | None = None) -> Step:
        """Give or correct a row's answer, in one of the browser's tabs, which may say what answer it had, or none."""
        if not self._questions.rows_of(row):
            raise ValueError(f"The table has no {self.subject} at position {row}. Reload the page.")
        self._refresh()
        with self._lock:
            earlier = [self._book.answers[row]] if row in self._book.answers else []
            if replaces is not None and earlier not in (replaces, [answer], []):
                said = f"Not saved: {self._title(row)} has since been answered “{WORDS[earlier[0]]}”, in another tab"
                return Step(row, f"{said} or in the file. Answer again to change that.")
            self._book.record(row, answer, tab)
            self._follow()
            if self._row is None or self._questions.is_same(row, self._row):
                self._row = self._next_row()
        changes = [
            f"Changed {self._title(row)} from “{WORDS[old]}” to “{WORDS[answer]}”." for old in earlier if old != answer
        ]
        return Step(None, *changes)

    def undo(self, tab: str = "") -> Step:
        """Take back a tab's last answer or correction. A row that has no answer then is asked about again."""
        with self._lock:
            before, row = self.answers, self._book.undo(tab)
            self._follow()
            if row is None:
                return Step(None, "There is nothing to undo in this tab.")
            if row in self._book.answers:
                return Step(None, f"Undone: {self._title(row)} is “{WORDS[self._book.answers[row]]}” again.")
            self._row, word = row, WORDS[before.get(row)]
        return Step(None, f"Undone: {self._title(row)} is no longer “{word}”, and is asked about again.")

    def _follow(self) -> None:
        self._learner.give(self.answers)
        self._keeper.give(self._book.by_row)

    def _next_row(self) -> int | None:
        """What has been learnt in the background may be an answer or two behind."""
        return self._questions.next(self._book.answers)

    def _save_model(self, answers: Answers) -> None:
        if self._model is not None and answers != self._in_model:
            files.write(self._questions.model(answers), self._model)
            self._in_model = answers

    def state(self, row: int | None = None, tab: str = "") -> dict[str, Any]:
        """Describe everything that the page shows, with the row in question or else the one asked for."""
        self._refresh()
        with self._lock:
            answers, row = self.answers, row if row in self._book.answers else self._row
            can_undo = self._book.last_step(tab) is not None
        card = None if row is None else self._questions.card(row, answers)
        pressing = [note for note in self._questions.notes if any(words in note for words in _PRESSING)]
        mixed = [
            f"In {self._book.path}, the lines of {self._title(each)} have different answers. Each counts for its row."
            for each in self._book.mixed
        ]
        return {
            "table": self._table.name,
            "rows": self._table.table_rows,
            "file": str(self._book.path),
            "card": card,
            "subject": self.subject,
            "can_undo": can_undo,
            "answers": [self._questions.heading(row) | {"answer": WORDS[answer]} for row, answer in answers.items()],
            "notes": [*pressing, *self._lost, *mixed, *filter(None, [self._learner.fault])],
            "reading": [note for note in self._questions.notes if note not in pressing],
            "model": self.model_status(),
        }

    def model_status(self) -> dict[str, Any]:
        """Say whether the model file has every answer, or how to get one."""
        if self._model is None:
            return {"command": self._command}
        with self._lock:
            return {"file": str(self._model), "current": self._in_model == self._book.by_row, "fault": self.model_fault}
