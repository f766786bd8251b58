"""The false alarm rate, incidents, and verdicts that do not depend on how rows arrive."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

import csslm
from csslm import Monitor
from csslm.monitor.alerting import book, trigger
from csslm.monitor.alerting.budget import ONSET_BUDGET, Budgets, Limits
from csslm.monitor.series import rounds
from tests.effort import examples
from tests.series import judged, lagging, plant, timed

TABLE, TRAINING = plant(), 1000
NEW = TABLE[TRAINING:]


@pytest.fixture(scope="module")
def fitted():
    return Monitor("time").fit(TABLE[:TRAINING])


@pytest.fixture
def monitor(fitted):
    return copy.deepcopy(fitted)


@pytest.fixture(scope="module")
def noise():
    """A monitor of two columns of noise, and a function that judges later rows with something added."""
    table = timed(**dict(zip("ab", np.random.default_rng(0).normal(size=(2, 8000)), strict=True)))
    monitor = Monitor("time").fit(table[:2000])
    new = table[2000:].reset_index(drop=True)
    return monitor, lambda a=0.0, b=0.0: monitor.score(new.assign(a=new.a + a, b=new.b + b))


def most_in_excess(flagged, rate):
    """Return the most by which the alarms in any run of rows exceed the rate's share of it."""
    totals = np.append(0.0, np.cumsum(flagged - rate))
    return (totals - np.minimum.accumulate(totals)).max()


def during(start, stop):
    return (np.arange(6000) >= start) & (np.arange(6000) < stop)


@examples(100)
@given(st.integers(0, 2**32), st.sampled_from([0.001, 0.01, 0.2]), st.sampled_from([1, 2, 25]))
def test_the_bound_holds_against_scores_that_try_to_break_it(seed, rate, every):
    rng, rows = np.random.default_rng(seed), np.arange(3000)
    levels = np.where(rows[:, None] % every == 0, 1.2 ** rows[:, None] * rng.uniform(1, 9, (3000, 5)), -1.0)
    limits, budgets = Limits(rate, 2.0, 1.0, 0.5, True), Budgets(np.zeros(1), np.array([0]), np.array([ONSET_BUDGET]))
    flagged = trigger.pulled(levels, np.array([0, 3000]), limits, budgets, trigger.fresh_memory(5)[None]).flagged
    assert flagged.sum() > 50
    assert most_in_excess(flagged, rate) <= 61


def test_a_hostile_series_keeps_to_the_bound_and_a_gross_new_fault_still_alarms(noise):
    rng, rows = np.random.default_rng(1), np.arange(6000)
    growing, jumping = rng.normal(size=6000) * rows / 100, np.repeat(rng.normal(0, 20, 120), 50)
    for added in (growing, jumping, 20.0 * (rows % 30 == 0), rng.standard_cauchy(6000)):
        found = noise[1](added, 1e4 * (rows == 5907))
        assert most_in_excess(found.anomaly, 0.01) <= 61 and found.anomaly.mean() < 0.02
        assert found.reason[5907].startswith("b = ")


def test_a_fixed_threshold_alarms_by_the_p_value_alone(noise):
    monitor, with_added = noise
    try:
        monitor.set_params(threshold="fixed", false_alarm_rate=0.05)
        found = with_added(5.0 * during(1000, 1500))
    finally:
        monitor.set_params(threshold="tracked", false_alarm_rate=0.01)
    assert (found.anomaly == (found.p_value <= 0.05)).all() and found.anomaly[1010:1500].mean() > 0.9


@pytest.mark.slow
def test_p_values_are_about_right_for_rows_that_follow_one_another():
    shares = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        _, found = judged(timed(a=lagging(rng, 6000, 0.9), b=lagging(rng, 6000, 0.5)), 3000)
        shares.append([(found.p_value <= 0.01).mean(), (found.p_value <= 0.1).mean(), found.anomaly.mean()])
    rare, common, alarming = np.mean(shares, axis=0)
    assert (0.004 < rare < 0.02, 0.06 < common < 0.14, 0.002 < alarming < 0.012) == (True,) * 3, (
        rare,
        common,
        alarming,
    )


def test_one_fault_is_one_incident_and_hides_no_other(noise):
    monitor, with_added = noise
    found = with_added(10.0 * (during(1000, 1600) | during(1700, 1701)), 12.0 * during(1300, 1301))
    assert found.incident[1000:1600].notna().all() and found.incident[1000:1600].nunique() == 1
    assert found.anomaly[[1000, 1300, 1700]].all() and found.anomaly[1000:1600].sum() < 30
    first, second = monitor.incidents(found).set_index("incident").loc[found.incident[[1000, 1700]]].itertuples()
    assert first.end - first.start < pd.Timedelta(minutes=5 * 640) and not first.open
    assert second.start - first.start == pytest.approx(pd.Timedelta(minutes=5 * 700), abs=pd.Timedelta(minutes=100))


