"""Explanations in words, such as "amount = 9120.5 (high); city = Lagos (rare)"."""

import numpy as np
import polars as pl

from csslm.detector.guard.checks import ALONE, OTHERS, Finding
from csslm.features.coders import Category, Number
from csslm.features.encoder import Column, Encoder
from csslm.kernels.arrays import Floats
from csslm.tables.cells.text import columns_of

_MOST_COLUMNS = 3
# A column is named only if it contributes this share of what the first does.
_LEAST_SHARE = 0.3
_FAR, _RARE = 1.5, 1.5


def in_words(encoder: Encoder, frame: pl.DataFrame, blame: Floats, findings: Finding | None) -> pl.Series:
    """Name the few columns that most raise each row's score, with their values."""
    order = np.argsort(-blame, axis=1, kind="stable")[:, :_MOST_COLUMNS]
    ranked = np.take_along_axis(blame, order, axis=1)
    named = (ranked >= _LEAST_SHARE * ranked[:, :1]) & (ranked > 0)
    cells, phrases = columns_of(frame), np.full(order.shape, None, object)
    for position in np.unique(order[named]):
        rows, ranks = np.nonzero(named & (order == position))
        column = encoder.columns[position]
        values = cells[column.name].gather(rows)
        remarks = _remarks(column, values)
        if findings is not None and column.kind == "number":
            for place, row in enumerate(rows.tolist()):
                if findings.column[row] == position and findings.surprise[row] > 0:
                    remarks[place] = _in_context(encoder, cells, findings, row, remarks[place])
        phrases[rows, ranks] = [
            f"{column.name} is missing" if value is None else f"{column.name} = {shown(value)}{remark}"
            for value, remark in zip(values.to_list(), remarks, strict=True)
        ]
    return pl.Series(
        ["; ".join(filter(None, row)) or "no single column stands out" for row in phrases], dtype=pl.String
    )


def _remarks(column: Column, values: pl.Series) -> list[str]:
    coder, features = column.coder, column.coder.encode(values).features
    first: Floats = features[0] if features else np.zeros(len(values))
    if isinstance(coder, Category):
        remarks = np.where(first >= _RARE, " (rare)", "")
    elif isinstance(coder, Number) and not coder.scale:
        remarks = np.full(len(values), " (was constant)")
    elif isinstance(coder, Number) and column.kind == "number" and coder.knee:
        remarks = np.select([first > _FAR, first < -_FAR], [" (high)", " (low)"], "")
    else:
        remarks = np.full(len(values), "")
    return remarks.tolist()


def _in_context(encoder: Encoder, cells: dict[str, pl.Series], findings: Finding, row: int, plain: str) -> str:
    """Say beside what the guard finds a number high or low, unless its `plain` remark already says so."""
    side, by = "high" if findings.high[row] else "low", int(findings.by[row])
    if by == ALONE or (by == OTHERS and side in plain):
        return plain or f" ({side})"
    if by == OTHERS:
        return f" ({side} for the other columns)"
    name = encoder.columns[by].name
    group = cells[name][row]
    return f" ({side} where {name} is missing)" if group is None else f" ({side} for {name} = {shown(group)})"


def shown(value: object) -> str:
    """Write a cell briefly."""
    if isinstance(value, float):
        return f"{value:.10g}" if 1e5 <= abs(value) < 1e10 else f"{value:.6g}"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if hasattr(value, "isoformat"):
        text = text.removeprefix("1970-01-01 ").removesuffix(" 00:00:00")
    return text if len(text) <= 40 else f"{text[:39]}…"
