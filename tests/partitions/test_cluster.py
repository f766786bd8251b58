"""The solvers on a real cluster of two processes."""

import os
import signal
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import pytest

from csslm import CSSLM, AutoCSSLM, Monitor
from csslm.detector.learning import recipe
from csslm.partitions.cluster import connected
from csslm.solvers.stores import partition_store
from tests import entities, reference
from tests.payments import payments

X, y = reference.two_classes(11_000, 1000, 5)
X, y = X[np.argsort(y, kind="stable")], np.sort(y)
UNEVEN = (3000, 0, 7, 7993, 600, 0, 400)


@pytest.fixture(scope="module")
def client():
    with connected("local") as running:
        running.cluster.scale(2)
        running.wait_for_workers(2)
        yield running


def cut(values, chunks=UNEVEN):
    return da.from_array(values, chunks=(chunks, 2)[: values.ndim])


def assert_same_optimum(model, expected):
    assert model.certificate_.converged
    assert model.objective_ == pytest.approx(expected.objective_, rel=2e-7)
    assert model.nu_property_.holds
    np.testing.assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-4 * -expected.offset_)


@pytest.mark.parametrize(
    "settings",
    [{}, {"mu": 0.0, "nu": 0.01}, {"mu": 0.4, "kernel": "laplacian"}, {"nu": 0.8, "mu": 0.2}, {"kernel": "poly"}],
)
@pytest.mark.slow
def test_uneven_empty_and_one_class_partitions_give_the_exact_optimum(client, settings):
    weights = np.random.default_rng(0).integers(0, 3, len(y))
    model = CSSLM(**settings).fit(cut(X), cut(y, 5000), weights)
    assert_same_optimum(model, CSSLM(**settings).fit(X, y, weights))
    pull = reference.gram(model, X[:50], X[model.support_]) @ model.dual_coef_
    assert np.ptp(np.diag(reference.gram(model, X[:50])) - 2 * pull + model.score_samples(X[:50])) < 1e-8


@pytest.mark.slow
def test_a_thinned_copy_can_itself_stay_in_parts(client, monkeypatch):
    monkeypatch.setattr(partition_store, "GATHERED_ROWS", 10)
    assert_same_optimum(CSSLM().fit(cut(X), y), CSSLM().fit(X, y))


def test_frames_are_fitted_and_scored_lazily(client):
    table = dd.from_pandas(pd.DataFrame(X, columns=list("abcde")).assign(y=y), npartitions=5)
    table = table[table["a"] > -1]
    rows = table.drop(columns="y")
    model = CSSLM().fit(rows, table["y"])
    expected = CSSLM().fit(rows.compute(), table["y"].compute())
    assert model.objective_ == pytest.approx(expected.objective_, rel=2e-7)
    for method in (model.predict, model.decision_function):
        assert isinstance(method(rows), da.Array)
        np.testing.assert_array_equal(method(rows).compute(), method(rows.compute()))


@pytest.mark.slow
def test_the_nystroem_solver_sums_over_partitions(client):
    model, exact = CSSLM(solver="nystroem").fit(cut(X), cut(y)), CSSLM().fit(X, y)
    d2 = -model.score_samples(cut(X)).compute()
    g, _ = reference.objective(
        d2, y, np.ones(len(y)), model.nu_, model.mu_, model.b_, model.radius_squared_, model.margin_
    )
    assert model.certificate_.converged
    assert model.objective_ == pytest.approx(g)
    assert exact.certificate_.dual <= g < 1.01 * exact.objective_
    np.testing.assert_array_equal(
        np.sort(X[model.support_], axis=0), np.sort(model._fitted.solution.centre.rows, axis=0)
    )


@pytest.mark.filterwarnings("ignore:Left out")
def test_auto_gives_the_same_scores_as_in_memory(client):
    table = payments(2000).to_pandas()
    parted = dd.from_pandas(table, npartitions=3)
    model = AutoCSSLM().fit(parted.drop(columns="fraud"), parted["fraud"])
    expected = AutoCSSLM().fit(table.drop(columns="fraud"), table["fraud"])
    np.testing.assert_allclose(model.score_samples(parted).compute(), expected.score_samples(table), atol=1e-4)
    assert model.explain(parted).compute().shape == (2000, 7)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.slow
