"""Made-up series for the monitor's tests."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from csslm import Monitor


def times(rows, step="5min", **options):
    return pd.date_range("2025-01-06", periods=rows, freq=step, **options)


def timed(step="5min", **columns):
    return pd.DataFrame({"time": times(len(next(iter(columns.values()))), step), **columns})


def lagging(rng, rows, memory):
    """Noise of variance 1 in which each value keeps this share of the one before."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=rows))


def plant(rows=1500, seed=0):
    """One column of each kind, and faults from row 1000 on."""
    rng, steps = np.random.default_rng(seed), np.arange(rows)
    table = timed(
        "h",
        load=50 + 20 * np.sin(steps * np.pi / 12) + rng.normal(size=rows),
        tank=rng.normal(size=rows).cumsum(),
        count=rng.gamma(20, 5, rows).round().cumsum(),
        press=np.where(steps % 17 == 0, 30, 5) + rng.normal(0, 0.5, rows),
        mode=rng.choice(["a", "b"], rows),
    )
    table.loc[rng.random(rows) < 0.02, "tank"] = np.nan
    table.loc[1100, "load"] += 15
    table.loc[1250:1290, "press"] += 6
    return table


def judged(table, training, y=None, **settings):
    """Return a monitor, and its verdicts on the later rows under the table's own index."""
    monitor = Monitor("time", **settings).fit(table[:training], y)
    return monitor, monitor.score(table[training:])


def other_alarms(found, events, length=40):
    """Return the share of alarms among the rows that are not soon after an event."""
    return found.anomaly.drop([row + k for row in events for k in range(length)], errors="ignore").mean()
