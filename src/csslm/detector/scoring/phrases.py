"""Cells, usual ranges and common categories in words, one at a time and in bulk."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.kernels.arrays import Floats

# From so many cells on, Polars is quicker than Python.
_MANY = 200


def cell_in_words(name: str, value: object, remark: str) -> str:
    return (f"{name} is missing" if value is None else f"{name} = {shown(value)}") + f" ({remark})" * bool(remark)


def cells_in_words(name: str, values: pl.Series, remarks: list[str]) -> pl.Series:
    """Do the same for many cells of a column."""
    if len(values) < _MANY:
        phrases = [cell_in_words(name, *parts) for parts in zip(values.to_list(), remarks, strict=True)]
        return pl.Series("", phrases, pl.String)
    cells = (f"{name} = " + _all_shown(values)).fill_null(f"{name} is missing")
    added = pl.Series("", remarks, pl.String)
    return (cells + " (" + added + ")").zip_with(added != "", cells).alias("")


def shown(value: object) -> str:
    """Write a cell briefly. A number keeps the digits that a person or a meter gave it, but not a computation's."""
    if isinstance(value, float):
        # Splitting off 29 bits leaves a value as it is only if float32 holds it.
        if 1e-30 < abs(value) < 1e7 and (split := value * (2**29 + 1)) - (split - value) == value:
            value = float(str(np.float32(value)))
        exact = f"{value:.13g}"
        return exact if float(exact) == value else f"{value:.10g}" if 1e5 <= abs(value) < 1e10 else f"{value:.6g}"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if hasattr(value, "isoformat"):
        text = text.removeprefix("1970-01-01 ").removesuffix(" 00:00:00")
    return text if len(text) <= 40 else f"{text[:39]}…"


def _all_shown(values: pl.Series) -> pl.Series:
    """Polars writes a float of up to six digits just as `shown` does."""
    written = pl.repeat(None, len(values), dtype=pl.String, eager=True)
    if values.dtype == pl.Float64:
        as_text = values.cast(pl.String).str.strip_suffix(".0")
        is_short = as_text.str.contains(r"^-?(0\.0{0,3})?[1-9](\.?\d){0,5}$")
        written = as_text.zip_with(is_short.fill_null(False), written)
    others = (written.is_null() & values.is_not_null()).arg_true()
    return written.scatter(
        others, pl.Series([shown(value) for value in values.gather(others).to_list()], dtype=pl.String)
    )


def range_in_words(ends: Floats | Sequence[float]) -> str:
    """Write a usual range, rounded to between a tenth and a hundredth of its width."""
    low, high = float(ends[0]), float(ends[1])
    if 0 < (width := high - low) < math.inf:
        digits = 1 - math.floor(math.log10(width))
        low, high = round(low, digits) + 0.0, round(high, digits) + 0.0
    first, last = (f"{low:.12g}", f"{high:.12g}") if width else (shown(low), shown(high))
    return f"usually {first}" + f" to {last}" * (first != last)


def ranges_in_words(ends: Floats) -> NDArray[np.object_]:
    """Do the same for many ranges. Few of them differ once they are rounded, and one of each is written."""
    if len(ends) < _MANY:
        return np.array([range_in_words(pair) for pair in ends.tolist()], object)
    with np.errstate(all="ignore"):
        digits = 1 - np.floor(np.log10(ends[:, 1] - ends[:, 0]))
        steps = ends * 10.0 ** digits[:, None]
        is_plain = ((np.abs(steps % 1 - 0.5) > 1e-3) & (np.abs(steps) < 1e11)).all(axis=1) & np.isfinite(digits)
    keys = np.where(is_plain[:, None], np.rint(steps), ends)
    rows = pl.DataFrame([keys[:, 0], keys[:, 1], np.where(is_plain, digits, 0.5)]).hash_rows().to_numpy()
    _, firsts, back = np.unique(rows, return_index=True, return_inverse=True)
    return np.array([range_in_words(pair) for pair in ends[firsts].tolist()], object)[back]


def commonest(names: Sequence[str], shares: Floats, with_shares: bool = False) -> str:
    """Name the first few categories, given their shares, which fall."""
    listed = [
        (shown(name) or "blank") + f" ({share:.0%})" * with_shares
        for name, share in zip(names[: 2 + with_shares], shares, strict=False)
    ]
    if not listed:
        return "spread over many values"
    return (
        ", ".join(listed)
        if with_shares
        else f"{'usually' if shares[:2].sum() > 0.8 else 'often'} {' or '.join(listed)}"
    )
