"""From a caller's Dask collections to parts, with every label and weight beside its own row.

Dask optimises each collection by itself, and a shuffle or a merge may order its rows differently every time it runs.
So columns of one frame are paired inside that frame's graph, which runs once. Anything else is paired by position,
as scikit-learn does, and only if both sides have an order that lasts.
"""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from scipy import sparse

from csslm.partitions.cluster import ClusterParts, Value, current_client, dask
from csslm.partitions.dask_internals import BETWEEN_WORKERS, ON_DISK
from csslm.partitions.parts import LocalParts, Parts

# Fewer rows than this can be in order by chance.
_LEAST_SORTED_ROWS = 12


def is_frame(values: Any) -> bool:
    """Tell a Dask frame or series."""
    return isinstance(values, dask.dataframe.DataFrame | dask.dataframe.Series)


def share_rows(frame: Any, other: Any) -> bool:
    """Tell whether two Dask frames come from one, partition by partition."""
    return is_frame(frame) and is_frame(other) and dask.dataframe.api.are_co_aligned(frame.expr, other.expr)


def shuffles_in(values: Any) -> frozenset[str]:
    """Name the steps behind a collection that may order its rows differently on each run."""
    if not dask.is_dask_collection(values):
        return frozenset()
    graph = (values.optimize() if is_frame(values) else values).__dask_graph__()
    names = (str(key[0] if isinstance(key, tuple) else key) for key in graph)
    return frozenset(name for name in names if name.startswith((ON_DISK, BETWEEN_WORKERS)))


def is_sorted(block: Any) -> bool:
    """Tell whether a partition's index or one of its columns strictly rises or falls, which fixes its rows' order."""
    if not hasattr(block, "iloc"):
        return False
    table = block.to_frame() if block.ndim == 1 else block
    index = [] if table.index.name is None else [table.index]
    keys = [*index, *(table.iloc[:, k] for k in range(table.shape[1]) if len(table) >= _LEAST_SORTED_ROWS)]
    return len(table) < 2 or any(
        (key.is_monotonic_increasing or key.is_monotonic_decreasing) and key.is_unique for key in keys
    )


def blocks_of(values: Any) -> list[Any]:
    """Cut a collection into delayed blocks of whole rows. A client that cannot work is refused first."""
    current_client()
    if is_frame(values):
        return values.to_delayed()
    # Optimising two arrays apart would make the shuffle that they share run twice.
    whole_rows = values.rechunk({1: -1}) if values.ndim > 1 else values
    return list(whole_rows.to_delayed(optimize_graph=not shuffles_in(values)).ravel())


def lengths_of(values: Any, blocks: list[Any]) -> list[int]:
    """Count the rows of each block."""
    if not is_frame(values) and not np.isnan(values.chunks[0]).any():
        return list(values.chunks[0])
    return list(dask.compute(*map(dask.delayed(len), blocks)))


def sample_block(X: Any) -> Any:
    """Return a block with X's columns, to check their number and names on."""
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, rows and columns, but it has {X.ndim}.")
    return dask.dataframe.utils.make_meta(X) if is_frame(X) else np.empty((1, X.shape[1]))


def parts_of(X: Any, **companions: Any) -> Parts:
    """Return a Dask collection as parts (block of X, *matching slices of the one-value-a-row companions)."""
    X = _as_column(X)
    companions = {name: _as_column(values) for name, values in companions.items()}
    aligned = {name: values for name, values in companions.items() if share_rows(X, values)}
    joint = blocks_of(_side_by_side(X, aligned) if aligned else X)
    columns, lengths = [], None
    for name, values in companions.items():
        if name in aligned:
            columns.append([block[name] for block in joint])
        elif not dask.is_dask_collection(values) and np.ndim(values) == 0:
            columns.append([values] * len(joint))
        else:
            check_order(X, values, name)
            lengths = lengths or lengths_of(X, [block["X"] for block in joint] if aligned else joint)
            columns.append(_slices(values, lengths, name))
    blocks = [block["X"] for block in joint] if aligned else joint
    return _computed([dask.delayed(_bundle)(*values) for values in zip(blocks, *columns, strict=True)])


def computed_blocks(X: Any) -> Iterator[Any]:
    """Run a collection's graph once, and bring its blocks here one at a time."""
    return (part[0] for part in parts_of(X))


