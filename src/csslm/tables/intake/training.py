"""From a caller's table, labels and checked rows to typed parts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.partitions.parts import Each, LocalParts, Parts, is_dask
from csslm.tables import forks, survey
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


def typed_table(
    X: Any, y: Any, checked: Any, column_types: Mapping[Any, str] | None, normal_label: Any, in_utc: bool = False
) -> TypedTable:
    """Read an array, a frame, dicts or a Dask collection. Dates are as their own clocks showed them, or `in_utc`."""
    forks.require_polars()
    if is_dask(X):
        from csslm.partitions import pairing

        pairing.sample_block(X)
        blocks = pairing.parts_of(X, y=y, sample_weight=None, checked=checked)
        samples = pl.concat(blocks.gather(_sample, len(blocks)), how="vertical_relaxed")
        _, schema, notes = _survey(samples, frames.has_names(X), column_types or {}, in_utc)
        return TypedTable(blocks.map(_labelled, schema, normal_label_of(blocks, normal_label)), schema, notes)
    X, y, checked = computed(X, y=y, checked=checked)
    frame, schema, notes = _survey(frames.as_frame(X), frames.has_names(X), column_types or {}, in_utc)
    anomalous, _ = find_anomalies(y, np.ones(frame.height), normal_label)
    return TypedTable(LocalParts(recut([Labelled(frame, anomalous, as_checked(checked, frame.height))])), schema, notes)


def timed_table(
    X: Any, y: Any, checked: Any, time: Any, column_types: Mapping[Any, str] | None, normal_label: Any
) -> Timed:
    """Like `typed_table`, for rows in time. Without a column for that, a pandas index of times serves."""
    require_positions(X, "A monitor")
    time = times.name_for_the_index(X) if time is None and times.has_time_index(X) else time
    X = times.as_table(X, time)
    X = X if frames.has_names(X) else frames.sliceable(X)
    names = frames.names_of(X)
    time = None if time is None else name_of(names, time, "time")
    parts, schema, notes = typed_table(X, y, checked, column_types, normal_label, in_utc=True)
    if time is None or schema.kinds.get(time) != "date":
        return Timed(parts, schema, time, None, notes)
    offsets = np.split(times.offsets_of(X, names.index(time)), np.cumsum(parts.gather(row_count))[:-1])
    return Timed(parts.map(_with_offsets, Each(offsets)), schema, time, times.zone_of(X, names.index(time)), notes)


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
