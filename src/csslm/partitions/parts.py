"""A sequence of values that functions are sent to, and its form on one machine."""

import shutil
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from csslm.partitions import spilling

#: Bytes of one `LocalParts` that stay in memory. The rest go to temporary files.
MEMORY_BYTES = 64 << 20


class Each(list[Any]):
    """An argument that holds one value for each part."""


class Parts(ABC):
    """Values that never change. An argument that is `Parts` or `Each` is paired up, and any other is shared."""

    @abstractmethod
    def __len__(self) -> int:
        """Count the parts."""

    @abstractmethod
    def __iter__(self) -> Iterator[Any]:
        """Bring the values here, one at a time."""

    @abstractmethod
    def map(self, function: Callable[..., Any], *arguments: Any) -> "Parts":
        """Apply ``function(part, *arguments)``, and leave the results where the parts are."""

    @abstractmethod
    def gather(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Apply ``function(part, *arguments)``, and bring the results here."""

    @abstractmethod
    def combine(self, function: Callable[..., Any], *arguments: Any) -> "Parts":
        """Apply ``function(list of all parts, *arguments)`` once, and give every part the result."""


class LocalParts(Parts):
    """Parts on this machine, in bounded memory. The temporary files go when this object does."""

    def __init__(self, values: Iterable[Any]) -> None:
        self._values: list[Any] = []
        folder, held = None, 0
        for value in values:
            held += size_of(value)
            if held > MEMORY_BYTES and self._values:
                if folder is None:
                    folder = Path(tempfile.mkdtemp(prefix="csslm"))
                    weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
                value = spilling.written(value, folder / str(len(self._values)))
            self._values.append(value)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, place: int) -> Any:
        value = self._values[place]
        return spilling.read(value) if isinstance(value, Path) else value

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def map(self, function: Callable[..., Any], *arguments: Any) -> "LocalParts":
        return LocalParts(self._results(function, arguments))

    def gather(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(self._results(function, arguments))

    def combine(self, function: Callable[..., Any], *arguments: Any) -> "LocalParts":
        return LocalParts([function(list(self), *arguments)] * len(self))

    def _results(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Iterator[Any]:
        columns = [item if isinstance(item, LocalParts | Each) else [item] * len(self) for item in arguments]
        return map(function, self, *columns)


def size_of(value: Any) -> int:
    """Estimate the bytes in arrays and frames, and in tuples and records of them."""
    if sparse.issparse(value):
        return 2 * value.data.nbytes
    if is_dataclass(value):
        return sum(size_of(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, tuple):
        return sum(map(size_of, value))
    if hasattr(value, "iloc"):
        return int(np.sum(value.memory_usage()))
    return int(value.estimated_size() if hasattr(value, "estimated_size") else getattr(value, "nbytes", 0))


def is_dask(X: Any) -> bool:
    """Tell a Dask array or frame, without importing Dask."""
    return hasattr(X, "__dask_graph__")
