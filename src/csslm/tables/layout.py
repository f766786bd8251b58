"""Find the table in a grid of text: its header, and the titles, unit rows and totals around it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from csslm.tables.cells.text import FALSE, MISSING, MISSING_AMONG_VALUES, TRUE, key
from csslm.tables.source import Chunk, distinct_names, note

#: How many rows from the top `find` needs to see.
TOP_ROWS = 100
_MOST_TITLE_ROWS = 40
_MOST_FOOTER_ROWS = 10
_VALUE = re.compile(
    r"[-+−($€£¥₹ ]*[.,]?\d[\d.,'’ ]*(e[-+]?\d+)?( ?[%$€£]| [^\W\d]{1,4})?[-)]?|[-+]?inf(inity)?"
    r"|(\d{1,4}[-/. ]+(\d\d?|[a-z]{3,9})|[a-z]{3,9} \d\d?)[-/., ]+\d{1,4}([t, ].*)?|\d\d?:\d\d.*"
    rf"|{'|'.join((*TRUE[:2], *FALSE[:2]))}"
)
_BLANK = {*MISSING, *MISSING_AMONG_VALUES}
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totale):?")


class Layout(NamedTuple):
    """Where the table is. `columns` are positions in the grid, and `first_line` is that of the first data row."""

    names: list[str]
    has_header: bool
    columns: list[int]
    first_line: int
    header: list[str]


def find(rows: Sequence[Sequence[str]], lines: Sequence[int], header: bool | None, notes: list[str]) -> Layout:
    """Lay out a grid from its first non-empty rows. `header` settles whether there is one."""
    if not rows:
        raise ValueError("It is empty. Export the table again.")
    body = rows[min(len(rows) // 2, _MOST_TITLE_ROWS) :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    grid = [[key(cell) for cell in row] + [""] * (width - len(row)) for row in rows]
    judge = _Judge(grid, len(rows) - len(body), width)

    start = judge.first_full_row()
    named = judge.header_row()
    if header is None and named is None and judge.has_unusual_top(start, lines[start]):
        named = start
    elif header is not None:
        named = (start if named is None else named) if header else None
    if named is not None:
        start = named + 1
        while start < len(grid) and judge.is_units(start):
            start += 1
    if skipped := [str(lines[row]) for row in range(start) if row != named]:
        note(notes, f"Skipped above the data, as titles or units: row{'s' * (len(skipped) > 1)} {', '.join(skipped)}.")
    if start == len(rows):
        raise ValueError("It has a header but no rows. Export the table again, or pass --no-header.")

    titles = list(rows[named]) if named is not None else []
    titles += [""] * (width - len(titles))
    used = [
        bool(title.strip()) or any(k < len(row) and row[k] for row in grid[start:]) for k, title in enumerate(titles)
    ]
    # Without a header, a column that is empty near the top may still be in use further down.
    first, last = (used.index(True), len(used) - used[::-1].index(True)) if named is not None else (0, width)
    names = distinct_names(titles[first:last])
    return Layout(names, named is not None, list(range(first, last)), lines[start], titles[first:last])


class _Judge:
    """Compares the top rows with the body, whose columns of numbers and dates show what data looks like."""

    def __init__(self, grid: list[list[str]], body: int, width: int) -> None:
        self.grid, self.width = grid, width
        self.top = range(min(len(grid), _MOST_TITLE_ROWS))
        data = [row for row in grid[body:] if row != grid[0]] or grid
        cells = [[row[k] for row in data if row[k] not in _BLANK] for k in range(width)]
        self.typed = [k for k, own in enumerate(cells) if own and sum(map(_is_value, own)) >= 0.7 * len(own)]
        self.worded = [k for k, own in enumerate(cells) if own and k not in set(self.typed)]
        self.usual = sorted(sum(map(bool, row)) for row in grid[body:])[(len(grid) - body) // 2]

    def _counts(self, row: int) -> tuple[int, int]:
        """Count the values and the words that a row has in the typed columns."""
        cells = [self.grid[row][k] for k in self.typed if self.grid[row][k] not in _BLANK]
        values = sum(map(_is_value, cells))
        return values, len(cells) - values

    def _is_sparse(self, row: int) -> bool:
        filled = sum(map(bool, self.grid[row]))
        return filled < self.usual and filled <= max(2 - (self.usual < 3), self.usual // 3)

    def _is_heading(self, row: int) -> bool:
        values, words = self._counts(row)
        return words > values

    def first_full_row(self) -> int:
        """Pass over the rows at the top that have little in them, and that little begins with a word."""
        for row in self.top:
            opening = next((cell for cell in self.grid[row] if cell), "")
            if not self._is_sparse(row) or _is_value(opening) or self._counts(row)[0] > (":" in opening):
                return row
        return 0

    def header_row(self) -> int | None:
        """Of the rows above the data that have words where it has values, return the one with the most names."""
        above = []
        for row in self.top:
            if self._is_heading(row):
                above.append(row)
            elif not self._is_sparse(row) or any(not self._is_sparse(earlier) for earlier in above):
                break
        best = max(above, key=lambda row: len(set(self.grid[row]) - {""}), default=None)
        return None if best is None or self._is_sparse(best) else best

    def is_units(self, row: int) -> bool:
        values, words = self._counts(row)
        bracketed = any(cell.startswith(("(", "[")) for cell in self.grid[row])
        return values == 0 and words >= (1 if bracketed or self._is_sparse(row) else 2)

    def has_unusual_top(self, row: int, line: int) -> bool:
        """Judge a first row that has no heading over most columns of values. Refuse if it could be either."""
        cells, below = self.grid[row], self.grid[row + 1 :]
        repeats = [any(cells[k] == other[k] for other in below) for k in self.worded if cells[k]]
        if not self.typed:
            return not any(repeats)
        digits = [int(cells[k]) for k in self.typed if cells[k].isdecimal()]
        counting = len(digits) >= max(len(self.typed) - 1, 2) and all(b == a + 1 for a, b in pairwise(digits))
        fractional = any("." in other[k] or "," in other[k] for other in below for k in self.typed)
        if counting and not any(repeats) and (len(digits) > 4 or (fractional and digits[0] in (0, 1))):
            return True
        few_kinds = [len({other[k] for other in below}) * 5 <= len(below) for k in self.worded if cells[k]]
        if len(set(cells)) == len(cells) and not any(repeats) and (self._counts(row)[1] or any(few_kinds)):
            raise ValueError(f"Row {line} could be a header or data. Pass --header or --no-header.")
        return False


def _is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def filled(cells: pl.DataFrame) -> pl.Series:
    """Count the cells in each row that are not blank."""
    return cells.select(pl.sum_horizontal(pl.all().str.contains(r"\S").fill_null(False))).to_series()


def data_rows(chunks: Iterator[Chunk], layout: Layout, notes: list[str]) -> Iterator[Chunk]:
    """Keep the table's own rows. Empty rows, repeats of the header, and totals or remarks at the end go."""
    held: Chunk | None = None
    for chunk in chunks:
        keep = (chunk.lines >= layout.first_line) & (filled(chunk.cells) > 0)
        if layout.has_header and len(layout.names) > 1:
            same = (pl.nth(k).fill_null("") == title for k, title in enumerate(layout.header[:50]))
            repeated = keep & chunk.cells.select(pl.all_horizontal(same)).to_series()
            if repeated.any():
                note(notes, "Skipped the rows that repeat the header.")
            keep &= ~repeated
        chunk = _filtered(chunk, keep)
        if held is not None and len(chunk.lines) <= _MOST_FOOTER_ROWS:
            chunk = Chunk(pl.concat([held.cells, chunk.cells]), pl.concat([held.lines, chunk.lines]))
        elif held is not None and len(held.lines):
            yield held
        held = chunk
    if held is not None:
        end = len(held.lines)
        while end > max(len(held.lines) - _MOST_FOOTER_ROWS, 1) and _is_footer(held.cells, end - 1):
            end -= 1
            note(notes, f"Skipped below the data, as a total or remark: row {held.lines[end]}.")
        yield _filtered(held, pl.int_range(len(held.lines), eager=True) < end)


def _filtered(chunk: Chunk, keep: pl.Series) -> Chunk:
    if keep.all():
        return chunk
    return Chunk(
        chunk.cells.filter(keep), chunk.lines.filter(keep), None if chunk.exact is None else chunk.exact.filter(keep)
    )


def _is_footer(cells: pl.DataFrame, row: int) -> bool:
    words = [(position, key(cell)) for position, cell in enumerate(cells.row(row)) if cell and cell.strip()]
    position, first = words[0]
    if cells.width < 2 or (cells.to_series(position).head(row) == cells[row, position]).any():
        return False
    remark = len(words) == 1 and position == 0 and (" " in first or first == "```") and not _is_value(first)
    return _TOTAL.fullmatch(first) is not None or (remark and cells.width > 2)
