"""Put a table that lies in parts into time order, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.partitions.parts import LocalParts

Piece = TypeVar("Piece")


def time_order(moments: Floats) -> Ints:
    """Return the positions of the rows that have a time, earliest first.

    Rows of one time keep their order, or reverse it if the table runs newest first.
    """
    positions = np.flatnonzero(moments == moments)
    waits = np.diff(moments[positions])
    falls = np.count_nonzero(waits < 0)
    positions = positions[::-1] if falls > np.count_nonzero(waits > 0) else positions
    return positions[np.argsort(moments[positions], kind="stable")] if falls else positions


def in_order(
    parts: LocalParts, sizes: Ints, order: Ints, joined: Callable[[Sequence[Piece]], Piece]
) -> Iterator[Piece]:
    """Yield the rows at these positions, as many at a time as the largest part has. A part has the method ``take``."""
    starts, step = np.cumsum(sizes) - sizes, int(sizes.max())
    part = lru_cache(2)(parts.__getitem__)
    for top in range(0, len(order), step):
        positions = order[top : top + step]
        owners = np.searchsorted(starts, positions, side="right") - 1
        turns = np.argsort(owners, kind="stable")
        groups = np.split(turns, np.flatnonzero(np.diff(owners[turns])) + 1)
        pieces = [part(int(owners[group[0]])).take(positions[group] - starts[owners[group[0]]]) for group in groups]
        whole: Any = joined(pieces) if len(pieces) > 1 else pieces[0]
        yield whole if (np.diff(turns) > 0).all() else whole.take(np.argsort(turns))
