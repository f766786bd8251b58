"""From a caller's table, labels and checked rows to typed parts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.partitions.parts import LocalParts, Parts, is_dask
from csslm.tables import forks
from csslm.tables.intake import frames
from csslm.tables.intake.companions import anomalies_in, as_checked, computed, normal_label_of
from csslm.tables.intake.labels import find_anomalies
from csslm.tables.labelled import Labelled, recut
from csslm.tables.schema import Schema, name_of


class TypedTable(NamedTuple):
    """Parts that are `Labelled`, how their cells were read, and whatever the user should be told."""

    parts: Parts
    schema: Schema
    notes: list[str]


def typed_table(X: Any, y: Any, checked: Any, column_types: Mapping[Any, str] | None, normal_label: Any) -> TypedTable:
    """Read an array, a frame, dicts or a Dask collection."""
    forks.require_polars()
    if is_dask(X):
        from csslm.partitions import pairing

        pairing.sample_block(X)
        blocks = pairing.parts_of(X, y=y, sample_weight=None, checked=checked)
        heads = blocks.gather(_head, max(20_000 // len(blocks), 10))
        _, schema, notes = _survey(pl.concat(heads, how="vertical_relaxed"), frames.has_names(X), column_types or {})
        return TypedTable(blocks.map(_labelled, schema, normal_label_of(blocks, normal_label)), schema, notes)
    X, y, checked = computed(X, y=y, checked=checked)
    frame, schema, notes = _survey(frames.as_frame(X), frames.has_names(X), column_types or {})
    anomalous, _ = find_anomalies(y, np.ones(frame.height), normal_label)
    return TypedTable(LocalParts(recut([Labelled(frame, anomalous, as_checked(checked, frame.height))])), schema, notes)


def require_positions(X: Any, caller: str) -> None:
    """Refuse a table whose rows have no lasting positions."""
    if is_dask(X):
        raise ValueError(f"{caller} names rows by position, which a Dask collection may not keep. Pass X.compute().")


def _survey(
    frame: pl.DataFrame, named: bool, column_types: Mapping[Any, str]
) -> tuple[pl.DataFrame, Schema, list[str]]:
    if frame.height == 0:
        raise ValueError("X has 0 samples, so there is nothing to fit.")
    pins = {name_of(frame.columns, column, "column_types"): kind for column, kind in column_types.items()}
    kept = [name for name in frame.columns if pins.get(name) != "ignore"]
    if not kept:
        raise ValueError("Every column is ignored, so there is nothing to learn from.")
    pins = {name: kind for name, kind in pins.items() if kind != "ignore"}
    interpreter = frames.interpreter(pins, {})
    typed = interpreter.convert(frame[:, kept])
    return (
        typed,
        Schema(frame.columns, named, interpreter.kinds, list(pins), interpreter.conventions),
        interpreter.notes,
    )


def _head(block: tuple[Any, ...], rows: int) -> pl.DataFrame:
    return frames.as_frame(block[0].iloc[:rows] if hasattr(block[0], "iloc") else block[0][:rows])


def _labelled(block: tuple[Any, ...], schema: Schema, normal: Any) -> Labelled:
    frame = frames.as_frame(block[0])[:, list(schema.kinds)]
    return Labelled(
        frames.interpreter(schema.kinds, schema.conventions).convert(frame),
        anomalies_in(block, normal),
        as_checked(block[3], frame.height),
    )
