"""Which rows of a file are anomalies, from the words that people put in a label column."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from csslm.kernels.arrays import Bools
from csslm.tables.cells import text

_NORMAL = {"0", "normal", *text.FALSE}
_ANOMALY = {"1", "anomaly", "anomalous", *text.TRUE}


def normalised(cells: pl.Series) -> pl.Series:
    """Return labels in the form in which they are compared, with "" for a blank."""
    return text.categories(cells.alias("").cast(pl.String).str.replace(r"^\s*\+", "").str.replace("−", "-")).fill_null(
        ""
    )


def tally(labels: pl.Series) -> Counter[str]:
    """Count normalised labels."""
    return Counter(dict(labels.alias("label").value_counts().iter_rows()))


def confirmed(column: str, cells: pl.Series, lines: pl.Series) -> Bools:
    """Read the column that marks the rows which a person has checked."""
    words = normalised(cells)
    yes, no = words.is_in(["1", "x", *text.TRUE]), words.is_in(["", "0", *text.FALSE])
    if len(bad := (~(yes | no)).arg_true()):
        raise ValueError(
            f"Row {lines[bad[0]]}, column {column!r}: {words[bad[0]][:60]!r} does not say whether the row was checked. "
            "Use 1, yes, true or x if it was, and 0, no, false or a blank if not."
        )
    return yes.to_numpy()


@dataclass(frozen=True)
class Rule:
    """Either the `values` are the anomalies, or they are normal and any other is an anomaly. Blank is normal."""

    values: list[str]
    mark_anomalies: bool
    #: Whether the user named the values. If not, another file may use another of the usual conventions.
    given: bool

    def anomalies(self, labels: pl.Series) -> Bools:
        """Apply the rule to normalised labels."""
        return ((labels.is_in(self.values) == self.mark_anomalies) & (labels != "")).to_numpy()


def choose_rule(
    column: str, counts: Mapping[str, int], normal: Sequence[str], anomaly: Sequence[str], earlier: Rule | None = None
) -> Rule:
    """Follow the flags, or else the rule that training was given, or else one of the usual conventions."""
    values = set(counts) - {""}
    ranked = sorted(values, key=lambda value: (-counts[value], value))
    listed = ", ".join(f"{value!r} ({counts[value]:,})" for value in ranked[:25]) + (
        ", ..." if len(values) > 25 else ""
    )
    if normal and anomaly:
        raise ValueError("Pass either --normal or --anomaly, not both. Every other label is then of the other kind.")
    if normal or anomaly:
        named = normalised(pl.Series([*normal, *anomaly], dtype=pl.String)).to_list()
        if absent := [value for value in named if value not in counts]:
            raise ValueError(
                f"No row has the label {absent[0]!r} in column {column!r}. Its labels are {listed or 'all blank'}."
            )
        return Rule(named, bool(anomaly), True)
    if earlier is not None and earlier.given:
        return earlier
    only_ones = values == {"1"} and (earlier.values == ["-1"] if earlier else "" not in counts)
    if only_ones or ("-1" in values and values <= {"1", "-1"}):
        return Rule(["-1"], True, False)
    if values <= _NORMAL | _ANOMALY:
        return Rule(sorted(_ANOMALY), True, False)
    raise ValueError(
        f"Column {column!r} has the labels {listed}. Say which are normal, as in --normal {ranked[0]!r}, or which are "
        f"anomalies, as in --anomaly {ranked[-1]!r}. Either flag can be repeated, and blank cells are normal."
    )