def _as_column(values: Any) -> Any:
    """Turn a frame's lazy scores into a series of that frame."""
    return values.as_series() if hasattr(values, "as_series") else values


def _side_by_side(X: Any, companions: dict[str, Any]) -> Any:
    """Return a collection whose partitions are dicts of X's partition and the companions'."""
    options = {"meta": (None, object), "enforce_metadata": False, "align_dataframes": False}
    return dask.dataframe.map_partitions(_named, X, *companions.values(), names=tuple(companions), **options)


def _named(block: Any, *others: Any, names: Sequence[str]) -> dict[str, Any]:
    for name, other in zip(names, others, strict=True):
        if len(other) != len(block) or is_reordering(block.index, other.index):
            raise ValueError(
                f"X and {name} come from one Dask frame, but no longer have the same rows in the same order. Filter "
                f"or sort the frame first, and take X and {name} from the result."
            )
    return dict(zip(("X", *names), (block, *others), strict=True))


def is_reordering(index: Any, other: Any) -> bool:
    """Tell whether two indices hold the same labels in different orders."""
    return not index.equals(other) and index.sort_values().equals(other.sort_values())


def check_order(X: Any, values: Any, name: str) -> None:
    """Before two things are paired by position, refuse if the order of either changes, and warn if it might."""
    shuffles = shuffles_in(X), shuffles_in(values)
    if shuffles[0] == shuffles[1] and not is_frame(X) and not is_frame(values):
        return
    for side, shuffled in zip((X, values), shuffles, strict=True):
        if shuffled and not all(dask.compute(*map(dask.delayed(is_sorted), blocks_of(side)))):
            message = (
                f"X and {name} are not columns of one Dask frame, and after a shuffle, a merge or a sort with ties "
                "Dask promises no order by which to pair them. Pass both as columns of one frame, as in "
                "fit(frame[columns], frame['label']), or take both from frame.persist()."
            )
            if any(step.startswith(ON_DISK) for step in shuffles[0] | shuffles[1]):
                raise ValueError(message)
            warnings.warn(message, stacklevel=4)
            return


def _slices(values: Any, lengths: list[int], name: str) -> list[Any]:
    if is_frame(values) or not dask.is_dask_collection(values):
        values = np.asarray(values.compute() if is_frame(values) else values)
    elif np.isnan(values.shape[0]):
        values = values.copy().compute_chunk_sizes()
    if values.shape[0] != sum(lengths):
        raise ValueError(f"{name} has {values.shape[0]} values, but X has {sum(lengths)} rows.")
    slices = [values[start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]
    return [blocks_of(piece.rechunk(-1))[0] for piece in slices] if shuffles_in(values) else slices


def _bundle(*values: Any) -> Value:
    return Value(values)


def _computed(bundles: list[Any]) -> Parts:
    """Run the graph once. Without a client, the results pass through files so that they need not fit in memory."""
    if (client := current_client()) is not None:
        return ClusterParts.computing(client, bundles)
    with tempfile.TemporaryDirectory(prefix="csslm", ignore_cleanup_errors=True) as folder:
        files = [str(Path(folder) / str(number)) for number in range(len(bundles))]
        dask.compute(*map(dask.delayed(_stored), bundles, files))
        return LocalParts(map(joblib.load, files))


def _stored(bundle: Value, file: str) -> None:
    joblib.dump(bundle.content, file)


def in_memory(X: Any, **companions: Any) -> list[Any]:
    """Compute X and its companions, of which at least one is a Dask collection, with their rows paired."""
    if not dask.is_dask_collection(X):
        for name, values in companions.items():
            check_order(X, values, name)
        return [X, *dask.compute(*companions.values())]
    columns = zip(*parts_of(X, **companions).gather(tuple), strict=True)
    return [_end_to_end(pieces) for pieces in columns]


def _end_to_end(pieces: Sequence[Any]) -> Any:
    if np.ndim(pieces[0]) == 0:
        return pieces[0]
    if hasattr(pieces[0], "iloc"):
        return dask.dataframe.dispatch.concat(list(pieces))
    return sparse.vstack(pieces) if sparse.issparse(pieces[0]) else np.concatenate(pieces)
