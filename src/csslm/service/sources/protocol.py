"""What the loop asks of a source. Moments are in microseconds since 1970."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import polars as pl


class Batch(NamedTuple):
    frame: pl.DataFrame
    #: Where the source has got to with these rows, and whether more are waiting.
    position: float
    has_more: bool = False
    #: Whether all rows up to the position have come. None leaves it to the time since the last row.
    is_complete: bool | None = None
    #: The stretches in which the source took no readings, so that no entity is to blame for a gap.
    outages: Sequence[tuple[float, float]] = ()
    warnings: Sequence[str] = ()


class Source(Protocol):
    def read(self, now: float) -> Iterator[Batch]:
        """Yield at least one batch, unless nothing can be due. One counts as taken only when the next is asked for.

        Raise OSError or ValueError if the source is down or wrong.
        """

    def close(self) -> None: ...


class Bookmark(NamedTuple):
    """Where a source begins. Without a position it reads the history, but nothing from before `earliest`."""

    position: float | None = None
    earliest: float = float("-inf")
    #: Rows that were taken not long before the position.
    taken: Iterator[pl.DataFrame] = iter(())
    #: It reads nothing later than this.
    latest: float = float("inf")
