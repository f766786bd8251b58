"""Made-up tables of entities for the monitor's tests."""

import numpy as np
import pandas as pd

from tests.series import times

START = pd.Timestamp("2025-01-06")


def cards(rows=6000, seed=0):
    """Sixty days of 150 cards at 60 shops. In a few shops' spells, every payment is a fraud that looks ordinary."""
    rng = np.random.default_rng(seed)
    days, card, shop = np.sort(rng.uniform(0, 60, rows)), rng.integers(150, size=rows), rng.integers(60, size=rows)
    spells = np.where(np.arange(60) < 8, 7.0 * np.arange(60) - 5, np.inf)[shop]
    return pd.DataFrame(
        {
            "time": START + pd.to_timedelta((days * 86400).round(), unit="s"),
            "card": [f"C{number}" for number in card],
            "shop": shop,
            "amount": (np.exp(2 + card % 5 * 0.7) * rng.lognormal(0, 0.2, rows)).round(2),
            "country": np.array(["fr", "de", "es"])[card % 3],
            "fraud": ((days >= spells) & (days < spells + 16)).astype(int),
        }
    )


def ledger(rows=6000, seed=0):
    """160 days of 80 cards at vendors of all sizes, with no time of day."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "time": START + pd.to_timedelta(np.sort(rng.integers(160, size=rows)), "D"),
            "card": [f"c{number}" for number in rng.integers(80, size=rows)],
            "vendor": [f"v{number % 900}" for number in rng.zipf(1.3, rows)],
            "amount": rng.lognormal(4.5, 1.1, rows).round(2),
        }
    )


def hosts(steps=900, count=5, seed=0):
    """Hourly rows of hosts that differ in level and spread, and share a daily pattern."""
    rng, wave = np.random.default_rng(seed), np.sin(np.arange(steps) * np.pi / 12)
    tables = [
        pd.DataFrame({"time": times(steps, "h"), "host": f"web-{k}", "cpu": 20 + 15 * k + 8 * wave})
        .assign(temp=rng.normal(40 - 3 * k, 1 + k / 4, steps))
        .assign(cpu=lambda rows: rows.cpu + rng.normal(size=steps))
        for k in range(count)
    ]
    return pd.concat(tables).sort_values("time", kind="stable", ignore_index=True).round({"cpu": 3, "temp": 3})


def at(table, host, start, stop=None):
    """Mark a host's rows from one hour up to another."""
    hours = (table.time - START) / pd.Timedelta("1h")
    return (table.host == host) & (hours >= start) & (hours < (stop or start + 1))
