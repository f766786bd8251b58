"""Find the table in a grid of text: its header, and the titles, unit rows and totals around it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from csslm.tables.cells import names
from csslm.tables.cells.text import DASHES, FALSE, MISSING, MISSING_AMONG_VALUES, TRUE, bare, key
from csslm.tables.source import Chunk, distinct_names, note

#: How many rows from the top `find` needs to see.
TOP_ROWS = 100
MOST_TITLE_ROWS = 40
_MOST_FOOTER_ROWS = 30
_VALUE = re.compile(
    r"[-+−($€£¥₹ ]*[.,]?\d[\d.,'’ ]*(e[-+]?\d+)?( ?[%$€£]| [^\W\d]{1,4})?[-)]?|[-+]?inf(inity)?"
    r"|(\d{1,4}[-/. ]+(\d\d?|[a-z]{3,9})|[a-z]{3,9} \d\d?)[-/., ]+\d{1,4}([t, ].*)?|\d\d?:\d\d.*"
    rf"|{'|'.join((*TRUE[:2], *FALSE[:2]))}"
)
_BLANK = {*MISSING, *MISSING_AMONG_VALUES}
_UNIT = re.compile(r"[%‰$€£]|°.?|[^\W\d]{1,4}[23]?([/·][^\W\d]{1,3}[23]?)?")
_FOOTNOTE = re.compile(
    r"(sources?|notes?|footnotes?|quelle|fuente|copyright|©)\b.*[: ].*|[*†‡#`=_~]+.*|[(\[]\w{1,2}[)\]] .*"
)
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totale):?")


class Layout(NamedTuple):
    """Where the table is. `columns` are positions in the grid, and `first_line` is that of the first data row."""

    #: The header's cells across the whole grid, all blank if it has none.
    titles: list[str]
    has_header: bool
    columns: list[int]
    first_line: int

    @property
    def header(self) -> list[str]:
        return [self.titles[k] for k in self.columns]

    @property
    def names(self) -> list[str]:
        return distinct_names(self.header)

    @property
    def spare(self) -> set[int]:
        """The columns beside the table, which have no name and are empty near the top."""
        return set(range(len(self.titles))) - set(self.columns)

    def including(self, columns: set[int]) -> "Layout":
        """Widen the table to hold these columns."""
        edges = [*columns, *self.columns]
        return self._replace(columns=list(range(min(edges), max(edges) + 1)))


def find(rows: Sequence[Sequence[str]], lines: Sequence[int], header: bool | None, notes: list[str]) -> Layout:
    """Lay out a grid from its first non-empty rows. `header` settles whether there is one."""
    if not rows:
        raise ValueError("It is empty. Export the table again.")
    body = rows[min(len(rows) // 2, MOST_TITLE_ROWS) :]
    width = _width(rows, body)
    if has_row_names := header is not False and _has_row_names(rows, width):
        note(notes, "The header is one cell short, as R writes it. So the first column is taken for the rows' names.")
        rows = [["", *rows[0]], *rows[1:]]
    grid = [[key(cell) for cell in row] + [""] * (width - len(row)) for row in rows]
    judge = _RowClassifier(grid, len(rows) - len(body), width)

    start = judge.first_full_row()
    named = 0 if has_row_names else judge.header_row()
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
    if named is not None and len(rows[named]) < last:
        note(notes, "The header has fewer cells than the rows. Its names go to the first columns: check that they fit.")
    return Layout(titles, named is not None, list(range(first, last)), lines[start])


def _has_row_names(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Row names never repeat, and are no measurements. A header that names such a column itself lacks another name."""
    titles, *data = [[key(cell) for cell in row] for row in rows]
    if len(titles) != width - 1 or width < 3 or {len(row) for row in data} != {width}:
        return False
    if not all(title and not _is_value(title) for title in titles) or not any(map(_is_value, data[0])):
        return False
    firsts, words = [row[0] for row in data], names.words(rows[0][0])
    distinct = len(set(firsts)) == len(firsts) and all(firsts) and any(row[-1] for row in data)
    measured = any(_is_value(cell) and not cell.isdecimal() for cell in firsts)
    is_named = names.says_code(rows[0][0]) or words[-1:] in (["name"], ["index"], ["row"])
    return distinct and not measured and not (is_named and len({row[1] for row in data}) < len(data))


