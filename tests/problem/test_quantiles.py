"""Weighted quantiles against a sort with exact sums."""

from fractions import Fraction
from itertools import accumulate

import numpy as np
import pytest

from csslm.problem.quantiles import level


@pytest.mark.parametrize("seed", range(20))
def test_the_level_is_that_of_a_sort(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 2, 7, 300, 2500]))
    values, weights = rng.normal(size=size).round(seed % 4), rng.lognormal(0, 2, size) * (rng.random(size) < 0.9)
    values = np.sort(values) if seed % 3 == 0 else values
    order = np.argsort(-values)
    totals = list(accumulate(map(Fraction, weights[order])))
    for mass in (rng.random(5) + 1e-9) * 1.2 * max(weights.sum(), 1e-3):
        expected = next((values[row] for row, total in zip(order, totals, strict=True) if total >= mass), -np.inf)
        reached = weights[values >= expected].sum() if expected > -np.inf else np.inf
        assert level(values, weights, mass) == (expected, pytest.approx(reached, rel=1e-13))


def test_a_million_tenths_add_up_to_well_within_the_margin_for_ties():
    values, weights = np.arange(2e6), np.full(2_000_000, 0.1)
    assert [level(values, weights, 1e5 * share)[0] for share in (1 - 1e-13, 1 + 1e-13)] == [1e6, 1e6 - 1]
