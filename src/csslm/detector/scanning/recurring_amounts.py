"""Amounts that are far out for their column, but come again for the same payee, as rent and salary do.

A group that has many rows is judged by its level and spread, in `cell_checks`. Here two that agree are enough.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scanning.cell_checks import CellChecks, Faults
from csslm.features.encoder import Encoder
from csslm.kernels.arrays import Bools
from csslm.tables.cells import text
from csslm.tables.cells.columns import as_floats

# Values agree if they are within this share of their median.
_CLOSE = 0.15


class RecurringAmount(NamedTuple):
    """The usual value of a number, by its place, for some names in another column."""

    column: int
    number: str
    by: str
    #: Whether the names count without their digits, as in "Rent 0423".
    is_stripped: bool
    usual: dict[str, float]

    def names(self, cells: Mapping[str, pl.Series]) -> pl.Series:
        names = text.categories(cells[self.by])
        return names.str.replace_all(r"[\W\d_]+", "").replace("", None) if self.is_stripped else names

    def marks(self, cells: Mapping[str, pl.Series]) -> Bools:
        usual = as_floats(self.names(cells).replace_strict(self.usual, default=None, return_dtype=pl.Float64))
        return np.abs(as_floats(cells[self.number]) - usual) <= _CLOSE * np.abs(usual)


def learn(encoder: Encoder, cells: Mapping[str, pl.Series], faults: Faults) -> Iterator[RecurringAmount]:
    """Rows that differ in nothing but an identifier are one record, so they bear out nothing."""
    worded = [column.name for column in encoder.columns if column.kind in ("category", "text")]
    worded += [name for name, why in encoder.left_out.items() if why == "identifier" and cells[name].dtype == pl.String]
    for place, column in enumerate(encoder.columns):
        if column.kind != "number" or not (is_far := faults.excess[:, place] > 0).any():
            continue
        records = pl.DataFrame({str(k): cells[each.name] for k, each in enumerate(encoder.columns)}).hash_rows()
        rows = pl.DataFrame({"value": as_floats(cells[column.name]), "is_far": is_far, "record": records})
        for by in (name for name in worded if name not in encoder.keys):
            for is_stripped in (False, True):
                blank = RecurringAmount(place, column.name, by, is_stripped, {})
                if usual := _usual(rows.with_columns(name=blank.names(cells))):
                    yield blank._replace(usual=usual)


def _usual(rows: pl.DataFrame) -> dict[str, float]:
    value = pl.col("value")
    agrees = pl.col("is_far") & ((value - value.median()).abs() <= _CLOSE * value.median().abs())
    groups = rows.drop_nulls().filter(value.is_finite()).group_by("name")
    found = groups.agg(value.median(), records=pl.col("record").filter(agrees).n_unique())
    return dict(found.filter(pl.col("records") > 1)[["name", "value"]].iter_rows())


def excusing(
    faults: Faults, regulars: list[RecurringAmount], checks: CellChecks, cells: Mapping[str, pl.Series]
) -> Faults:
    """Clear every check of the cells that are their payee's usual."""
    excess = faults.excess.copy()
    excused = faults.excused.copy()
    subjects = checks.readings.subjects()[:, 0]
    for regular in regulars:
        excused |= (marks := regular.marks(cells))
        excess[np.ix_(marks, subjects == regular.column)] = 0.0
    return Faults(excess, faults.high, excused)
