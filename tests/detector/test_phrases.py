"""Words made in bulk are those made one at a time."""

import numpy as np
import polars as pl
import pytest

from csslm.detector.scoring.phrases import cell_in_words, cells_in_words, range_in_words, ranges_in_words

RNG = np.random.default_rng(0)
NUMBERS = [
    round(number * 10.0 ** RNG.integers(-7, 9), RNG.integers(-2, 9)) for number in RNG.normal(size=3000).tolist()
]
ODD = [None, 0.0, -0.0, np.inf, 1e-4, 9.9e-5, 1e6, 999999.0, 1e21, 1234567.125, float(np.float32(0.1)), 0.1 + 0.2]


@pytest.mark.parametrize(
    "values",
    [
        pl.Series(NUMBERS + ODD),
        pl.Series(NUMBERS, dtype=pl.Float32),
        pl.Series([None, *range(300)]),
        pl.Series(["Lyon", None, "x" * 50] * 100),
        pl.Series([True, False] * 150),
    ],
)
def test_cells(values):
    remarks = ["high" * (place % 2) for place in range(len(values))]
    expected = [cell_in_words("a", *parts) for parts in zip(values.to_list(), remarks, strict=True)]
    assert cells_in_words("a", values, remarks).to_list() == expected


@pytest.mark.parametrize("scale", [1e-9, 1.0, 250.0, 1e15])
def test_ranges(scale):
    lows = RNG.normal(size=2000).round(3)
    ends = scale * np.column_stack([lows, lows + RNG.choice([0.0, 0.1, 1.0, 3.7, np.inf], len(lows))])
    assert ranges_in_words(ends).tolist() == [range_in_words(pair) for pair in ends]
