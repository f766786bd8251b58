"""Polars hangs in a forked child if its threads had started in the parent. This turns that hang into an error."""

import os
import threading
from functools import cache
from pathlib import Path

import polars as pl

_FIRST_PROCESS = os.getpid()
_PATIENCE_SECONDS = 3.0
# Linux's PF_FORKNOEXEC, among the flags in /proc/self/stat.
_FORKED = 0x40


def require_polars() -> None:
    """Raise, before any work is given to Polars, if it cannot work in this process."""
    if not _works(os.getpid()):
        raise RuntimeError(
            "This process was forked after Polars had started its threads, so it can score arrays of numbers and "
            "nothing else. To fit, or to read text, frames or files, start it with 'spawn', as in "
            "multiprocessing.get_context('spawn')."
        )


@cache
def _works(process: int) -> bool:
    """In a forked child, see whether a small query returns. Its thread is left behind if it does not."""
    if process == _FIRST_PROCESS and not _was_forked_before_import():
        return True
    trial = threading.Thread(target=_query, daemon=True)
    trial.start()
    trial.join(_PATIENCE_SECONDS)
    return not trial.is_alive()


def _was_forked_before_import() -> bool:
    try:
        return bool(int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]) & _FORKED)
    except (OSError, ValueError, IndexError):
        return False


def _query() -> None:
    frame = pl.DataFrame({"a": [2, 1, 2], "b": ["x", "y", "z"]})
    frame.sort("a").group_by("a").len()
    frame.lazy().filter(pl.col("a") > 1).collect(engine="streaming")
