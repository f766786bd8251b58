"""What is compiled, when, and by whom."""

import io
import json
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba import types
from typer.testing import CliRunner

from csslm.cli import app
from csslm.jobs.compile_all import compiled_functions
from csslm.kernels import gram
from csslm.kernels.machine import ahead, code_cache, jit, memory, threads
from csslm.kernels.sums import dense, kd_tiles

EVERY_KIND_OF_INPUT = """
import json, warnings
import numpy as np
from numba.core import event
from scipy import sparse
import csslm
from csslm import CSSLM, CSSLMCV, AutoCSSLM
from csslm.jobs.compile_all import compiled_functions
from csslm.kernels.machine import ahead
from tests.payments import payments

def name(function):
    return f"{function.py_func.__module__}.{function.py_func.__name__}"

def in_use():
    return sorted(name(own) for own in functions if own.overloads)

warnings.simplefilter("ignore")
functions, rng = compiled_functions(), np.random.default_rng(0)
others = ahead.Job.MONITORING, ahead.Job.ENTITIES, ahead.Job.SOLVING_SMALL
usual = sorted({name(each) for job, marked in ahead._unprepared.items() if job not in others for each in marked})
with event.install_recorder("numba:compile") as compiled:
    table = payments(2000).with_columns(tax=2 * payments(2000)["items"] + rng.normal(size=2000))
    AutoCSSLM().fit(table.drop("fraud"), table["fraud"]).explain(table[:50])
    first_fit = in_use()

    X, y = rng.normal(size=(20_000, 16)), np.arange(20_000) % 40 == 0
    AutoCSSLM(clean=True, directions={0: "high"}).fit(X[:40].astype(np.float32)).predict(X[:1])
    AutoCSSLM(clean=True).fit(X[:8000, :2])
    csslm.scan(table[:300], column_types={"city": "text"})
    csslm.Monitor().fit(X[:200, :2]).update(np.vstack([X[200:3000, :2], X[:100, :2] + 9]))
    csslm.Monitor(by=0).fit(X[:200, :2].round()).update(X[200:300, :2].round())
    lines = {"time": np.arange(400) // 2, "name": ["a", "b"] * 200, "value": X[:400, 0]}
    csslm.Monitor("time", metric="name", value="value").fit(lines)
    released = json.loads(open("tests/fixtures/format7_series.json").read())
    csslm.load("tests/fixtures/format7_series.csslm").score(released["rows"])
    csslm.Review(table[:300]).next(3)
    for rows, settings in [
        (X[:30], {"kernel": "poly"}),
        (X, {"nu": 0.1}),
        (X[:, :3], {"nu": 0.3}),
        (X[:3000], {"gamma": 0.2, "nu": 0.1}),
        (X[:3000], {"gamma": 5.0, "nu": 0.1}),
        (X[:3000, :3], {"nu": 0.1, "mu": 0.0}),
        (X[:3000, :2], {"gamma": 300.0, "nu": 0.1}),
        (X[:3000, :2], {"gamma": 30.0, "nu": 0.01, "tol": 1e-11}),
        (np.asfortranarray(X[:500], np.float32), {"kernel": "laplacian"}),
        (sparse.random_array((300, 5000), density=0.002, format="csc", dtype=np.float32, random_state=0), {}),
        (X[:500], {"solver": "nystroem", "n_components": 20}),
        (X[:300], {"solver": "ssgm", "max_iter": 2}),
        (X[:300], {"solver": "ssgm-printed", "max_iter": 2}),
        (np.corrcoef(X[:100]), {"kernel": "precomputed"}),
    ]:
        CSSLM(**settings).fit(rows, y[: rows.shape[0]]).predict(rows[:100])
    CSSLM(n_components=10).partial_fit(X[:100]).partial_fit(X[100:200])
    CSSLMCV(param_grid={"nu": [0.1], "mu": [0.01], "b": [5], "gamma": [0.1]}).fit(X[:400], y[:400])
    CSSLMCV(param_grid={"nu": [0.01], "mu": [0.0], "b": [5], "gamma": [0.1]}).fit(X[:5000, :3], y[:5000])
found = {"compiled": [str(own.data["dispatcher"]) for _, own in compiled.buffer], "usual": usual, "first": first_fit}
print(json.dumps(found | {"unused": sorted(set(map(name, functions)) - set(in_use()))}))
"""


@pytest.fixture(scope="module")
def after_compile(pytestconfig):
    subprocess.run([sys.executable, "-m", "csslm", "compile"], check=True)
    command = [sys.executable, "-c", EVERY_KIND_OF_INPUT]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=pytestconfig.rootpath).stdout)


def test_nothing_is_compiled_after_csslm_compile(after_compile):
    assert after_compile["compiled"] == []
    assert after_compile["unused"] == []


def test_a_first_fit_prepares_what_it_calls(after_compile):
    assert after_compile["first"] == after_compile["usual"]


def anew(function):
    """Return a function as a new process has it."""
    fresh = jit.Compiled(function.py_func, targetoptions=function.targetoptions)
    fresh.enable_caching()
    return fresh


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(code_cache, "folders", lambda: [tmp_path / "csslm"])
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    monkeypatch.setattr(threads, "_allowed", lambda: 2)
    return [anew(function) for function in (kd_tiles._homes, dense.transpose, gram._gather)]


