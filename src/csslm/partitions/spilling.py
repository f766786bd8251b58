"""A value in temporary files of this process's own. Large arrays and Polars frames go there and back unpickled."""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np

_LEAST_BYTES = 1 << 14


def written(value: Any, file: Path) -> Path:
    """Write a value to a file, and to others beside it whose names begin with its own."""
    polars, beside = sys.modules.get("polars"), list[Path]()

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, np.ndarray) and value.nbytes >= _LEAST_BYTES and not value.dtype.hasobject:
                beside.append(file.with_suffix(f".{len(beside)}.npy"))
                np.save(beside[-1], value)
            elif polars and isinstance(value, polars.DataFrame) and value.width:
                beside.append(file.with_suffix(f".{len(beside)}.arrow"))
                value.write_ipc(beside[-1])
            else:
                return None
            return beside[-1].name

    with file.open("wb") as stream:
        Writer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return file


def read(file: Path) -> Any:
    """Return what was `written`. Its large arrays can only be read, and take no memory until they are."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            if name.endswith(".npy"):
                return np.load(file.with_name(name), mmap_mode="r")
            with file.with_name(name).open("rb") as stream:
                return sys.modules["polars"].read_ipc(stream)

    with file.open("rb") as stream:
        return Reader(stream).load()
