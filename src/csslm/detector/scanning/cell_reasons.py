"""The faults that `CellChecks` finds, in words."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from csslm.detector.guard.checks import ALONE, OTHERS
from csslm.detector.scanning import findings
from csslm.detector.scanning.cell_checks import CellChecks, Faults
from csslm.detector.scanning.findings import Kind
from csslm.detector.scoring.phrases import cell_in_words, shown
from csslm.detector.scoring.reasons import group_in_words, usual_in_group
from csslm.features.encoder import Column
from csslm.kernels.arrays import Floats, Ints


def of(
    checks: CellChecks, columns: Sequence[Column], table: dict[str, pl.Series], cells: Floats, faults: Faults
) -> Iterator[pl.DataFrame]:
    """A cell that is wrong by itself upsets the groups and relations, which then go unmentioned."""
    subjects, excess = checks.readings.subjects(), faults.excess
    failed = (excess > 0) & (subjects[:, 1] == ALONE)
    rows = np.flatnonzero(excess.any(axis=1) & ~failed.any(axis=1))
    failed[rows, excess[rows].argmax(axis=1)] = True
    for check in np.flatnonzero(failed.any(axis=0)).tolist():
        column, rows = columns[subjects[check, 0]], np.flatnonzero(failed[:, check])
        blank = table[column.name].gather(rows).is_null().to_numpy()
        weights = excess[rows, check]
        yield findings.of(
            rows[blank], column.name, Kind.MISSING, [f"{column.name} is missing"] * blank.sum(), weights[blank]
        )
        rows = rows[~blank]
        kind, remarks = _remarks(checks, check, columns, table, cells, rows, faults)
        values = table[column.name].gather(rows)
        phrases = [cell_in_words(column.name, *parts) for parts in zip(values, remarks, strict=True)]
        yield findings.of(rows, column.name, kind, phrases, weights[~blank])


def _remarks(
    checks: CellChecks,
    check: int,
    columns: Sequence[Column],
    table: dict[str, pl.Series],
    cells: Floats,
    rows: Ints,
    faults: Faults,
) -> tuple[Kind, list[str]]:
    readings, sides = checks.readings, np.where(faults.high[rows, check], "high", "low").tolist()
    place, by = readings.subjects()[check]
    if by == OTHERS:
        return Kind.RELATION, [f"{side} for the other columns" for side in sides]
    if by != ALONE:
        groups, given = readings.groups[check - len(columns)], table[columns[by].name]
        return Kind.GROUP, [
            f"{side} {group_in_words(columns[by], given[row : row + 1])}, {usual_in_group(readings, groups, group)}"
            for side, row, group in zip(sides, rows.tolist(), groups.places(readings.scaled(cells[rows])), strict=True)
        ]
    if columns[place].kind == "date":
        return Kind.FAR, ["far from the other dates"] * len(rows)
    if columns[place].kind != "number":
        return Kind.RARE, ["rare"] * len(rows)
    least, most = (shown(float(limit)) for limit in checks.limits[check, 2:] * readings.units[place])
    if least == most:
        return Kind.RARE, [f"the rest are {least}"] * len(rows)
    return Kind.FAR, [f"{side}, the rest lie from {least} to {most}" for side in sides]
