"""Compile ahead of need, on several cores.

Numba compiles one function at a time in a process. So the functions that a job is about to call are shared out between
this process and a few assistants, which hand their code over through the cache. Whatever an assistant fails to
deliver is compiled when it is called.
"""

import enum
import gc
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from csslm.kernels.machine import code_cache
from csslm.kernels.machine.jit import Compiled, Function, Helper, explain_the_wait
from csslm.kernels.machine.threads import thread_count

# Each assistant takes a second to start, and some 250 MB.
_MOST_ASSISTANTS, _FUNCTIONS_EACH = 3, 3
_PATIENCE_SECONDS = 60.0


class Job(enum.Enum):
    """What a user may be waiting for."""

    SOLVING = enum.auto()
    SOLVING_SMALL = enum.auto()
    #: Fitting the default detector and scoring with it, and what labels add to each.
    LEARNING = enum.auto()
    SCORING = enum.auto()
    LEARNING_WITH_LABELS = enum.auto()
    SCORING_WITH_LABELS = enum.auto()
    MONITORING = enum.auto()
    ENTITIES = enum.auto()


_unprepared: dict[Job, list[Any]] = {}


def usual(*jobs: Job) -> Callable[[Function], Function]:
    """Mark a compiled function that these jobs nearly always call."""

    def mark(function: Function) -> Function:
        for job in jobs:
            _unprepared.setdefault(job, []).append(function)
        return function

    return mark


def prepare(jobs: Iterable[Job], n_jobs: int | None) -> None:
    """Compile what these jobs usually call, if that is not done yet and more cores can help."""
    wanted = [function for job in jobs for function in _unprepared.pop(job, ())]
    missing = [function for function in dict.fromkeys(wanted) if not function.is_ready()] if wanted else []
    if missing and _assistants(len(missing), n_jobs):
        together(missing, n_jobs)


def together(functions: list[Compiled], n_jobs: int | None, report: Callable[[int], None] = lambda left: None) -> None:
    """Compile functions, the longest first. `report` is told how many nobody has begun."""
    waiting = deque(sorted(functions, key=_length, reverse=True))
    explain_the_wait()
    with ExitStack() as stack:
        for _ in range(_assistants(len(functions), n_jobs)):
            with suppress(OSError, RuntimeError):
                stack.enter_context(_assistant(waiting))
        for function in _taken_from(waiting):
            function.compile(function.declared)
            report(len(waiting))


def _assistants(functions: int, n_jobs: int | None) -> int:
    # In a frozen or embedded program, sys.executable is that program.
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    if not (is_python and code_cache.writable_folder()):
        return 0
    return min(min(thread_count(n_jobs), thread_count(None)) - 1, functions // _FUNCTIONS_EACH, _MOST_ASSISTANTS)


def _length(function: Any) -> int:
    """Count the bytecode of a function and its helpers, as a guide to the time that it takes to compile."""
    code, names = function.py_func.__code__, function.py_func.__globals__
    return len(code.co_code) + sum(_length(names[key]) for key in code.co_names if isinstance(names.get(key), Helper))


def _taken_from(waiting: deque[Compiled]) -> Iterator[Compiled]:
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


@contextmanager
def _assistant(waiting: deque[Compiled]) -> Iterator[None]:
    """Keep another process at work on the queue, and at the end let it finish what it has begun."""
    process: Any = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import assist; assist()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )

    def feed() -> None:
        with suppress(OSError, ValueError):
            for function in _taken_from(waiting):
                process.stdin.write(f"{function.py_func.__module__} {function.py_func.__name__}\n".encode())
                if not process.stdout.readline():
                    return

    with process:
        try:
            feeder = threading.Thread(target=feed, daemon=True)
            feeder.start()
            yield
            feeder.join(_PATIENCE_SECONDS)
        finally:
            process.kill()


def assist() -> None:
    """Compile each function that is named on standard input, and answer with a line."""
    gc.disable()
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        module, name = line.split()
        function = getattr(import_module(module), name)
        function.compile(function.declared)
        print(file=answers, flush=True)
