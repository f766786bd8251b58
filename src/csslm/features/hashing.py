"""A hash of text that, unlike a library's, is the same on every machine and in every version. States rest on that."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.kernels.arrays import Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.memory import zeros
from csslm.kernels.machine.signatures import Matrix
from csslm.problem.sample import mix

_ODD = np.uint64(0x9E3779B97F4A7C15)


def of_names(names: pl.Series) -> Keys:
    """Hash text without nulls. An empty name gets zero."""
    content = np.frombuffer(names.str.join("").item().encode() if len(names) else b"", np.uint8)
    return _of_bytes(content, np.cumsum(names.str.len_bytes().to_numpy(), dtype=np.int64))


def of_few_names(names: Sequence[str]) -> Keys:
    """Like `of_names`, without the fixed cost of a frame's operations."""
    encoded = [name.encode() for name in names]
    return _of_bytes(np.frombuffer(b"".join(encoded), np.uint8), np.array([len(name) for name in encoded]).cumsum())


def combined(hashes: Ints) -> Ints:
    """Hash each column of some rows of hashes. One that is all zero gets zero."""
    words = np.zeros(hashes.shape[1], np.uint64)
    for column in hashes:
        words = (words ^ words >> np.uint64(29)) * _ODD + column.view(np.uint64)
    return words.view(np.int64)


@usual(Job.MONITORING, Job.ENTITIES)
@compiled
def of_words(words: Matrix[Keys]) -> Keys:
    """Hash each column of some rows of words."""
    keys = zeros(words.shape[1], np.uint64)
    for row in range(len(words)):
        for column in range(len(keys)):
            keys[column] = mix(keys[column] + words[row, column] + np.uint64(1))
    return keys


@usual(Job.LEARNING)
@compiled
def _of_bytes(content: NDArray[np.uint8], ends: Ints) -> Keys:
    keys, start = zeros(len(ends), np.uint64), 0
    for row, end in enumerate(ends):
        for place in range(start, end):
            keys[row] = (keys[row] ^ keys[row] >> np.uint64(29) ^ np.uint64(content[place])) * _ODD
        start = end
    return keys
