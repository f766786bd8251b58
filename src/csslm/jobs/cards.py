"""One row as the review page shows it, in JSON's types."""

from functools import cache
from typing import Any

import numpy as np
import polars as pl

from csslm.detector.reviewing.evidence import Evidence
from csslm.detector.reviewing.proposer import Answers
from csslm.detector.scoring.phrases import shown
from csslm.features.coders.dates import Date
from csslm.features.coders.texts import Text
from csslm.features.encoder import Column, Encoder
from csslm.kernels.arrays import Floats
from csslm.tables.cells import styles, text
from csslm.tables.cells.columns import as_floats
from csslm.tables.schema import Schema

_SAMPLE_ROWS, _BARS, _MOST_CATEGORIES = 20_000, 32, 5
# A value is common if it has this share of the rows.
_COMMON = 0.1
_MOST_COLUMNS, _MOST_CHARACTERS = 200, 300
_MICROSECONDS = {"hour": 3600e6, "day": 86_400e6}


class Cards:
    """`cells` is the table as text, and `typed` as a model reads it. Later rows than `table_rows` are older."""

    def __init__(
        self,
        cells: pl.DataFrame,
        lines: pl.Series,
        typed: pl.DataFrame,
        encoder: Encoder,
        table_rows: int,
        schema: Schema | None = None,
    ) -> None:
        self._table_rows, self._schema = table_rows, schema
        self._cells = text.columns_of(cells)
        self._lines = lines
        self._typed = text.columns_of(typed)
        self._columns = {column.name: column for column in encoder.columns}
        self._identifier = next((name for name, why in encoder.left_out.items() if why == "identifier"), None)
        self._sample = np.random.default_rng(0).permutation(len(lines))[:_SAMPLE_ROWS]
        self._counts = cache(self._count_categories)

    def heading(self, row: int) -> dict[str, Any]:
        """Name a row by its number in the file, and by its identifier if the table has one."""
        identifier = self._identifier and f"{self._identifier} {self._cell(self._identifier, row)}"
        title = f"{'Row' if row < self._table_rows else 'Earlier row'} {self._lines[row]}"
        return {"position": row, "line": self._lines[row], "title": title, "identifier": identifier}

    def of(self, row: int, evidence: Evidence, answers: Answers) -> dict[str, Any]:
        """Give a row's heading, the cells to blame, and all its cells beside those of the rows most like it."""
        others = [name for name in self._cells if name not in evidence.blamed]
        # What no model reads, such as a remark, may still tell a person most.
        names = [*evidence.blamed, *sorted(others, key=self._columns.__contains__)][:_MOST_COLUMNS]

        def described(other_row: int | None) -> dict[str, Any] | None:
            if other_row is None:
                return None
            cells = [self._cell(name, other_row) for name in names]
            return self.heading(other_row) | {"cells": cells, "confirmed": answers.get(other_row) is not None}

        return (described(row) or {}) | {
            "blamed": [self._blamed(self._columns[name], row) for name in evidence.blamed],
            "columns": names,
            "more": len(self._cells) - len(names),
            "normal": described(evidence.normal),
            "anomaly": described(evidence.anomaly),
        }

    def _cell(self, name: str, row: int) -> str:
        cell = styles.tidy(self._cells[name][row])
        return cell if len(cell) <= _MOST_CHARACTERS else f"{cell[: _MOST_CHARACTERS - 1]}…"

    def _blamed(self, column: Column, row: int) -> dict[str, Any]:
        values = self._typed[column.name]
        if column.kind in ("category", "boolean") or (column.kind == "number" and len(self._counts(column.name)) < 4):
            picture = self._shares(column.name, row)
        elif isinstance(column.coder, Text):
            remark = column.coder.remarks(values[row : row + 1])[0]
            picture = {"usual": remark or "like many others", "is_odd": bool(remark), "shares": []}
        elif isinstance(column.coder, Date):
            picture = _of_dates(as_floats(values[[row, *self._sample]]), column.coder.has_clock)
        else:
            numbers = as_floats(values[[row, *self._sample]])
            style = styles.Style.of(self._schema, column.name) if self._schema else styles.Style()
            picture = _histogram(numbers, lambda *ends: map(style.written, styles.apart(*ends)))
        picture["usual"] += "" if picture["is_odd"] else ". Ordinary by itself, but not with the rest of this row"
        return {"name": column.name, "value": self._cell(column.name, row)} | picture

    def _count_categories(self, name: str) -> dict[str, tuple[str, int]]:
        """Give each of a column's categories one of its spellings and its count, the commonest first."""
        names = text.categories(self._typed[name], text.MISSING).fill_null("")
        table = pl.DataFrame({"name": names, "cell": self._cells[name]})
        counts = table.group_by("name").agg(pl.col("cell").first(), pl.len()).sort("len", "name", descending=True)
        return {
            value: (cell if value else "blank", count) for value, cell, count in counts.head(_SAMPLE_ROWS).iter_rows()
        }

    def _shares(self, name: str, row: int) -> dict[str, Any]:
        counts = self._counts(name)
        value = text.categories(self._typed[name][row : row + 1], text.MISSING)[0] or ""
        listed = {key: counts[key] for key in list(counts)[:_MOST_CATEGORIES]}
        listed[value] = counts.get(value, (self._cell(name, row), 1))
        rows = len(self._lines)
        common = [
            (shown(cell), count)
            for cell, count in list(counts.values())[: 1 + (len(counts) > 2)]
            if count >= _COMMON * rows
        ]
        share, others = sum(count for _, count in common) / rows, " or ".join(cell for cell, _ in common)
        usual = f"{'mostly' if share > 0.5 else 'often'} {others} ({share:.0%})" if common else "no value is common"
        # Among values that are all rare, one is odd only if it is far rarer than that of the middle row.
        sizes = np.array([count for _, count in counts.values()])
        middle = sizes[min(int(sizes.cumsum().searchsorted(rows / 2)), len(sizes) - 1)]
        return {
            "usual": f"{usual}; this is in {listed[value][1]:,} of {rows:,} rows",
            "is_odd": bool(listed[value][1] < min(_COMMON * rows, middle / 4)),
            "shares": [
                {"name": shown(cell), "share": count / rows, "is_this_row": key == value}
                for key, (cell, count) in listed.items()
            ],
        }


