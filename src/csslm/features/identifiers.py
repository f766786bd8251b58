"""Columns that name things and measure nothing: identifiers, codes and keys.

An identifier hardly repeats, and is left out. A code is a whole number that stands for a category. A key is a category
whose values keep being new, as invoice numbers do. None of this is judged by the order of the rows.
"""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from csslm.tables.cells import names, text

_ID_NAME = re.compile(r"(^|[^a-z])(id|uuid|guid)$|^id[^a-z]|^(index|idx|key|row|unnamed: \d+)$")
# A key that its name does not give away needs so many values, and more if no date bears it out.
_MANY, _MANY_UNDATED = 30, 100
# A value is short-lived if its rows span at most this share of the table's time.
_BRIEF = 0.05
# A category keeps being new if this share of the rows has a value that one invoice alone has, or one visit or the like.
_LEAST_NEW = 0.2
# A whole number is long from here on. It takes so many that recur to show a code.
_LONG, _LEAST_CODES = 100_000_000, 10


def named_like_id(name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=I[dD]$)", " ", name.strip()).lower()
    return _ID_NAME.search(spaced) is not None or (spaced.endswith("id") and names.words(name)[-1:] == ["id"])


def _are_whole(values: pl.Series) -> bool:
    whole = values.dtype.is_float() and bool((values.is_finite() & (values == values.round())).all())
    return whole or values.dtype.is_integer()


def is_identifier(name: str, kind: str, values: pl.Series) -> bool:
    """Spot text that hardly repeats, and whole numbers that never do although chance says that they should."""
    values = values.drop_nulls()
    count, distinct = len(values), values.n_unique()
    if kind == "number" and count and named_like_id(name) and _are_whole(values):
        return distinct > max(0.5 * count, 2)
    if kind == "category" or (kind == "number" and are_codes(name, values)):
        return distinct >= max(0.8 * count, 3 if named_like_id(name) else 10)
    if kind != "number" or not count or not _are_whole(values):
        return False
    low, high = np.array([values.min(), values.max()], dtype=float)
    expected_repeats = count**2 / 4 / (high / 2 - low / 2 + 0.5)
    serial_like = count >= 20 and low >= 1e8 and high < 10 * low
    return distinct == count and (expected_repeats >= 8 or serial_like)


def are_codes(name: str, values: pl.Series) -> bool:
    """Tell whole numbers under a name such as "shop_id" or "pid". Under "order" they must also look the part."""
    if not (named_like_id(name) or names.says_key(name) or names.says_code(name) or names.says_event(name)):
        return False
    if not len(values := values.drop_nulls()) or not _are_whole(values):
        return False
    if named_like_id(name) or names.says_key(name):
        return True
    low, high = np.quantile(values.to_numpy(), [0.05, 0.95])
    looks_the_part = high < 10 * low or (names.says_code(name) and _recur(values))
    return bool(not names.says_measure(name) and low >= 100 and looks_the_part)


def are_long_codes(name: str, values: pl.Series, dates: list[pl.Series]) -> bool:
    """Tell long whole numbers that recur exactly, whatever their name. A counter at rest does only briefly."""
    highest = values.max()
    if not isinstance(highest, int | float) or highest < _LONG or names.says_measure(name):
        return False
    known = values.drop_nulls()
    is_long = _are_whole(known) and (known >= _LONG).sum() >= 0.8 * len(known)
    return is_long and _recur(known) and not any(_keep_to_a_stretch(values, times) for times in dates)


def _recur(values: pl.Series) -> bool:
    """Tell whole numbers that come again, though neither a narrow range nor rounding would make them."""
    distinct = values.unique().cast(pl.Float64).to_numpy()
    low, high = np.quantile(distinct, [0.25, 0.75])
    if not _LEAST_CODES <= len(distinct) <= min(len(values) / 2, (high - low) / 3):
        return False
    return bool(max((distinct % unit == 0).mean() for unit in (4, 5)) < 0.75)


def _keep_to_a_stretch(values: pl.Series, times: pl.Series) -> bool:
    """Tell values whose rows mostly lie closer in time than chance would put them."""
    rows = pl.DataFrame({"value": values, "time": times.rank()}).drop_nulls()
    spans = rows.group_by("value").agg(pl.len(), span=pl.col("time").max() - pl.col("time").min())
    lengths, counts = spans["span"].to_numpy(), spans["len"].to_numpy()
    return bool(lengths.sum() < 0.5 * rows.height * ((counts - 1) / (counts + 1)).sum())


def are_serials(values: pl.Series, dates: list[pl.Series]) -> bool:
    """Tell long whole numbers that are handed out one after another as time goes on, whatever their name."""
    if not dates or not _are_whole(values.drop_nulls()) or not _run_on(values.drop_nulls().unique(), 1000):
        return False
    pairs = (pl.DataFrame({"value": values, "time": times}).drop_nulls() for times in dates)
    return any(pair.select(pl.corr("value", "time", method="spearman")).item() > 0.98 for pair in pairs if pair.height)


def _run_on(distinct: pl.Series, least: int) -> bool:
    ascending = np.sort(distinct.to_numpy())
    return bool(len(ascending) >= _MANY and ascending[0] >= least and (np.diff(ascending) == 1).mean() >= 0.5)


def keys(categories: Mapping[str, pl.Series], dates: list[pl.Series]) -> list[str]:
    """Name the keys among some categories, given the table's dates."""
    cells = {name: text.categories(column) for name, column in categories.items()}
    found = [name for name, column in cells.items() if _is_handed_out(name, column) or _is_short_lived(column, dates)]
    return [
        name for name, column in cells.items() if name in found or any(_comes_with(column, cells[key]) for key in found)
    ]


def _is_handed_out(name: str, cells: pl.Series) -> bool:
    """Tell by the name, or by a run of long numbers such as INV-500001, INV-500002 and so on."""
    distinct = cells.drop_nulls().unique()
    numbers = distinct.str.extract(r"(\d{1,18})\D*$").cast(pl.Int64, strict=False).drop_nulls()
    if names.says_key(name):
        return len(distinct) > 1
    if len(numbers) < 0.9 * len(distinct):
        return False
    if names.says_event(name):
        return len(distinct) >= 10
    return len(distinct) >= _MANY_UNDATED and not names.says_lasting(name) and _run_on(numbers.unique(), 10_000)


def _is_short_lived(cells: pl.Series, dates: list[pl.Series]) -> bool:
    """Tell values that each come within a moment, with new ones all through the table's time."""
    if cells.n_unique() < _MANY:
        return False
    for times in dates:
        rows = pl.DataFrame({"value": cells, "time": times.rank()}).drop_nulls()
        spans = rows.group_by("value").agg(pl.len(), span=pl.col("time").max() - pl.col("time").min())
        brief = spans.filter((pl.col("len") > 1) & (pl.col("span") <= _BRIEF * rows.height))
        if times.n_unique() > 1 / _BRIEF and brief["len"].sum() > 0.7 * rows.height > 0:
            return True
    return False


def _comes_with(cells: pl.Series, key: pl.Series) -> bool:
    """Tell values that repeat mostly within one value of a key, as a customer does on the lines of one invoice."""
    rows = pl.DataFrame({"value": cells, "key": key}).drop_nulls()
    counts = rows.group_by("value").agg(pl.len(), pl.col("key").n_unique())
    once = counts.filter((pl.col("key") == 1) & (pl.col("len") > 1))
    return once.height >= 10 and once["len"].sum() >= _LEAST_NEW * rows.height
