"""The spheres of a series: that they are the paper's, what they learn, and what they are not taught."""

import copy
import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import csslm
from csslm import CSSLM, Monitor
from csslm.estimators.state import state_of
from csslm.history.shelf import Shelf
from csslm.history.table import Table
from csslm.model_file import archive, monitor_checks, trees
from csslm.monitor.scoring import pool
from csslm.report import description
from tests.commands import run
from tests.entities import hosts
from tests.series import judged, lagging, timed

pytestmark = pytest.mark.filterwarnings("ignore:Not learnt as normal")
DAY = 288


@pytest.mark.parametrize("seed", range(8))
def test_a_small_solve_has_the_optimum_of_the_general_solver(seed):
    rng = np.random.default_rng(seed)
    normal, labelled, share = (
        int(rng.integers(20, 150)),
        int(rng.integers(3, 20)) * (seed % 2),
        rng.choice([0.01, 0.25]),
    )
    rows, gamma = rng.normal(size=(normal + labelled, 4)), rng.choice([0.1, 2.0])
    rows[normal:] += seed % 4
    every, tags = np.zeros(pool.size_of(shape := pool.Shape(4, 192, 16))), np.zeros((len(rows), pool.TAGS))
    pool.fit(rows.copy(), x := rng.random(len(rows)), tags, normal, shape, gamma, share, every)
    found = pool.certificate(every)
    nu = share * normal / len(rows)
    general = CSSLM(nu=nu, mu=nu * bool(labelled), gamma=gamma, tol=1e-9).fit(
        rows, np.arange(len(rows)) >= normal if labelled else None
    )
    assert found.gap <= 1e-7 and x.sum() == pytest.approx(1.0)
    assert (found.primal, found.dual) == pytest.approx((general.certificate_.primal,) * 2, abs=1e-6 * nu)


def test_a_distance_is_that_of_the_spheres_kernel_sum_and_does_not_saturate():
    rng, shape = np.random.default_rng(0), pool.Shape(3, 64, 16)
    pool.fit(
        rng.normal(size=(200, 3)),
        np.ones(200),
        np.zeros((200, pool.TAGS)),
        200,
        shape,
        0.7,
        0.01,
        every := np.zeros(pool.size_of(shape)),
    )
    (members, x, _), points = pool.members_of(every, shape), rng.normal(size=(9, 3))
    points[-2:] = [[100, 0, 0], [1000, 0, 0]]
    pool.measure_all(every, shape, 0.7, np.inf, points, found := np.empty(9))
    sums = np.exp(-0.7 * ((points[:7, None] - members) ** 2).sum(axis=2)) @ x
    np.testing.assert_allclose(found[:7], np.sqrt(-np.log(sums)), rtol=1e-8)
    assert len(members) == 64 and found[-1] / found[-2] == pytest.approx(10, rel=0.05)


@pytest.fixture(scope="module")
def noise():
    table = timed(**dict(zip("ab", np.random.default_rng(0).normal(size=(2, 110 * DAY)), strict=True)))
    return Monitor("time").fit(table[: 10 * DAY]), table[10 * DAY :].reset_index(drop=True)


def with_jobs(rows, days, size=9.0):
    """A job of one row runs on some days, each time at another hour."""
    jobs = DAY * np.array(days) + np.random.default_rng(1).integers(DAY, size=len(days))
    return rows.assign(a=np.where(rows.index.isin(jobs), size, rows.a)), jobs


def test_refits_stay_certified_and_bounded_and_info_shows_them(noise, tmp_path):
    monitor = copy.deepcopy(noise[0])
    csslm.save(monitor, tmp_path / "before")
    monitor.update(noise[1][: 20 * DAY])
    csslm.save(monitor, tmp_path / "after")
    spheres = json.loads(run("info", tmp_path / "after", "--json").stdout)["spheres"]
    assert [each["name"] for each in spheres[:2] + spheres[-1:]] == ["window of 1 row", "window of 4 rows", "b alone"]
    assert all(each["refits"] > 2 and each["certificate"]["converged"] for each in spheres)
    assert all(each["support_vectors"] <= 256 for each in spheres)
    assert (tmp_path / "after").stat().st_size < 1.2 * (tmp_path / "before").stat().st_size


def test_what_comes_each_day_is_learnt_and_fades_once_it_has_stopped(noise):
    rows, jobs = with_jobs(noise[1], [*range(30), 99])
    alarms = noise[0].score(rows).anomaly[jobs].to_numpy()
    assert alarms[:3].all() and alarms[20:30].sum() <= 2 and alarms[-1]
    assert copy.copy(noise[0]).set_params(adapt=False).score(rows).anomaly[jobs].all()


def test_what_comes_now_and_then_is_never_learnt(noise):
    rows, jobs = with_jobs(noise[1][: 60 * DAY], range(0, 60, 3))
    assert noise[0].score(rows).anomaly[jobs].all()


def test_a_frozen_monitor_writes_nothing_that_it_has_learnt(noise):
    monitor = copy.deepcopy(noise[0]).set_params(adapt=False)
    before = state_of(monitor).state.tables
    found = monitor.update(noise[1][: 8 * DAY].assign(a=lambda rows: rows.a + 6))
    after = state_of(monitor).state.tables
    assert not any(len(after[name].changes_since(before[name])[0].keys) for name in ("pools", "profiles"))
    assert found.incident[-DAY:].notna().all() and dict(description.facts(state_of(monitor)))["Learning"] == "frozen"