def _of_dates(moments: Floats, has_clock: bool) -> dict[str, Any]:
    """Show the time of day, unless there is none or the date itself is far from the others."""
    low, high = np.nanquantile(moments[1:], [0.01, 0.99]) if not np.isnan(moments[1:]).all() else (0.0, 0.0)
    if has_clock and not abs(moments[0] - (low + high) / 2) > max(high - low, 365 * _MICROSECONDS["day"]):
        hours = moments % _MICROSECONDS["day"] / _MICROSECONDS["hour"]
        return _histogram(hours, lambda *ends: (f"{int(end):02d}:{int(60 * end % 60):02d}" for end in ends))
    return _histogram(
        moments, lambda *ends: np.array(ends, np.int64).astype("M8[us]").astype("M8[D]").astype(str).tolist()
    )


def _histogram(numbers: Floats, written: Any) -> dict[str, Any]:
    """Draw all but the first number, and mark that one. One far outside stands at the edge, past a break.

    `written` puts the two ends of a range in words.
    """
    value, others = numbers[0], numbers[1:][np.isfinite(numbers[1:])]
    if not len(others):
        return {"usual": "mostly blank", "is_odd": not np.isnan(value), "shares": []}
    least, low, high, most = np.quantile(others, [0.002, 0.05, 0.95, 0.998], method="nearest")
    reach = 1.5 * (high - low) or most - least or 1.0
    start, stop = max(least, low - reach), min(most, high + reach)
    if start - (stop - start) <= value <= stop + (stop - start):
        start, stop = min(start, value), max(stop, value)
    counts = np.histogram(others, np.linspace(start, stop, _BARS + 1))[0] if stop > start else np.array([1])
    usual, ends = f"usually {' to '.join(dict.fromkeys(written(low, high)))}", list(written(start, stop))
    place = (value - start) / (stop - start) if stop > start else 0.5 + np.sign(value - start)
    return {
        "usual": usual + f"; {np.isnan(numbers[1:]).mean():.1%} are blank" * bool(np.isnan(value)),
        "bars": (counts / max(counts.max(), 1)).round(4).tolist(),
        "ends": [ends[0], ends[1] * (ends[0] != ends[1])],
        "is_odd": bool(not low <= value <= high),
        "place": None if np.isnan(value) else float(np.clip(place, -1.0, 2.0)),
    }
