"""Tell a second population from errors, among the rows that lie far from the rest.

Errors that agree can make a small cluster. Past a thousand rows that lie as close together as sound ones do, it is
likelier to be another kind of customer or machine, and flagging all of it would bury the errors.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.functions import LinearKernel

_LEAST_ROWS, _PROBES = 1000, 500
# A member's nearest neighbour is at most so many times as far as a sound row's usually is.
_CLOSE = 2.0


class Population(NamedTuple):
    """Some of its members' places in a sample, and about how many rows of the table it has."""

    members: Ints
    rows: int

    def note(self, table_rows: float) -> str:
        return (
            f"About {self.rows:,} rows ({100 * self.rows / table_rows:.2g}%) form a group far from the rest. They are "
            "too many and too much alike to be taken for errors, so they are judged like the others."
        )


def among(features: Floats, far: Ints, sound: Ints, rows_per_value: float) -> Population | None:
    """Look for one among some rows of a sample, which is in random order."""
    count = min(len(far), len(sound), _PROBES)
    if len(far) * rows_per_value < _LEAST_ROWS or count < 2:
        return None
    is_close = _nearest(features[far[:count]]) <= _CLOSE * np.median(_nearest(features[sound[:count]]))
    rows = float(is_close.mean()) * len(far) * rows_per_value
    return Population(far[:count][is_close], int(float(f"{rows:.2g}"))) if rows >= _LEAST_ROWS else None


def _nearest(rows: Floats) -> Floats:
    """Return each row's distance from the nearest that is not a copy of it, or infinity."""
    squares = -2.0 * LinearKernel(1).matrix(rows, rows)
    return np.sqrt(np.where(squares > 0, squares, np.inf).min(axis=1))
