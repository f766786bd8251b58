from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csslm import CSSLM
from csslm.estimators import partitioned
from csslm.partitions import parts
from csslm.partitions.parts import Each, LocalParts
from tests.reference import two_classes


def test_parts_past_the_budget_go_to_files_that_are_removed(monkeypatch):
    monkeypatch.setattr(parts, "MEMORY_BYTES", 1000)
    stored = LocalParts(np.full(100, float(k)) for k in range(4))
    files = [value for value in stored._values if isinstance(value, Path)]
    assert len(files) == 3
    assert stored.map(np.add, Each([0, 1, 2, 3])).gather(np.max) == [0, 2, 4, 6]
    del stored
    assert not any(file.exists() for file in files)


@pytest.mark.filterwarnings("ignore:The sphere has no volume")
@settings(max_examples=25)
@given(
    st.integers(0, 99),
    st.integers(1, 9),
    st.sampled_from([1e-4, 0.02, 0.5, 0.99]),
    st.sampled_from([0, 0.01, 0.5, 1]),
    st.booleans(),
)
@pytest.mark.slow
def test_any_cut_into_parts_gives_the_optimum(seed, count, nu, mu, tied):
    X, y = two_classes(4000, 2000, 3, seed, apart=seed % 4)
    order = np.argsort(X[:, 0])
    X, y = (X[order].round() if tied else X[order]), y[order]
    borders = np.sort(np.random.default_rng(seed).integers(0, len(y), count - 1))
    blocks = LocalParts(zip(np.split(X, borders), np.split(y, borders), [None] * count, strict=True))
    model, expected = (CSSLM(nu=nu, mu=mu / 6, b=0.5) for _ in range(2))
    model._fit(model._checked_settings(), X, partitioned.from_blocks(blocks, 0), 0)
    expected.fit(X, y)
    assert model.certificate_.converged
    assert model.objective_ == pytest.approx(expected.objective_, abs=1e-7 * (nu + mu) * (1 + expected.margin_))


def test_without_a_client_dask_input_is_computed_here():
    X, y = two_classes(300, 30)
    assert CSSLM().fit(da.from_array(X, chunks=100), y).objective_ == pytest.approx(CSSLM().fit(X, y).objective_)
