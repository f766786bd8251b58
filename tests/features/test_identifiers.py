"""A new invoice number is no anomaly, and a new machine is one."""

import numpy as np
import polars as pl
import pytest

import csslm
from csslm import AutoCSSLM
from tests.reference import DATA, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def day(number, name, write, dated):
    rng = np.random.default_rng(number)
    lines = np.repeat(np.arange(250), rng.integers(2, 14, 250))
    table = pl.DataFrame(
        {
            name: [write(250 * number + line) for line in lines.tolist()],
            "buyer": [f"b{number}x" for number in rng.integers(5000, size=250)[lines]],
            "machine_id": rng.integers(40, size=len(lines)) + 20_001,
            "price": rng.lognormal(size=len(lines)),
        }
    )
    times = np.datetime64("2025-01-06T09:00", "us") + (1440 * number + lines).astype("m8[m]")
    return (table.with_columns(at=times) if dated else table).sample(fraction=1, shuffle=True, seed=0)


@pytest.mark.parametrize(
    ("name", "write", "dated"),
    [
        ("InvoiceNo", "C{}".format, False),
        ("order_number", lambda number: 7 * number, False),
        ("Bestellnummer", lambda number: 7 * number, False),
        ("pid", lambda number: number, False),
        ("order", lambda number: 100_000 + 7 * number, False),
        ("x", lambda number: f"INV-{500_000 + number}", False),
        ("x", lambda number: f"{number * 2654435761 % 2**32:x}z", True),
        ("x", lambda number: 3000 + number, True),
    ],
)
def test_a_key_and_what_comes_with_it_are_no_evidence(name, write, dated):
    with pytest.warns(UserWarning, match=f"Read as keys.*'{name}', 'buyer'\\."):
        model = AutoCSSLM().fit(day(0, name, write, dated))
    new = day(1, name, write, dated)
    assert (model.predict(new) == -1).mean() < 0.08
    assert model.drift(new).columns == []
    assert (model.predict(new.with_columns(machine_id=99)) == -1).all()


def test_counts_and_amounts_under_such_names_stay_numbers_and_a_pin_holds():
    rng = np.random.default_rng(0)
    names = ["order", "num_orders", "no of calls", "floor_number", "order_total", "invoice"]
    table = pl.DataFrame(
        {name: rng.lognormal(4, 1, 500).round() for name in names} | {"pid": rng.integers(9, size=500)}
    )
    assert set(AutoCSSLM(column_types={"pid": "number"}).fit(table).column_types_.values()) == {"number"}
    assert (AutoCSSLM(column_types={"pid": "category"}).fit(table).predict(table.with_columns(pid=77)) == -1).all()


def test_a_key_still_sorts_rows_into_groups():
    rng = np.random.default_rng(0)
    batch = np.arange(1200) // 30
    weight = rng.uniform(50, 150, 40)[batch] + rng.normal(0, 0.5, 1200)
    weight[7] = 200 - weight[7]
    found = csslm.scan({"batch_no": batch, "weight": weight})
    assert np.flatnonzero(found["anomaly"]).tolist() == [7]


@needs_data
def test_the_second_day_of_a_shop():
    first, second = (csslm.read_table(DATA / "raw" / f"retail_day{day}.csv") for day in (1, 2))
    assert (AutoCSSLM().fit(first).predict(second) == -1).mean() <= 0.08


def test_codes_are_told_by_words_run_together_and_by_long_values_that_recur():
    rng = np.random.default_rng(0)
    shop, long = rng.integers(150, size=1500), rng.integers(10**9, 10**13, 150)
    codes = {
        "MERCHNUM": rng.integers(200, 90_000, 150)[shop],
        "MERCHZIP": rng.integers(1000, 99_999, 150)[shop],
        "custid": shop,
        "x": long[shop],
        "y": np.array([f"09-{number}" if number % 20 == 0 else str(number) for number in long])[shop],
    }
    amounts = {
        "platinum": rng.integers(900, 1100, 1500),
        "S4(NO2)": rng.integers(900, 2500, 1500),
        "population": long[shop],
        "rounded": long[shop] * 1000,
        "seldom twice": rng.lognormal(24, 2, 1500).round(),
        "staff_number": rng.lognormal(6, 0.8, 1500).round(),
    }
    model = AutoCSSLM().fit(codes | amounts)
    assert [name for name, kind in model.column_types_.items() if kind == "number"] == list(amounts)
    assert not csslm.scan(pl.DataFrame(codes))["reason"].str.contains("not a number").any()


def test_a_monitor_says_what_it_reads_as_codes_and_a_counter_at_rest_is_none():
    rng = np.random.default_rng(0)
    table = {"time": np.arange(1200), "from": rng.integers(10**9, 10**13, 40)[rng.integers(40, size=1200)]}
    table["rx"] = 4 * 10**9 + (rng.integers(9999, size=1200) * (rng.random(1200) < 0.2)).cumsum()
    with pytest.warns(UserWarning, match="Read as codes, and not as amounts: 'from'"):
        assert csslm.Monitor("time").fit(table).column_types_ == {"rx": "number", "from": "category"}