def test_checked_rows_and_directions_on_shuffled_partitions(client):
    table = payments(1500).to_pandas().assign(seen=np.arange(1500) % 100 == 0)
    parted = dd.from_pandas(table.sample(frac=1, random_state=0, ignore_index=True), npartitions=4)
    model, expected = (
        AutoCSSLM(clean=True, directions={"amount": "high"}).fit(
            rows.drop(columns=["fraud", "seen"]), rows["fraud"], rows["seen"]
        )
        for rows in (parted, table)
    )
    np.testing.assert_allclose(model.score_samples(table), expected.score_samples(table), atol=1e-4)


def test_errors_come_back_from_the_workers(client):
    with pytest.raises(ValueError, match="NaN"):
        CSSLM().fit(cut(np.where(X > 4, np.nan, X)))
    with pytest.raises(ValueError, match="5 values"):
        CSSLM().fit(cut(X), y[:5])
    with pytest.raises(ValueError, match="solver='exact' or 'nystroem'"):
        CSSLM(solver="ssgm").fit(cut(X))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_the_answer_survives_a_worker_killed_in_mid_fit(client, monkeypatch):
    move, moves, killed = partition_store.PartitionStore.move, [], []

    def move_and_kill(store, *arguments):
        moves.append(store)
        if len(moves) == 3:
            (holder, *_), *_ = client.who_has(store._ledgers._futures[:1]).values()
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], signal.SIGKILL)
        return move(store, *arguments)

    monkeypatch.setattr(partition_store.PartitionStore, "move", move_and_kill)
    model = CSSLM().fit(cut(X), cut(y))
    assert killed
    assert_same_optimum(model, CSSLM().fit(X, y))


def test_without_dask_the_error_gives_the_install_command():
    script = "import sys; sys.modules['dask'] = None; from csslm.partitions import cluster"
    assert (
        'pip install "csslm[dask]"'
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


@pytest.mark.filterwarnings("ignore:The spheres are fitted to a random sample")
@pytest.mark.slow
def test_a_very_large_table_is_sampled_as_it_is_in_memory(client, monkeypatch):
    monkeypatch.setattr(recipe, "MOST_FITTED_ROWS", 700)
    model, expected = AutoCSSLM().fit(cut(X), cut(y)), AutoCSSLM().fit(X, y)
    np.testing.assert_allclose(model.score_samples(X), expected.score_samples(X), atol=1e-4)


@pytest.mark.timeout(60, method="thread")
def test_a_sorted_frame_finds_its_divisions_beside_a_scheduler(client):
    """Dask alone deadlocks here on Python 3.11."""
    divisions = dd.from_pandas(pd.DataFrame(X[:600], columns=list("abcde")), 4).set_index("a").divisions
    assert (divisions[0], divisions[-1]) == (X[:600, 0].min(), X[:600, 0].max())


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["events", "fleet"])
def test_histories_that_are_derived_on_the_workers_give_the_one_machine_answer(client, shape):
    table = entities.cards(3000) if shape == "events" else entities.hosts(600)
    settings = (
        {"by": ["card", "shop"], "label_delay": "2d", "false_alarm_rate": 0.05} if shape == "events" else {"by": "host"}
    )

    def judged(convert):
        (X, y), (new, later) = (
            (rows.drop(columns="fraud"), rows["fraud"]) if shape == "events" else (rows, None)
            for rows in map(convert, (table[:2000], table[2000:]))
        )
        return Monitor("time", **settings).fit(X, y).score(new, later)

    with distributed.get_task_stream(client) as stream:
        found = judged(lambda rows: dd.from_pandas(rows, npartitions=3))
    shared_out = "csslm_advance" if shape == "events" else "csslm_fit"
    assert any(str(task["key"]).startswith(shared_out) for task in stream.data)
    pd.testing.assert_frame_equal(found, judged(lambda rows: rows))
