"""Compiled code on disk. It stands in for Numba's own cache, which sees edits only in a function's own file.

An entry is one file, whose name holds a digest of the sources and one of the machine, the compiler and the types. There
is no index, and a file appears whole or not at all, so any number of processes and machines can share a folder. An
entry that cannot be read, fails its checksum or cannot be written only costs a compilation.
"""

import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.misc.appdirs import user_cache_dir

import csslm
from csslm.kernels.machine import sources

_IN_THE_INSTALL = Path(csslm.__file__).parent / "__pycache__" / "compiled"
_CHECKSUM_BYTES = 32
# Those of Numba's settings that change the code.
_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DEBUGINFO_DEFAULT")


@cache
def folders() -> list[Path]:
    """Return where entries are looked for. NUMBA_CACHE_DIR comes first, and alone if it can be written."""
    chosen = [Path(numba.config.CACHE_DIR).absolute() / "csslm"] if numba.config.CACHE_DIR else []
    if chosen and _can_be_written(chosen[0]):
        return chosen
    # For a user without a home folder, the path is left starting with "~".
    users = Path(user_cache_dir("numba", False)) / "csslm"
    return [*chosen, _IN_THE_INSTALL, *[users] * users.is_absolute()]


def writable_folder() -> Path | None:
    """Return where new entries go."""
    return next(filter(_can_be_written, folders()), None)


def _can_be_written(folder: Path) -> bool:
    trial = folder / f"{secrets.token_hex(8)}.tmp"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True


@cache
def _machine() -> str:
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return repr((cpu_target.target_context.codegen().magic_tuple(), versions, settings))


class CodeCache(NullCache):
    """One function's entries, behind the interface that Numba calls. `on_miss` is called before a compilation."""

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], None]) -> None:
        self._name = f"{function.__module__.removeprefix('csslm.')}.{function.__name__}"
        self._sources, self._on_miss = sources.digest(function.__module__), on_miss

    def _files(self, signature: tuple[Any, ...]) -> list[Path]:
        if self._sources is None:
            return []
        target = hashlib.sha256(f"{_machine()}{signature}".encode()).hexdigest()
        return [folder / f"{self._name}-{self._sources[:16]}-{target[:16]}.nbc" for folder in folders()]

    def read(self, signature: tuple[Any, ...]) -> bytes | None:
        """Return a sound entry, if there is one."""
        for file in self._files(signature):
            with suppress(OSError):
                content = file.read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if checksum == _checksum(file, payload):
                    return payload
        return None

    def load_overload(self, signature: tuple[Any, ...], context: Any) -> Any:
        context.refresh()
        if payload := self.read(signature):
            with suppress(Exception):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        self._on_miss()
        return None

    def save_overload(self, signature: tuple[Any, ...], result: Any) -> None:
        if result.library.has_dynamic_globals:
            return  # The code holds an address in this process.
        for file in self._files(signature):
            with suppress(Exception):
                payload = serialize.dumps(result._reduce())
                _write(file, _checksum(file, payload) + payload)
                self._remove_outdated(file)
                return

    def _remove_outdated(self, file: Path) -> None:
        """The install's own folder serves one version. Any other may be shared with other installs."""
        if file.parent == _IN_THE_INSTALL:
            current = file.name.rpartition("-")[0]
            for other in file.parent.glob(f"{self._name}-*"):
                if not other.name.startswith(current):
                    other.unlink(missing_ok=True)


def _checksum(file: Path, payload: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + payload).digest()


def _write(file: Path, content: bytes) -> None:
    draft = file.with_name(f"{secrets.token_hex(8)}.tmp")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
