"""A caller's table as AutoCSSLM reads it: for training in parts, and for scoring in chunks, matched by name."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, cast

import numpy as np
import polars as pl

from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import DetectorSettings
from csslm.estimators import partitioned
from csslm.estimators.inputs import computed
from csslm.estimators.labels import find_anomalies
from csslm.features.encoder import Table
from csslm.kernels.arrays import Bools
from csslm.partitions.parts import LocalParts, Parts, is_dask
from csslm.tables import few_rows, forks, in_memory
from csslm.tables.labelled import Labelled, recut
from csslm.tables.schema import Schema, name_of


def training_parts(
    X: Any, y: Any, checked: Any, column_types: Mapping[Any, str], normal_label: Any
) -> tuple[Parts, Schema, list[str]]:
    """Return the table as `Labelled` parts, with its schema and whatever the user should be told."""
    forks.require_polars()
    if is_dask(X):
        from csslm.partitions import pairing

        pairing.sample_block(X)
        blocks = pairing.parts_of(X, y=y, sample_weight=None, checked=checked)
        heads = blocks.gather(_head, max(20_000 // len(blocks), 10))
        _, schema, notes = _survey(pl.concat(heads, how="vertical_relaxed"), in_memory.has_names(X), column_types)
        return blocks.map(_labelled, schema, partitioned.normal_label_of(blocks, normal_label)), schema, notes
    X, y, checked = computed(X, y=y, checked=checked)
    frame, schema, notes = _survey(in_memory.as_frame(X), in_memory.has_names(X), column_types)
    anomalous, _ = find_anomalies(y, np.ones(frame.height), normal_label)
    return LocalParts(recut([Labelled(frame, anomalous, _as_mask(checked, frame.height))])), schema, notes


def parts_in_memory(X: Any, y: Any, settings: DetectorSettings, caller: str) -> tuple[Parts, Schema, list[str]]:
    """Like `training_parts`, for a caller that names rows by their positions."""
    if is_dask(X):
        raise ValueError(f"{caller} names rows by position, which a Dask collection may not keep. Pass X.compute().")
    return training_parts(X, y, None, settings.column_types or {}, settings.normal_label)


def _as_mask(checked: Any, rows: int) -> Bools:
    if checked is None:
        return np.zeros(rows, bool)
    mask = np.asarray(checked)
    advice = "For row numbers, pass np.isin(np.arange(len(X)), numbers)."
    if mask.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"checked must hold True or False for each of the {rows} rows of X, but its shape is {mask.shape}. {advice}"
        )
    mask = mask.ravel()
    plain = (
        [isinstance(value, Real | np.bool_) and value in (0, 1) for value in mask]
        if mask.dtype.kind == "O"
        else np.isin(mask, (0, 1))
    )
    if not np.all(plain):
        row = int(np.argmin(plain))
        raise ValueError(f"checked must hold only True and False, but row {row} has {mask.tolist()[row]!r}. {advice}")
    return mask.astype(bool)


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
    interpreter = in_memory.interpreter(pins, {})
    typed = interpreter.convert(frame[:, kept])
    return (
        typed,
        Schema(frame.columns, named, interpreter.kinds, list(pins), interpreter.conventions),
        interpreter.notes,
    )


def _head(block: tuple[Any, ...], rows: int) -> pl.DataFrame:
    return in_memory.as_frame(block[0].iloc[:rows] if hasattr(block[0], "iloc") else block[0][:rows])


def _labelled(block: tuple[Any, ...], schema: Schema, normal: Any) -> Labelled:
    frame = in_memory.as_frame(block[0])[:, list(schema.kinds)]
    return Labelled(
        in_memory.interpreter(schema.kinds, schema.conventions).convert(frame),
        partitioned.anomalies_in(block, normal),
        _as_mask(block[3], frame.height),
    )


def typed_frames(X: Any, detector: Detector) -> Iterator[pl.DataFrame]:
    """Like `scoring_chunks`, but always as frames, and for a Dask collection too."""
    blocks: Iterable[Any] = [X]
    if is_dask(X):
        from csslm.partitions import pairing

        blocks = (block for block in pairing.computed_blocks(X) if block.shape[0])
    for block in blocks:
        yield from cast(Iterator[pl.DataFrame], scoring_chunks(block, detector, as_arrays=False))


def scoring_chunks(X: Any, detector: Detector, as_arrays: bool = True) -> Iterator[Table]:
    """Yield the columns in use under their training names, read as they were in training."""
    schema, conventions, step = detector.schema, detector.conventions, detector.encoder.chunk_rows
    named = not isinstance(X, np.ndarray) and in_memory.has_names(X)
    if as_arrays and (few := few_rows.cells_of(X)) is not None:
        names, columns = few
        if cells := few_rows.read(columns, detector.places_among(names, named), schema.kinds, conventions):
            yield cells
            return
    X = in_memory.sliceable(X)
    if X.shape[0] == 0:
        raise ValueError("X has 0 samples, so there is nothing to score.")
    wanted = detector.places_among(in_memory.names_of(X), named)
    interpreter = in_memory.interpreter(schema.kinds, conventions)
    interpreter.usual_numbers = detector.usual_numbers
    for top in range(0, X.shape[0], step):
        rows = X.iloc[top : top + step] if hasattr(X, "iloc") else X[top : top + step]
        if as_arrays and (arrays := in_memory.as_arrays(rows, wanted, schema.kinds, conventions)):
            yield arrays
            continue
        frame = in_memory.as_frame(rows)
        frame = pl.DataFrame([frame.to_series(place).alias(name) for name, place in wanted.items()])
        yield interpreter.convert(frame, range(top, top + step))
    warn_of(interpreter.notes)


def warn_of(notes: Sequence[str]) -> None:
    """Raise notes as warnings."""
    for note in notes:
        warnings.warn(note, stacklevel=4)
