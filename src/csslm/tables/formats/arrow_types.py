"""Arrow's types: one for a column whose files differ, and Polars columns for those that Polars lacks."""

import json
import re
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from csslm.tables.cells.date_forms import MONTHS

# pandas' names for the length of a period, with NumPy's unit and how the period is written.
_PERIODS = {"Y": ("M", "%Y"), "A": ("M", "%Y"), "Q": ("M", ""), "M": ("M", "%Y-%m"), "W": ("D", "%F"), "D": ("D", "%F")}
_PERIODS |= {"B": ("D", "%F"), "h": ("h", "%F %R"), "H": ("h", "%F %R"), "min": ("m", "%F %R"), "T": ("m", "%F %R")}
_PERIODS |= {"s": ("s", "%F %T"), "S": ("s", "%F %T")} | {unit: (unit, "%F %T%.f") for unit in ("ms", "us", "ns")}
_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")


def is_row_index(name: str) -> bool:
    """Tell the column in which pandas or Dask stored a frame's unnamed index."""
    return re.fullmatch(r"__index_level_\d+__|__null_dask_index__", name) is not None


def _plain(kind: Any) -> Any:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: Any) -> bool:
    """Tell text, or a column with nothing in it."""
    return str(_plain(kind)) in ("string", "large_string", "string_view", "null")


def unified(fields: Sequence[Any]) -> Any:
    """Return a field that holds the values of all these. Text is the last resort."""
    typed = [field for field in fields if field.type != pa.null()] or list(fields)
    kinds = [field.type for field in typed]
    if all(kind == kinds[0] for kind in kinds):
        return typed[0].with_nullable(any(field.nullable for field in fields))
    kinds = [_plain(kind) for kind in kinds]
    if zones := {kind.tz for kind in kinds if pa.types.is_timestamp(kind)}:
        zone = zones.pop() if len(zones) == 1 else "UTC"
        kinds = [pa.timestamp("ms", zone) if pa.types.is_date(kind) else kind for kind in kinds]
        kinds = [pa.timestamp(kind.unit, zone) if pa.types.is_timestamp(kind) else kind for kind in kinds]
    if any(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        kinds = [pa.int8() if kind == pa.bool_() else kind for kind in kinds]
    try:
        kind = pa.unify_schemas([pa.schema([("", kind)]) for kind in kinds], promote_options="permissive")[0].type
    except pa.ArrowException:
        kind = pa.large_string()
    return pa.field(fields[0].name, kind)


def as_type(values: Any, kind: Any) -> Any:
    """Cast a column, and fail rather than change a value."""
    if values.type == kind:
        return values
    return (
        pa.nulls(len(values), kind) if values.null_count == len(values) else values.cast(_plain(values.type)).cast(kind)
    )


def frames_of(table: Any) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a table's cells as they are to be shown, and as they are to be interpreted."""
    shown, exact = {}, {}
    for field, values in zip(table.schema, table.columns, strict=True):
        if not is_row_index(field.name):
            shown[field.name], exact[field.name] = _series(field, values)
    return pl.DataFrame(shown), pl.DataFrame(exact)


def _series(field: Any, values: Any) -> tuple[pl.Series, pl.Series]:
    # pandas' types are known to Arrow only once pandas has been used. Until then they are notes on the field.
    notes = field.metadata or {}
    extension, details = notes.get(b"ARROW:extension:name", b"").decode(), notes.get(b"ARROW:extension:metadata", b"")
    if isinstance(field.type, pa.BaseExtensionType):
        extension = field.type.extension_name
        details = field.type.__arrow_ext_serialize__() if extension == "pandas.period" else b""
        values = pa.chunked_array([chunk.storage for chunk in values.chunks], field.type.storage_type)
    if pa.types.is_dictionary(values.type) and not is_text(values.type):
        values = values.cast(values.type.value_type)
    kind = values.type
    if extension == "pandas.period" and (periods := _periods(pl.Series(values), json.loads(details)["freq"])):
        return periods
    if pa.types.is_timestamp(kind) and (offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", kind.tz or "")):
        universal = pl.Series(values.cast(pa.timestamp(kind.unit)))
        local = universal.dt.offset_by(f"{offset[1].strip('+')}{60 * int(offset[2]) + int(offset[3])}m")
        return local.dt.to_string(f"%FT%T%.f{offset[1]}{offset[2]}:{offset[3]}"), universal
    if extension == "arrow.uuid":
        series = pl.Series([value and str(uuid.UUID(bytes=value)) for value in values.to_pylist()], dtype=pl.String)
    elif re.search(r"tz=[-+]|decimal256|union|extension<", str(kind)):
        cells = (value if value is None else json.dumps(value, default=str).strip('"') for value in values.to_pylist())
        series = pl.Series(list(cells), dtype=pl.String)
    else:
        series = pl.Series(values.cast(pa.float32()) if kind == pa.float16() else values)
    return series, series


def _periods(ordinals: pl.Series, frequency: str) -> tuple[pl.Series, pl.Series] | None:
    """Return the text and the first moment of pandas periods, which count from the one that holds 1970-01-01."""
    length, _, end = frequency.lstrip("0123456789").partition("-")
    if length not in _PERIODS:
        return None
    (unit, form), counts, early = _PERIODS[length], ordinals.fill_null(0).to_numpy(), 0
    if length in ("Y", "A", "Q"):
        # A fiscal year is named after the calendar year in which it ends.
        counts, early = counts * (3 if length == "Q" else 12), 11 - MONTHS.index(end.lower() or "dec")
    elif length == "W":
        counts = 7 * (counts - 1) - 3 + _WEEKDAYS.index(end.lower() or "sun")
    elif length == "B":
        counts = 7 * ((counts + 3) // 5) + (counts + 3) % 5 - 3

    def moments(steps: Any) -> pl.Series:
        return pl.Series(np.asarray(steps).astype(f"M8[{unit}]").astype("M8[us]")).set(ordinals.is_null(), None)

    named = moments(counts)
    text = named.dt.to_string(form) if form else named.dt.to_string("%YQ") + named.dt.quarter().cast(pl.String)
    return text, moments(counts - early)
