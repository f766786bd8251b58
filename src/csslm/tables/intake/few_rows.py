"""Read a few rows cell by cell, which spares them the fixed cost of a frame's every operation.

It reads only cells whose meaning is beyond doubt, and reads them as an `Interpreter` does. At any other it gives up,
and the rows take the long way.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.tables.cells import text, zones
from csslm.tables.cells.guessing import KEPT_WORDS
from csslm.tables.cells.interpreter import WORDED
from csslm.tables.intake import frames, records

MOST_ROWS = 64
# Only parts of a longer text are read, and which parts depends on its spacing.
_MOST_CHARACTERS = 2000
_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?")
_DATE = re.compile(
    r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}"
    r"([ T]([01][0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9](\.[0-9]{1,6})?)?(Z|[-+][0-9]{2}:[0-5][0-9])?)?"
)
_TRUTH = dict.fromkeys((*text.TRUE, "1"), 1.0) | dict.fromkeys((*text.FALSE, "0"), 0.0) | {"": math.nan}
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_NUMBERS = (float, int, np.floating, np.integer)


class _DoubtError(Exception):
    """A cell needs the long way."""


def cells_of(X: Any) -> tuple[list[str], Sequence[Sequence[Any]]] | None:
    """Return the names and the columns' cells, if X has few rows and is more than an array of numbers."""
    if isinstance(X, np.ndarray):
        if X.dtype.kind in "OU" and X.ndim == 2 and X.size and len(X) <= MOST_ROWS and not np.ma.isMaskedArray(X):
            return frames.names_of(X), X.T.tolist()
    elif isinstance(X, pl.DataFrame):
        if 0 < X.height <= MOST_ROWS:
            return X.columns, list(zip(*X.rows(), strict=True))
    elif records.are_records(X):
        if isinstance(X, Mapping) or len(X) <= MOST_ROWS:
            columns = records.columns_of(X)
            if 0 < len(next(iter(columns.values()))) <= MOST_ROWS:
                return list(columns), list(columns.values())
    elif hasattr(X, "iloc") and frames.has_names(X) and 0 < len(X) <= MOST_ROWS:
        return frames.names_of(X), X.to_numpy(dtype=object).T.tolist()
    return None


def read(
    columns: Sequence[Sequence[Any]],
    places: Mapping[str, int],
    kinds: Mapping[str, str],
    conventions: Mapping[str, str],
    zoned: Mapping[str, str],
) -> dict[str, NDArray[Any]] | None:
    """Return the columns at these places as arrays, or None if any cell is in doubt."""
    try:
        found = {name: _column(name, columns[place], kinds[name], conventions) for name, place in places.items()}
        return found | {name: _on_the_wall(found[name], columns[places[name]], zone) for name, zone in zoned.items()}
    except _DoubtError:
        return None


def _on_the_wall(moments: NDArray[Any], cells: Sequence[Any], zone: str) -> NDArray[Any]:
    offsets = np.array(
        [0.0 if moment != moment else zones.offset(cell) for moment, cell in zip(moments, cells, strict=True)]
    )
    if np.isnan(offsets).any():
        raise _DoubtError
    return zones.on_the_wall(moments, offsets, zone)


def one_row(row: Any, kinds: Mapping[str, str], conventions: Mapping[str, str]) -> list[Any] | None:
    """Return the cells of these columns, if `row` is a plain dict that has them under their very names."""
    if type(row) is not dict:
        return None
    try:
        return [
            cell
            if type(cell := row[name]) is float and kind == "number"
            else _column(name, [cell], kind, conventions)[0]
            for name, kind in kinds.items()
        ]
    except (KeyError, TypeError, ValueError, _DoubtError):
        return None


def _column(name: str, cells: Sequence[Any], kind: str, conventions: Mapping[str, str]) -> NDArray[Any]:
    if kind in WORDED:
        kept = KEPT_WORDS.get(conventions.get(name, ""), ())
        return np.array([_category(cell, kept) for cell in cells], object)
    if kind == "date" and any(isinstance(cell, _NUMBERS) and cell == cell for cell in cells):
        moments = frames.coded_moments(name, np.array([_number(cell) for cell in cells]), conventions)
        if moments is None:
            raise _DoubtError
        return moments
    return np.array([_READERS[kind](cell) for cell in cells])


def _blank(cell: Any) -> float:
    if records.is_blank(cell) or (isinstance(cell, str) and not cell):
        return math.nan
    raise _DoubtError


def _number(cell: Any) -> float:
    if type(cell) is float:
        return cell
    if isinstance(cell, str):
        return float(cell) if _NUMBER.fullmatch(cell) else _blank(cell)
    plain = isinstance(cell, float | np.floating) or (_is_whole(cell) and abs(int(cell)) < 2**63)
    return float(cell) if plain else _blank(cell)


def _is_whole(cell: Any) -> bool:
    return isinstance(cell, int | np.integer) and not isinstance(cell, bool | np.timedelta64)


def _boolean(cell: Any) -> float:
    if isinstance(cell, str):
        return _TRUTH[word] if (word := cell.lower()) in _TRUTH else _blank(cell)
    return float(cell) if isinstance(cell, (*_NUMBERS, np.bool_)) and cell in (0, 1) else _blank(cell)


def _date(cell: Any) -> float:
    if isinstance(cell, str) and _DATE.fullmatch(cell):
        try:
            cell = datetime.fromisoformat(cell)
        except ValueError:
            raise _DoubtError from None
    if not isinstance(cell, date) or records.is_blank(cell):
        return _blank(cell)
    moment = datetime.combine(cell, cell.timetz() if isinstance(cell, datetime) else datetime.min.time())
    return float(((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND)


def _category(cell: Any, kept: Sequence[str]) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 and str(cell) != "-0.0":
        cell = int(cell)
    if _is_whole(cell) or isinstance(cell, bool | np.bool_):
        cell = str(cell)
    if isinstance(cell, str) and len(cell) > _MOST_CHARACTERS:
        raise _DoubtError
    name = text.category(cell, kept) if isinstance(cell, str) else "" if records.is_blank(cell) else None
    if name is None:
        raise _DoubtError
    return name


_READERS: dict[str, Callable[[Any], float]] = {"number": _number, "boolean": _boolean, "date": _date}
