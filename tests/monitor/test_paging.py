"""What opens an incident, and what an incident says."""

import copy
import re

import numpy as np
import pandas as pd
import pytest

from csslm import Monitor
from csslm.monitor.alerting.budget import LATE_BUDGET
from tests.on_call import DAY, at, during, fitted, history, later, listed, spans
from tests.series import judged, lagging, plant, timed

pytestmark = pytest.mark.filterwarnings("ignore:The history is too short", "ignore:Incident", "ignore:Not learnt")


@pytest.fixture
def monitor():
    return copy.deepcopy(fitted()).set_params(false_incidents="1/year")


@pytest.mark.parametrize("kind", ["growing spikes", "gross spikes", "heavy tails", "gaps", "sticking"])
def test_the_budget_holds_on_a_hostile_series_and_a_worse_fault_gets_through(monitor, kind):
    rows, rng = later(56, "a"), np.random.default_rng(0)
    turns, marked = rows.row // 50, rows.row % 50 == 7
    if kind == "gaps":
        rows = rows[rows.row % 50 > 8 + turns // 10]
    elif kind == "sticking":
        rows["ms"] = rows.ms.where(rows.row % 50 > 25).ffill().bfill()
    else:
        sizes = {"growing spikes": 30 * 1.02**turns, "gross spikes": rng.uniform(100, 900, len(rows))}
        rows["ms"] += marked * sizes.get(kind, 0) + (kind == "heavy tails") * 3 * rng.standard_cauchy(len(rows))
    rows.loc[rows.index[-5:], ["cpu", "mem"]] += 1e8
    found = listed(monitor.set_params(false_incidents="1/week", adapt=False), rows).query("entity == 'a'")
    assert 3 < len(found) <= 8 + 24 and found.open.iloc[-1] and "mem" in found["columns"].iloc[-1]
    assert fitted().score(rows).anomaly.sum() > 60


def test_a_looser_budget_opens_more_and_every_alarm_has_an_incident(monitor):
    rows = later(20)
    results = [monitor.set_params(false_incidents=budget).score(rows) for budget in ("1/year", "2/week", "1/day", None)]
    counts = [found.incident.nunique() for found in results]
    assert counts == sorted(counts) and counts[0] <= 1 and 4 < counts[1] <= 3 * 2 * 3 < counts[3]
    for found in results:
        assert found.incident[found.anomaly > 0].notna().all() and (found.reason != "").equals(found.anomaly > 0)
        pd.testing.assert_series_equal(found.score, results[0].score)


def test_a_run_of_gross_faults_gets_through_the_strictest_budget(monitor):
    rows = later(2.1)
    rows.loc[(rows.row % 70 == 9) & (rows.host == "a"), "ms"] *= 10
    assert spans(listed(monitor.set_params(false_incidents="1/100y"), rows)) == [
        (row, row) for row in range(9, 576, 70)
    ]


def test_a_history_with_heavy_tails_does_not_put_a_gross_fault_beyond_the_budget():
    values, start = np.random.default_rng(1).standard_t(2.5, 15 * DAY), 14 * DAY + 100
    values[start : start + 6] += 60
    _, found = judged(timed(x=values), 14 * DAY, false_incidents="1/year", clean=True)
    assert found.anomaly.loc[start : start + 5].all()


def test_a_long_shift_with_no_sudden_row_is_worth_a_page():
    values = np.random.default_rng(0).normal(size=(20 * DAY, 4))
    values[17 * DAY : 17 * DAY + 200] += 1.0
    _, found = judged(timed(**dict(zip("abcd", values.T, strict=True))), 14 * DAY, false_incidents="1/month")
    assert found.incident.nunique() == found.incident.loc[17 * DAY : 17 * DAY + 200].nunique() == 1


def test_a_history_that_is_too_short_for_the_budget_is_named():
    with pytest.warns(
        UserWarning, match="too short to show how rare one false incident in 365 days is: it has 24 days"
    ):
        Monitor("time", by="host", false_incidents="1/year").fit(history())
    copy.deepcopy(fitted()).set_params(false_incidents="1 per week").score(later(0.1))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"false_incidents": 1}, "count above zero in a time, such as '1/week'"),
        ({"false_incidents": "0/week"}, "count above zero"),
        ({"false_incidents": "1/fortnight"}, "time in the budget '1/fortnight' must be a length"),
        ({"false_incidents": "1/M"}, "ambiguous"),
        ({"min_duration": 5}, "least duration must be a length"),
        ({"min_change": {"disk": 1}}, "names 'disk', but the watched numbers are 'cpu'"),
        ({"min_change": {"mem": "a lot"}}, "such as 20, or '5%'"),
        ({"min_change": -1}, "such as 20"),
    ],
)
def test_a_wrong_setting_is_named(monitor, settings, words):
    with pytest.raises(ValueError, match=words):
        monitor.set_params(**settings).score(later(0.1))


