"""Run a GIL-free function over ranges of rows on a shared pool of threads.

A plain pool is used in place of Numba's ``prange``, whose threading layers are not all safe when called from
several threads or after a fork. Each row's result comes from one call, whichever thread makes it, so results
do not depend on the number of threads.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import joblib

# Work is counted in multiply-adds. Waking a thread costs about as much as the first figure; the second keeps
# one call to some tens of milliseconds, so that Ctrl-C is heard between calls.
_LEAST_WORK = 3e6
_MOST_WORK = 3e8


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(_cores(), 4), thread_name_prefix="csslm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@lru_cache(maxsize=1)
def _native_pools(modules: int) -> Any:
    """Find the loaded BLAS and OpenMP libraries. The search is slow, so only an import makes it run again."""
    return sys.modules["threadpoolctl"].ThreadpoolController().lib_controllers


def _allowed() -> int:
    """Count the cores, within OMP_NUM_THREADS, which joblib and Dask set in workers, and ``threadpool_limits``."""
    variable = os.environ.get("OMP_NUM_THREADS", "")
    limits = [int(variable)] if variable.isdecimal() else []
    if hasattr(sys.modules.get("threadpoolctl"), "ThreadpoolController"):
        limits += [pool.num_threads for pool in _native_pools(len(sys.modules))]
    return min([_cores(), *filter(None, limits)])


def thread_count(n_jobs: int | None) -> int:
    """Resolve ``n_jobs``. None and −1 are every core that is allowed, and a positive number is obeyed."""
    n_jobs = -1 if n_jobs is None else n_jobs
    return n_jobs if n_jobs > 0 else max(1, min(_cores() + 1 + n_jobs, _allowed()))


def over_rows(task: Callable[[int, int], None], rows: int, work_per_row: float, n_jobs: int | None) -> None:
    """Call ``task(start, stop)`` on ranges that cover ``rows``. The calling thread works too."""
    if rows * work_per_row <= _LEAST_WORK:
        if rows:
            task(0, rows)
        return
    threads, borders = thread_count(n_jobs), [0]
    # The ranges shrink, so that they are few and yet the threads finish together.
    while left := rows - borders[-1]:
        share = left * work_per_row / (2 * threads - 1)
        work = min(max(share, _LEAST_WORK / 2), _MOST_WORK)
        borders.append(borders[-1] + min(4 * (int(work / max(work_per_row, 1.0)) // 4 + 1), left))
    _share_out(task, borders, threads)


def in_steps(task: Callable[[int, int], None], rows: int, step: int, threads: int) -> None:
    """Like `over_rows`, on ranges of a given length."""
    _share_out(task, [*range(0, rows, step), rows], threads)


def _share_out(task: Callable[[int, int], None], borders: list[int], threads: int) -> None:
    ranges = iter(list(pairwise(borders)))

    def drain() -> None:
        for start, stop in ranges:
            task(start, stop)

    helpers: list[Future[None]] = []
    try:
        for _ in range(min(threads, len(borders) - 1) - 1):
            try:
                helpers.append(_pool().submit(drain))
            except RuntimeError:
                break  # The interpreter is shutting down, or may start no more threads.
        drain()
    finally:
        for _ in ranges:
            pass  # After an interrupt, leave the helpers nothing more to take.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
