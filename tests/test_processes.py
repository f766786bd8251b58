"""Forks, and limits on threads."""

import multiprocessing
import subprocess
import sys
import threading

import dask.array as da
import numpy as np
import polars as pl
import pytest
from threadpoolctl import threadpool_limits

import csslm
from csslm.kernels.machine import threads
from csslm.partitions.cluster import connected
from csslm.tables import forks

needs_fork = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
rng = np.random.default_rng(0)
TABLE = pl.DataFrame(
    {
        "x": pl.Series(np.where(rng.random(300) < 0.1, np.nan, rng.normal(size=300)), nan_to_null=True),
        "shop_id": rng.integers(5, size=300),
        "on": rng.random(300) < 0.5,
        "timestamp": rng.integers(17 * 10**8, 18 * 10**8, 300),
    }
)


def in_a_fork(function):
    """Return what a function returns or raises in a forked child."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def work():
        try:
            theirs.send(function())
        except Exception as error:
            theirs.send(error)

    child = context.Process(target=work)
    child.start()
    try:
        assert ours.poll(60), "it hangs"
        return ours.recv()
    finally:
        child.kill()


@needs_fork
@pytest.mark.filterwarnings("ignore")
def test_a_forked_child_scores_arrays_and_names_spawn_for_the_rest(tmp_path, monkeypatch):
    X, y = TABLE.cast(float).to_numpy(), np.arange(300) % 15 == 0
    model, sphere = csslm.AutoCSSLM().fit(TABLE, y), csslm.CSSLM().fit(X[:, 1:3])
    assert list(model.column_types_.values()) == ["number", "category", "boolean", "date"]
    csslm.save(model, tmp_path / "model")
    TABLE.write_csv(tmp_path / "table.csv")
    expected = model.score_samples(TABLE), model.explain(TABLE).to_numpy(), sphere.predict(X[:, 1:3])
    found = in_a_fork(
        lambda: (csslm.load(tmp_path / "model").score_samples(X), model.explain(X.tolist()), sphere.predict(X[:, 1:3]))
    )
    np.testing.assert_equal(found, expected)

    monkeypatch.setattr(forks, "_PATIENCE_SECONDS", 0.2)
    for work in (
        lambda: model.predict(TABLE),
        lambda: model.predict(X.astype(str)),
        lambda: csslm.AutoCSSLM().fit(X),
        lambda: csslm.read_table(tmp_path / "table.csv"),
        lambda: sphere.predict(TABLE[:, 1:3]),
    ):
        assert "spawn" in str(in_a_fork(work))


@needs_fork
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_dask_in_a_forked_child_works_or_names_spawn():
    rows = da.from_array(rng.normal(size=(200, 2)), 50)
    objective = csslm.CSSLM().fit(rows).objective_
    assert in_a_fork(lambda: csslm.CSSLM().fit(rows).objective_) == objective
    with connected("local"):
        assert "spawn" in str(in_a_fork(lambda: csslm.CSSLM().fit(rows)))


@needs_fork
@pytest.mark.slow
def test_a_child_forked_before_polars_was_used_can_do_everything():
    script = """
import os, numpy as np, csslm
model = csslm.AutoCSSLM()
if os.fork() == 0:
    print(model.fit(np.random.default_rng(0).normal(size=(100, 2))).n_features_in_, flush=True)
    os._exit(0)
os.wait()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300).stdout == "2\n"


@pytest.mark.parametrize("api", [None, "blas"])
def test_threadpool_limits_is_obeyed(api, monkeypatch):
    def threads_used(n_jobs):
        used, both = set(), threading.Event()

        def task(start, stop):
            used.add(threading.get_ident())
            both.set() if len(used) > 1 else both.wait(0.02)

        threads.over_rows(task, 1000, 1e6, n_jobs)
        return len(used)

    monkeypatch.setattr(threads, "_cores", lambda: 2)
    with threadpool_limits(1, api):
        assert [threads_used(n_jobs) for n_jobs in (None, -1, 2)] == [1, 1, 2]