def test_what_is_too_small_is_no_evidence_and_hides_nothing(monitor):
    rows = later(2)
    rows.loc[during(rows, 50, 400), "mem"] += 0.5
    rows.loc[during(rows, 200, 210), "ms"] += 40
    rows.loc[during(rows, 500, 510), "mem"] -= 4
    found = listed(copy.deepcopy(monitor).set_params(min_change={"MEM": "5%", "ms": 20}), rows)
    assert spans(found) == [(200, 209), (500, 509)] and found["columns"].tolist() == [["ms"], ["mem"]]
    assert not monitor.set_params(min_change=100, false_incidents=None).score(rows).anomaly.any()


def test_what_is_too_brief_opens_nothing_and_what_lasts_has_its_true_start(monitor):
    rows = later(2)
    rows.loc[during(rows, 50, 73) | during(rows, 200, 224), "ms"] += 900
    rows = rows[~(during(rows, 300, 320, "b") | during(rows, 400, 430, "b"))]
    found = monitor.set_params(min_duration=pd.Timedelta("2h")).score(rows)
    assert spans(monitor.incidents(found)) == [(200, 223), (399, 430)]
    assert rows.row[found.anomaly > 0].iloc[0] == 223 and "high" in found.reason[found.anomaly > 0].iloc[0]


@pytest.mark.parametrize("budget", [None, "1/week"])
@pytest.mark.parametrize(("size", "length", "slack"), [(300, 1, 0), (15, 6, 0), (6, 40, 1), (-3, 80, 5), (3, 200, 8)])
def test_the_start_and_the_end_are_the_faults(monitor, size, length, slack, budget):
    rows = later(3)
    rows.loc[during(rows, 340, 340 + length), "ms"] += 3 * size
    found = listed(monitor.set_params(false_incidents=budget), rows).query("entity == 'a'")
    found = found[(found.start < at(340 + length)) & (found.end >= at(340))]
    assert len(found) == 1 and spans(found)[0] == pytest.approx((340, 339 + length), abs=slack)
    assert found["columns"].item()[0] == "ms" and found.ending.item() == "recovered"
    assert re.match(rf"host a: ms (= \S+ \(|has been ){'high' if size > 0 else 'low'}.*usually \d", found.reason.item())


def test_a_stuck_value_starts_when_it_stuck(monitor):
    rows = later(1)
    rows.loc[during(rows, 100, 160), "ms"] = 101.5
    found = listed(monitor, rows)
    assert spans(found) == [(100, 159)] and "ms has been 101.5 for" in found.reason.item()


def test_no_reason_contradicts_itself_or_lacks_a_value_and_what_was_expected():
    rng, number = np.random.default_rng(0), r"-?[\d.]+(?:e[+-]\d+)?"
    table = plant(4000).drop(columns="mode").assign(few=rng.poisson(0.3, 4000), wide=np.exp(lagging(rng, 4000, 0.9)))
    for start in range(1300, 4000, 90):
        column = rng.choice(["load", "tank", "press", "few", "wide"])
        change = rng.choice([rng.normal(0, 3), rng.normal(0, 3)]) + rng.choice([0, 4]) * rng.normal(size=30)
        table[column] = table[column] + np.pad(change, (start, 4000))[:4000]
    reasons = judged(table, 1000, threshold="fixed", false_alarm_rate=0.1)[1].reason
    phrases = {phrase for reason in reasons for phrase in reason.split("; ") if phrase and "missing" not in phrase}
    assert len(phrases) > 500 and any("jumpy" in phrase for phrase in phrases)
    for phrase in phrases:
        value, low, high = re.search(
            rf"(?:=|by|averaging|about|been) ({number})\b.*(?:usually|expected) ({number})(?: to ({number}))?", phrase
        ).groups()
        value, low, high = float(value) * (-1 if "fell" in phrase else 1), float(low), float(high or low)
        assert value > high or not re.search(r"\(high|been (high|jumpy)", phrase), phrase
        assert value < low or not re.search(r"\(low|been (low|unusually steady)", phrase), phrase


