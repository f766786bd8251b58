"""The pieces of a history, each against a plain statement of what it should give."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csslm.history import ordering
from csslm.history.cadence import Cadence
from csslm.history.clock import DAY, HOUR, MINUTE, MONDAY, Clock, Times
from csslm.monitor.baseline import counters, seasons
from csslm.monitor.features import periods
from csslm.partitions.parts import LocalParts
from csslm.tables.cells import zones
from tests.effort import examples
from tests.series import lagging


@pytest.mark.parametrize("period", [3, 7, 37, 50.3, 400])
def test_a_period_is_found_to_a_fraction_of_a_row(period):
    rng = np.random.default_rng(0)
    values = np.sin(2 * np.pi * np.arange(4000) / period) + rng.normal(0, 0.1, 4000)
    values[rng.random(4000) < 0.1] = np.nan
    assert periods.period_of(values) == pytest.approx(period, rel=2e-3)


def test_noise_has_no_period_and_no_season():
    rng, local = np.random.default_rng(0), HOUR * np.arange(2000)
    values = np.array([lagging(rng, 2000, memory) for memory in (0, 0, 0.5, 0.9)])
    assert [periods.period_of(series) for series in values] == [0] * 4
    assert (seasons.learn(local, values, np.arange(2000) // 400, HOUR).whole.places < 0).all()


def test_a_weekly_job_of_one_row_is_learnt_beside_a_wave_and_a_trend():
    rng, rows = np.random.default_rng(0), np.arange(8 * 672)
    truth = 20 * np.sin(2 * np.pi * rows / 96) + 60 * (rows % 672 == 500)
    values = truth + 0.01 * rows + rng.normal(size=len(rows))
    found = seasons.learn(MONDAY + 15 * MINUTE * rows, values[None], rows * 5 // len(rows), 15 * MINUTE)
    for learnt in (found.whole, *found.without):
        assert np.abs(learnt.effects[0] - truth[:672]).max() < 3.5


def test_counters_are_told_from_measurements():
    rng, steps = np.random.default_rng(0), np.ones(2000)
    total = rng.gamma(20, 50, 2000).cumsum()
    counted = [total, total % 65_536, rng.poisson(0.1, 2000).cumsum() * 1.0]
    measured = [rng.normal(100, 1, 2000), 1000 + 2 * np.arange(2000) + rng.normal(0, 20, 2000), np.full(2000, 3.0)]
    assert [counters.recognise(series, steps).counts > 0 for series in (*counted, *measured)] == [True] * 3 + [
        False
    ] * 3


def test_nights_and_weekends_are_no_silences_but_a_lost_morning_is():
    moments = MONDAY + 10 * MINUTE * np.arange(6 * 1008)
    moments = moments[(moments % DAY >= 9 * HOUR) & (moments % DAY < 17 * HOUR) & ((moments - MONDAY) // DAY % 7 < 5)]
    cadence = Cadence.learn(Times(moments, moments), True, True)
    assert cadence.silences(moments[1:], np.diff(moments)).max() < 1
    assert cadence.silences(moments[-1:], np.array([2 * HOUR])) > 1


@examples(100)
@given(st.lists(st.integers(0, 9) | st.none(), min_size=1, max_size=40), st.integers(1, 7))
def test_parts_come_out_in_time_order(cells, size):
    moments = np.array(cells, float)
    order, pieces = ordering.time_order(moments), np.split(np.arange(len(cells)), range(size, len(cells), size))
    assert sorted(order) == np.flatnonzero(~np.isnan(moments)).tolist()
    assert (np.diff(moments[order]) >= 0).all()
    found = ordering.in_order(LocalParts(pieces), np.array(list(map(len, pieces))), order, np.concatenate)
    assert [row for chunk in found for row in chunk] == order.tolist()


def test_rows_of_one_time_are_reversed_with_a_table_that_runs_newest_first():
    assert ordering.time_order(np.array([3.0, 2, 2, 1])).tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe", "Asia/Kathmandu"])
def test_the_wall_clock_is_that_of_pandas(zone):
    aware = pd.date_range("2025-03-01", "2025-11-01", freq="217min", tz=zone)
    moments, wall = (index.as_unit("us").asi8.astype(float) for index in (aware, aware.tz_localize(None)))
    for cells in (pl.Series(aware.to_series()), pl.Series(list(map(str, aware)))):
        np.testing.assert_array_equal(zones.offsets(cells), wall - moments)
    assert [zones.offset(moment.isoformat()) for moment in aware] == (wall - moments).tolist()
    np.testing.assert_array_equal(Clock("date", zone).read(moments, np.zeros(len(wall))).local, wall)
    bare = Clock("date", zone).read(wall, np.full(len(wall), np.nan))
    assert (bare.local == wall).mean() > 0.999 < (bare.moments == moments).mean()
