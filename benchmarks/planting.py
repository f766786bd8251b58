"""Tables with gross errors planted in them, for measuring `scan`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tasks import other_tables, tables

SIZES, SHARES = (25, 100, 500, 5000), (0.01, 0.05, 0.15)
#: How far out the errors are, in ranges of their column.
NEAR, FAR = (1, 3), (3, 30)
KINDS = ("scattered", "one column", "one value", "whole rows", "a cluster")


def clean_tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame, bool]]:
    """Yield the normal rows of each public table that has a measurement, and then some skewed made-up tables.

    With each comes whether it played no part in choosing the rules.
    """
    for source in (tables, other_tables):
        for table in source(folder):
            normal = table.X[table.y == 0]
            if measurements(normal.head(5000)):
                yield table.name, normal, source is other_tables
    rng, shape = np.random.default_rng(0), (20_000, 5)
    made_up = {
        "normal": rng.normal(size=shape),
        "exponential": rng.exponential(size=shape),
        "lognormal": rng.lognormal(size=shape),
        "Student's t, 3 d.f.": rng.standard_t(3, shape),
        "Pareto, index 3": rng.pareto(3, shape),
        "Poisson": rng.poisson([2, 4, 8, 16, 32], shape),
    }
    for name, values in made_up.items():
        yield name, pd.DataFrame(values).add_prefix("x"), False


def measurements(table: pd.DataFrame) -> list[str]:
    """List the columns of numbers that have more than a handful of values."""
    return [name for name in table.select_dtypes("number") if table[name].nunique() > 6]


def planted(
    clean: pd.DataFrame, rows: int, share: float, kind: str, out: tuple[int, int], rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw rows, and put some cells so many of their column's ranges beyond its extreme. Mark those rows."""
    table = clean.iloc[rng.choice(len(clean), min(rows, len(clean)), replace=False)].reset_index(drop=True)
    names = measurements(table) or [name for name in table.select_dtypes("number") if table[name].nunique() > 1]
    values = table[names].to_numpy(float, copy=True)
    wrong = rng.choice(len(table), max(round(share * len(table)), 1), replace=False)
    shape = (len(wrong), len(names))
    alike = kind in ("one column", "one value", "a cluster")
    high = np.broadcast_to(rng.random(shape[1] if alike else shape) < 0.7, shape)
    ranges = np.broadcast_to(
        out[0] * (out[1] / out[0]) ** rng.random(shape[1] if kind in ("one value", "a cluster") else shape), shape
    )
    ranges = ranges + (kind == "a cluster") * 0.1 * rng.random(shape)
    least, most = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    errors = np.where(high, most + ranges * (most - least), least - ranges * (most - least))
    columns = rng.integers(shape[1], size=1 if alike else (shape[0], 1))
    chosen = np.ones(shape, bool) if kind in ("whole rows", "a cluster") else np.arange(shape[1]) == columns
    values[wrong] = np.where(chosen, errors, values[wrong])
    table[names] = values
    return table, np.isin(np.arange(len(table)), wrong)
