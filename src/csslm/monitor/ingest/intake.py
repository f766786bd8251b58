"""From a caller's new rows to a monitor's `Rows`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from csslm.history.entities.keys import EntityKeys
from csslm.kernels.arrays import Bools
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.tables import label_words
from csslm.tables.cells import zones
from csslm.tables.intake import few_rows, frames, records, times
from csslm.tables.intake.training import require_positions
from csslm.tables.label_words import Rule
from csslm.tables.source import find_column
from csslm.tables.wording import warn_of


def plain_row(X: Any, model: Fitted) -> Rows | None:
    """Read X the quick way, if it is one row as a dict whose cells leave no doubt."""
    if model.long_form or model.watched.other_time:
        return None
    if (cells := few_rows.one_row(X, model.needed_kinds, model.schema.conventions)) is None:
        return None
    watched, first_key = model.watched, len(cells) - len(model.watched.keys)
    if not all(type(X[key]) in (str, int, type(None)) for key in watched.keys):
        return None
    row = watched.one_row(cells[:first_key], np.nan if watched.time is None else zones.offset(X[watched.time]))
    if not watched.keys:
        return row
    return row._replace(
        entity_keys=EntityKeys.of_one_row(
            watched.keys, [str(X[key]).strip() for key in watched.keys], cells[first_key:]
        )
    )


def moment(now: Any, model: Fitted) -> float:
    """Read one time, as the column of times would have it."""
    if (time := model.watched.time) is None:
        raise ValueError("This monitor has no column of times, so no time passes between its rows. Fit it with one.")
    now = now.astype("M8[us]").item() if isinstance(now, np.datetime64) else now
    is_bare = isinstance(now, str) and model.needed_kinds[time] == "number"
    now = float(now) if is_bare and now.replace(".", "", 1).removeprefix("-").isdigit() else now
    cells = few_rows.one_row({time: now}, {time: model.needed_kinds[time]}, model.schema.conventions) or [np.nan]
    if np.isnan(found := model.watched.clock.read(np.array(cells, float), np.array([zones.offset(now)])).moments[0]):
        form = "a datetime, or text such as '2025-01-31 14:05'" if model.watched.clock.kind == "date" else "a number"
        raise ValueError(f"The time must be {form}, and not {now!r}.")
    return float(found)


def table(X: Any, model: Fitted) -> Any:
    """Return X as a table with its time in a column. One row that lacks a key is blank there, as it is among others."""
    require_positions(X, "A monitor without by")
    X = times.as_table(X, model.watched.time, model.watched.keys)
    if isinstance(X, Mapping) and model.schema.named and len(next(iter(records.columns_of(X).values()))) == 1:
        lacking = [name for name in model.needed if not find_column(frames.names_of(X), name)]
        if 0 < len(lacking) < len(model.needed):
            warn_of([f"The row has no {', '.join(map(repr, lacking))}, which counts as missing."])
            return {**records.columns_of(X), **{name: [None] for name in lacking}}
    return X if frames.has_names(X) else frames.sliceable(X)


def rows_of(X: Any, model: Fitted, anomalous: Bools | None = None) -> Iterator[Rows]:
    """Read what `table` returned, a part at a time."""
    watched, reader, offsets, done = model.given, model.reader, None, 0
    if getattr(X, "shape", [1])[0] == 0:
        return
    if watched.time is not None and watched.clock.kind == "date":
        offsets = times.offsets_of(X, reader.places_among(frames.names_of(X), frames.has_names(X))[watched.time])
    for part in reader.chunks(X, as_arrays=not watched.keys):
        rows = slice(done, done := done + len(part[model.needed[-1]]))
        yield watched.rows(
            part, None if offsets is None else offsets[rows], None if anomalous is None else anomalous[rows]
        )


def labels(y: Any, X: Any, rule: Rule | None) -> tuple[Bools, Bools]:
    """Mark the anomalies among the labels of what `table` returned, and the labels that are not blank."""
    count, given = frames.sliceable(X).shape[0], np.asarray(y).reshape(-1)
    if len(given) != count:
        raise ValueError(f"y must hold one label for each of the {count} rows of X, but its shape is {np.shape(y)}.")
    words = label_words.normalised(frames.as_frame({"y": given}).to_series())
    try:
        return label_words.later_anomalies("y", words, rule), ~words.is_in(["", "nan"]).to_numpy()
    except ValueError:
        listed = ", ".join(map(repr, sorted(set(words))[:10]))
        raise ValueError(
            f"y has the labels {listed}, which are not training's. Pass 1 for an anomaly, and 0 otherwise."
        ) from None
