"""Which rows are anomalies, from labels in any of the usual conventions."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csslm.kernels.arrays import Bools, Floats


def as_labels(y: Any, rows: int) -> NDArray[Any]:
    """Return y as a vector with one present value per row."""
    labels = np.asarray(y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.shape != (rows,):
        raise ValueError(f"y must hold one label for each of the {rows} rows of X, but its shape is {labels.shape}.")
    if labels.dtype.kind == "f":
        missing = ~np.isfinite(labels)
    elif labels.dtype.kind == "O":
        missing = np.array([_is_missing(label) for label in labels], bool)
    else:
        return labels
    if missing.any():
        raise ValueError(
            f"y contains NaN, infinity or a missing value, first in row {int(missing.argmax())}. "
            "Give unlabelled rows the normal label."
        )
    return labels


def _is_missing(label: Any) -> bool:
    # NaN differs from itself, and pandas' NA compares as NA.
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def tally(labels: NDArray[Any], weights: Floats) -> dict[Any, float]:
    """Return the total weight of each label that has any, in sorted order."""
    try:
        values, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError("y mixes kinds of label, such as text and numbers. Convert them to one kind.") from None
    totals = np.bincount(codes, weights, len(values))
    return {value: total for value, total in zip(values.tolist(), totals.tolist(), strict=True) if total > 0}


def find_normal_label(totals: dict[Any, float], normal_label: Any) -> Any:
    """Decide which of the tallied labels marks the normal rows."""
    shown = ", ".join(repr(value) for value in list(totals)[:10]) + (", ..." if len(totals) > 10 else "")
    if normal_label is not None:
        if np.ndim(normal_label) or normal_label not in totals:
            raise ValueError(f"No row has normal_label={normal_label!r}. The labels in y are {shown}.")
        return normal_label
    values = set(totals)
    if values == {-1}:
        raise ValueError(
            "Every row is labelled -1, which marks an anomaly, so there are no normal rows to fit. "
            "Add normal rows, or pass normal_label=-1."
        )
    if values in ({1}, {-1, 1}):
        return 1
    if values in ({0}, {0, 1}):
        return 0
    commonest = max(totals, key=totals.__getitem__)
    warnings.warn(
        f"y has the labels {shown}. The most frequent, {commonest!r}, is taken as normal and any other as "
        "an anomaly. Pass normal_label to choose.",
        stacklevel=4,
    )
    return commonest


def find_anomalies(y: Any, weights: Floats, normal_label: Any) -> tuple[Bools, Any]:
    """Mark the anomalies, and return the normal label too. Without y there are neither."""
    if y is None:
        return np.zeros(len(weights), bool), None
    labels = as_labels(y, len(weights))
    normal = find_normal_label(tally(labels, weights), normal_label)
    return np.asarray(labels != normal), normal


def batch_anomalies(y: Any, weights: Floats, earlier: Any, normal_label: Any) -> tuple[Bools, Any]:
    """Mark a later batch's anomalies by the label that earlier batches showed to be normal. Return it too."""
    if y is None:
        return np.zeros(len(weights), bool), earlier
    labels = as_labels(y, len(weights))
    totals = tally(labels, weights)
    normal = earlier if normal_label is None else normal_label
    if normal is None:
        normal = find_normal_label(totals, None)
    elif normal_label is None and normal == 1 and 0 in totals:
        raise ValueError(
            "Earlier rows labelled 1 were taken as normal, but this batch has the label 0, beside which 1 marks an "
            "anomaly. Start again with normal_label set."
        )
    return np.asarray(labels != normal), normal
