"""A made-up series with one fault of each kind, for trying a monitor."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl

_ROWS_A_DAY, _DAYS = 96, 42
#: The rows of the first four weeks, which have no fault.
TRAINING_ROWS = 28 * _ROWS_A_DAY


def server(seed: int = 0) -> pl.DataFrame:
    """Return six weeks of a server's readings. The column ``fault`` names each fault in its rows."""
    rng, rows = np.random.default_rng(seed), np.arange(_DAYS * _ROWS_A_DAY)
    day, hour = rows // _ROWS_A_DAY, rows % _ROWS_A_DAY / 4
    busy = np.clip(np.sin((hour - 6) / 16 * np.pi), 0.0, None) * np.where(day % 7 < 5, 1.0, 0.4)
    requests = 200 + 900 * busy + rng.normal(0, 25, len(rows))
    cpu = 12 + 30 * busy + 45 * ((hour >= 2) & (hour < 2.5)) + rng.normal(0, 2, len(rows))
    temperature = 41 + rng.normal(0, 0.6, len(rows))
    fault = np.full(len(rows), "none", object)

    def during(name: str, on_day: int, start: float, hours: float) -> np.ndarray:
        chosen = (day == on_day) & (hour >= start) & (hour < start + hours)
        fault[chosen] = name
        return chosen

    cpu[during("the nightly job is skipped", 30, 2, 0.5)] -= 45
    requests[during("the busy hours are quiet", 32, 12, 2)] -= 450
    temperature[during("a sensor sticks", 35, 8, 10)] = 41.27
    lost = (day == 38) & (hour >= 9) & (hour < 15)
    during("the rows stop", 38, 15, 0.25)
    start, step = datetime(2025, 1, 6), timedelta(minutes=15)
    readings = {"requests": requests.round(), "cpu": cpu.round(1), "temperature": temperature.round(2)}
    times = pl.datetime_range(start, start + int(rows[-1]) * step, step, eager=True)
    return pl.DataFrame({"time": times, **readings, "fault": fault.tolist()}).filter(pl.Series(~lost))
