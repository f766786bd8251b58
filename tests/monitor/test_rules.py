"""Single rules that the tests of whole monitors do not notice."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from csslm import Monitor, Review
from csslm.estimators.state import state_of
from csslm.history.clock import DAY
from csslm.history.entities.feature_extraction import FeatureExtractor
from csslm.monitor.events import learning
from csslm.monitor.events.exposure import Exposure
from csslm.monitor.features.windows import SPREAD
from csslm.monitor.ingest import clocks, order
from csslm.monitor.ingest.clocks import Arrival
from csslm.monitor.legacy import recurrences
from csslm.monitor.legacy.layout import Feature, LegacyFact, LegacyTrait
from csslm.monitor.legacy.reasons import LegacyReasons
from csslm.monitor.scoring import hindsight
from csslm.monitor.series.inputs import InputEncoder
from tests.entities import START, cards, hosts
from tests.series import judged, lagging, timed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def arrivals(clock, moments, first_print=0):
    """Give rows of distinct cells to a clock whose leap is 16. Return their kinds, and the strays before each."""
    count = len(moments)
    prints = np.arange(first_print, first_print + count, dtype=np.uint64)
    given = np.zeros(count, np.int64), np.array(moments, float), prints, np.zeros(count, bool), np.array([16.0])
    kinds, strays = np.empty(count, np.int64), np.empty(count)
    clocks.place(*given, False, clock, kinds, np.empty(count), strays)
    return kinds, strays


def test_old_rows_that_the_ring_has_forgotten_count_as_sent_before():
    clock = clocks.unused(8)[None]
    arrivals(clock, range(500))
    assert (arrivals(clock, range(100, 200), 100)[0] == Arrival.AGAIN).all()


def test_however_many_rows_stray_they_excuse_only_a_short_gap():
    clock = clocks.unused(128)[None]
    arrivals(clock, range(100))
    kinds, strays = arrivals(clock, [*np.arange(90.5, 50, -1), 100], 1000)
    assert (kinds[:-1] == Arrival.LATE).all() and strays[-1] == clocks.RUN


def test_a_wrong_time_ages_what_was_learnt_by_no_more_than_a_leap():
    model = state_of(Monitor("time").fit(timed("h", load=noise(300)))).fitted
    encoder = InputEncoder.of(model.watched, model.design.recipe, None, False)
    rows = SimpleNamespace(numbers=np.zeros((1, 2)), times=SimpleNamespace(local=np.zeros(2)))
    found = encoder.inputs(rows, np.array([0.5, 400.0]) * DAY, DAY / 24, 2 * DAY, np.ones(2, bool))
    assert found[5].tolist() == [0.5, 2.0]


def test_near_the_end_hindsight_gives_the_plain_mean_of_the_later_windows():
    readings = noise((10, 1))
    hindsight._smooth_backwards(smoothed := readings.copy(), np.array([0.01]))
    np.testing.assert_allclose(smoothed[:, 0], [readings[row:].mean() for row in range(10)])


def test_hindsight_on_rows_that_have_no_time_gives_no_scores():
    table = timed("h", load=noise(320))
    untimed = table[300:].assign(time=table.time[300:].where(table.load[300:] > 9))
    assert Monitor("time").fit(table[:300]).score(untimed, hindsight=True).score.isna().all()


def test_a_labelled_fault_raises_the_score_of_its_like():
    table = timed(**{name: noise(3000, seed) for seed, name in enumerate("abcd")})
    faulty = np.isin(np.arange(3000) // 30, [20, 35, 50, 85])
    table.loc[faulty, "b"] += 1.0
    unlabelled = Monitor("time").fit(table[:2000].assign(b=noise(3000, 1)[:2000])).score(table[2000:])
    labelled = judged(table, 2000, faulty[:2000])[1]
    assert labelled.score[faulty[2000:]].mean() > unlabelled.score[faulty[2000:]].mean() + 0.5


def test_a_column_with_a_bad_side_may_fall_calm():
    model = state_of(Monitor("time", directions={"load": "low"}).fit(timed(load=noise(1500)))).fitted
    frame, sides = model.design.frame, model.members[0].describer.scales[2]
    assert (sides[frame.line(2)], sides[frame.line(2) + SPREAD]) == (-1, 1)


def test_a_longer_window_has_a_tighter_gross_bound():
    bounds = state_of(Monitor("time").fit(timed(load=noise(3000)))).fitted.members[0].describer.bounds[0]
    assert bounds[3, 1] < bounds[0, 1] / 3


def with_a_newcomer(cpu):
    """Five hosts with 600 hours of history, and from then on a sixth with these readings."""
    table = hosts(600 + len(cpu))
    new = table[table.host == "web-2"][600:].assign(host="new", cpu=cpu)
    return table[:3000], pd.concat([table[3000:], new]).sort_values("time", kind="stable", ignore_index=True)


def test_a_newcomer_learns_a_daily_pattern_of_its_own_while_it_warms_up():
    history, later = with_a_newcomer(50 + 16 * np.sin(np.arange(300) * np.pi / 12) + noise(300))
    found = Monitor("time", by="host").fit(history).score(later)
    assert found.score[later.host == "new"][200:].median() < 2.5


def test_a_frozen_model_still_lets_a_newcomer_warm_up():
    rough = 3 * lagging(np.random.default_rng(0), 216, 0.9)
    history, later = with_a_newcomer(50 + 8 * np.sin(np.arange(216) * np.pi / 12) + rough)
    frozen, learning_on = (
        Monitor("time", by="host", adapt=adapt).fit(history).score(later).score[later.host == "new"][120:125]
        for adapt in (False, True)
    )
    np.testing.assert_allclose(frozen, learning_on, atol=0.3)


def test_a_review_of_a_short_series_asks_for_no_rate_that_it_cannot_give():
    review = Review(timed(load=noise(150) + 30 * (np.arange(150) == 100)), time="time")
    review.answer(review.next(1), [True])
    assert review.model.false_alarm_rate == pytest.approx(2 / 150)


def notes_of(monitor):
    return " ".join(state_of(monitor).fitted.notes)


def test_a_category_beside_times_that_never_repeat_is_not_taken_for_a_key():
    table = timed(load=noise(400), mode=np.random.default_rng(0).choice(["idle", "busy"], 400))
    assert "--by" not in notes_of(Monitor("time").fit(table))


def test_a_label_delay_without_a_labelled_anomaly_has_no_effect_and_says_so():
    monitor = Monitor("time", by="host", label_delay="1d").fit(hosts(200, 2))
    assert monitor.shape_ == "fleet" and "no labelled anomaly" in notes_of(monitor)


def test_a_busy_card_among_many_rare_ones_is_not_expected_to_keep_sending():
    table = cards(2000).drop(columns="fraud")
    table.loc[::5, "card"] = "busy"
    assert state_of(Monitor("time", by="card").fit(table)).fitted.expected == []


def test_every_anomaly_is_kept_where_the_normal_events_are_sampled(monkeypatch):
    monkeypatch.setattr(learning, "_NORMAL_ROWS", (1000, 1000))
    anomalous = np.arange(50_000) % 1000 == 0
    kept = learning._kept(SimpleNamespace(anomalous=anomalous, checked=np.zeros(50_000, bool)), 10, 0.05)
    assert kept[anomalous].all() and kept[~anomalous].sum() == 1000


def test_the_stake_that_is_too_small_to_matter_follows_the_currency():
    assert Exposure.learn(noise(201), np.linspace(1000, 3000, 201)).small == pytest.approx(1100)


def test_an_exposure_with_nothing_at_stake_still_gives_finite_scores():
    exposure = Exposure.learn(noise(200), np.zeros(200))
    assert np.isfinite(exposure.scores(np.array([0.01, 0.5]), np.array([0.0, 100.0]))).all()


def test_a_replay_of_events_from_before_the_horizon_does_not_alarm_again():
    table = cards(1500).drop(columns="fraud")
    monitor = Monitor("time", by="card").fit(table)
    once = table[:1].assign(time=START + pd.Timedelta("61D"), card="gone", amount=1e5)
    assert monitor.update(once).anomaly.all()
    for turn in range(1, 5):
        monitor.update(table.assign(time=table.time + turn * pd.Timedelta("61D")))
    assert not monitor.update(once).anomaly.any()


def test_labels_that_come_as_a_replay_do_not_cost_a_pass_each():
    table = cards(3000)
    monitor = Monitor("time", by="card", label_delay="7d").fit(table.drop(columns="fraud"), table.fraud)
    with mock.patch.object(FeatureExtractor, "advance", autospec=True, side_effect=FeatureExtractor.advance) as advance:
        monitor.update(table[-200:].drop(columns="fraud"), np.ones(200))
    assert 0 < advance.call_count < 5


def test_rows_in_a_list_are_not_stored_again_to_be_put_in_order():
    saved = state_of(Monitor("time").fit(timed("h", load=noise(300))))
    rows = SimpleNamespace(times=SimpleNamespace(moments=np.arange(3.0)), is_naive=False)
    with mock.patch.object(order.LocalParts, "__init__", side_effect=AssertionError):
        assert order.stretches(saved.fitted, saved.state, [rows], True, 1000)[0] == 3


def legacy_traits(**given):
    traits = np.zeros(len(LegacyTrait))
    traits[[LegacyTrait[name] for name in given]] = list(given.values())
    return traits


def test_an_old_monitor_follows_a_wandering_column_afresh_after_a_long_gap():
    memory = np.zeros(recurrences._SIZE)
    memory[[recurrences._BEGUN, recurrences._FOLLOWER]] = 1.0, 10.0
    with mock.patch.object(recurrences, "_bent", lambda value, knee: value):
        assert recurrences._follow.py_func(500.0, 2000.0, 1.0, legacy_traits(FOLLOWS=0.1), memory) == 500.0


def test_a_blank_does_not_spoil_the_noise_that_an_old_monitor_has_learnt():
    memory = np.zeros(recurrences._SIZE)
    with mock.patch.object(recurrences.settling, "follow", recurrences.settling.follow.py_func):
        recurrences._settle_the_noise.py_func(np.nan, legacy_traits(JITTER=1.0, STIRS=2.0), memory)
    assert np.isfinite(np.delete(memory, recurrences._RAW)).all()


@pytest.mark.parametrize(("period", "words"), [(0, "is rising unusually fast"), (20, "for this point in its cycle")])
def test_an_old_monitor_speaks_of_a_cycle_only_if_the_column_has_one(period, words):
    slope = np.eye(len(Feature))[Feature.LONG_SLOPE]
    features = SimpleNamespace(traits=[legacy_traits(PERIOD=period)], scales=np.ones((1, len(Feature), 4)))
    reasons = mock.Mock(_model=SimpleNamespace(features=features), _names=["load"], _features=9 * slope[None, :, None])
    reasons._facts = np.ones((len(LegacyFact), 1, 1))
    assert words in LegacyReasons._of_recent(reasons, 0, 0, slope)
