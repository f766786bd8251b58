"""Which rows of a file are anomalies, from the words that people put in a label column."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from csslm.kernels.arrays import Bools
from csslm.tables.cells import text

_NORMAL = {"0", "normal", *text.FALSE}
_ANOMALY = {"1", "anomaly", "anomalous", *text.TRUE}


def normalised(cells: pl.Series) -> pl.Series:
    """Return labels in the form in which they are compared, with "" for a blank."""
    signed = cells.alias("").cast(pl.String).str.replace(r"^\s*\+\s*(\d)", "${1}").str.replace("−", "-")
    return text.categories(signed, kept=text.MISSING).fill_null("")


def tally(labels: pl.Series) -> Counter[str]:
    """Count normalised labels."""
    return Counter(dict(labels.alias("label").value_counts().iter_rows()))


def confirmed(column: str, cells: pl.Series, lines: pl.Series) -> Bools:
    """Read the column that marks the rows which a person has checked."""
    words = normalised(cells)
    yes, no = words.is_in(["1", "x", *text.TRUE]), words.is_in(["0", *text.FALSE, *text.MISSING])
    if len(bad := (~(yes | no)).arg_true()):
        raise ValueError(
            f"Row {lines[bad[0]]}, column {column!r}: {words[bad[0]][:60]!r} does not say whether the row was checked. "
            "Use 1, yes, true or x if it was, and 0, no, false or a blank if not."
        )
    return yes.to_numpy()


@dataclass(frozen=True)
class Rule:
    """Either the `values` are the anomalies, or they are normal and any other is an anomaly.

    A blank is normal, and so is a word for one, such as "-" or "NA", unless the `values` name it.
    """

    values: list[str]
    mark_anomalies: bool
    #: Whether the user named the values. If not, another file may use another of the usual conventions.
    given: bool

    def anomalies(self, labels: pl.Series) -> Bools:
        """Apply the rule to normalised labels."""
        if self.mark_anomalies:
            return (labels.is_in(self.values) & (labels != "")).to_numpy()
        return (~labels.is_in([*self.values, *text.MISSING])).to_numpy()


def rule_for(normal: Any) -> Rule:
    """Return the rule under which later labels read as a caller's did, given the label that was normal."""
    if not isinstance(normal, str) and normal in (0, 1):
        return Rule(["-1"] if normal else sorted(_ANOMALY), True, False)
    return Rule(normalised(pl.Series([normal])).to_list(), False, True)


def later_anomalies(column: str, labels: pl.Series, earlier: Rule | None) -> Bools:
    """Mark the anomalies among normalised labels that come after training."""
    return choose_rule(column, tally(labels), [], [], earlier).anomalies(labels)


def choose_rule(
    column: str,
    counts: Mapping[str, int],
    normal: Sequence[str],
    anomaly: Sequence[str],
    earlier: Rule | None = None,
    declared: bool = False,
) -> Rule:
    """Follow the flags, or else the rule that training was given, or else one of the usual conventions.

    If the file has `declared` the column's labels, or one of them is "+", then "-" is a label like any other.
    """
    ranked = sorted(set(counts) - {""}, key=lambda value: (-counts[value], value))
    listed = ", ".join(f"{value!r} ({counts[value]:,})" for value in ranked[:25]) + ", ..." * (len(ranked) > 25)
    blanks = set() if declared else set(text.MISSING) - set(text.DASHES if "+" in counts else ())
    values = set(ranked) - blanks
    if normal and anomaly:
        raise ValueError("Pass either --normal or --anomaly, not both. Every other label is then of the other kind.")
    if normal or anomaly:
        named = normalised(pl.Series([*normal, *anomaly], dtype=pl.String)).to_list()
        if absent := [value for value in named if value not in counts]:
            raise ValueError(
                f"No row has the label {absent[0]!r} in column {column!r}. Its labels are {listed or 'all blank'}."
            )
        if normal and (values - set(named)) & set(text.MISSING):
            return Rule(sorted(values - set(named)), True, True)
        return Rule(named, bool(anomaly), True)
    if earlier is not None and earlier.given:
        return earlier
    only_ones = values == {"1"} and (earlier.values == ["-1"] if earlier else set(counts) == values)
    if only_ones or ("-1" in values and values <= {"1", "-1"}):
        return Rule(["-1"], True, False)
    if values <= _NORMAL | _ANOMALY:
        return Rule(sorted(_ANOMALY), True, False)
    raise ValueError(f"Column {column!r} has the labels {listed}. {_advice(ranked, counts)}")


def _advice(ranked: list[str], counts: Mapping[str, int]) -> str:
    rows = sum(counts.values())
    if len(ranked) > 25 and 5 * max(counts.values()) < rows:
        return "So many, with none usual, are hardly labels. Name the column that marks the anomalies."
    if counts.get("", 0) > counts[ranked[0]]:
        return f"Blank cells are normal. Say which labels are anomalies, as in --anomaly {ranked[0]!r}, once for each."
    if len(ranked) == 1:
        return f"If that is the label of normal rows, pass --normal {ranked[0]!r}."
    return (
        f"Say which are normal, as in --normal {ranked[0]!r}, or which are anomalies, as in --anomaly {ranked[-1]!r}. "
        "Either flag can be repeated, and blank cells are normal."
    )


def blank_note(rule: Rule, counts: Mapping[str, int]) -> Iterator[str]:
    """Say so if a word such as "-" counts as normal, although the user named other labels as the normal ones."""
    words = [word for word in text.MISSING if word and word in counts and word not in rule.values]
    if words and not rule.mark_anomalies:
        yield f"Rows labelled {words[0]!r} count as normal, like blanks. If they are not, use --anomaly instead."
