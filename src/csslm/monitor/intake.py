"""From a caller's new rows to a monitor's `Rows`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from csslm.monitor.columns import Rows
from csslm.monitor.watcher import Watcher
from csslm.tables.cells import zones
from csslm.tables.intake import few_rows, frames, records, times
from csslm.tables.intake.training import require_positions
from csslm.tables.source import find_column
from csslm.tables.wording import warn_of


def plain_row(X: Any, watcher: Watcher) -> Rows | None:
    """Read X the quick way, if it is one row as a dict whose cells leave no doubt."""
    if (cells := few_rows.one_row(X, watcher.needed_kinds, watcher.schema.conventions)) is None:
        return None
    watched = watcher.watched
    return watched.one_row(cells, np.nan if watched.time is None else zones.offset(X[watched.time]))


def table(X: Any, watcher: Watcher) -> Any:
    """Return X as a table with its time in a column. One row that lacks a key is blank there, as it is among others."""
    require_positions(X, "A monitor")
    X = times.as_table(X, watcher.watched.time)
    if isinstance(X, Mapping) and watcher.schema.named and len(next(iter(records.columns_of(X).values()))) == 1:
        lacking = [name for name in watcher.needed if not find_column(frames.names_of(X), name)]
        if 0 < len(lacking) < len(watcher.needed):
            warn_of([f"The row has no {', '.join(map(repr, lacking))}, which counts as missing."])
            return {**records.columns_of(X), **{name: [None] for name in lacking}}
    return X if frames.has_names(X) else frames.sliceable(X)


def rows_of(X: Any, watcher: Watcher) -> Iterator[Rows]:
    """Read what `table` returned, a part at a time."""
    watched, reader, offsets, done = watcher.watched, watcher.reader, None, 0
    if getattr(X, "shape", [1])[0] == 0:
        return
    if watched.time is not None and watched.clock.kind == "date":
        offsets = times.offsets_of(X, reader.places_among(frames.names_of(X), frames.has_names(X))[watched.time])
    for part in reader.chunks(X):
        count = len(part[watched.names[0]])
        yield watched.rows(part, None if offsets is None else offsets[done : (done := done + count)])
