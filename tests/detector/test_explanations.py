import numpy as np
import pandas as pd
import pytest

from csslm import AutoCSSLM


def correlated(rng, rows, columns):
    return rng.normal(size=(rows, 3)) @ np.random.default_rng(1).normal(size=(3, columns)) + 0.5 * rng.normal(
        size=(rows, columns)
    )


@pytest.mark.parametrize("columns", [8, 50])
@pytest.mark.parametrize("labels", [0, 10])
def test_the_corrupted_column_comes_first(columns, labels):
    rng = np.random.default_rng(0)
    train, new = correlated(rng, 1000, columns), correlated(rng, 400, columns)
    train[:labels, :2] += 5
    model = AutoCSSLM().fit(train, np.arange(1000) < labels)
    new = new[model.predict(new) == 1]
    culprits = rng.integers(0, columns, len(new))
    new[np.arange(len(new)), culprits] += rng.choice([-6, 6], len(new)) * train.std(axis=0)[culprits]
    alarms = model.predict(new) == -1
    assert alarms.sum() > 40
    assert (model.explain(new[alarms]).argmax(axis=1) == culprits[alarms]).mean() >= 0.9


def test_a_broken_relation_is_blamed_on_its_columns_though_no_value_is_odd():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 5))
    rows[:, 1] = rows[:, 0] + 0.1 * rows[:, 1]
    model, odd = AutoCSSLM().fit(rows), [[1.3, -1.3, 1.5, 0, 0]]
    assert model.predict(odd) == [-1]
    assert set(model.explain(odd)[0].argsort()[-2:]) == {0, 1}


def test_a_frame_gets_a_frame_of_its_own_shape():
    table = pd.DataFrame(correlated(np.random.default_rng(0), 200, 3), columns=list("abc"), index=np.arange(200) * 2)
    model = AutoCSSLM(column_types={"b": "ignore"}).fit(table)
    blame = model.explain(table[["c", "a", "b"]])
    assert blame.index.equals(table.index)
    assert list(blame.columns) == ["c", "a", "b"]
    assert (blame["b"] == 0).all()
    np.testing.assert_array_equal(blame[list("abc")], model.explain(table.to_numpy()))
