"""The exact nearest among some stored rows. A row's result does not depend on which rows come with it."""

from csslm.kernels.arrays import Floats
from csslm.kernels.nearest.in_tiles import TiledRows
from csslm.kernels.nearest.ranking import Nearest
from csslm.kernels.nearest.rounded import RoundedRows

__all__ = ["Nearest", "RoundedRows", "TiledRows", "searchable"]

# Up to here a rough look at every row costs less than a tree can save.
_MOST_ROUNDED = 4096


def searchable(rows: Floats) -> RoundedRows | TiledRows:
    """Lay out rows for `nearest`. The result never changes, so threads may share it."""
    return (RoundedRows.of(rows) if len(rows) <= _MOST_ROUNDED else None) or TiledRows(rows)
