"""What a scan finds, as a table with a line for each blamed cell, and the sum of that by column and kind."""

from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats, Ints

_MOST_NAMED, _UNREADABLE = 3, 1.7
# So many rows are kept to be shown: of each finding at least and at most, and of all.
_LEAST_EACH, _MOST_EACH, _MOST_LOCATED = 5, 500, 3000
_SCHEMA: dict[str, Any] = {
    "row": pl.Int64,
    "column": pl.String,
    "kind": pl.String,
    "phrase": pl.String,
    "weight": pl.Float64,
    "meant": pl.String,
}


class Kind(StrEnum):
    """Of two findings about one cell, the kind that comes first here stands."""

    UNREADABLE = "unreadable"
    SENTINEL = "stand-in for unknown"
    TYPO = "typo"
    CONTRADICTION = "contradicts another column"
    PATTERN = "breaks the pattern"
    WORDING = "unusual wording"
    MISSING = "missing"
    RARE = "rare value"
    FAR = "far out"
    GROUP = "wrong for its group"
    RELATION = "wrong for the other numbers"
    TIME = "wrong for its time"
    REPEAT = "repeated record"
    ROW = "far from the other rows"


def of(
    rows: Ints | Sequence[int],
    column: str | None,
    kind: Kind,
    phrases: Sequence[str],
    weights: Floats | float = 1.0,
    meant: Sequence[str | None] | None = None,
) -> pl.DataFrame:
    """List findings in one column, or about whole rows. A weight of 1 is that of a number one range too high."""
    count = len(rows)
    columns = rows, [column] * count, [kind.value] * count, phrases, np.full(count, weights), meant or [None] * count
    return pl.DataFrame(dict(zip(_SCHEMA, columns, strict=True)), schema=_SCHEMA)


def of_unread(phrases: Mapping[str, pl.Series]) -> list[pl.DataFrame]:
    """List the cells that could not be read, given each column's phrases with null for the other cells."""
    return [
        of(
            remarks.is_not_null().arg_true().to_numpy(),
            name,
            Kind.UNREADABLE,
            remarks.drop_nulls().to_list(),
            _UNREADABLE,
        )
        for name, remarks in phrases.items()
    ]


NOTHING = pl.DataFrame(schema=_SCHEMA)


def merged(pieces: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Keep one finding for each cell, and put each row's weightiest first."""
    found = pl.concat([NOTHING, *pieces])
    if found.is_empty():
        return found
    # What another column implies is a better guess at what was meant than the nearest spelling.
    implied = pl.col("meant").filter(pl.col("kind") == Kind.CONTRADICTION.value).first().over("row", "column")
    found = found.filter((pl.col("kind") != Kind.TYPO.value) | (pl.col("meant") == implied).fill_null(True))
    rank = pl.col("kind").cast(pl.Enum([kind.value for kind in Kind]))
    found = found.sort(rank, -pl.col("weight"), maintain_order=True)
    found = found.unique(["row", "column"], keep="first", maintain_order=True)
    return found.sort("row", -pl.col("weight"), maintain_order=True)


def by_row(found: pl.DataFrame, rows: int) -> tuple[Floats, pl.Series]:
    """Return each row's weight, which is zero without a finding, and its reason."""
    weights, reasons = np.zeros(rows), pl.repeat("", rows, eager=True)
    if found.is_empty():
        return weights, reasons
    more = (
        pl.when(pl.len() > _MOST_NAMED).then(pl.format("; and {} more", pl.len() - _MOST_NAMED)).otherwise(pl.lit(""))
    )
    reason = pl.col("phrase").head(_MOST_NAMED).str.join("; ") + more
    each = found.group_by("row").agg(pl.col("weight").max() + 0.1 * (pl.len() - 1), reason=reason)
    weights[each["row"].to_numpy()] = each["weight"].to_numpy()
    return weights, reasons.scatter(each["row"], each["reason"])


class Located(NamedTuple):
    """A row that has a finding: its number in the file, what is wrong, its cells, and all of those that are blamed."""

    line: int
    phrase: str
    cells: dict[str, Any]
    blamed: list[str | None]


class Finding(NamedTuple):
    """One kind of fault in one column, or in whole rows: how many rows have it, and the first of them."""

    column: str | None
    kind: str
    rows: int
    located: list[Located]

    @property
    def title(self) -> str:
        return f"{self.column}: {self.kind}" if self.column is not None else self.kind


class Summary:
    """Sums up the findings of a table's chunks."""

    def __init__(self) -> None:
        self._found: dict[tuple[str | None, str], Finding] = {}
        self._room = _MOST_LOCATED

    def add(self, found: pl.DataFrame, lines: pl.Series, cells: pl.DataFrame) -> None:
        found = found.with_columns(blamed=pl.col("column").implode().over("row"))
        for (column, kind), some in found.group_by("column", "kind", maintain_order=True):
            count, located = self._found.get((column, kind), Finding(column, kind, 0, []))[2:]
            room = max(min(_MOST_EACH - len(located), self._room), _LEAST_EACH - len(located), 0)
            new = some["row", "phrase", "blamed"].head(room).rows()
            located += [Located(lines[row], phrase, cells.row(row, named=True), blamed) for row, phrase, blamed in new]
            self._found[column, kind], self._room = (
                Finding(column, kind, count + some.height, located),
                self._room - len(new),
            )

    def findings(self) -> list[Finding]:
        """Return those of the most rows first."""
        return sorted(self._found.values(), key=lambda finding: -finding.rows)
