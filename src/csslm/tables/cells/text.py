"""Cleaning of cells, and the spellings of missing values and booleans."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

import polars as pl

_EDGES = " \t\r\n\x00\u200b\ufeff"
_WHOLE = re.compile(r"^(-?)0*(\d+?)(?:\.0+)?$")

DASHES = ("-", "--", "–", "—")
#: These mean "no value", unless the format has a mark of its own for that.
MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "<na>",
    "\\n",
    "?",
    *DASHES,
    ".",
    "#n/a",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
    "#name?",
    "#null!",
)
#: These do too among numbers, dates and booleans, but among words they are words.
MISSING_AMONG_VALUES = ("none", "nil", "missing", "unknown", "undefined")
#: And these do, with a note, where training has them among numbers or dates.
PLACEHOLDERS = (
    "empty",
    "blank",
    "unk",
    "n/d",
    "n.d.",
    "nd",
    "n/k",
    "no data",
    "no value",
    "not available",
    "not applicable",
    "not known",
    "not recorded",
    "not reported",
    "not measured",
    "unavailable",
    "unspecified",
)

TRUE, FALSE = ("true", "yes", "t", "y"), ("false", "no", "f", "n")


def key(name: object) -> str:
    """Return the form in which column names and labels are compared."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip(_EDGES).lower().split())


@lru_cache(4096)
def bare(name: str) -> str:
    """Return a column's name without its case, quotes, and the marks between its words."""
    return re.sub(r"(?<=\w)[ _.-]+(?=\w)", "", key(name).strip("'")).replace("_", "")


def cleaned(cells: pl.Series, missing: Iterable[str] = (), kept: Collection[str] = ()) -> pl.Series:
    """Normalise Unicode, trim, and turn the spellings of a missing value into nulls, but for those that are `kept`."""
    return without(trimmed(cells, True), ["", *(word for word in MISSING if word not in kept), *map(key, missing)])


def trimmed(cells: pl.Series, normalised: bool = False) -> pl.Series:
    text = cells.cast(pl.String)
    if normalised and (text.str.len_bytes() != text.str.len_chars()).any():
        text = text.str.normalize("NFKC")
    return text.str.strip_chars(_EDGES)


def without(text: pl.Series, words: Iterable[str]) -> pl.Series:
    """Turn these lower-case words into nulls."""
    return text.set(text.str.to_lowercase().is_in(list(words)).fill_null(False), None)


def categories(cells: pl.Series, kept: Collection[str] = ()) -> pl.Series:
    """Return each cell's category. Letter case and spacing do not count, and 7, 7.0 and 007 are one."""
    text = cells.cast(pl.String)
    distinct = text.drop_nulls().unique()
    names = cleaned(distinct, kept=kept).str.to_lowercase().str.replace_all(r"\s+", " ")
    names = names.str.replace(_WHOLE.pattern, "${1}${2}")
    return text.replace_strict(distinct, names, default=None, return_dtype=pl.String)


def category(cell: str, kept: Collection[str] = ()) -> str | None:
    """Like `categories` for one cell, with "" for a blank. Give None for text with unusual characters."""
    if not (cell.isprintable() and unicodedata.is_normalized("NFKC", cell)):
        return None
    name = " ".join(cell.lower().split())
    if name in MISSING and name not in kept:
        return ""
    return whole[1] + whole[2] if (whole := _WHOLE.match(name)) else name


def booleans(text: pl.Series) -> pl.Series:
    """Read cleaned text as booleans, with null for anything else."""
    meanings = dict.fromkeys(TRUE, True) | dict.fromkeys(FALSE, False)
    return text.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.Boolean)


def columns_of(frame: pl.DataFrame) -> dict[str, pl.Series]:
    """Return a frame's columns by name, themselves nameless: Polars takes a name such as "*" for a pattern."""
    return {column.name: column.alias("") for column in frame.iter_columns()}
