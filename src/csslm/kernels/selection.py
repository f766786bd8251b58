"""NumPy's ways to pick rows, for compiled code. Numba's own would be compiled again for each caller."""

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import linked
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix


@usual(Job.SOLVING_SMALL)
@linked
def places_of(marked: Bools) -> Ints:
    """Return ``np.flatnonzero(marked)``."""
    places, count = empty(len(marked) + 1, np.int64), 0
    for place in range(len(marked)):
        places[np.uintp(count)] = place
        count += marked[place]
    return places[:count]


@usual(Job.SOLVING_SMALL)
@linked
def rows_at(rows: Matrix[Floats], places: Ints) -> Matrix[Floats]:
    """Return ``rows[places]``."""
    taken = empty((len(places), rows.shape[1]), np.float64)
    for place in range(len(places)):
        for column in range(rows.shape[1]):
            taken[place, column] = rows[np.uintp(places[place]), column]
    return taken
