"""The form that nearly all of a column's many values have, as postcodes, part numbers and addresses for email do."""

import re
import string
from itertools import groupby
from typing import NamedTuple

import numpy as np
import polars as pl

LEAST_DISTINCT, _MOST_DISTINCT, _MOST_CHARACTERS = 20, 5000, 80
# At most so many forms, each with such a share of the rows, must cover such a share. A finer rule must cover more.
_MOST_FORMS, _LEAST_SHARE, _COVERED, _NEARLY_ALL = 3, 0.05, 0.9, 0.95
_CLASSES = {"a": "[a-z]", "9": "[0-9]", "x": "[a-z0-9]"}


class Pattern(NamedTuple):
    """Regular expressions for whole values in lower case. Python, Polars and RE2 read them alike."""

    #: The first leaves the lengths open, for numbers that will grow.
    loose: str
    strict: str


def learn(values: pl.Series, counts: pl.Series) -> Pattern | None:
    """Find the pattern of some distinct values, which come so many times each."""
    if len(values) < LEAST_DISTINCT:
        return None
    table = pl.DataFrame({"value": values, "rows": counts}).sort("value")
    table = table.gather_every(len(table) // _MOST_DISTINCT + 1).with_columns(
        pl.col("value").str.head(_MOST_CHARACTERS)
    )
    exact = pl.col("value").str.replace_all("[a-z]", "a").str.replace_all("[0-9]", "9")
    table = table.with_columns(
        exact=exact,
        runs=exact.str.replace_all("a+", "a").str.replace_all("9+", "9"),
        mixed=exact.str.replace_all("[a9]", "x"),
        stem=pl.col("value").str.extract("^([a-z]*)"),
    )
    return _of_runs(table) or _of_length(table) or _of_marks(table)


def is_learnt(expression: str) -> bool:
    """Tell a loose expression, or none, from any other, which might take for ever to match."""
    forms = expression.split("|")
    runs = r"[a-z]*(?:(?:\[a-z\]\+(?!\[a-z)|\[0-9\]\+(?!\[0-9))|\[a-z0-9\]\{\d\d?\}|\[ \]|\\x[0-7][0-9a-f])*"
    return len(forms) <= _MOST_FORMS and all(re.fullmatch(rf"{runs}|\.\*\\x[0-7][0-9a-f]\.\*", form) for form in forms)


def _usual(table: pl.DataFrame, form: str, covered: float, most: int = 1) -> list[str]:
    """List the forms that cover so many of the rows, if so few do, and if they have enough values to show it."""
    share = pl.col("rows").sum() / table["rows"].sum()
    forms = table.group_by(form).agg(pl.len(), share=share).filter(pl.col("share") >= _LEAST_SHARE).sort(form)
    holds = len(forms) <= most and forms["share"].sum() >= covered and forms["len"].sum() >= LEAST_DISTINCT
    plain = all(value.isascii() and len(value) < _MOST_CHARACTERS for value in forms[form])
    return forms[form].to_list() if holds and plain else []


def _of_runs(table: pl.DataFrame) -> Pattern | None:
    """Letters, digits and marks come in one of a few orders. Words have no pattern, unless all are of one length."""
    runs = _usual(table, "runs", _COVERED, _MOST_FORMS)
    if not runs or any("a a" in run for run in runs):
        return None
    sound = table.filter(pl.col("runs").is_in(runs))
    exact = [] if _counts_on(sound) else _usual(sound, "exact", _NEARLY_ALL)
    if not all("9" in run for run in runs) and not exact:
        return None
    stem = "".join(_usual(sound, "stem", _NEARLY_ALL))
    loose = "|".join(stem + _expression(run[bool(stem) :], "+") for run in runs)
    return Pattern(loose, stem + _expression(exact[0][len(stem) :]) if exact else loose)


def _counts_on(table: pl.DataFrame) -> bool:
    """Tell numbers that run on from one length into the next, as 999 does into 1000."""
    digits = table["value"].str.extract(r"([0-9]{1,18})[^0-9]*$").drop_nulls()
    numbers, places = np.unique(digits.cast(pl.Int64).to_numpy(), return_index=True)
    lengths, steps = digits.str.len_bytes().to_numpy()[places], np.diff(numbers)
    crossing = (np.diff(lengths) == 1) & (numbers[1:] >= 10.0 ** lengths[:-1]) & (numbers[:-1] > 0.5 * numbers[1:])
    return bool(crossing.any() and steps[crossing].min() <= 8 * np.median(steps))


def _of_length(table: pl.DataFrame) -> Pattern | None:
    """Letters and digits are mixed at random, as in a hash."""
    forms = _usual(table, "mixed", _COVERED) if table["runs"].n_unique() >= LEAST_DISTINCT / 2 else []
    return Pattern(_expression(forms[0]), _expression(forms[0])) if forms else None


def _of_marks(table: pl.DataFrame) -> Pattern | None:
    """Nearly every value has some mark, such as "@"."""
    values, rows = table["value"], table["rows"].to_numpy()
    marks = set(string.punctuation) & set(values[len(values) // 2] + values[len(values) // 3])
    for mark in sorted(marks, reverse=True):
        if rows[values.str.contains(mark, literal=True).to_numpy()].sum() >= _NEARLY_ALL * rows.sum():
            return (
                Pattern(*[f".*{_expression(mark)}.*"] * 2) if values.str.len_chars().max() != _MOST_CHARACTERS else None
            )
    return None


def _expression(form: str, repeat: str = "") -> str:
    def written(kind: str, count: int) -> str:
        if kind not in _CLASSES:
            return ("[ ]" if kind == " " else f"\\x{ord(kind):02x}") * count
        return _CLASSES[kind] + (repeat or f"{{{count}}}")

    return "".join(written(kind, len(list(run))) for kind, run in groupby(form))
