"""`scan` finds what was entered wrongly, names what was meant, and leaves alone what differs on purpose."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import slips
from csslm import read_table, scan
from csslm.detector.learning import sampling
from csslm.tables import labelled
from tests.orders import TOWNS, orders

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DIRTY = Path(__file__).parents[3] / "shared" / "data" / "dirty"


def reasons(table, **settings):
    found = scan(table, **settings)
    return found.reason[found.anomaly == 1].to_dict()


def beside_a_number(**columns):
    table = pd.DataFrame(columns)
    return table.assign(size=np.random.default_rng(0).normal(size=len(table)))


@pytest.mark.parametrize("rows", [40, 300, 3000])
def test_a_sound_table_has_no_finding(rows):
    assert reasons(orders(rows).drop(columns="amount")) == {}


@pytest.mark.parametrize(
    "words", [TOWNS, ["Москва", "Новосибирск", "Екатеринбург"], ["北京市朝阳区", "上海市浦东新区"]]
)
def test_every_kind_of_slip_is_named_with_what_was_meant(words):
    rng = np.random.default_rng(0)
    table, made = slips.with_slips(beside_a_number(town=rng.choice(words, 1000)), ["town"], 0.06, rng)
    assert set(made.slip) == set(slips.SLIPS)
    assert reasons(table) == {
        slip.row: f"town = {slip.wrong.strip()} (probably {slip.meant})" for slip in made.itertuples()
    }


def test_a_misspelling_may_recur_and_a_short_one_is_believed_where_there_are_others():
    rng = np.random.default_rng(0)
    table = beside_a_number(land=rng.choice(["United Kingdom", "France"], 2000), open=rng.choice(["on", "off"], 2000))
    table.loc[:29, "land"], table.loc[40:43, "open"] = "Untied Kingdom", "ob"
    assert set(reasons(table).values()) == {
        "land = Untied Kingdom (probably United Kingdom)",
        "open = ob (probably on)",
    }
    assert reasons(table.drop(columns="land")) == {}


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ([f"SKU-10{k:02}" for k in range(8)], ["SKU-1008", "SKU-1017", "SKU-1100"]),
        ([f"Supplier {k}" for k in "ABCDE"], ["Supplier F", "Supplier Q", "Supplier Z"]),
        (["CA", "NY", "TX", "MA", "ME", "GA"], ["WY", "LA", "DE"]),
        (["active", "male", "verified"], ["inactive", "female", "not verified"]),
        (["north wing", "east wing", "west hall"], ["south wing", "west wing", "east hall"]),
        (["GET", "POST"], ["PUT", "PUT", "PUT", "HEAD", "HEAD"]),
        (["Monday", "Tuesday", "External"], ["Sunday", "Thursday", "Internal"]),
    ],
)
def test_values_that_differ_on_purpose_are_no_typos(common, rare):
    assert reasons(beside_a_number(code=[*np.random.default_rng(0).choice(common, 600), *rare])) == {}


def test_a_near_copy_with_a_life_of_its_own_is_no_typo():
    lands = {"Ireland": "IE", "France": "FR", "Portugal": "PT"}
    table = beside_a_number(land=[*np.random.default_rng(0).choice(list(lands), 300), "Iceland", "Iceland", "Irelnad"])
    table["code"] = table.land.map(lands | {"Iceland": "IS", "Irelnad": "IE"})
    assert {row: reason for row, reason in reasons(table).items() if "probably" in reason} == {
        302: "land = Irelnad (probably Ireland)"
    }


def test_a_word_is_corrected_in_a_cell_that_comes_only_once():
    table = orders(800)
    table.loc[5, "memo"] = "paymnet for garden chairs"
    assert '"paymnet" is probably "payment"' in reasons(table.drop(columns="amount"))[5]


def test_a_contradiction_blames_the_cell_that_the_others_deny():
    table = orders(600).drop(columns="amount")
    other = {town: TOWNS[place - 1] for place, town in enumerate(TOWNS)}
    was, table.loc[3, "town"], table.loc[9, "region"] = table.loc[[3, 9]], other[table.town[3]], None
    found = reasons(table)
    assert found.keys() == {3, 9}
    assert found[3] == f"town = {table.town[3]} (probably {was.town[3]}, as elsewhere for postcode = {was.postcode[3]})"
    assert found[9].startswith(f"region is missing (probably {was.region[9]}, as elsewhere for ")


def test_a_rare_kind_within_one_of_a_few_groups_contradicts_nothing():
    cover = np.random.default_rng(0).choice(["theft", "collision", "liability"], 600)
    policy = [f"{'sport' if row < 5 else 'sedan'} {kind}" for row, kind in enumerate(cover)]
    policy[9] = policy[np.flatnonzero(cover != cover[9])[-1]]
    assert [
        row for row, reason in reasons(beside_a_number(cover=cover, policy=policy)).items() if "probably" in reason
    ] == [9]


def test_a_tendency_is_no_implication():
    rng = np.random.default_rng(0)
    plan = rng.integers(4, size=2000)
    extra = np.where(rng.random(2000) < 0.93, plan % 2, 1 - plan % 2)
    assert reasons(beside_a_number(plan=np.array(list("ABCD"))[plan], extra=np.array(["with", "bare"])[extra])) == {}


@pytest.mark.parametrize(
    ("form", "wrong"),
    [
        ("INV-{:06}".format, ["INV-12", "INV_000500", "IVN-000501", "INV-00O502"]),
        (lambda k: f"({k % 800 + 200}) 555-{k * 7919 % 10_000:04}", ["555-0199", "unknown", "(212) 555-019"]),
        (lambda k: f"{'abcdefgh'[k % 8 :]}{'.x' * (k % 3)}{k}@{'ab'[k % 2]}.org", ["jo.example.org"]),
        (lambda k: f"{k * 0x9E3779B97F4A7C15 % 2**64:016x}", ["9e3779b97f4a", "n/k"]),
    ],
)
def test_a_value_that_breaks_the_pattern_is_flagged(form, wrong):
    found = reasons(beside_a_number(contact=[*wrong, *map(form, range(1, 400))]))
    assert list(found) == list(range(len(wrong)))
    assert all("not written like the others" in reason for reason in found.values())


def test_numbers_that_run_on_and_a_group_with_its_own_form_break_no_pattern():
    assert reasons(beside_a_number(ref=[f"P{k}" for k in range(990, 1600)])) == {}
    codes = [f"{k}-AB" if k < 110 else f"F{k}" for k in range(100, 500)]
    assert reasons(beside_a_number(code=codes, land=["nl"] * 10 + ["fr"] * 390)) == {}


@pytest.mark.parametrize(("mark", "count"), [(-1, 1), (-1, 250), (-999, 250), (9999, 3), (9999, 250), (99999.99, 30)])
def test_a_stand_in_is_found_in_a_skewed_column_however_often_it_comes(mark, count):
    table = beside_a_number(income=np.random.default_rng(0).lognormal(8, 1, 1000).round(2))
    table.loc[: count - 1, "income"] = mark
    found = {row: reason for row, reason in reasons(table).items() if row < count or "stand-in" in reason}
    assert found == dict.fromkeys(range(count), f"income = {mark} (probably a stand-in for unknown)")


def test_a_stand_in_hides_no_other_error():
    table = beside_a_number(age=np.random.default_rng(0).integers(18, 80, 400))
    table.loc[:99, "age"], table.loc[100, "age"] = 999, 400
    assert reasons(table)[100] == "age = 400 (high, the rest lie from 18 to 79)"


def test_such_numbers_are_often_real():
    rng = np.random.default_rng(0)
    table = {
        "change": rng.normal(0, 3, 1000).round(),
        "tail": rng.normal(3.5, 1.5, 1000).round().clip(-1),
        "percent": rng.integers(101, size=1000),
        "price": rng.choice([19.99, 29.99, 49.99, 59.99, 79.99, 99.99, 89.99], 1000),
        "vote": rng.integers(-1, 2, 1000),
    }
    assert reasons(pd.DataFrame(table)) == {}
    with pytest.warns(UserWarning, match="holds -1 in 70% of the rows"):
        assert reasons(beside_a_number(days=np.where(np.arange(500) < 350, -1, rng.integers(5, 60, 500)))) == {}


def test_a_record_that_is_entered_again_is_flagged_and_its_first_is_named(monkeypatch):
    monkeypatch.setattr(labelled, "_PART_CELLS", 1000)
    table = orders(400)
    again = table.loc[[7, 7, 300]].assign(ref=["P9001", "P9002", "P9003"])
    found = reasons(pd.concat([table, again], ignore_index=True))
    assert {row: reason for row, reason in found.items() if "repeat" in reason} == {
        400 + k: f"ref = P900{k + 1} (a repeat of the earlier P{1000 + first})" for k, first in enumerate([7, 7, 300])
    }
    copied = pd.concat([table, table[397:398]], ignore_index=True).drop(columns="ref")
    assert reasons(copied)[400] == "a repeat of the row 3 before it"


@pytest.mark.parametrize("values", [12, 60, 400])
def test_repeats_that_chance_explains_are_ordinary(values):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"id": range(300), "a": rng.integers(values, size=300), "b": rng.integers(values // 4, size=300)}
    )
    table["c"] = 2 * table.a
    assert table.duplicated(["a", "b"]).any() and reasons(table) == {}


@pytest.mark.parametrize("copies", [1, 5])
def test_a_line_unlike_all_the_others_is_flagged_with_its_words(copies):
    table = slips.log("English", 1500, np.random.default_rng(0))[["message"]].assign(size=np.arange(1500) % 7)
    table.loc[: copies - 1, "message"] = [f"Disk {k} is on fire" for k in range(copies)]
    found = reasons(table)
    assert list(found) == list(range(copies)) and "on fire" in found[0].partition("(")[2]


def test_a_column_may_have_any_name():
    table = pd.concat([orders(400), orders(400)[:1].assign(ref="P9001")], ignore_index=True)
    table.loc[1, "amount"], table.loc[2, "town"], table.loc[3, "memo"] = -1, table.town[2] + "e", "paymnet for desks"
    names = {"ref": "^ref.*$", "amount": "*", "town": "value", "memo": "len", "region": "row", "postcode": "^p$"}
    assert reasons(table.rename(columns=names)).keys() == reasons(table).keys() >= {1, 2, 3, 400}


def test_what_a_sample_lacks_is_found_in_the_other_rows(monkeypatch):
    monkeypatch.setattr(sampling, "_SAMPLE_ROWS", (600, 600))
    table = orders(12_000).drop(columns="memo")
    table.loc[0, "town"], table.loc[1, "amount"], table.loc[2, "postcode"] = table.town[0] + "e", -1, "F-1"
    found = reasons(table)
    assert f"probably {table.town[0][:-1]}" in found[0] and "stand-in" in found[1] and "postcode = F-1" in found[2]
    assert len(found) < 20


@pytest.mark.skipif(not DIRTY.is_dir(), reason="the public data is not there")
def test_the_real_errors_of_the_hospital_table():
    paths = [DIRTY / f"hospital_{version}.csv" for version in ("dirty", "clean")]
    dirty, clean = (pd.read_csv(path, dtype=str) for path in paths)
    wrong, flagged = (dirty.to_numpy() != clean.to_numpy()).any(axis=1), scan(dirty).anomaly.to_numpy() == 1
    assert wrong[flagged].mean() >= 0.9 and flagged[wrong].mean() >= 0.8
    assert scan(read_table(paths[1]))["anomaly"].mean() <= 0.02
