"""How a delimited file parts and quotes its cells, told from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from csslm.tables.cells.text import MISSING

DELIMITERS = ("\t", ";", "|", ",")
_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Dialect(NamedTuple):
    #: A space stands for any run of spaces and tabs.
    delimiter: str
    #: Whether spaces after a delimiter are padding, as they must be if a quote follows them.
    padded: bool = False
    quote: str = '"'
    #: A backslash, if that is how a quote is written inside quotes.
    escape: str | None = None

    def reader(self, lines: Iterable[str], strict: bool = False) -> Any:
        if self.delimiter == " ":
            lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
        marks: Any = {"delimiter": self.delimiter, "quotechar": self.quote, "escapechar": self.escape}
        return csv.reader(lines, skipinitialspace=self.padded, strict=strict, **marks)

    def rejoined(self, cells: list[str], width: int) -> list[str]:
        """Undo the splits at delimiters that follow a backslash, if that gives a long row the table's width."""
        joined = cells[:1]
        for cell in cells[1:] if len(cells) > width else ():
            joined[-1:] = [joined[-1][:-1] + self.delimiter + cell] if joined[-1].endswith("\\") else [joined[-1], cell]
        return joined if len(cells) > width == len(joined) else cells


def detect(lines: list[str], given: str | None) -> Dialect:
    """Find the dialect. `given` is the caller's delimiter, if any."""
    if given:
        delimiter = _WORDS.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {given!r}.")
        return _with_quoting(lines, delimiter)
    lines = [line for line in lines if line.strip()]
    one_column = len(lines) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?\s*", line) for line in lines[1:])
    if one_column and "," not in lines[0]:
        return _with_quoting(lines, ";" if any("," in line for line in lines) else ",")
    dialects = [_with_quoting(lines, delimiter) for delimiter in DELIMITERS]
    best = max(dialects, key=lambda dialect: _agreement(lines, dialect))
    agreed = _agreement(lines, best)
    if (agreed == 0 or (best.delimiter == "\t" and _is_aligned_by_hand(lines))) and _is_spaced(lines):
        return _with_quoting(lines, " ")
    return best if agreed else dialects[-1]


def _with_quoting(lines: list[str], delimiter: str) -> Dialect:
    text, edge = "".join(lines), re.escape(delimiter) + r"\r\n"
    # Single quotes count if every cell that opens with one closes with one, which an apostrophe does not.
    opened = len(re.findall(rf"(?:^|(?<=[{edge}])) *'", text))
    closed = len(re.findall(rf"(?:^|(?<=[{edge}])) *'(?:[^'\\\r\n]|''|\\.)*'(?=[{edge}]|$)", text))
    quote = "'" if opened == closed > 0 and not re.search(rf'(^|[{edge}]) *"', text) else '"'
    dialect = Dialect(delimiter, delimiter == " " or f"{delimiter} {quote}" in text, quote)
    escaping = dialect._replace(escape="\\")
    return (
        escaping if f"\\{quote}" in text and not _is_sound(lines, dialect) and _is_sound(lines, escaping) else dialect
    )


def _is_sound(lines: list[str], dialect: Dialect) -> bool:
    try:
        list(dialect.reader(lines, strict=True))
    except csv.Error:
        return False
    return True


def _agreement(lines: list[str], dialect: Dialect) -> int:
    """Count the rows that have the commonest number of cells."""
    widths = Counter(len(row) for row in dialect.reader(lines))
    # Hand-edited rows may lack their last cell.
    counts = [count + widths[width - 1] * (width > 2) for width, count in widths.items() if width > 1]
    return max(counts, default=0) if 2 * max(counts, default=0) >= widths[1] else 0


def _is_aligned_by_hand(lines: list[str]) -> bool:
    """Tell tabs that only line columns up: numbers are parted by spaces too, or rows differ in their count of tabs."""
    spaces = sum(bool(re.search(r"(^|\s)-?[\d.]+  +-?[\d.]+(\s|$)", line)) for line in lines)
    tabs = Counter(line.strip().count("\t") for line in lines)
    return 2 * spaces > len(lines) or (len(tabs) > 1 and any("\t\t" in line.strip() for line in lines))


def _is_spaced(lines: list[str]) -> bool:
    """Tell rows that have one number of words, of which some columns are numbers, from one column of phrases."""
    rows = list(_with_quoting(lines, " ").reader(line for line in lines if not line.startswith("#")))
    # R leaves the column of row names out of the header.
    widths = {len(row) for row in rows[1:]}
    if len(widths) != 1 or len(rows[0]) < 2 or widths.pop() - len(rows[0]) not in (0, int(len(rows) > 3)):
        return False
    columns = [[cell for cell in column if cell.lower() not in MISSING] for column in zip(*rows[1:], strict=True)]
    numeric = [
        column for column in columns if column and sum(map(bool, map(_NUMBER.fullmatch, column))) >= 0.75 * len(column)
    ]
    return len(numeric) > 1 or any("." in cell for column in numeric for cell in column)
