"""The answers of one review: which rows they are about, and their file, which only one review may write."""

import datetime as dt
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import polars as pl

from csslm.tables import answers as answer_files
from csslm.tables import atomic
from csslm.tables.answers import Answers, Entry
from csslm.tables.source import find_column


def locked(path: Path) -> AbstractContextManager[None]:
    """Hold an answers file against other reviews."""
    return atomic.locked(path, f"Another review is using {path}. Stop that one, or pass --answers with another name.")


def stored_in(path: Path, columns: Sequence[str]) -> Answers:
    """Read the answers so far to a table that has these columns."""
    stored = answer_files.read(path) if path.exists() else Answers([], [])
    if stored.entries and not answer_files.shared_columns(stored, columns):
        raise ValueError(f"The answers in {path} are about a table with other columns. Pass another --answers.")
    return stored


class Stretches:
    """Which rows the questions are about: here, one each. A question goes by the position of one of its rows."""

    def rows_of(self, row: int) -> Sequence[int]:
        """Return the rows that an answer is about, or none if that row is no question."""
        return [row]

    def questions_on(self, rows: list[int]) -> Iterator[int]:
        """Yield the questions that these rows were answered for, at one time. Make any that is no longer there."""
        return iter(rows)


class _Undoable(NamedTuple):
    """What undo can take back: a row, the answer that it replaced if any, and who gave it, or None if it is older."""

    row: int
    earlier: list[bool | None]
    author: str | None


class AnswerBook:
    """The file is the truth. It is read again before every change, so whatever a person has edited in it counts."""

    def __init__(
        self,
        path: Path,
        cells: pl.DataFrame,
        lines: pl.Series,
        unused: Collection[str],
        stretches: Stretches | None = None,
    ) -> None:
        """`cells` is the table as text, of which no model reads the `unused` columns.

        An answer is given on one row, and written for all the rows of its stretch.
        """
        self.path, self._cells, self._lines, self._unused = path, cells, lines, unused
        self._stretches = stretches or Stretches()
        self.stored = Answers([], [])
        # The rows that each entry is about, by its place in the file.
        self._rows: list[list[int]] = []
        #: The answer of each question that has one, by position, in the order given, and that of each row.
        self.answers: dict[int, bool | None] = {}
        self.by_row: dict[int, bool | None] = {}
        #: The questions whose rows have been given different answers in the file. They go by the commonest.
        self.mixed: list[int] = []
        self.refresh()
        self._history = [_Undoable(row, [], None) for row in self.answers]

    def refresh(self) -> None:
        """Take in the file as it stands."""
        if (stored := stored_in(self.path, self._cells.columns)) != self.stored:
            found = answer_files.matches(stored, self._cells, self._unused).best
            self._adopt(stored, [found.get(number, []) for number in range(len(stored.entries))])

    def _adopt(self, stored: Answers, rows: list[list[int]]) -> None:
        found = [(entry, places[0]) for entry, places in zip(stored.entries, rows, strict=True) if places]
        by_row, at_one_time = {row: entry.answer for entry, row in found}, groupby(found, lambda pair: pair[0].time)
        asked = [row for _, some in at_one_time for row in self._stretches.questions_on([row for _, row in some])]
        counts = {
            row: Counter(by_row[each] for each in self._stretches.rows_of(row) if each in by_row) for row in asked
        }
        self.answers = {row: count.most_common(1)[0][0] for row, count in counts.items()}
        self.stored, self._rows, self.by_row = stored, rows, by_row
        self.mixed = [row for row, count in counts.items() if len(count) > 1]

    def record(self, row: int, answer: bool | None, author: str = "") -> None:
        """Give or correct a row's answer. It is on the disk when this returns."""
        self.refresh()
        earlier = [self.answers[row]] if row in self.answers else []
        if earlier != [answer] or row in self.mixed:
            self._put(row, [answer])
            self._history.append(_Undoable(row, earlier, author))

    def last_step(self, author: str) -> int | None:
        """Find an author's last step that nobody has built on. Those of an earlier review are anyone's, in turn."""
        later = set[int]()
        for place, step in reversed(list(enumerate(self._history))):
            if step.row not in later and (step.author == author or (step.author is None and not later)):
                return place
            later.add(step.row)
        return None

    def undo(self, author: str = "") -> int | None:
        """Take back an author's last step, and return its row."""
        self.refresh()
        if (place := self.last_step(author)) is None:
            return None
        self._put(self._history[place].row, self._history[place].earlier)
        return self._history.pop(place).row

    def _put(self, row: int, answers: list[bool | None]) -> None:
        """Replace the row's entries in the file with these answers, of which there is one or none."""
        rows = list(self._stretches.rows_of(row))
        cells, wanted = self._cells[rows], set(rows)
        replaced = [number for number, places in enumerate(self._rows) if not wanted.isdisjoint(places)]
        kept = [
            pair
            for number, pair in enumerate(zip(self.stored.entries, self._rows, strict=True))
            if number not in replaced
        ]
        # The other answers would be blank in a column that the table has gained, and then match no row.
        columns = self.stored.columns if kept else cells.columns
        names = {name: find_column(cells.columns, name) for name in columns}
        now, place = dt.datetime.now().isoformat(" ", "seconds"), replaced[0] if replaced else len(kept)
        named = [
            {name: cell[at] for name, at in names.items() if at and cell[at]} for cell in cells.iter_rows(named=True)
        ]
        kept[place:place] = [
            (Entry(answer, str(self._lines[at]), now, cell), [at])
            for answer in answers
            for at, cell in zip(rows, named, strict=True)
        ]
        stored = Answers(columns, [entry for entry, _ in kept])
        answer_files.write(self.path, stored)
        self._adopt(stored, [places for _, places in kept])