def test_a_fault_that_is_over_raises_scores_but_no_alarm(noise):
    rows = noise[1][:600].copy()
    rows.loc[100:130, "a"] += 200
    found = noise[0].score(rows)
    assert (
        found.p_value[131:200].max() < 0.01
        and not found.anomaly[131:300].any()
        and found.incident[160:300].isna().all()
    )


def test_one_slightly_bad_column_among_hundreds_is_seen_and_named():
    table = timed(**{f"c{k}": values for k, values in enumerate(np.random.default_rng(0).normal(size=(200, 1300)))})
    table.loc[1200:1240, "c77"] += 2.0
    _, found = judged(table, 1000)
    assert found.reason.loc[1200:1240].str.startswith("c77 ").any() and found.anomaly.loc[:1199].mean() < 0.03


def test_hindsight_ranks_the_start_of_a_slow_fault_and_changes_no_later_call(noise):
    monitor, rows = noise[0], noise[1][:4000]
    faulty = rows.index % 1000 // 60 == 5
    rows = rows.assign(a=rows.a + 1.5 * faulty)
    live, later = monitor.score(rows), monitor.score(rows, hindsight=True)
    assert average_precision_score(faulty, later.score) > average_precision_score(faulty, live.score) + 0.05
    assert later.score[300::1000].min() > live.score[300::1000].max() and not later.anomaly[250:300].any()
    assert len(monitor.incidents(later)) >= 4 and later.reason[later.anomaly > 0].str.len().min() > 0
    pd.testing.assert_frame_equal(monitor.score(rows), live)
    pd.testing.assert_frame_equal(monitor.score(rows[::-1], hindsight=True).sort_index(), later)


def test_hindsight_keeps_hosts_apart_and_is_a_flag_of_score(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = hosts(400, 3)
    csslm.save(monitor := Monitor("time", by="host").fit(table[:900]), "model")
    (new := table[900:]).to_csv("new.csv", index=False)
    found, is_one = monitor.score(new, hindsight=True), new.host == "web-1"
    with pytest.warns(UserWarning, match="no rows from"):
        np.testing.assert_array_equal(monitor.score(new[is_one], hindsight=True).score, found.score[is_one])
    run("score", "model", "new.csv", "--hindsight", "-o", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").score, found.score, atol=1e-9)
    assert "Drop one" in run("score", "model", "new.csv", "--hindsight", "--state", "s", status=2).stderr


def test_a_newcomer_is_judged_by_spheres_once_it_has_warmed_up():
    rng = np.random.default_rng(0)
    table = pd.concat(timed(x=lagging(rng, 14 * DAY, 0.3) * size + size).assign(host=size) for size in (1, 2, 3, 40))
    is_history = table.index < 4 * DAY
    monitor = Monitor("time", by="host").fit(table[is_history & (table.host < 40)])
    new = table[~is_history & (table.host == 40)].copy()
    new.loc[13 * DAY : 13 * DAY + 40, "x"] += 80
    with pytest.warns(UserWarning, match="no rows from"):
        found = monitor.score(new)
    assert found.anomaly.loc[: 13 * DAY - 1].mean() < 0.01 and found.anomaly.loc[13 * DAY : 13 * DAY + 40].any()


def test_a_short_history_gives_p_values_that_are_not_far_too_low():
    tables = (
        timed(**dict(zip("abcde", np.random.default_rng(k).normal(size=(5, 700)), strict=True))) for k in range(8)
    )
    assert np.mean([(judged(table, 300)[1].p_value <= 0.01).mean() for table in tables]) < 0.035


def test_a_shelf_agrees_with_a_table_and_tells_what_changed():
    rng, table = np.random.default_rng(0), Table.of(np.arange(5), np.ones((5, 3)))
    shelf = Shelf.over(table)
    for _ in range(60):
        keys, before = np.unique(rng.integers(8, size=2)), (table, shelf)
        rows = rng.random((len(keys), 3))
        table, shelf = (each.put(keys, rows) if rows[0, 0] < 0.6 else each.without(keys) for each in before)
        np.testing.assert_equal(shelf.select(), whole := table.select())
        np.testing.assert_equal((shelf.in_blocks()[0], np.concatenate(shelf.in_blocks()[1])), tuple(whole))
        np.testing.assert_equal(table.up_to(0.3), whole.take(whole.rows[:, 0] <= 0.3))
        (changed, gone), (expected, _) = shelf.changes_since(before[1]), table.changes_since(before[0])
        np.testing.assert_equal(changed, expected)
        assert set(gone) == set(before[0].select().keys) - set(table.select().keys)
    assert not len(shelf.settled.keys)


def test_a_fleet_with_any_array_cut_short_is_refused(tmp_path):
    def arrays(tree):
        for key, part in tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ():
            yield from [(tree, key)] if isinstance(part, np.ndarray) and len(part) else arrays(part)

    csslm.save(Monitor("time", by="host").fit(hosts(200, 2)), tmp_path / "model")
    tree, passed = archive.read(tmp_path / "model"), []
    for holder, key in list(arrays(tree)):
        whole, holder[key] = holder[key], holder[key][:-1]
        with suppress(ValueError):
            monitor_checks.check(trees.model_of(tree))
            passed.append(key)
        holder[key] = whole
    assert set(passed) == {"scores"}
