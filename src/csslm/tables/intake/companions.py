"""What comes beside X, one value a row: in memory, or in parts that are (X, y, sample_weight, ...)."""

from collections import Counter
from numbers import Real
from typing import Any

import numpy as np

from csslm.kernels.arrays import Bools, Floats
from csslm.partitions.parts import Parts, is_dask
from csslm.tables.intake.labels import as_labels, find_normal_label, tally


def computed(X: Any, **companions: Any) -> list[Any]:
    """Return X and its one-value-a-row companions in memory. Dask collections are computed together."""
    if not any(map(is_dask, (X, *companions.values()))):
        return [X, *companions.values()]
    from csslm.partitions import pairing

    return pairing.in_memory(X, **companions)


def as_weights(sample_weight: Any, rows: int, *, may_all_be_zero: bool = False) -> Floats:
    """Return one finite, non-negative weight per row."""
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(rows, weights)
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight must hold one weight for each of the {rows} rows of X, but its shape is {weights.shape}."
        )
    if not (valid := np.isfinite(weights) & (weights >= 0)).all():
        row = int(valid.argmin())
        raise ValueError(f"sample_weight must be finite and not negative, but row {row} has {weights[row]}.")
    if not (may_all_be_zero or weights.any()):
        raise ValueError("Every sample weight is zero, so there is nothing to fit. Give some rows a positive weight.")
    return weights


def as_checked(checked: Any, rows: int) -> Bools:
    """Return the mask of the rows whose label a person has confirmed."""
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


def normal_label_of(parts: Parts, normal_label: Any) -> Any:
    """Decide which label is normal."""
    totals: Counter[Any] = Counter()
    for found in parts.gather(_tally):
        totals.update(found)
    return find_normal_label(dict(sorted(totals.items())), normal_label) if totals else None


def weights_in(block: tuple[Any, ...]) -> Floats:
    """Return a part's weights, which may all be zero."""
    return as_weights(block[2], block[0].shape[0], may_all_be_zero=True)


def _tally(block: tuple[Any, ...]) -> dict[Any, float]:
    return {} if block[1] is None else tally(as_labels(block[1], block[0].shape[0]), weights_in(block))


def anomalies_in(block: tuple[Any, ...], normal: Any) -> Bools:
    """Mark a part's anomalies."""
    count = block[0].shape[0]
    return np.zeros(count, bool) if block[1] is None else np.asarray(as_labels(block[1], count) != normal)
