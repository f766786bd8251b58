"""What an auditor looks for among payments: splits, repeats, new vendors, and above all money."""

import copy
import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import csslm
from csslm import Monitor, Review
from tests.commands import run
from tests.entities import START, cards, ledger
from tests.monitor.test_promises import most_in_excess

TABLE, BY, CUT = ledger(), ["card", "vendor"], START + timedelta(110)
HISTORY, NEW = TABLE[TABLE.time < CUT], TABLE[TABLE.time >= CUT]
FAULTS = pd.DataFrame(
    [
        *[(5, "c1", "v40", 700.0 + 7 * k, "split") for k in range(5)],
        *[(12, "c2", "v41", 873.41, "twice")] * 2,
        *[(day, "c3", "v42", 951.17, "again") for day in (20, 29)],
        *[(33, f"c{10 + k}", "shell", 700.0 + 37 * k, "shell") for k in range(5)],
    ],
    columns=[*TABLE.columns, "fault"],
).assign(time=lambda rows: CUT + pd.to_timedelta(rows.time, "D"))
PLANTED = pd.concat([NEW, FAULTS]).sort_values("time", kind="stable", ignore_index=True)
ROWS = PLANTED.drop(columns="fault")


@pytest.fixture(scope="module")
def plain():
    return Monitor("time", by=BY, false_alarm_rate=0.02).fit(HISTORY)


@pytest.fixture(scope="module")
def weighed():
    return Monitor("time", by=BY, false_alarm_rate=0.02, exposure="amount").fit(HISTORY)


def last_of_each_fault(found):
    return found.groupby(PLANTED.fault).last()


@pytest.mark.parametrize("model", ["plain", "weighed"])
def test_common_amounts_alarm_as_a_split_a_repeat_or_a_new_vendors(model, request):
    found = last_of_each_fault(request.getfixturevalue(model).score(ROWS))
    assert found.anomaly.all()
    assert "amount adds up to 3570 in 5 rows for card c1 at vendor v40, at the same time" in found.reason["split"]
    assert "amount = 873.41 again for card c2 at vendor v41, at the same time" in found.reason["twice"]
    assert "amount = 951.17 again for card c3 at vendor v42, after 9 days" in found.reason["again"]
    assert "vendor shell has had about 5 different values of card" in found.reason["shell"]


def test_money_moves_the_scores_and_alarms_but_no_p_value(plain, weighed):
    without, found = plain.score(NEW), weighed.score(NEW)
    pd.testing.assert_series_equal(found.p_value, without.p_value)
    assert 0.01 < found.anomaly.mean() < 0.03 and most_in_excess(found.anomaly.to_numpy(), 0.02) < 20
    assert NEW.amount[found.anomaly > 0].median() > 3 * NEW.amount[without.anomaly > 0].median()
    fixed = copy.deepcopy(weighed).set_params(threshold="fixed", false_alarm_rate=0.1).score(NEW)
    assert 0.08 < fixed.anomaly.mean() < 0.125


def test_a_split_and_a_repeat_count_as_their_sums(weighed):
    found = weighed.score(ROWS)
    stakes = np.exp(found.score) * (1 + found.p_value / 0.01) - 1
    stakes = last_of_each_fault(stakes / (stakes / ROWS.amount).min())
    np.testing.assert_allclose(stakes[["split", "twice", "again", "shell"]], [3570, 1746.82, 1902.34, 848])


def test_an_answer_leaves_the_p_values_of_weighed_rows_alone(weighed):
    monitor = copy.deepcopy(weighed)
    first, rest = ROWS[: (cut := PLANTED.index[PLANTED.fault == "split"][2])], ROWS[cut:]
    monitor.answer(monitor.update(first).incident.iloc[-1], "anomaly")
    found, unanswered = monitor.score(rest), weighed.score(ROWS)[cut:]
    assert found.score[cut] > unanswered.score[cut] and found.p_value.equals(unanswered.p_value)


