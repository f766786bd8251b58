"""Compile all of the package's code into the cache."""

import pkgutil
import re
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import csslm
from csslm.fitting import progress
from csslm.kernels.machine import ahead, code_cache
from csslm.kernels.machine.jit import COMPILED, Compiled

_NOWHERE = (
    "The compiled code cannot be stored in {}. Run this as a user who may write there, free some space, or set "
    "NUMBA_CACHE_DIR to another folder."
)


class Stored(NamedTuple):
    """How many functions are in the cache, how many of them were missing, and where new ones go."""

    functions: int
    fresh: int
    folder: Path | None


def compiled_functions() -> list[Compiled]:
    """Import every module that has compiled code."""
    for module in pkgutil.walk_packages(csslm.__path__, "csslm."):
        loader = module.module_finder.find_spec(module.name, None).loader  # type: ignore[union-attr]
        if re.search("^@(compiled|linked)", loader.get_source(module.name) or "", re.MULTILINE):  # type: ignore[union-attr]
            import_module(module.name)
    return COMPILED


def compile_all(n_jobs: int | None, show_progress: bool) -> Stored:
    """Compile whatever the cache lacks or holds damaged. Raise OSError unless all of it is then there."""
    functions, folder = compiled_functions(), code_cache.writable_folder()
    missing = [function for function in functions if not function.is_stored()]
    if missing and folder is None:
        raise OSError(_NOWHERE.format(" or ".join(map(str, code_cache.folders()))))
    if missing:
        with progress.steps("Compiling", show_progress) as report:
            ahead.together(missing, n_jobs, lambda left: report(len(missing) - left, len(missing)))
    for function in missing:
        if not function.is_stored():
            # An assistant may have failed to deliver it.
            function.compile(function.declared)
        if not function.is_stored():
            raise OSError(_NOWHERE.format(folder))
    return Stored(len(functions), len(missing), folder)
