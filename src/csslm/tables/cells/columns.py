"""A typed column, in Polars or without it."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.kernels.arrays import Floats

#: Scoring also takes an array of numbers, which for dates are microseconds since 1970, or of categories' names.
Cells: TypeAlias = pl.Series | NDArray[Any]
#: Interpreted columns by name. Arrays need no Polars, and so work in a forked process.
Table: TypeAlias = pl.DataFrame | Mapping[str, Cells]


def as_floats(values: Cells) -> Floats:
    """Return numbers, booleans or dates as floats, with NaN for a blank."""
    if isinstance(values, np.ndarray):
        return values.astype(np.float64, copy=False)
    if values.dtype != pl.Float64:
        values = (values.to_physical() if values.dtype.is_temporal() else values).cast(pl.Float64)
    return values.to_numpy()