def _width(rows: Sequence[Sequence[str]], body: Sequence[Sequence[str]]) -> int:
    """Count the grid's columns. A header with data under it is not outvoted by a few rows that are too long."""
    width = Counter(map(len, body)).most_common(1)[0][0]
    top, alike = rows[0], [row for row in rows[1:] if len(row) == len(rows[0])]
    is_header = len(top) > 1 and all(key(cell) and not _is_value(key(cell)) and ":" not in cell for cell in top)
    has_data = 2 * len(alike) >= len(rows) or any(_is_value(key(cell)) for row in alike for cell in row)
    enough = 3 * (len(alike) + 1) >= len(rows)
    if is_header and has_data and enough and (2 * len(alike) >= len(rows) or not _names_more(rows, width)):
        return len(top)
    return width


def _names_more(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Tell whether the first row of this width is itself a header, so that the rows above it are titles."""
    return not any(_is_value(key(cell)) for cell in next(row for row in rows if len(row) == width))


class _RowClassifier:
    """Compares the top rows with the body, whose columns of numbers and dates show what data looks like."""

    def __init__(self, grid: list[list[str]], body: int, width: int) -> None:
        self.grid, self.width = grid, width
        self.top = range(min(len(grid), MOST_TITLE_ROWS))
        data = [row for row in grid[body:] if row != grid[0]] or grid
        cells = [[row[k] for row in data if row[k] not in _BLANK] for k in range(width)]
        self.typed = [
            k for k, column in enumerate(cells) if column and sum(map(_is_value, column)) >= 0.7 * len(column)
        ]
        self.worded = [k for k, column in enumerate(cells) if column and k not in set(self.typed)]
        self.usual = sorted(sum(map(bool, row[:width])) for row in grid[body:])[(len(grid) - body) // 2]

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
        dashed = all(cell in ("", *DASHES) or _UNIT.fullmatch(cell) for cell in self.grid[row])
        if dashed and any(self.grid[row]) and set(self.grid[row]) <= {"", *DASHES}:
            return self.width > 2
        return values == 0 and words >= (1 if bracketed or dashed or self._is_sparse(row) else 2)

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
    """Keep the table's own rows. Empty rows, later headers, and totals or remarks at the end go."""
    held: Chunk | None = None
    order = list(range(len(layout.header)))
    for chunk in chunks:
        # The first column nearly always settles both questions.
        first, keep = chunk.cells.to_series().alias(""), chunk.lines >= layout.first_line
        if not first.str.contains(r"\S").fill_null(False).all():
            keep &= filled(chunk.cells) > 0
        chunk = chunk.filtered(keep)
        if layout.has_header and len(layout.names) > 1:
            chunk, order = _under_their_headers(chunk, layout.header, order, notes)
        if held is not None and len(chunk.lines) <= _MOST_FOOTER_ROWS:
            chunk = Chunk.joined([held, chunk])
        elif held is not None and len(held.lines):
            yield held
        held = chunk
    if held is not None:
        end = _end_of_data(held)
        if skipped := [str(line) for line in held.lines[end:]]:
            note(
                notes,
                f"Skipped below the data, as totals or remarks: row{'s' * (len(skipped) > 1)} {', '.join(skipped)}.",
            )
        yield held.filtered(pl.int_range(len(held.lines), eager=True) < end)


def _under_their_headers(
    chunk: Chunk, header: list[str], order: list[int], notes: list[str]
) -> tuple[Chunk, list[int]]:
    """Drop the rows that name the columns again, and follow their order. `order` is each column's place so far."""
    wanted, pieces, start = [bare(title) for title in header], [], 0
    for row, titles in _later_headers(chunk.cells, header):
        pieces.append(_in_order(chunk.take(pl.int_range(start, row, eager=True)), order))
        # Names that come twice keep their order.
        pairs = zip(*(sorted(range(len(wanted)), key=names.__getitem__) for names in (wanted, titles)), strict=True)
        start, order = row + 1, [place for _, place in sorted(pairs)]
        note(notes, "Skipped the rows that repeat the header.")
        if titles != wanted:
            note(notes, "A later header has the columns in another order, which the rows after it are read in.")
    rest = _in_order(chunk.take(pl.int_range(start, len(chunk.lines), eager=True)) if start else chunk, order)
    return Chunk.joined([*pieces, rest]) if pieces else rest, order


def _later_headers(cells: pl.DataFrame, header: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that have just the header's names, and those. Where some are numbers, a row could pass for one."""
    wanted, first = [bare(title) for title in header], cells.to_series().alias("").cast(pl.String).fill_null("")
    is_wordy, squeezed = not any(_is_value(key(title)) for title in header), r"[\W_]"
    # Such a row begins with one of the names, and its first letter nearly always rules that out.
    initials = {"\ufeff", " ", *(form(title[:1]) for title in header for form in (str, str.lower, str.upper))}
    rows = first.str.head(1).is_in(list(initials)).arg_true()
    names, cells_there = (
        text.str.to_lowercase().str.replace_all(squeezed, "") for text in (pl.Series(header), first.gather(rows))
    )
    for row in rows.filter(cells_there.is_in(names.to_list())):
        found = [str(cell or "") for cell in cells.row(row)]
        if found == header or (is_wordy and bare(found[-1]) in wanted and sorted(map(bare, found)) == sorted(wanted)):
            yield row, list(map(bare, found))


def _in_order(chunk: Chunk, order: list[int]) -> Chunk:
    if order == sorted(order):
        return chunk
    return Chunk._make(_reordered(part, order) if isinstance(part, pl.DataFrame) else part for part in chunk)


def _reordered(cells: pl.DataFrame, order: list[int]) -> pl.DataFrame:
    return pl.DataFrame([cells.to_series(place).alias(name) for name, place in zip(cells.columns, order, strict=True)])


def _end_of_data(chunk: Chunk) -> int:
    """Find the first of the last rows that is surely a total or a remark, and has nothing but such rows below it."""
    end = len(chunk.lines)
    for row in range(end - 1, max(end - _MOST_FOOTER_ROWS, 1) - 1, -1):
        words = [(k, key(cell)) for k, cell in enumerate(chunk.cells.row(row)) if cell and cell.strip()]
        position, first = words[0]
        above = chunk.cells.to_series(position).alias("").head(row)
        if chunk.cells.width < 2 or (above == chunk.cells[row, position]).any():
            break
        worded = position == 0 and not _is_value(first)
        alone, set_off = worded and len(words) == 1, chunk.lines[row] > chunk.lines[row - 1] + 1
        usual = above.tail(200).drop_nulls()
        marked = worded and _FOOTNOTE.fullmatch(first) and not any(_is_value(word) for _, word in words[2:])
        marked = marked and (alone or ":" in first) and usual.str.starts_with(first[0]).sum() * 2 < len(usual)
        among_values = alone and len(usual) > 0 and all(_is_value(key(cell)) for cell in usual.head(5))
        marked = marked or (among_values and first not in _BLANK and chunk.cells.width > 2)
        if _TOTAL.fullmatch(first) or marked or (alone and " " in first and (chunk.cells.width > 2 or set_off)):
            end = row
        elif not alone or (end == len(chunk.lines) and not (chunk.lines[max(row - 5, 0) : row + 1].diff() > 1).any()):
            break
    return end
