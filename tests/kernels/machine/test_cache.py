"""Compiled code on disk: it is never stale, and never a cause of failure."""

import ast
import ctypes
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding

import csslm
from csslm.jobs.compile_all import compiled_functions
from csslm.kernels.machine import code_cache, jit, sources
from csslm.kernels.sums import kd_tiles

PACKAGE = Path(csslm.__file__).parent
# It prints e⁻¹ − 1, and how many functions it had to compile.
SCRIPT = """
import numpy as np
from csslm.kernels.functions import CompiledKernel
from csslm.kernels.machine.jit import COMPILED
values = CompiledKernel("rbf", 1.0, 1, 0.0, 1).matrix(np.zeros((1, 1)), np.ones((70, 1)))
print(np.unique(values).item(), sum(len(function.stats.cache_misses) for function in COMPILED))
"""
RIGHT = pytest.approx(math.expm1(-1), rel=1e-14)


def started(site, before=None, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment = inherited | {"PYTHONPATH": str(site), "HOME": str(site / "none"), "XDG_CACHE_HOME": ""} | variables
    environment = {name: value for name, value in environment.items() if value}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, preexec_fn=before, cwd=site)


def result(process):
    value, compiled = process.communicate()[0].split()
    return float(value), int(compiled)


def entries(site):
    return sorted((site / "csslm" / "__pycache__" / "compiled").iterdir())


@pytest.fixture(scope="module")
def warmed(tmp_path_factory):
    """An install that two processes have warmed at once, each for a processor and a vector width of its own."""
    site = tmp_path_factory.mktemp("site")
    shutil.copytree(PACKAGE, site / "csslm", ignore=lambda *_: ["__pycache__"])
    both = [started(site), started(site, NUMBA_CPU_NAME=binding.get_host_cpu_name())]
    assert list(map(result, both)) == [(RIGHT, 2)] * 2
    return site


@pytest.fixture
def site(warmed, tmp_path):
    return shutil.copytree(warmed, tmp_path / "site")


def test_each_processor_finds_its_own_code(warmed):
    assert len(entries(warmed)) == 4
    assert result(started(warmed, NUMBA_CPU_NAME=binding.get_host_cpu_name())) == (RIGHT, 0)


def test_an_upgrade_to_an_inlined_helper_is_never_missed(site):
    source, before = site / "csslm/kernels/machine/elementary.py", entries(site)
    source.write_text(source.read_text("utf-8").replace(", power - 1.0)", ", power + 41.0)"), "utf-8")
    value, compiled = result(started(site))
    assert (value - 42, compiled) == (pytest.approx(math.expm1(-1)), 2)
    assert len(entries(site)) == 2
    assert not set(before) & set(entries(site))


def obey_permissions():
    """Root may write anywhere, unless it gives up CAP_DAC_OVERRIDE."""
    if os.geteuid() == 0 and ctypes.CDLL(None).prctl(24, 1, 0, 0, 0):
        os._exit(1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's permissions")
def test_a_read_only_install_serves_a_user_without_a_home(site):
    before = sorted(site.rglob("*"))
    for path in [site, *before]:
        path.chmod(0o555 if path.is_dir() else 0o444)
    try:
        assert subprocess.run(["touch", site / "trial"], preexec_fn=obey_permissions, capture_output=True).returncode
        assert result(started(site, obey_permissions)) == (RIGHT, 0)
    finally:
        for path in [site, *before]:
            path.chmod(0o755)
    assert sorted(site.rglob("*")) == before


def test_entries_are_readable_by_whoever_can_read_the_install(warmed, tmp_path):
    (tmp_path / "plain").touch()
    assert {file.stat().st_mode for file in entries(warmed)} == {(tmp_path / "plain").stat().st_mode}


def test_a_digest_covers_every_module_that_is_imported():
    def imported(module):
        for node in ast.parse(Path(sys.modules[module].__file__).read_text("utf-8")).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0)
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [prefix[:-1], *(prefix + alias.name for alias in node.names)]
                yield from (name for name in names if name.startswith("csslm") and name in sys.modules)

    for module in {function.py_func.__module__ for function in compiled_functions()}:
        covered = sources.rested_on(module)
        assert {name for module in covered for name in imported(module)} <= covered
    assert "csslm.kernels.machine.simd" in sources.rested_on("csslm.solvers.exact.smo")
    assert "csslm.cli" not in sources.rested_on("csslm.solvers.exact.smo")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "folders", lambda: [tmp_path / "cache"])
    return tmp_path / "cache"


def compiles_again():
    """Call a function as a new process would, check its result, and tell whether it had to be compiled."""
    function = jit.Compiled(kd_tiles._homes.py_func, targetoptions=kd_tiles._homes.targetoptions)
    function.enable_caching()
    assert function(np.array([[1.0], [-1.0]]), np.zeros(2, np.int64), np.zeros(2)).tolist() == [1, 0]
    return bool(function.stats.cache_misses)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:3000] + bytes([content[3000] ^ 1]) + content[3001:],
        lambda content: bytes(len(content)),
    ],
    ids=["empty", "cut short", "one bit", "zeros"],
)
def test_a_damaged_entry_is_compiled_again_and_mended(folder, damage):
    assert [compiles_again(), compiles_again()] == [True, False]
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles_again(), compiles_again()] == [True, False]


def test_a_failed_write_costs_only_time(folder, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_the_disk)
        assert [compiles_again(), compiles_again()] == [True, True]
    assert list(folder.iterdir()) == []
    folder.rmdir()
    folder.touch()
    assert compiles_again()
