"""One row or a few, in any container and from any thread, score as they do in a batch."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csslm import AutoCSSLM
from csslm.tables.intake import few_rows
from tests.effort import examples
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
TABLE, NEW = payments(1500).drop("id"), payments(700, seed=1).drop("id", "fraud")
CELLS = {
    "amount": [None, np.nan, 3, np.float32(2.5), "12.5", "", "1e3", " 7 ", -1e300, np.int8(4)],
    "city": [None, "", " LYON ", "ZÜRICH", "Zu\u0308rich", "new  york, ny", "Lagos", "NA", 3, 3.0, True],
    "online": [None, True, 0, 1.0, "yes", "False", np.True_],
    "time": [
        None,
        date(2024, 3, 1),
        datetime(2024, 3, 1, 2, 30, tzinfo=UTC),
        datetime(2024, 3, 1, 2, 30, tzinfo=timezone(timedelta(hours=-7))),
        pd.Timestamp("2024-03-01 02:30:01.5"),
        pd.NaT,
        "2024-03-01",
        "2024-03-01T02:30:00+02:00",
    ],
}


@pytest.fixture(scope="module")
def model():
    return AutoCSSLM().fit(TABLE.drop("fraud"), TABLE["fraud"])


@pytest.mark.parametrize("count", [1, 5, few_rows.MOST_ROWS + 1])
def test_every_container_scores_as_the_batch_does(model, count):
    rows, expected = NEW[3 : 3 + count], model.p_values(NEW)[3 : 3 + count]
    forms = [rows, rows.to_pandas(), rows.to_dicts(), rows.to_dict(as_series=False), rows.to_pandas().to_dict("list")]
    for form in forms + rows.to_dicts() * (count == 1):
        np.testing.assert_array_equal(model.score_samples(form), model.score_samples(NEW)[3 : 3 + count])
        np.testing.assert_array_equal(model.p_values(form), expected)


@pytest.mark.parametrize("clean", [False, True])
def test_a_row_of_an_array_scores_as_the_batch_does(clean):
    X = np.random.default_rng(0).normal(size=(3000, 7)).cumsum(axis=1)
    fitted = AutoCSSLM(clean=clean).fit(X[:2000])
    singles = [fitted.score_samples(row[None]).item() for row in X[2000:2100]]
    np.testing.assert_array_equal(singles, fitted.score_samples(X[2000:])[:100])


@pytest.mark.filterwarnings("ignore")
@examples(150)
@given(st.fixed_dictionaries({name: st.sampled_from(cells) for name, cells in CELLS.items()}))
def test_an_odd_cell_is_read_as_the_long_way_reads_it(model, cells):
    row = NEW.row(0, named=True) | cells
    assert model.score_samples(row)[0] == model.score_samples([row] * (few_rows.MOST_ROWS + 1))[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"amount": 1.0}, "time"),
        ({"amount": [1.0, 2.0], "city": "Lyon"}, "'amount' has 2 cells and 'city' is one cell"),
        ([{"amount": 1.0}, [2.0]], "Row 1 of X is a list"),
        ({"amount": {"value": 1}}, "neither a cell nor a column"),
    ],
)
def test_a_malformed_dict_is_refused_with_the_cause(model, rows, message):
    with pytest.raises(ValueError, match=message):
        model.score_samples(rows)


def test_many_threads_may_share_a_model_from_its_first_row(model):
    expected, fresh = model.score_samples(NEW), pickle.loads(pickle.dumps(model))
    size = len(pickle.dumps(fresh))
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(fresh.score_samples, [*NEW[:300].to_dicts(), NEW, NEW]))
    np.testing.assert_array_equal(np.concatenate(found), np.concatenate([expected[:300], expected, expected]))
    assert len(pickle.dumps(fresh)) == pytest.approx(size, rel=0.01)
