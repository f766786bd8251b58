"""The answers of one review: which rows they are about, and their file, which only one review may write."""

import datetime as dt
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import polars as pl

from csslm.tables import answers as answer_files
from csslm.tables import atomic
from csslm.tables.answers import Answers, Entry
from csslm.tables.source import find_column


def locked(path: Path) -> AbstractContextManager[None]:
    """Hold an answers file against other reviews."""
    return atomic.locked(path, f"Another review is using {path}. Stop that one, or pass --answers with another name.")


def unmatched_note(path: Path, rows: list[str]) -> Iterator[str]:
    """Tell of the answers that match no row, given the row numbers that they had."""
    if rows:
        listed = ", ".join(rows[:10]) + ", ..." * (len(rows) > 10)
        count = f"{len(rows):,} answers match" if len(rows) > 1 else "1 answer matches"
        yield f"{count} no row of the table (once row {listed}). It changed or is gone. All are kept in {path}."


class AnswerBook:
    """Every change is made to the file as it then stands, so that whatever else is in it is kept."""

    def __init__(
        self,
        path: Path,
        cells: pl.DataFrame,
        lines: pl.Series,
        left_out: Collection[str],
        rows_of: Callable[[int], Sequence[int]] = lambda row: [row],
    ) -> None:
        """`cells` is the table as text. Its columns that are `left_out` do not identify a row.

        An answer is given on one row, and written for all the `rows_of` that one.
        """
        self.path, self._lines, self._rows_of = path, lines, rows_of
        self._cells = cells[:, [name for name in cells.columns if name not in left_out]]
        stored = self._stored()
        if stored.entries and not answer_files.shared_columns(stored, self._cells.columns):
            raise ValueError(f"The answers in {path} are about a table with other columns. Pass another --answers.")
        matched = dict(answer_files.matches(stored, self._cells))
        given = {row: stored.entries[number].answer for number, (row, *_) in matched.items()}
        #: The answer of each question that has one, by position, in the order given, and the file's other answers.
        self.answers = {row: answer for row, answer in given.items() if rows_of(row)}
        covered = {own for row in self.answers for own in rows_of(row)}
        self.others = {row: answer for row, answer in given.items() if row not in covered}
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
        rows = list(self._rows_of(row))
        stored, cells = self._stored(), self._cells[rows]
        own = [number for number, _ in answer_files.matches(stored, cells)]
        entries = [entry for number, entry in enumerate(stored.entries) if number not in own]
        # The other answers would be blank in a column that the table has gained, and then match no row.
        columns = stored.columns if entries else cells.columns
        names = {name: find_column(cells.columns, name) for name in columns}
        now, place = dt.datetime.now().isoformat(" ", "seconds"), own[0] if own else len(entries)
        named = [
            {name: cell[at] for name, at in names.items() if at and cell[at]} for cell in cells.iter_rows(named=True)
        ]
        lines = self._lines.gather(rows).cast(pl.String)
        entries[place:place] = [
            Entry(answer, line, now, cell) for answer in answers for line, cell in zip(lines, named, strict=True)
        ]
        answer_files.write(self.path, Answers(columns, entries))
        if answers:
            self.answers[row] = answers[0]
        else:
            del self.answers[row]
