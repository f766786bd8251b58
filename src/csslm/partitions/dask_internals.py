"""All that this package knows of Dask's insides. pyproject.toml caps Dask at the last version that was tested."""

import functools
from contextlib import nullcontext

import dask.threaded
from dask.dataframe.dask_expr._expr import Expr

#: Tasks of Dask's shuffle through the disk, whose order changes from run to run, and of its shuffle between workers,
#: whose order is seen to last but is not promised.
ON_DISK, BETWEEN_WORKERS = "zpartd", "shuffle-barrier"


def unlock_divisions() -> None:
    """Keep a sorted frame from deadlocking with a scheduler in the same process, on Python 3.11.

    That version's `cached_property` has one lock for all instances. Dask holds it while a sorted frame computes its
    divisions, and the scheduler needs it to do that computing. Dask has no setting for this, and the wait can begin in
    the caller's own code, as when scores are assigned. Python 3.12 dropped the lock, and so does this.
    """
    divisions = vars(Expr).get("divisions")
    if isinstance(divisions, functools.cached_property) and hasattr(divisions, "lock"):
        divisions.lock = nullcontext()


def forget_threads() -> None:
    """Dask's threads are gone in a forked child, which would wait for them for ever."""
    dask.threaded.default_pool = None