@pytest.mark.parametrize("change", [-17.0, 1.5, "noisier"])
def test_a_lasting_change_is_one_incident_and_then_the_usual(noise, change):
    added = np.random.default_rng(2).normal(0, 4, 6000) if change == "noisier" else change
    found = noise[1](added * during(1000, 4000), 8.0 * during(3000, 3001))
    assert found.incident[1050:1690].notna().mean() > 0.9 and found.incident[1050:1690].nunique() == 1
    assert found.incident[2100:2990].notna().mean() < 0.2 and found.anomaly[3000]
    assert change == "noisier" or found.anomaly[4000:4020].any()


def test_a_row_is_never_judged_by_its_future(fitted):
    changed = NEW.copy()
    changed.loc[1200:, "load"] *= 3
    pd.testing.assert_frame_equal(fitted.score(changed)[:200], fitted.score(NEW)[:200])


def test_the_verdicts_do_not_depend_on_how_the_rows_arrive(fitted, monitor, tmp_path, monkeypatch):
    expected = fitted.score(NEW)
    assert expected.anomaly[[1100, 1250]].all()
    for rows in (NEW[::-1], NEW.sample(frac=1, random_state=0), NEW.set_index("time")):
        found = fitted.score(rows)
        pd.testing.assert_frame_equal(found.sort_index().set_axis(NEW.index), expected, check_exact=True)

    monkeypatch.setattr(rounds, "STEP_FEATURES", 1)
    pieces = [monitor.update(pl.from_pandas(NEW[:90]))]
    pieces += [monitor.update(row) for row in NEW[90:160].to_dict("records")]
    pieces += [
        monitor.update({name: str(cell) for name, cell in row.items()}) for row in NEW[160:170].to_dict("records")
    ]
    monitor = pickle.loads(pickle.dumps(monitor))
    pieces.append(monitor.update(NEW[170:260].to_dict("list")))
    csslm.save(monitor, tmp_path / "model")
    pieces.append(csslm.load(tmp_path / "model").update(NEW[260:].to_dict("records")))
    assert pl.concat(pieces).equals(pl.from_pandas(expected))


def test_the_state_does_not_grow(monitor, monkeypatch):
    monkeypatch.setattr(book, "MOST_PAST", 2)
    longer = plant(6000)
    longer["time"] += pd.Timedelta(days=100)
    before = len(pickle.dumps(monitor))
    monitor.update(longer)
    assert len(pickle.dumps(monitor)) < before + 1500


def test_rows_that_are_late_sent_again_or_unreadable_change_no_later_score(fitted, monitor):
    expected = fitted.score(NEW.drop(1090))
    monitor.update(NEW[:120].drop(1090))
    with pytest.warns(UserWarning, match="119 rows had been sent before"):
        again = monitor.update(NEW[:120].drop(1090))
    assert not again.anomaly.any() and again.score.notna().all() and again.incident.isna().all()

    late = NEW.loc[1090].to_dict() | {"load": 400.0}
    with pytest.warns(UserWarning, match="came after a later one"):
        assert monitor.update(late)["reason"][0].startswith("load = 400 (high")
    with pytest.warns(UserWarning, match="sent before"):
        assert monitor.update(late)["anomaly"][0] == 0
    for time in (None, "soon", "0001-01-01"):
        with pytest.warns(UserWarning):
            assert monitor.update(late | {"time": time}).row(0)[2:] == (0, None, "no readable time, so not judged")
    assert monitor.update(NEW[:0]).empty
    pd.testing.assert_series_equal(monitor.update(NEW[120:]).score, expected.score.loc[1120:], check_exact=True)


def test_one_time_far_ahead_does_not_make_every_later_row_late(monitor):
    assert "no rows for" in monitor.update(NEW.loc[1000].to_dict() | {"time": pd.Timestamp("2052-01-01")})["reason"][0]
    with pytest.warns(UserWarning, match="went back from 2052-01-01") as notes:
        assert monitor.update(NEW[1:]).anomaly[[1100, 1250]].all()
    assert len(notes) == 1


def test_nor_does_one_in_the_history():
    history = TABLE[["time", "load"]][:TRAINING].copy()
    history.loc[7, "time"] = pd.Timestamp("2205-01-06")
    with pytest.warns(UserWarning, match="such as 2205-01-06, lie so far"):
        monitor = Monitor("time").fit(history)
    assert monitor.update(NEW).anomaly[1100] and monitor.patterns_ == {"load": ["daily"]}


