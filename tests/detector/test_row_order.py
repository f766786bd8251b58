"""The draw of rows depends on their content alone, and is still a fair one."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import hypergeom, kstest

from csslm import AutoCSSLM
from csslm.detector.learning import row_order
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
NEW = payments(200, seed=99)


@settings(max_examples=8)
@given(st.integers(0, 50), st.booleans(), st.booleans(), st.booleans())
def test_a_shuffled_table_gives_exactly_the_same_model(seed, labelled, clean, repeated):
    rng = np.random.default_rng(seed)
    table = payments(300, seed).drop("id")
    table = table[rng.integers(300, size=700)] if repeated else table
    table = table.with_columns(checked=rng.random(len(table)) < 0.03, fraud=pl.col("fraud") & labelled)
    first, second = (
        AutoCSSLM(clean=clean).fit(rows.drop("fraud", "checked"), rows["fraud"], rows["checked"])
        for rows in (table, table[rng.permutation(len(table))])
    )
    np.testing.assert_array_equal(first.score_samples(NEW), second.score_samples(NEW))
    np.testing.assert_array_equal(first.p_values(NEW), second.p_values(NEW))


def test_row_numbers_play_no_part():
    table = payments(400).drop("id", "fraud")
    numbered = table.reverse().with_row_index("row")
    np.testing.assert_array_equal(
        AutoCSSLM().fit(numbered).score_samples(NEW), AutoCSSLM().fit(table).score_samples(NEW)
    )


def test_a_column_is_read_alike_wherever_its_odd_cell_stands():
    cells = ["007", *map(str, np.arange(4999) % 50 + 10)]
    kinds = [AutoCSSLM().fit(pl.DataFrame({"code": np.roll(cells, k)})).column_types_ for k in (0, 1)]
    assert kinds[0] == kinds[1]


def test_copies_of_a_row_are_held_out_one_by_one():
    rng = np.random.default_rng(0)
    keys = np.repeat(rng.integers(2**63, size=3, dtype=np.uint64), [3000, 1500, 500])
    drawn = np.array([(row_order.first_in_random_order([keys], 1000, seed << 40) < 3000).sum() for seed in range(300)])
    assert kstest(drawn + rng.random(300) - 0.5, "norm", (600, hypergeom(5000, 3000, 1000).std())).pvalue > 0.01


def test_no_row_is_always_held_out_under_one_seed():
    rng = np.random.default_rng(0)
    kinds, held, seen = rng.integers(2**63, size=400, dtype=np.uint64), np.zeros(400), np.zeros(400)
    for _ in range(300):
        rows = rng.integers(400, size=200)
        held += np.bincount(rows[row_order.first_in_random_order([kinds[rows]], 40, 0)], minlength=400)
        seen += np.bincount(rows, minlength=400)
    assert np.abs((held - 0.2 * seen) / np.sqrt(0.16 * seen)).max() < 4.5


@pytest.mark.parametrize("clean", [False, True])
@pytest.mark.slow
def test_the_rate_holds_where_most_rows_are_copies(clean):
    rng, shares = np.random.default_rng(0), []
    for _ in range(25):
        kinds, odds = rng.normal(size=(400, 3)), 1 / np.arange(1, 401)
        rows = kinds[rng.choice(400, 1600, p=odds / odds.sum())]
        shares.append((AutoCSSLM(clean=clean).fit(rows[:600]).p_values(rows[600:]) <= 0.05).mean())
    assert 0.03 < np.mean(shares) < 0.05 + 3 * np.sqrt(0.05 * (1 / 120 + 1 / 1000) / 25)
