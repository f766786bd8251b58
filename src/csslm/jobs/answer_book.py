"""The answers of one review: which rows they are about, and their file, which only one review may write."""

import datetime as dt
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock
import polars as pl

from csslm.tables import answers as answer_files
from csslm.tables.answers import Answers, Entry
from csslm.tables.source import find_column


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold an answers file against other reviews. The system lets go of it if the process dies."""
    target = path.resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"Another review is using {path}. Stop that one, or pass --answers with another name."
        ) from None
    try:
        yield
    finally:
        lock.release()


def unmatched_note(path: Path, rows: list[str]) -> Iterator[str]:
    """Tell of the answers that match no row, given the row numbers that they had."""
    if rows:
        listed = ", ".join(rows[:10]) + ", ..." * (len(rows) > 10)
        count = f"{len(rows):,} answers match" if len(rows) > 1 else "1 answer matches"
        yield f"{count} no row of the table (once row {listed}). It changed or is gone. All are kept in {path}."


class AnswerBook:
    """Every change is made to the file as it then stands, so that whatever else is in it is kept."""

    def __init__(self, path: Path, cells: pl.DataFrame, lines: pl.Series, left_out: Collection[str]) -> None:
        """`cells` is the table as text. Its columns that are `left_out` do not identify a row."""
        self.path, self._lines = path, lines
        self._cells = cells[:, [name for name in cells.columns if name not in left_out]]
        stored = self._stored()
        if stored.entries and not answer_files.shared_columns(stored, self._cells.columns):
            raise ValueError(f"The answers in {path} are about a table with other columns. Pass another --answers.")
        #: The answer of each row that has one, by position, in the order given.
        self.answers: dict[int, bool | None] = {}
        matched = dict(answer_files.matches(stored, self._cells))
        for number, (row, *_) in matched.items():
            self.answers[row] = stored.entries[number].answer
        lost = [entry.row for number, entry in enumerate(stored.entries) if number not in matched]
        self.notes = list(unmatched_note(path, lost))
        # Each step that undo can take back: its row, and the answer that it replaced, if any.
        self._history: list[tuple[int, list[bool | None]]] = [(row, []) for row in self.answers]

    def _stored(self) -> Answers:
        return answer_files.read(self.path) if self.path.exists() else Answers([], [])

    def record(self, row: int, answer: bool | None) -> None:
        """Give or correct a row's answer. It is on the disk when this returns."""
        if row in self.answers and self.answers[row] == answer:
            return
        earlier = [self.answers[row]] if row in self.answers else []
        self._put(row, [answer])
        self._history.append((row, earlier))

    def undo(self) -> int | None:
        """Take back the last step, and return its row."""
        if not self._history:
            return None
        row, earlier = self._history[-1]
        self._put(row, earlier)
        self._history.pop()
        return row

    def _put(self, row: int, answers: list[bool | None]) -> None:
        """Replace the row's entries in the file with these answers, of which there is one or none."""
        stored, cells = self._stored(), self._cells[row : row + 1]
        own = [number for number, _ in answer_files.matches(stored, cells)]
        entries = [entry for number, entry in enumerate(stored.entries) if number not in own]
        # The other answers would be blank in a column that the table has gained, and then match no row.
        columns = stored.columns if entries else cells.columns
        names = {name: find_column(cells.columns, name) for name in columns}
        named = {name: cells[0, column] for name, column in names.items() if column is not None and cells[0, column]}
        for answer in answers:
            entry = Entry(answer, str(self._lines[row]), dt.datetime.now().isoformat(" ", "seconds"), named)
            entries.insert(own[0] if own else len(entries), entry)
        answer_files.write(self.path, Answers(columns, entries))
        if answers:
            self.answers[row] = answers[0]
        else:
            del self.answers[row]
