"""Whether the journal has enough rows for a fit, and if not, how long they will take."""

import numpy as np
import polars as pl

from csslm.history.clock import DAY
from csslm.monitor.fleet.learning import MOST_MEMBERS
from csslm.service.config import DATES, ENOUGH_ROWS, PROMETHEUS, MonitorConfig
from csslm.service.sources import times
from csslm.service.store.journal import Journal
from csslm.tables.source import find_column

# Events need so many rows, over a day. Entities are series if most rows are of those with this share of the most rows.
_ENOUGH_EVENTS, _ALIKE = 1000, 0.8


class Tally:
    """Each series' rows, and its first and last moment."""

    def __init__(self, config: MonitorConfig) -> None:
        self._config, self._entry = config, 0
        self._series = pl.DataFrame(
            schema={"key": pl.UInt64, "rows": pl.Int64, "first": pl.Float64, "last": pl.Float64}
        )

    def update(self, journal: Journal, until: int) -> None:
        config, series = self._config, self._series
        for frame in journal.frames(self._entry, until) if until > self._entry else ():
            names = [find_column(frame.columns, name) for name in (*config.by, config.fit.get("metric", ""))]
            cells = pl.DataFrame([frame.get_column(name).alias(str(k)) for k, name in enumerate(names) if name])
            keys = cells.hash_rows() if cells.width else pl.zeros(frame.height, pl.UInt64, eager=True)
            time = frame.get_column(find_column(frame.columns, config.time) or frame.columns[0])
            moments = pl.Series(times.as_sorted(time), nan_to_null=True)
            new = pl.DataFrame(
                {"key": keys, "rows": np.ones(frame.height, np.int64), "first": moments, "last": moments}
            )
            series = pl.concat([series, new]).group_by("key").agg(pl.sum("rows"), pl.min("first"), pl.max("last"))
        self._series, self._entry = series, until

    @property
    def span(self) -> float:
        """The time that the rows cover. It is infinite if their times are in a form that only a fit can read."""
        return float(self._series.select((pl.max("last") - pl.min("first")).fill_null(np.inf)).item())

    def shortfall(self) -> str | None:
        """Say what is lacking, if anything is."""
        config, series = self._config, self._series.sort("rows", descending=True)
        if not series.height:
            takes = f", which takes {DATES.length(ENOUGH_ROWS * config.every)}" * (config.source == PROMETHEUS)
            return f"No row has come yet. A first fit needs {ENOUGH_ROWS} of each series{takes}."
        counts = series["rows"].to_numpy()
        # A fleet is made of the series that hold most rows.
        _, rows, first, last = series.row(int(np.searchsorted(counts.cumsum(), 0.85 * counts.sum())))
        if rows >= ENOUGH_ROWS:
            return None
        span, what, needed = (last or 0.0) - (first or 0.0), "rows of each series", ENOUGH_ROWS
        wait = span / max(rows - 1, 1) * (needed - rows)
        if config.source == PROMETHEUS:
            wait = wait or config.every * (needed - rows)
        elif rows < _ALIKE * counts[0] or series.height > MOST_MEMBERS:
            span, rows, what, needed = self.span, int(counts.sum()), "events, which must span a day", _ENOUGH_EVENTS
            by_count = span / rows * (needed - rows) if rows < needed else 0.0
            if (wait := max(by_count, min(DAY, config.history / 2) - span)) <= 0 and rows >= needed:
                return None
        has = f"It has {rows:,} of the {needed:,} {what} that a first fit needs."
        if not 0 < wait < np.inf:
            return has
        beyond = f" That is more than history keeps, so raise it to {DATES.length(1.2 * (span + wait))}."
        return f"{has} At this pace that takes {DATES.length(wait)} more.{beyond * (span + wait > config.history)}"
