"""Whatever the table and the settings, a fit works, is saved whole, and scores every row by itself."""

import numpy as np
import polars as pl
import pytest

import csslm

COLUMNS = {
    "plain": lambda rng, n: rng.normal(size=n),
    "constant": lambda rng, n: np.full(n, 3.5),
    "huge": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-300, 308, n),
    "tiny": lambda rng, n: 1e-310 * rng.random(n),
    "offset": lambda rng, n: 1e15 + rng.integers(9, size=n) / 4,
    "infinite": lambda rng, n: rng.choice([np.inf, -np.inf, 1.0, 2.0], n),
    "mostly blank": lambda rng, n: np.where(rng.random(n) < 0.9, np.nan, rng.normal(size=n)),
    "mostly zero": lambda rng, n: (rng.random(n) < 0.05) * rng.lognormal(size=n),
    "one spike": lambda rng, n: np.where(np.arange(n) == 1, 1e30, rng.normal(size=n)),
    "counts": lambda rng, n: rng.integers(15, size=n),
    "copy": lambda rng, n: np.arange(n) % 7 / 3,
    "twin": lambda rng, n: np.arange(n) % 7 / 3,
    "flag": lambda rng, n: rng.random(n) < 0.02,
    "words": lambda rng, n: [f"w{k % 7}" for k in range(n)],
    "rare words": lambda rng, n: [f"w{k}" for k in rng.zipf(1.5, n)],
    "when": lambda rng, n: np.datetime64("2024-01-01", "us") + rng.integers(10**14, size=n),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(40))
def test_an_odd_table(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows, names = (
        rng.choice([2, 3, 7, 30, 300]),
        ["counts", *rng.choice(list(COLUMNS), rng.integers(1, 9), replace=False)],
    )
    table, new = (pl.DataFrame({name: COLUMNS[name](rng, count) for name in names}) for count in (rows, 20))
    y, checked = (
        np.append(False, rng.random(rows - 1) < rng.choice([0, 0.1, 0.9])),
        rng.random(rows) < rng.choice([0, 0.1, 1]),
    )
    model = csslm.AutoCSSLM(
        clean=rng.random() < 0.3,
        directions={"counts": "low"} if rng.random() < 0.3 else None,
        column_types={"counts": "number"},
        scaling=rng.choice(["robust", "robust", "standard"]),
    ).fit(table, y, checked)
    scores = model.decision_function(new)
    assert np.isfinite(scores).all()
    assert np.isfinite(model.explain(new).to_numpy()).all()
    np.testing.assert_array_equal(model.predict(new) == -1, scores < 0)
    np.testing.assert_allclose(model.decision_function(new[7:8]), scores[7:8], rtol=1e-12)
    csslm.save(model, tmp_path / "model")
    np.testing.assert_array_equal(csslm.load(tmp_path / "model").decision_function(new), scores)
