"""A made-up table of payments, with every kind of column."""

import numpy as np
import polars as pl

CITIES = ["Zürich", "São Paulo", "New York, NY", "Lyon"]


def payments(rows=400, seed=0, fraud_share=0.05):
    rng = np.random.default_rng(seed)
    fraud = rng.random(rows) < fraud_share
    hours = np.where(fraud, rng.uniform(1, 5, rows), rng.normal(14, 3, rows).clip(7, 22))
    seconds = (86_400 * rng.integers(0, 300, rows) + 3600 * hours).astype(int)
    change = rng.normal(0, 5, rows).round(1)
    change[rng.random(rows) < 0.05] = np.nan
    return pl.DataFrame(
        {
            "id": [f"{number:04d}" for number in range(rows)],
            "time": (np.datetime64("2024-01-01T00:00:00") + seconds).astype("datetime64[us]"),
            "amount": (rng.lognormal(6.5, 0.8, rows) * (1 + 4 * fraud)).round(2),
            "change": pl.Series(change, nan_to_null=True),
            "items": rng.integers(1, 30, rows),
            "city": rng.choice(CITIES, rows),
            "online": rng.random(rows) < 0.5,
            "fraud": fraud,
        }
    )
