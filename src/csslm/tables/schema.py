"""A caller's table as AutoCSSLM reads it: for training in parts, and for scoring in chunks, matched by name."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from csslm.detector.building import Labelled
from csslm.estimators import partitioned
from csslm.estimators.labels import find_anomalies
from csslm.partitions.parts import LocalParts, Parts, is_dask
from csslm.tables import in_memory as frames
from csslm.tables.cells.text import key

# A larger table is cut into parts, so that its encoded copies need not all be in memory.
_PART_CELLS = 4_000_000


@dataclass(frozen=True)
class Schema:
    """The training table's columns, and how their cells were read."""

    names: list[str]
    #: Whether the names are the caller's. An array's columns are matched by position.
    named: bool
    kinds: dict[str, str]
    pinned: list[str]
    #: The decimal mark or date order of each column that had one.
    conventions: dict[str, str]

    def name_of(self, column: Any, argument: str) -> str:
        """Find a column that an argument refers to by name or position."""
        return _name_of(self.names, column, argument)

    def matched(self, names: list[str], named: bool, needed: Collection[str]) -> list[str | None]:
        """Return, for each training column, its name in another table. Refuse if a needed one is absent."""
        if not (named and self.named):
            if len(names) != len(self.names):
                raise ValueError(
                    f"X has {len(names)} features, but AutoCSSLM is expecting {len(self.names)} features as input."
                )
            return list(names)
        exact, alike = set(names), {key(name): name for name in sorted(set(names) - set(self.names))}
        found = [name if name in exact else alike.get(key(name)) for name in self.names]
        if absent := [name for name, other in zip(self.names, found, strict=True) if other is None and name in needed]:
            listed = ", ".join(map(repr, absent[:10])) + (", ..." if len(absent) > 10 else "")
            raise ValueError(
                f"The model needs the column{'s' * (len(absent) > 1)} {listed}, which this table lacks. Add or "
                "rename it, or fit a model that ignores it."
            )
        return found


def _name_of(names: list[str], column: Any, argument: str) -> str:
    if str(column) in names:
        return str(column)
    if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
        return names[int(column)]
    raise ValueError(f"{argument} names the column {column!r}, but X has only {', '.join(map(repr, names[:20]))}.")


def training_parts(
    X: Any, y: Any, column_types: Mapping[Any, str], normal_label: Any
) -> tuple[Parts, Schema, list[str]]:
    """Return the table as `Labelled` parts, with its schema and whatever the user should be told."""
    if is_dask(X):
        from csslm.partitions import cluster

        blocks = cluster.parts_of(X, y=y, sample_weight=None)
        heads = blocks.gather(_head, max(20_000 // len(blocks), 10))
        _, schema, notes = _survey(pl.concat(heads, how="vertical_relaxed"), frames.has_names(X), column_types)
        return blocks.map(_labelled, schema, partitioned.normal_label_of(blocks, normal_label)), schema, notes
    frame, schema, notes = _survey(frames.as_frame(X), frames.has_names(X), column_types)
    anomalous, _ = find_anomalies(y, np.ones(frame.height), normal_label)
    return LocalParts(recut([Labelled(frame, anomalous)])), schema, notes


def recut(pieces: Iterable[Labelled]) -> Iterator[Labelled]:
    """Cut a table into parts of one size, so that the fit does not depend on how it arrived."""
    held = None
    for frame, anomalous in pieces:
        if held is not None:
            frame = pl.concat([held.frame, frame], how="vertical_relaxed")
            anomalous = np.concatenate([held.anomalous, anomalous])
        step = max(_PART_CELLS // frame.width, 1)
        *whole, held = (
            Labelled(frame[top : top + step], anomalous[top : top + step]) for top in range(0, frame.height, step)
        )
        yield from whole
    if held is not None:
        yield held


def _survey(
    frame: pl.DataFrame, named: bool, column_types: Mapping[Any, str]
) -> tuple[pl.DataFrame, Schema, list[str]]:
    if frame.height == 0:
        raise ValueError("X has 0 samples, so there is nothing to fit.")
    pins = {_name_of(frame.columns, column, "column_types"): kind for column, kind in column_types.items()}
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
        frames.interpreter(schema.kinds, schema.conventions).convert(frame), partitioned.anomalies_in(block, normal)
    )


def scoring_chunks(X: Any, schema: Schema, needed: Collection[str], step: int) -> Iterator[pl.DataFrame]:
    """Yield the needed columns under their training names, read as they were in training."""
    named = frames.has_names(X)
    if not ((isinstance(X, np.ndarray) or hasattr(X, "iloc")) and X.ndim == 2):
        X = frames.as_frame(X)
    if X.shape[0] == 0:
        raise ValueError("X has 0 samples, so there is nothing to score.")
    interpreter = frames.interpreter(schema.kinds, schema.conventions)
    for top in range(0, X.shape[0], step):
        frame = frames.as_frame(X.iloc[top : top + step] if hasattr(X, "iloc") else X[top : top + step])
        pairs = zip(schema.names, schema.matched(frame.columns, named, needed), strict=True)
        frame = pl.DataFrame(
            [frame.get_column(other).alias(name) for name, other in pairs if other is not None and name in needed]
        )
        yield interpreter.convert(frame, range(top, top + step))
    frames.warn_of(interpreter.notes)
