"""From a caller's table, labels and checked rows to typed parts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.partitions.parts import Each, LocalParts, Parts, is_dask
from csslm.tables import forks, label_words, survey
from csslm.tables.cells import zones
from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.intake import frames, times
from csslm.tables.intake.companions import anomalies_in, as_checked, computed, normal_label_of
from csslm.tables.intake.labels import find_anomalies
from csslm.tables.labelled import Labelled, Timed, recut, row_count
from csslm.tables.schema import Schema, name_of
from csslm.tables.wording import for_python


class TypedTable(NamedTuple):
    """Parts that are `Labelled`, how their cells were read, and whatever the user should be told."""

    parts: Parts
    schema: Schema
    notes: list[str]


def typed_table(X: Any, y: Any, checked: Any, column_types: Mapping[Any, str] | None, normal_label: Any) -> TypedTable:
    """Read an array, a frame, dicts or a Dask collection. Dates are as their own clocks showed them."""
    return _typed(X, y, checked, column_types or {}, normal_label, in_utc=False)[0]


def _typed(
    X: Any, y: Any, checked: Any, column_types: Mapping[Any, str], normal_label: Any, in_utc: bool
) -> tuple[TypedTable, Any, Parts | None]:
    """Also return the label that is normal, and for a Dask collection parts whose first item is a block of X."""
    forks.require_polars()
    if is_dask(X):
        from csslm.partitions import pairing

        pairing.sample_block(X)
        blocks = pairing.parts_of(X, y=y, sample_weight=None, checked=checked)
        samples = pl.concat(blocks.gather(_sample, len(blocks)), how="vertical_relaxed")
        _, schema, notes = _survey(samples, frames.has_names(X), column_types, in_utc)
        normal = normal_label_of(blocks, normal_label)
        return TypedTable(blocks.map(_labelled, schema, normal), schema, notes), normal, blocks
    X, y, checked = computed(X, y=y, checked=checked)
    frame, schema, notes = _survey(frames.as_frame(X), frames.has_names(X), column_types, in_utc)
    anomalous, normal = find_anomalies(y, np.ones(frame.height), normal_label)
    parts = LocalParts(recut([Labelled(frame, anomalous, as_checked(checked, frame.height))]))
    return TypedTable(parts, schema, notes), normal, None


def timed_table(
    X: Any,
    y: Any,
    checked: Any,
    time: Any,
    column_types: Mapping[Any, str] | None,
    normal_label: Any,
    by: Any = None,
    metric: Any = None,
    value: Any = None,
) -> Timed:
    """Like `typed_table`, for rows in time. Without a column for that, a pandas index of times serves."""
    by = [] if by is None else list(by) if np.ndim(by) else [by]
    if not (by and time is not None and is_dask(X)):
        require_positions(X, "A monitor without both time and by")
        time = times.name_for_the_index(X) if time is None and times.has_time_index(X) else time
        X = times.as_table(X, time, [*by, metric])
        X = X if frames.has_names(X) else frames.sliceable(X)
    names = frames.names_of(X)
    time, by = None if time is None else name_of(names, time, "time"), [name_of(names, key, "by") for key in by]
    pins = {name_of(names, column, "column_types"): kind for column, kind in (column_types or {}).items()}
    metric, value = (
        None if given is None else name_of(names, given, title)
        for title, given in (("metric", metric), ("value", value))
    )
    with for_python():
        pins, by = in_long_form(with_keys(pins, by, time), by, time, metric, value), list(dict.fromkeys(by))
    (parts, schema, notes), normal, blocks = _typed(X, y, checked, pins, normal_label, in_utc=True)
    timed = Timed(
        parts, schema, time, None, notes, by, None if normal is None else label_words.rule_for(normal), metric, value
    )
    if time is None or schema.kinds.get(time) != "date":
        return timed
    place = names.index(time)
    offsets, named = zip(*(blocks.gather(_clock_of, place) if blocks else [_clock_of((X,), place)]), strict=True)
    shares = np.split(np.concatenate(offsets), np.cumsum(parts.gather(row_count))[:-1])
    return timed._replace(parts=parts.map(_with_offsets, Each(shares)), zone=next(filter(None, named), None))


def with_keys(pins: Mapping[str, str], by: Sequence[str], time: str | None) -> dict[str, str]:
    """Pin the columns that name entities as categories, or refuse one that has another use."""
    for name in by:
        if name == time or pins.get(name, "category") != "category":
            use = "the time" if name == time else "ignored" if pins[name] == "ignore" else f"pinned as a {pins[name]}"
            raise ValueError(f"Column {name!r} is {use}, so it cannot name entities too. Choose one use for it.")
    return {**pins, **dict.fromkeys(by, "category")}


def in_long_form(
    pins: dict[str, str], by: Sequence[str], time: str | None, metric: str | None, value: str | None
) -> dict[str, str]:
    """Pin the columns of the metric and of its value, if there are any."""
    if metric is None and value is None:
        return pins
    if metric is None or value is None or time is None:
        raise ValueError("Long form needs three columns named: the time, the metric and the value. Name them all.")
    for name, use, kind in ((metric, "metric", "category"), (value, "value", "number")):
        if [time, metric, value, *by].count(name) > 1 or pins.get(name, kind) != kind:
            raise ValueError(f"Column {name!r} is the {use}, so it can have no other use or type. Choose one.")
    return pins | {metric: "category", value: "number"}


def _clock_of(block: tuple[Any, ...], place: int) -> tuple[Floats, str | None]:
    return times.offsets_of(block[0], place), times.zone_of(block[0], place)


def _with_offsets(part: Labelled, offsets: Floats) -> Labelled:
    return part._replace(frame=part.frame.hstack([pl.Series(zones.COLUMN, offsets)]))


def require_positions(X: Any, caller: str) -> None:
    """Refuse a table whose rows have no lasting positions."""
    if is_dask(X):
        raise ValueError(f"{caller} names rows by position, which a Dask collection may not keep. Pass X.compute().")


def _survey(
    frame: pl.DataFrame, named: bool, column_types: Mapping[Any, str], in_utc: bool
) -> tuple[pl.DataFrame, Schema, list[str]]:
    if frame.height == 0:
        raise ValueError("X has 0 samples, so there is nothing to fit.")
    pins = {name_of(frame.columns, column, "column_types"): kind for column, kind in column_types.items()}
    kept = [name for name in frame.columns if pins.get(name) != "ignore"]
    if not kept:
        raise ValueError("Every column is ignored, so there is nothing to learn from.")
    pins = {name: kind for name, kind in pins.items() if kind != "ignore"}
    interpreter = Interpreter(dict(pins), strays="blank", learns_zones=not in_utc)
    with for_python():
        typed = interpreter.convert(frame[:, kept])
    schema = Schema(frame.columns, named, interpreter.kinds, list(pins), interpreter.conventions, interpreter.forms)
    return typed, schema, interpreter.notes


def _sample(block: tuple[Any, ...], parts: int) -> pl.DataFrame:
    return survey.sample_of(frames.as_frame(block[0]), parts)


def _labelled(block: tuple[Any, ...], schema: Schema, normal: Any) -> Labelled:
    frame = frames.as_frame(block[0])[:, list(schema.kinds)]
    return Labelled(
        frames.interpreter(schema.kinds, schema.conventions, schema.forms).convert(frame),
        anomalies_in(block, normal),
        as_checked(block[3], frame.height),
    )
