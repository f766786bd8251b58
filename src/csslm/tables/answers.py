"""A person's answers about rows, in a CSV file of their own.

Each line holds the answer, the row's number and the time, and then the row's cells. Rows are found again by those
cells, so the table may be sorted, grow or be saved anew.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from csslm.tables import decoding
from csslm.tables.atomic import replacing
from csslm.tables.cells import dates, text
from csslm.tables.output.delimited import as_text, runs_as_formula
from csslm.tables.source import find_column

HEADER = ("answer", "row", "answered_at")
#: How each answer is written, and then other words that a person might type.
WORDS = {True: "anomaly", False: "normal", None: "skipped"}
_MEANINGS = {word: answer for answer, word in WORDS.items()} | {"skip": None, "": None, "1": True, "0": False}
_MEANINGS |= dict.fromkeys(text.TRUE, True) | dict.fromkeys(text.FALSE, False)


class Entry(NamedTuple):
    """One answer: True for an anomaly, False for a normal row and None for a skip."""

    answer: bool | None
    row: str
    time: str
    #: The cells that are not blank, by column.
    cells: Mapping[str, str]


class Answers(NamedTuple):
    """The table's columns that the file has, and its entries in the order given."""

    columns: list[str]
    entries: list[Entry]


def cells_as_text(cells: pl.DataFrame) -> pl.DataFrame:
    """Write every cell of a table as text."""
    return pl.DataFrame({name: as_text(column).cast(pl.String) for name, column in text.columns_of(cells).items()})


def read(path: Path) -> Answers:
    """Read the file, also after a spreadsheet has saved it."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no answers file {path}. Check the name and the folder.")
    csv.field_size_limit(max(csv.field_size_limit(), decoding.MOST_LINE_CHARACTERS))
    try:
        content = "".join(decoding.blocks(path, None, []))
        start = re.match(r'"?answer"?([,;\t])"?row"?\1"?answered_at', content, re.IGNORECASE)
        if start is None and content.strip():
            raise ValueError(f"It does not begin with the columns {', '.join(HEADER)}. Name another file.")
        records = csv.reader(io.StringIO(content, newline=""), delimiter=start[1] if start else ",", strict=True)
        columns = [_as_given(name) for name in next(records, [])[len(HEADER) :]]
        return Answers(
            columns, [_entry(record, columns, records.line_num) for record in records if "".join(record).strip()]
        )
    except csv.Error:
        raise ValueError(f"Cannot read the answers in {path}. Row {records.line_num} has a stray quote.") from None
    except ValueError as error:
        raise ValueError(f"Cannot read the answers in {path}. {error}") from None


def _entry(record: list[str], columns: list[str], line: int) -> Entry:
    if text.key(record[0]) not in _MEANINGS:
        raise ValueError(f"Row {line} has the answer {record[0][:60]!r}. Make it {', '.join(WORDS.values())}.")
    if "".join(record[len(HEADER) + len(columns) :]):
        raise ValueError(f"Row {line} has more cells than the header. Mend it.")
    answer, row, time, *cells = record + [""] * len(HEADER)
    named = {name: _as_given(cell) for name, cell in zip(columns, cells, strict=False) if cell}
    return Entry(_MEANINGS[text.key(answer)], row, time, named)


def write(path: Path, answers: Answers) -> None:
    """Replace the file. Once this returns, it is on the disk."""
    rows = [answers.columns, *([entry.cells.get(name, "") for name in answers.columns] for entry in answers.entries)]
    flat = pl.Series([cell for row in rows for cell in row], dtype=pl.String)
    # An apostrophe keeps a cell from being run as a formula. One that a cell has itself is doubled.
    safe = iter(flat.zip_with(~(runs_as_formula(flat) | flat.str.starts_with("'")), "'" + flat))
    starts = [HEADER, *((WORDS[entry.answer], entry.row, entry.time) for entry in answers.entries)]
    content = io.StringIO()
    csv.writer(content).writerows([*start, *(next(safe) for _ in answers.columns)] for start in starts)
    with replacing(path) as stream:
        stream.write(content.getvalue().encode())


def _as_given(cell: str) -> str:
    return cell.removeprefix("'")


def shared_columns(answers: Answers, names: Sequence[str], most: bool = True) -> dict[str, str]:
    """Return a table's name for each of the answers' columns that it has. Without `most`, it is another table."""
    found = {name: find_column(names, name) for name in answers.columns}
    shared = {name: match for name, match in found.items() if match is not None}
    return shared if 2 * len(shared) > len(found) or not most else {}


def as_cells(answers: Answers, numbers: Sequence[int], names: Sequence[str]) -> pl.DataFrame:
    """Return some entries' cells as a table with these columns."""
    entries = [answers.entries[number] for number in numbers]
    stored = {in_answers: name for name, in_answers in shared_columns(answers, names, most=False).items()}
    return pl.DataFrame({name: _column(entries, stored.get(name, "")) for name in names})


