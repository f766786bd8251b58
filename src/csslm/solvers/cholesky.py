"""Cholesky's method, RᵀR = A with R upper triangular. LAPACK's would wake threads that spin and slow ours.

This factor is stored by rows, so that `exact.newton` can rotate a row out of it, and it takes any matrix. The banded
one of `exact.banded` is stored in panels of columns and computes its own kernel values, so neither can do both jobs.
"""

import math

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled_sums, helper_sums
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, fma, load, splat, store


def solve(matrix: Floats, values: Floats) -> Floats | None:
    """Solve, overwriting the matrix, whose size is in whole vectors. Give None if it is not positive definite."""
    floor, solution = np.zeros(4), values.copy()
    if not all(eliminate(matrix, top, floor) for top in range(0, len(matrix), 4)):
        return None
    _substitute(matrix, solution, np.arange(len(values)))
    return solution


@usual(Job.SOLVING)
@compiled_sums
def eliminate(R: Out[Matrix[Floats]], top: int, floor: Floats) -> bool:
    """Turn four rows of A into R's, given R's above them. Return False if a pivot is below half its floor."""
    width = len(R)
    for left in range(top // LANES * LANES, width, LANES):
        s0 = s1 = s2 = s3 = splat(0.0)
        for k in range(top):
            above = load(R, k * width + left)
            s0, s1 = fma(above, R[k, top], s0), fma(above, R[k, top + 1], s1)
            s2, s3 = fma(above, R[k, top + 2], s2), fma(above, R[k, top + 3], s3)
        place = top * width + left
        store(R, place, load(R, place) - s0)
        store(R, place + width, load(R, place + width) - s1)
        store(R, place + 2 * width, load(R, place + 2 * width) - s2)
        store(R, place + 3 * width, load(R, place + 3 * width) - s3)
    for a in range(top, top + 4):
        for k in range(top, a):
            add_multiple(R[a, a:], R[k, a:], -R[k, a])
        if not R[a, a] > 0.5 * floor[a - top]:
            return False
        tail, scale = R[a, a:], 1.0 / math.sqrt(R[a, a])
        for b in range(len(tail)):
            tail[b] *= scale
    return True


@helper_sums
def add_multiple(target: Floats, source: Floats, factor: float) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]


@compiled_sums
def _substitute(R: Matrix[Floats], values: Out[Floats], slots: Ints) -> None:
    solve_forward(R, values)
    solve_back(R, values, slots, values)


@helper_sums
def solve_forward(R: Matrix[Floats], values: Out[Floats]) -> None:
    """Replace the values by R⁻ᵀ·values."""
    for a in range(len(values)):
        values[a] /= R[a, a]
        add_multiple(values[a + 1 :], R[a, a + 1 : len(values)], -values[a])


@helper_sums
def solve_back(R: Matrix[Floats], values: Floats, slots: Ints, out: Out[Floats]) -> None:
    """Solve R·out = values, with zeros where a slot is negative."""
    for a in range(len(slots) - 1, -1, -1):
        known = out[a + 1 :]
        tail = R[a, a + 1 : len(slots)]
        remainder = values[a]
        for b in range(len(known) if slots[a] >= 0 else 0):
            remainder -= tail[b] * known[b]
        out[a] = remainder / R[a, a] if slots[a] >= 0 else 0.0