@pytest.mark.parametrize(("unit", "zero"), [(1e-200, 0.0), (1e100, 0.0), (1.0, 1e12)])
def test_the_unit_and_the_zero_of_a_column_do_not_matter(unit, zero):
    load = TABLE.load[:1200].round(2)
    plain, other = (judged(timed("h", load=values), TRAINING)[1] for values in (load, zero + unit * load))
    assert other.anomaly[1100] and np.corrcoef(plain.score, other.score)[0, 1] > 0.99


def test_a_row_that_lacks_a_key_or_has_a_word_for_a_number_is_blank_there(fitted):
    row = NEW.loc[1000].to_dict()
    expected = fitted.score(row | {"load": None})
    for other in ({name: cell for name, cell in row.items() if name != "load"}, row | {"load": "off"}):
        with pytest.warns(UserWarning, match="'load'.* missing"):
            assert fitted.score(other).equals(expected)


def test_rows_from_before_the_end_are_a_series_of_their_own(fitted):
    with pytest.warns(UserWarning, match="1,000 rows came no later than the history's end, 2025-02-16 15:00"):
        found = fitted.score(TABLE)
    assert found.score.notna().all() and found.anomaly[:TRAINING].mean() < 0.02
    np.testing.assert_array_equal(found.score[TRAINING:], fitted.score(NEW).score)


def test_incidents_have_their_times_across_calls_and_libraries(fitted, monitor):
    whole = fitted.incidents(fitted.score(NEW))
    spike = whole[whole.start == TABLE.time[1100]].iloc[0]
    assert spike.reason.startswith("load = ") and spike.end >= spike.start and not spike.open

    first = monitor.update(pl.from_pandas(NEW[:270]))
    assert monitor.incidents(first).row(-1, named=True).items() >= {"open": True, "end": None}.items()
    both = pl.concat([first, monitor.update(pl.from_pandas(NEW[270:]))])
    pd.testing.assert_frame_equal(
        monitor.incidents(both).to_pandas().drop(columns="columns"), whole.drop(columns="columns")
    )
    assert monitor.incidents(both[:0]).columns == [
        "incident",
        "start",
        "end",
        "open",
        "peak",
        "rows",
        "reason",
        "columns",
        "group",
        "ending",
    ]
    with pytest.raises(ValueError, match="does not know when incident"):
        monitor.incidents(both.with_columns(pl.col("score") + 1))


@pytest.mark.filterwarnings("ignore:Column 't' is read as dates")
@pytest.mark.parametrize("form", ["order", "numbers", "unix", "series"])
def test_time_may_be_an_index_a_number_or_just_the_order(form):
    values = np.random.default_rng(0).normal(size=500) + 12 * (np.arange(500) == 450)
    table = timed(x=values)
    X, time, start = {
        "order": (values, None, 450),
        "numbers": (np.column_stack([values, np.arange(500) / 4]), 1, 112.5),
        "unix": (
            pl.DataFrame({"t": table.time.dt.as_unit("s").astype(int).to_numpy(), "x": values}),
            "t",
            table.time[450],
        ),
        "series": (table.set_index("time").x, None, table.time[450]),
    }[form]
    monitor = clone(Monitor(time)).fit(X[:400])
    assert start in list(monitor.incidents(monitor.update(X[400:]))["start"])


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [
        (TABLE[:60], {}, "too little history: 60 normal rows .* at least 100, which at this pace is 4.2 days"),
        (TABLE[:600], {"false_alarm_rate": 0.001}, "at least 1,000.* a rate of at least 1/600"),
        (TABLE.assign(time=TABLE.time[0]), {}, "same time"),
        (TABLE.assign(time=TABLE["mode"]), {}, "neither dates nor numbers"),
        (TABLE[["time"]], {}, "no column to watch"),
        (TABLE.drop(columns="time"), {}, "time names the column 'time'"),
        (TABLE, {"threshold": "moving"}, "'tracked' or 'fixed'"),
        (TABLE, {"directions": {"mode": "high"}}, "has no high side"),
    ],
)
def test_bad_input_is_named(table, settings, words):
    with pytest.raises(ValueError, match=words):
        Monitor("time", **settings).fit(table)


def test_what_it_found_is_shown_and_it_is_not_exported(fitted):
    expected = {"load": ["daily"], "count": ["counter"], "press": ["period of 17 rows"]}
    assert fitted.patterns_ in [expected | {"tank": [pattern]} for pattern in ("wanders", "trend")]
    with pytest.raises(ValueError, match="rests on the rows before"):
        csslm.to_onnx(fitted)
