"""The rows near the spheres, which are those whose multipliers may yet change."""

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints

_LEAST_BAND = 1024
# Violators in a working set, as a multiple of its band.
_MOST_VIOLATORS = 8


def band_rows(support_vectors: int) -> int:
    """Return how many rows on each side of a sphere join a working set.

    A thinned problem misplaces the sphere by a number of rows that grows like the square root.
    """
    return max(_LEAST_BAND, min(2 * support_vectors, int(48 * support_vectors**0.5)))


def working_rows(x: Floats, rises: Bools, falls: Bools, excess: Floats, normal: int) -> Ints:
    """Choose the free rows, the violators, and a band on each side of each sphere. It overwrites `excess`."""
    chosen = rises & falls
    for part in (slice(normal), slice(normal, None)):
        band = band_rows(int(np.count_nonzero(x[part])))
        # Short of the optimum, the free rows lie at a level of their own, and others violate against that.
        if (free := excess[part][chosen[part]]).size:
            excess[part] -= np.partition(free, len(free) // 2)[len(free) // 2]
        for movable, sign in ((rises[part], -1.0), (falls[part], 1.0)):
            safety = excess[part][movable]
            safety *= sign
            count = band + min(int(np.count_nonzero(safety < 0)), _MOST_VIOLATORS * band)
            chosen[part] |= movable if count >= len(safety) else _least(safety, movable, count)
    return np.flatnonzero(chosen)


def _least(values: Floats, among: Bools, count: int) -> Bools:
    """Narrow a mask to the `count` rows whose values are least, taking no more where they tie."""
    limit = np.partition(values, count)[count]
    picked = values < limit
    picked[np.flatnonzero(values == limit)[: count - int(picked.sum())]] = True
    narrowed = np.zeros_like(among)
    narrowed[among] = picked
    return narrowed
