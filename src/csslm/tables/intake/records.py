"""Rows as Python's own values: a dict of cells, a list of such dicts, or a dict of columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

_ADVICE = "Pass a dict of one row's cells, a list of such dicts, or a dict of equally long columns."


def are_records(X: Any) -> bool:
    if isinstance(X, Mapping):
        return not sparse.issparse(X)
    return isinstance(X, list | tuple) and len(X) > 0 and isinstance(X[0], Mapping)


def columns_of(X: Any) -> dict[str, Sequence[Any]]:
    """Return each column's cells. A row that lacks a key which others have is blank there."""
    if not isinstance(X, Mapping):
        if (odd := next((k for k, row in enumerate(X) if not isinstance(row, Mapping)), None)) is not None:
            raise ValueError(f"Row {odd} of X is a {type(X[odd]).__name__}, but the first is a dict. {_ADVICE}")
        keys = dict.fromkeys(key for row in X for key in row)
        return _named({key: [row.get(key) for row in X] for key in keys})
    lengths = {key: _length(key, value) for key, value in X.items()}
    if len(set(lengths.values())) > 1:
        first = next(iter(lengths))
        other = next(key for key, length in lengths.items() if length != lengths[first])
        sizes = ("is one cell" if lengths[key] is None else f"has {lengths[key]} cells" for key in (first, other))
        raise ValueError(f"In X, {first!r} {next(sizes)} and {other!r} {next(sizes)}. {_ADVICE}")
    return _named({key: [value] if lengths[key] is None else value for key, value in X.items()})


def _length(key: Any, value: Any) -> int | None:
    if isinstance(value, str | bytes) or not hasattr(value, "__len__"):
        return None
    if isinstance(value, Mapping | set | frozenset) or (isinstance(value, np.ndarray) and value.ndim != 1):
        raise ValueError(f"In X, {key!r} holds a {type(value).__name__} that is neither a cell nor a column. {_ADVICE}")
    return len(value)


def _named(columns: dict[Any, Sequence[Any]]) -> dict[str, Sequence[Any]]:
    named = {str(key): cells for key, cells in columns.items()}
    if len(named) < len(columns):
        raise ValueError("X has two keys that are the same as text, such as 1 and '1'. Rename or drop one.")
    if not named:
        raise ValueError("X has no columns.")
    return named


def is_blank(cell: Any) -> bool:
    """Tell None, NaN, and the missing values of NumPy and pandas."""
    if isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(cell != cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")
