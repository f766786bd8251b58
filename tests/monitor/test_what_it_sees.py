"""Faults that a person who watches a series expects to be told of, and changes that they do not."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import csslm
from tests.effort import slow_but_for
from tests.series import judged, lagging, other_alarms, timed, times

pytestmark = pytest.mark.filterwarnings("ignore:Not learnt as normal")
ROWS, TRAINING, FAULT = 3000, 2000, 2500


def wrong_for_the_hour(rng):
    seconds = np.sort(rng.integers(0, 21 * 1440, ROWS)) * 60
    table = pd.DataFrame({"time": pd.Timestamp("2025-01-06") + pd.to_timedelta(seconds, unit="s")})
    table["load"] = 500 - 400 * np.cos(seconds * np.pi / 43_200) + rng.normal(0, 20, ROWS)
    table.loc[FAULT, "load"] -= 200
    return table, r"load = .* \(low, usually \d+ to \d+ at \d\d:\d\d\)"


def a_skipped_job(rng):
    cpu = np.where(np.arange(ROWS) % 96 == FAULT % 96, 85, 20) + rng.normal(0, 3, ROWS)
    cpu[FAULT] = 21
    return timed("15min", cpu=cpu), r"cpu = 21 \(low, usually [78]\d.* to \d\d.* at 01:00\)"


def a_weekday_like_a_weekend(rng):
    table = timed("h", orders=np.where(times(ROWS, "h").day_of_week < 6, 100, 30) + rng.normal(0, 3, ROWS))
    table.loc[FAULT, "orders"] = 100
    return table, "high, .* on a Sunday"


def a_skipped_stroke(rng):
    force = np.where(np.arange(ROWS) % 53 == FAULT % 53, 50, 10) + rng.normal(size=ROWS)
    force[FAULT] = 10
    return timed(force=force), r"force = 10 \(low, expected 4\d.* in its cycle\)"


def a_fall_within_a_trend(rng):
    orders = 1000 + 2 * np.arange(ROWS) + rng.normal(0, 20, ROWS)
    orders[FAULT] -= 400
    return timed("D", orders=orders), r"low, usually 59\d\d to 60\d\d lately"


def a_step_in_a_walk(rng):
    return timed(tank=(rng.normal(size=ROWS) + 12 * (np.arange(ROWS) == FAULT)).cumsum()), "tank = .*high"


def a_burst_in_a_counter_that_wraps(rng):
    rises = rng.gamma(20, 50, ROWS).round()
    rises[FAULT] = 9000
    return timed(sent=rises.cumsum() % 2**18), r"sent rose by 9000 \(high, usually 6\d0 to 1\d\d0\)"


def a_stuck_sensor(rng):
    table = timed(temp=rng.normal(20, 1, ROWS).round(3), rh=rng.normal(50, 5, ROWS))
    table.loc[FAULT : FAULT + 30, "temp"] = 20.117
    return table, r"temp has been 20.117 for \d+ readings"


def a_sensor_that_goes_blank(rng):
    table = timed(temp=np.where(rng.random(ROWS) < 0.02, np.nan, rng.normal(size=ROWS)), rh=rng.normal(size=ROWS))
    table.loc[FAULT : FAULT + 30, "temp"] = np.nan
    return table, r"temp has been missing for \d+ readings"


def a_silence(rng):
    table = timed("min", ms=rng.lognormal(4, 0.3, ROWS + 360))
    return table.drop(range(FAULT, FAULT + 360)).reset_index(drop=True), "no rows for 6 hours"


def a_broken_relation(rng):
    flow = lagging(rng, ROWS, 0.5)
    table = timed(flow=flow, power=2 * flow + rng.normal(0, 0.1, ROWS))
    table.loc[FAULT, ["flow", "power"]] = 0.5, -1.0
    return table, "at this flow"


def a_value_of_another_mode(rng):
    mode = np.tile(np.repeat(["idle", "run", "wash", "run"], 25), ROWS // 100)
    table = timed(mode=mode, amps=pd.Series(mode).map({"idle": 10, "run": 80, "wash": 40}) + rng.normal(size=ROWS))
    table.loc[FAULT + 5, "amps"] = 40
    return table, r"amps = 40 \(high, usually .* for mode = idle\)"


def a_new_category(rng):
    table = timed(status=rng.choice(["ok", "busy"], ROWS), ms=rng.normal(size=ROWS))
    table.loc[FAULT, "status"] = "Down"
    return table, r"status = Down \(new"


def a_spike_like_those_that_the_history_hides(rng):
    values = rng.normal(size=ROWS)
    values[[300, 900, 1700, FAULT]] += 30
    values[1200:1250] += 9
    return timed(x=values), r"high, usually -1.\d to 1.\d"


CASES = [
    *(wrong_for_the_hour, a_skipped_job, a_weekday_like_a_weekend, a_skipped_stroke, a_fall_within_a_trend),
    *(a_step_in_a_walk, a_burst_in_a_counter_that_wraps, a_stuck_sensor, a_sensor_that_goes_blank, a_silence),
    *(a_broken_relation, a_value_of_another_mode, a_new_category, a_spike_like_those_that_the_history_hides),
]


@pytest.mark.parametrize("case", slow_but_for(CASES[1::3], CASES))
def test_a_fault_alarms_at_once_in_the_users_words_and_little_else_does(case):
    table, words = case(np.random.default_rng(0))
    _, found = judged(table, TRAINING)
    assert found.reason.loc[FAULT : FAULT + 10].str.contains(words).any(), found.reason.loc[FAULT : FAULT + 10].tolist()
    assert other_alarms(found, [FAULT]) <= 0.025


def test_office_hours_follow_the_zone_however_it_is_given():
    rng, time = np.random.default_rng(0), pd.date_range("2025-03-08", periods=1500, freq="30min", tz="Europe/Berlin")
    table = pd.DataFrame(
        {"time": time, "logins": np.where(time.hour.isin(range(8, 17)), 500, 50) + rng.normal(0, 15, 1500)}
    )
    monitor, found = judged(table, 900)
    assert found.score.max() < 5
    in_utc, as_text = table.assign(time=time.tz_convert("UTC")), table.assign(time=time.astype(str))
    pd.testing.assert_frame_equal(monitor.score(in_utc[900:]), found)
    pd.testing.assert_frame_equal(judged(as_text, 900)[1], found)
    assert judged(in_utc, 900)[1].score.max() > 6


def test_with_a_direction_neither_the_harmless_side_nor_the_way_back_alarms():
    rng = np.random.default_rng(0)
    values = np.where(np.arange(ROWS) % 24 >= 18, 8, 4) + 0.2 * lagging(rng, ROWS, 0.7)
    values[2200:2300] += 3
    values[2612] -= 1.6
    table = timed("h", rate=values)
    _, found = judged(table, TRAINING, directions={"rate": "low"})
    assert found.anomaly[2612] and not found.anomaly.loc[2200:2320].any()
    assert judged(table, TRAINING)[1].anomaly[2200]


@pytest.mark.slow
def test_labels_find_their_like_and_hide_nothing_new():
    rng = np.random.default_rng(0)
    table, faulty = timed(**{f"c{k}": rng.normal(size=4000) for k in range(8)}), np.arange(4000) % 400 >= 370
    table.loc[faulty, "c1"] += 0.7
    table.loc[faulty, "c2"] -= 0.7
    table.loc[3000, "c5"] += 9
    (_, plain), (monitor, taught) = (judged(table, 2000, y) for y in (None, faulty[:2000]))
    before, after = (average_precision_score(faulty[2000:], scored.score) for scored in (plain, taught))
    assert after > before + 0.2
    assert taught.reason[3000].startswith("c5 = ")
    assert taught.reason.str.contains("like the labelled").any() and monitor.certificate_.converged


def test_a_checked_or_clean_stretch_is_normal_and_any_other_gross_one_is_not():
    values, rows = np.random.default_rng(0).normal(size=ROWS), np.arange(ROWS)
    washing = (rows % 1800 >= 700) & (rows % 1800 < 740)
    table = timed(x=values + 12 * washing)
    with pytest.warns(
        UserWarning, match="Not learnt as normal.* 4[01] rows of the history, the first at 2025-01-08 10:20"
    ):
        wary = csslm.Monitor("time").fit(table[:TRAINING])
    told = csslm.Monitor("time").fit(table[:TRAINING], checked=washing[:TRAINING])
    clean = csslm.Monitor("time", clean=True).fit(table[:TRAINING])
    assert [monitor.score(table[TRAINING:]).anomaly.loc[2500:2580].any() for monitor in (wary, told, clean)] == [
        1,
        0,
        0,
    ]
    # Neither is deaf to the rest for that.
    table.loc[2100, "x"], table.loc[2300:2360, "x"] = 45, -5 + values[2300:2361]
    assert all(monitor.score(table[TRAINING:]).anomaly[2100] for monitor in (told, clean))
    assert told.score(table[TRAINING:]).anomaly.loc[2300:2340].any()


def test_scan_flags_what_is_wrong_for_its_time_and_not_what_follows():
    rng = np.random.default_rng(0)
    table = timed("h", load=50 + 30 * np.sin(np.arange(2000) * np.pi / 12) + lagging(rng, 2000, 0.7))
    assert not csslm.scan(table, time="time").anomaly.any()
    wrong = [294, 702, 1206, 1878]
    table.loc[wrong, "load"] -= 20
    table.loc[50, "time"] = None
    with pytest.warns(UserWarning, match="no readable time"):
        found = csslm.scan(table[::-1], time="time").sort_index()
    assert np.flatnonzero(found.anomaly).tolist() == [50, *wrong]
    assert found.score[found.anomaly > 0].min() > found.score[found.anomaly == 0].max()
    assert "low, usually" in found.reason[294] and not csslm.scan(table.drop(columns="time")).anomaly.any()


def test_a_model_without_time_points_to_the_monitor_only_for_a_series(recwarn):
    rng = np.random.default_rng(0)
    shuffled, classes = timed(x=rng.normal(size=300)), np.repeat([[0, 0], [9, 9], [20, 5]], 100, axis=0)
    for table in (shuffled, shuffled.sort_values("x"), classes + rng.normal(size=(300, 2))):
        csslm.AutoCSSLM().fit(table)
    assert not recwarn.list
    for table, words in ((timed(x=lagging(rng, 300, 0.9)), r"\(time='time'\)"), (shuffled.set_index("time"), r"\(\)")):
        with pytest.warns(UserWarning, match=f"csslm.Monitor{words}"):
            csslm.AutoCSSLM().fit(table)
