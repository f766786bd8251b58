"""Tell a user that the rows are a series, or that they are several, or in long form."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.monitor.timeline import Timeline
from csslm.partitions.parts import LocalParts, Parts
from csslm.tables.cells.columns import as_floats
from csslm.tables.cells.text import bare, columns_of
from csslm.tables.schema import Schema

_LEAST_ROWS, _MOST_ROWS, _MOST_COLUMNS = 200, 2000, 64
# A column follows on if it changes by at most this share as much in one row as in many. Rows that are sorted
# into classes do so too over a long way, so that counts only beside a column of times.
_MOST_CHANGE, _LAGS = 0.65, (7, 47)
_MOST_DISTINCT, _TOLD_APART = 0.6, 0.98
_METRIC_NAMES = (
    "metric",
    "metricname",
    "name",
    "variable",
    "measure",
    "measurement",
    "field",
    "signal",
    "parameter",
    "kpi",
)
_VALUE_NAMES, _OTHER_QUANTITY = ("value", "val", "reading"), 100.0

TIME_INDEX = (
    "X has an index of times, which AutoCSSLM drops: it judges each row by itself. To judge rows with their past, and "
    "keep the false alarm rate, use csslm.Monitor()."
)


def notes(parts: Parts, schema: Schema, for_a_command: bool) -> Iterator[str]:
    """Yield a note if the first rows plainly follow one another."""
    if not isinstance(parts, LocalParts) or (frame := parts[0].frame[:_MOST_ROWS]).height < _LEAST_ROWS:
        return
    cells = columns_of(frame)
    dates, numbers = ([name for name in cells if schema.kinds.get(name) == kind] for kind in ("date", "number"))
    time = next((name for name in dates if _is_sorted(as_floats(cells[name]))), None)
    columns = [values for name in numbers[:_MOST_COLUMNS] if not _is_sorted(values := as_floats(cells[name]))]
    following = sum(_follows_on(column, _LAGS if time else _LAGS[:1]) for column in columns)
    if following and following >= (0.2 if time else 0.5) * len(columns):
        mend = f"pass --time {repr(time) if time else 'with the column of times'}"
        mend = mend if for_a_command else f"use csslm.Monitor({f'time={time!r}' if time else ''})"
        yield (
            "These rows follow one another, but this model judges each by itself, so far more may alarm than its rate "
            f"says. To judge them with their past, {mend}."
        )


def of_a_fleet(timeline: Timeline) -> Iterator[str]:
    """Yield a note if most times come several times, once for each value of a category."""
    rows = timeline.pieces[0].take(slice(_MOST_ROWS))
    moments = rows.times.moments
    if len(moments) < _LEAST_ROWS or len(np.unique(moments)) > _MOST_DISTINCT * len(moments):
        return
    for name, codes in zip(timeline.watched.categories, rows.codes, strict=True):
        if np.unique([moments, codes], axis=1).shape[1] >= _TOLD_APART * len(moments) > 10 * len(np.unique(codes)):
            yield (
                f"Each time comes once for each value of {name!r}, but the rows are watched as one series. "
                f"To judge each by its own history, pass --by {name!r}."
            )
            return


def of_long_form(timeline: Timeline) -> Iterator[str]:
    """Yield a note if the one number is of another quantity for each value of a key or a category."""
    watched, rows = timeline.watched, timeline.pieces[0].take(slice(10 * _MOST_ROWS))
    if len(watched.numbers) != 1:
        return
    groups = dict(zip(watched.categories, rows.codes, strict=True))
    groups |= {} if rows.entity_keys is None else dict(zip(watched.keys, rows.entity_keys.hashes, strict=True))
    (value,), found = watched.numbers, {}
    for name, codes in groups.items():
        frame = pl.DataFrame({"group": codes, "value": pl.Series(rows.numbers[0], nan_to_null=True)})
        middles = frame.group_by("group").agg(pl.median("value").abs())["value"].drop_nulls().to_numpy()
        if 1 < len(middles) < len(codes) / 10:
            differs = middles.max() > _OTHER_QUANTITY * middles.min() and bare(value) in _VALUE_NAMES
            found[name] = 2 * (bare(name) in _METRIC_NAMES) + differs
    if any(found.values()):
        metric = max(found, key=found.__getitem__)
        yield (
            f"This looks like a table in long form, where {metric!r} says what {value!r} is a reading of. To judge the "
            f"metrics together, with far fewer false incidents, pass --metric {metric!r} --value {value!r}"
            + f", and no --by {metric!r}" * (metric in watched.keys)
            + "."
        )


def _is_sorted(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)].clip(-1e300, 1e300))
    return bool(min((steps < 0).sum(), (steps > 0).sum()) <= 0.01 * len(steps))


def _follows_on(values: Floats, lags: tuple[int, ...]) -> bool:
    """A column that only names a group of rows mostly does not change at all."""
    values = values[np.isfinite(values)].clip(-1e300, 1e300)
    if len(values) < _LEAST_ROWS:
        return False
    near, *far = (np.quantile(np.abs(values[lag:] - values[:-lag]), [0.4, 0.75]) for lag in (1, *lags))
    return bool(near[0] > 0 and near[1] < _MOST_CHANGE * max(pair[1] for pair in far))
