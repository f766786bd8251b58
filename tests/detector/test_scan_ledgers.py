"""Invoices that were paid twice, and amounts that are their payee's usual."""

import numpy as np
import pandas as pd
import pytest

import csslm
from tests.entities import START, ledger

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def flagged(table):
    return np.flatnonzero(csslm.scan(table).anomaly).tolist()


@pytest.mark.parametrize(("later", "numbered"), [(0, False), (6, False), (0, True)])
def test_honest_twins_do_not_hide_an_invoice_that_was_paid_twice(later, numbered):
    table = ledger(1500).drop(columns="card")
    table = pd.concat([table, table[::10]], ignore_index=True).assign(invoice=[f"INV-{k:05}" for k in range(1650)])
    table.loc[[20, 1502], "invoice"] = None
    twice = table[101:106].assign(time=lambda rows: rows.time + pd.Timedelta(days=later))
    table = pd.concat([table, twice], ignore_index=True)
    reasons = csslm.scan(table.assign(id=table.index) if numbered else table).reason
    assert reasons.index[reasons.str.contains("repeat")].tolist() == [*range(1650, 1655)]
    assert "(a repeat of the row 1,549 before it, with the same invoice)" in reasons[1650]


def statement(months):
    rng, days = np.random.default_rng(0), pd.to_timedelta(np.arange(40 * months) * 0.75, "D").floor("D")
    payees, amounts = rng.choice(["Bakery", "Grocer", "Fuel"], len(days)), -rng.uniform(5, 90, len(days)).round(2)
    table = pd.DataFrame({"date": START + days, "payee": payees, "amount": amounts})
    table.loc[::40, ["payee", "amount"]] = "Rent", -850.0
    table.loc[25::40, "payee"], table.loc[25::40, "amount"] = "Salary", 2100.0 + 40 * np.arange(months)
    return table


@pytest.mark.parametrize("with_references", [False, True])
def test_rent_and_salary_are_no_errors_but_a_slip_in_them_is(with_references):
    def as_written(table):
        return table.assign(payee=table.payee + " " + (4000 + table.index).astype(str)) if with_references else table

    assert flagged(as_written(statement(2))) == []
    slipped = statement(3)
    slipped.loc[40, "amount"], slipped.loc[[7, 8], "amount"], slipped.loc[[7, 8], "payee"] = -8500.0, -2000.0, "Fuel"
    assert flagged(as_written(slipped)) == [7, 8, 40]


def test_an_error_is_not_borne_out_by_its_own_copy():
    table = statement(2)
    table.loc[[70, 71], ["date", "payee", "amount"]] = START, "Garage", -9000.0
    assert {70, 71} <= set(flagged(table))