def test_single_rows_agree_with_one_batch_so_nothing_later_leaks(weighed, tmp_path):
    expected, monitor = weighed.score(ROWS), copy.deepcopy(weighed)
    start = PLANTED.index[PLANTED.fault == "twice"][0] - 20
    found = [monitor.update(ROWS[:start])]
    found += [monitor.update(row).to_pandas() for row in ROWS[start : start + 21].to_dict("records")]
    csslm.save(monitor, tmp_path / "model")
    monitor = csslm.load(tmp_path / "model")
    found += [monitor.update(ROWS.loc[start + 21].to_dict()).to_pandas(), monitor.update(ROWS[start + 22 :])]
    pd.testing.assert_frame_equal(pd.concat(found, ignore_index=True), expected, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("resent", [3, 20, 1500])
def test_a_day_that_is_sent_again_is_no_heap_of_repeats(plain, resent):
    monitor, day = copy.deepcopy(plain), ledger(1600, seed=1).assign(time=CUT)
    monitor.update(day[:1500])
    expected = monitor.score(day[1500:])
    with pytest.warns(UserWarning, match=f"{resent:,} rows had been sent before"):
        found = monitor.update(day[1500 - resent :])
    assert not found.anomaly[:resent].any() and found.score[resent:].equals(expected.score)


def test_the_order_within_a_day_matters_little(weighed):
    def alarmed(rows):
        found = rows[weighed.score(rows).anomaly > 0]
        return set(zip(found.time, found.card, found.vendor, strict=True))

    first, second = alarmed(ROWS), alarmed(ROWS[::-1])
    assert len(first & second) > 0.8 * len(first | second)


def test_a_long_wait_alone_is_no_alarm(plain):
    found = plain.score(NEW[(NEW.vendor != "v1") | (NEW.index == NEW.index[NEW.vendor == "v1"][-1])])
    assert found.p_value[NEW.index[NEW.vendor == "v1"][-1]] > 0.02


def test_a_pair_that_always_repeats_itself_does_not_alarm_for_it():
    fees = pd.DataFrame({"time": pd.date_range(START, periods=160), "card": "c5", "vendor": "post", "amount": 3.62})
    rows = pd.concat([TABLE, fees, fees], ignore_index=True)
    found = Monitor("time", by=BY).fit(rows[rows.time < CUT]).score(rows[rows.time >= CUT])
    assert found.p_value[rows.vendor == "post"].min() > 0.02


def test_a_large_amount_has_no_echo_and_an_infinite_one_blinds_nothing(plain):
    alarms_without = plain.score(ROWS).anomaly
    for amount in (1e7, np.inf):
        rows = ROWS.copy()
        rows.loc[(first := rows.index[rows.card == "c1"][0]), "amount"] = amount
        found = plain.score(rows)
        assert found.anomaly[first] and not found.reason[first + 1 :].str.contains(r"about \d{7}").any()
        is_added = (found.anomaly > alarms_without) & (rows.card == "c1") & PLANTED.fault.isna()
        assert list(rows.index[is_added]) == [first]
        assert found.anomaly[PLANTED.fault == "split"].any() and np.isfinite(found.score).all()


@pytest.mark.parametrize("amounts", [(9.0, 9000.0), (9000.0, 9.0)])
def test_one_large_amount_beside_a_small_one_is_no_split(plain, amounts):
    rows = pd.DataFrame({"time": CUT, "card": "c1", "vendor": "v40", "amount": amounts})
    found = plain.score(rows)
    assert found.anomaly.tolist() == (rows.amount > 9).tolist() and "2 rows" not in found.reason.str.cat()


def test_spending_spread_over_vendors_and_days_shows_as_a_sum(plain):
    spree = [(CUT + timedelta(10 + k // 3), "c7", f"v{1 + k}", 400.0 + k) for k in range(9)]
    rows = pd.concat([NEW, pd.DataFrame(spree, columns=NEW.columns)], ignore_index=True)
    assert "amount adds up to about 3" in plain.score(rows).reason[-3:].str.cat()


def test_debits_that_are_written_as_negative_are_summed_too(weighed):
    monitor = Monitor("time", by=BY, false_alarm_rate=0.02, exposure="amount")
    found = monitor.fit(HISTORY.assign(amount=-HISTORY.amount)).score(ROWS.assign(amount=-ROWS.amount))
    assert last_of_each_fault(found).anomaly.all() and np.corrcoef(found.score, weighed.score(ROWS).score)[0, 1] > 0.97


def test_one_key_is_a_pair_by_itself_and_three_keys_make_three():
    history, rows = (table.assign(desk=table.card.str[-1]) for table in (HISTORY, ROWS))
    for by, entity_keys in ((["vendor"], "vendor v41,"), ([*BY, "desk"], " at ")):
        monitor = Monitor("time", by=by, false_alarm_rate=0.02, exposure="amount").fit(history[["time", *by, "amount"]])
        reason = last_of_each_fault(monitor.score(rows)).reason["twice"]
        assert "873.41 again for" in reason and entity_keys in reason


def test_a_user_who_tries_many_cards_is_counted_though_he_is_no_busier():
    rng, count = np.random.default_rng(0), 6000
    user = rng.integers(0, 100, count)
    card = np.where(rng.random(count) < 0.1, 1000 + np.arange(count), user)
    card[theft := np.flatnonzero((user == 7) & (np.arange(count) > 4500))[:8]] = 50_000 + np.arange(8)
    rows = pd.DataFrame({"time": pd.date_range(START, periods=count, freq="10min"), "user": user, "card": card})
    found = Monitor("time", by=["user", "card"]).fit(rows[:4500]).score(rows[4500:])
    assert found.reason[theft].str.contains(r"user 7 has had about [5-9] different values of card in").any()


def test_labels_can_teach_that_young_entities_are_the_bad_ones():
    rows, rng = cards().drop(columns=["fraud", "country"]), np.random.default_rng(0)
    is_bad = rng.random(len(rows)) < 0.03
    rows.loc[is_bad, "card"], rows["amount"] = [f"N{k}" for k in range(is_bad.sum())], rng.normal(50, 5, len(rows))
    monitor = Monitor("time", by=["card", "shop"], false_alarm_rate=0.05).fit(rows[:4500], is_bad[:4500])
    assert monitor.score(rows[4500:]).reason[is_bad[4500:]].str.contains("the first row for card N").mean() > 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exposure": "amount"}, "An exposure is for events"),
        ({"by": "card", "exposure": "amnt"}, "exposure names the column 'amnt'"),
        ({"by": "card", "exposure": "card"}, "'card' is a key"),
        ({"by": "card", "exposure": "vendor"}, "'vendor' is read as a category"),
        ({"by": "card", "exposure": "amount", "column_types": {"amount": "ignore"}}, "'amount' is ignored"),
    ],
)
def test_a_bad_exposure_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Monitor("time", **settings).fit(HISTORY[:400])


def test_the_commands_sort_by_money_and_say_how_much_was_caught(tmp_path):
    history, new, model, out = (tmp_path / name for name in ("history.csv", "new.csv", "model", "out.csv"))
    HISTORY.to_csv(history, index=False)
    ROWS.assign(bad=PLANTED.fault.notna().astype(int)).to_csv(new, index=False)
    said = run("fit", history, "--time", "time", "--by", "card", "--by", "vendor", "--exposure", "Amount", "-o", model)
    assert "amount, so scores" in said.stdout and "pairs of 88 bytes" in said.stdout
    run("score", model, new, "--sort", "-o", out)
    found = pd.read_csv(out)
    assert found.bad[:5].sum() >= 3 and found.amount[:15].min() > 500
    figures, bad = json.loads(run("evaluate", model, new, "--label", "bad", "--json").stdout), found[found.bad > 0]
    assert figures["money_caught_share"] == pytest.approx(bad.amount @ bad.anomaly / bad.amount.sum())
    assert f"{found.amount @ found.anomaly:,.0f} of {found.amount.sum():,.0f} in" in run("evaluate", model, new).stdout


def test_a_review_in_time_asks_about_entities_and_leaves_a_monitor():
    rows = cards(3000).drop(columns="fraud")[::-1]
    rows.iloc[[200, 900], rows.columns.get_loc("amount")] *= 30
    review = Review(rows, time="time", by=["card", "shop"], exposure="amount")
    asked = review.next(2)
    assert sorted(asked) == [200, 900] and review.next(1)[0] == asked[0]
    review.answer(asked, [True, False])
    assert not set(review.next(500)) & set(asked)
    training = csslm.estimators.state.state_of(model := review.model).fitted.training
    assert (model.by_, model.exposure, training.anomalies, training.checked) == (["card", "shop"], "amount", 1, 2)
    with pytest.raises(TypeError, match="no setting 'nu'"):
        Review(rows, time="time", nu=0.1)


def test_a_large_sum_is_no_evidence_where_only_low_amounts_are_bad():
    monitor = Monitor("time", by=BY, false_alarm_rate=0.02, directions={"amount": "low"}).fit(HISTORY)
    assert not monitor.score(ROWS).reason.str.contains("adds up").any()