def test_a_function_may_make_arrays_though_a_helper_is_the_first_to_call_it(monkeypatch):
    monkeypatch.setattr(jit, "COMPILED", [])

    @jit.compiled
    def total(count: int) -> float:
        return np.ones(count).sum()

    @jit.helper
    def between(count):
        return total(count)

    @jit.compiled
    def outermost(count: int) -> float:
        return between(count)

    assert outermost(3) == total(3) == 3.0


def test_a_callee_is_compiled_when_it_is_first_reached_and_its_failure_is_raised(monkeypatch):
    monkeypatch.setattr(jit, "COMPILED", [])

    @jit.compiled
    def misdeclared(count: int) -> int:
        return count / 2

    @jit.compiled
    def caller(count: int) -> int:
        return misdeclared(count) if count else -1

    assert (caller(0), misdeclared.overloads) == (-1, {})
    with pytest.raises(TypeError, match="misdeclared is annotated as"):
        caller(1)


def test_an_assistant_takes_a_share_and_hands_it_over(empty_cache):
    ahead.together(empty_cache, None)
    assert all(function.is_stored() for function in empty_cache)
    assert 0 < sum(bool(function.overloads) for function in empty_cache) < len(empty_cache)


@pytest.mark.parametrize("variable", ["PYTHONHOME", None])
def test_an_assistant_that_dies_or_cannot_start_costs_only_time(empty_cache, variable, tmp_path, monkeypatch):
    if variable:
        monkeypatch.setenv(variable, str(tmp_path))
    else:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    ahead.together(empty_cache, None)
    assert sum(function.is_stored() for function in empty_cache) >= 2
    assert empty_cache[0](np.ones((1, 1)), np.zeros(2, np.int64), np.zeros(2)).tolist() == [1]


def test_one_thread_starts_no_assistant(empty_cache, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    monkeypatch.setitem(ahead._unprepared, ahead.Job.LEARNING_WITH_LABELS, empty_cache)
    ahead.prepare([ahead.Job.LEARNING_WITH_LABELS], 1)
    assert not any(function.is_ready() for function in empty_cache)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_is_told_of_the_wait_and_only_once(empty_cache, is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    jit.explain_the_wait.cache_clear()
    for function in empty_cache[:2]:
        function.compile(function.declared)
    assert stream.getvalue().count("Compiling") == is_terminal


def test_compile_says_so_if_nothing_can_be_stored(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(code_cache, "folders", lambda: [tmp_path / "file" / "cache"])
    done = CliRunner().invoke(app, ["compile"])
    assert (done.exit_code, "NUMBA_CACHE_DIR" in done.stderr) == (2, True)


def test_fitting_arguments_share_one_compilation_and_others_are_still_served(empty_cache):
    homes, rows, axes, cuts = empty_cache[0], np.array([[1.0, 0], [-1.0, 0]]), np.zeros(2, np.int64), np.zeros(2)
    locked = rows.copy()
    locked.flags.writeable = False
    assert [homes(given, axes, cuts).tolist() for given in (rows, locked, rows)] == [[1, 0]] * 3
    assert list(homes.overloads) == [homes.declared]
    assert homes(np.asfortranarray(rows), axes.astype(np.int32), cuts).tolist() == [1, 0]
    assert len(homes.overloads) == 2


def test_after_threads_race_to_the_first_call_later_ones_go_straight_to_the_code(empty_cache):
    class Hesitant(set):
        def add(self, item):
            time.sleep(0.05)
            super().add(item)

    def call(_):
        return homes(np.ones((1, 1)), np.zeros(2, np.int64), np.zeros(2)).tolist()

    homes = empty_cache[0]
    homes._fitting = Hesitant()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == [[1]] * 4
    homes.compile = None
    assert call(4) == [1]


@pytest.mark.slow
def test_no_helper_is_compiled_twice_for_the_same_kinds_of_argument(empty_cache):
    for function in compiled_functions():
        anew(function).compile(function.declared)
    helpers = {
        value
        for module in list(sys.modules.values())
        if module.__name__.startswith("csslm.")
        for value in vars(module).values()
        if isinstance(value, jit.Helper)
    }
    counts = Counter(
        (helper.__name__, helper, tuple(map(types.unliteral, given)))
        for helper in helpers
        for given in helper.overloads
    )
    assert all(helper.overloads for helper in helpers)
    assert [(name, given) for (name, _, given), count in counts.items() if count > 1] == []


def test_arrays_from_compiled_code_are_aligned_and_of_the_right_shape():
    def make(rows):
        cube, flags = memory.zeros((rows, 3, 2), np.int32), memory.empty(rows, np.bool_)
        memory.fill(cube[1:], 7)
        memory.fill(flags, True)
        return cube, flags

    make = jit.Helper(make, targetoptions={"nopython": True})
    for rows in (0, 1, 5):
        cube, flags = make(rows)
        np.testing.assert_array_equal(cube, 7 * (np.indices((rows, 3, 2))[0] > 0))
        assert (flags.tolist(), cube.dtype, cube.flags.c_contiguous) == ([True] * rows, np.int32, True)
        assert not rows or cube.ctypes.data % 64 == flags.ctypes.data % 64 == 0