def test_a_change_is_accepted_after_two_days_and_the_way_back_is_no_incident(monitor):
    rows = later(9)
    rows.loc[during(rows, 100, 5 * DAY) | during(rows, 7 * DAY, 7 * DAY + 9), "ms"] += 900
    found = listed(monitor, rows)
    (first, last), second = spans(found)
    assert first == 100 and 2 * DAY < last - first < 3.1 * DAY and second == (7 * DAY, 7 * DAY + 8)
    assert found.ending.tolist() == ["accepted", "recovered"]


def test_a_column_that_wanders_does_not_follow_an_outage():
    values = np.random.default_rng(0).normal(size=12 * DAY).cumsum() + 2000 * (
        abs(np.arange(12 * DAY) / DAY - 9.5) < 0.5
    )
    monitor, found = judged(timed(x=values), 8 * DAY)
    outage = monitor.incidents(found).set_index("incident").loc[found.incident[9 * DAY + 1]]
    assert monitor.patterns_ == {"x": ["wanders"]} and outage.end - outage.start >= pd.Timedelta("23h")


def test_a_worse_fault_in_another_column_is_an_incident_of_its_own(monitor):
    rows = later(2)
    rows.loc[during(rows, 50, 500), "ms"] += 40
    rows.loc[during(rows, 300, 310), "mem"] += 20
    found = listed(monitor, rows)
    assert spans(found) == [(50, 499), (300, 309)] and found["columns"][1] == ["mem"]


def test_a_host_that_stays_silent_is_retired_and_may_come_back(monitor):
    rows = later(6)
    found = listed(monitor, rows[~(during(rows, 100, 5 * DAY, "b") | during(rows, 100, 2 * DAY, "c"))])
    assert dict(zip(found.entity, found.ending, strict=True)) == {"b": "retired", "c": "recovered"} and len(found) == 2
    assert found.group.nunique() == 1


def test_a_feed_that_stops_is_never_retired(monitor):
    assert len(monitor.tick(at(50))) == 3 and monitor.tick(at(30 * DAY)).empty


def test_incidents_share_a_group_only_if_they_begin_together_in_the_same_columns(monitor):
    rows = later(1)
    rows.loc[during(rows, 50, 60) | during(rows, 52, 60, "b") | during(rows, 200, 210, "c"), "ms"] += 900
    rows.loc[during(rows, 50, 60, "c"), "cpu"] += 900
    found = listed(monitor, rows)
    assert sorted(found.groupby("group").entity.sum()) == ["ab", "c", "c"] and set(found.group) <= set(found.incident)


def test_a_new_host_is_reported_only_if_it_is_far_from_all_its_peers(monitor):
    rows = later(5, "abcdef")
    rows.loc[during(rows, 0, 100, "d") | (rows.host == "e"), "ms"] += 900
    rows.loc[rows.host == "f", ["ms", "mem", "cpu"]] = rows[["ms", "mem", "cpu"]] * [1.5, 0.5, np.nan]
    found = listed(monitor, rows).set_index("entity")
    assert found.ending.to_dict() == {"d": "recovered", "e": "accepted"} and spans(found)[0] == (0, 99)
    assert re.match(r"host d: ms = \d+\.\d+ \(high, usually 9\d", found.reason["d"])


@pytest.mark.filterwarnings("ignore:.*came after a later one")
def test_late_rows_cannot_spend_the_alarms_of_the_next_fault():
    monitor, rows = copy.deepcopy(fitted()), later(2, "a")
    late = rows[:200].assign(time=lambda some: some.time - pd.Timedelta("1min"), ms=1e4)[::-1]
    monitor.update(rows[:200])
    assert sum(monitor.update(late[k : k + 1]).anomaly.item() for k in range(200)) <= LATE_BUDGET + 3
    assert monitor.update(rows[200:201].assign(cpu=70.0)).anomaly.item()