class Matches(NamedTuple):
    """By entry's number, the positions of the rows that have all its cells, and else of those with the ones in use."""

    exact: dict[int, list[int]]
    loose: dict[int, list[int]]

    @property
    def best(self) -> dict[int, list[int]]:
        return self.loose | self.exact


def matches(answers: Answers, cells: pl.DataFrame, unused: Collection[str]) -> Matches:
    """Find the entries' rows. A row is the same if only `unused` columns have changed, as when it is numbered anew."""
    shared = shared_columns(answers, cells.columns) if answers.entries else {}
    exact = dict(_matches(answers, cells, shared))
    used = {key: name for key, name in shared.items() if name not in unused}
    loose = _matches(answers, cells, used) if len(exact) < len(answers.entries) and used != shared else ()
    return Matches(exact, {number: rows for number, rows in loose if number not in exact})


def _matches(answers: Answers, cells: pl.DataFrame, shared: Mapping[str, str]) -> Iterator[tuple[int, list[int]]]:
    if not shared:
        return
    rows, table = pl.int_range(cells.height, eager=True), text.columns_of(cells)
    wanted = {name: _comparable(_column(answers.entries, name)) for name in shared}
    # The column with the most distinct answers leaves the fewest rows for the others to be read in.
    names, compared = sorted(shared, key=lambda name: -wanted[name].n_unique()), dict[str, pl.Series]()
    for name in names:
        compared[name] = _comparable(as_text(table[shared[name]].gather(rows)).cast(pl.String))
        if not (keep := compared[name].is_in(wanted[name].implode())).all():
            rows, compared = rows.filter(keep), {other: column.filter(keep) for other, column in compared.items()}
    places: dict[tuple[str, ...], list[int]] = {}
    for row, *key in zip(rows, *(compared[name] for name in names), strict=True):
        places.setdefault(tuple(key), []).append(row)
    for number, row_cells in enumerate(zip(*(wanted[name] for name in names), strict=True)):
        if row_cells in places:
            yield number, places[row_cells]


def _column(entries: Sequence[Entry], name: str) -> pl.Series:
    return pl.Series([entry.cells.get(name) for entry in entries], dtype=pl.String)


def _comparable(cells: pl.Series) -> pl.Series:
    """Undo what saving a table anew can do to a cell: its letter case, a number's last digits, the form of a date."""
    words = text.categories(cells).fill_null("")
    numbers = words.str.replace(r"^(-?\d+),(\d+)$", "${1}.${2}").cast(pl.Float64, strict=False)
    short = numbers.round_sig_figs(12).cast(pl.String).str.strip_suffix(".0")
    words = words.zip_with(numbers.is_null() | words.str.contains(r"^-?\d+$"), short)
    if len(others := words.filter(numbers.is_null() & words.str.contains(r"^\d.*[-/.:]")).unique()):
        read = dates.read(others)
        words = words.replace(others, read["dmy"].fill_null(read["mdy"]).cast(pl.String).fill_null(others))
    return words
