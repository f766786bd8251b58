"""The Laplacian kernel's product with a centre that lies near the origin, as one fitted to scaled features does.

It uses |x − z| = 2·max(x, z) − x − z, which takes two operations for a column in place of three. That cancels where
x and z are both large, so `dense` is for all other rows.
"""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.elementary import LOG2_E, exp2_minus_one
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, fill
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, fma, load, maximum, minimum, not_unrolled, padded, total
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.dense import accumulate, panels_of

# Up to this γ‖z‖₁, the cancelling moves an exponent by less than 1e-13.
_FARTHEST = 64.0


def suits(Z: Floats, gamma: float) -> bool:
    return bool(gamma * np.abs(Z).sum(axis=1).max() <= _FARTHEST)


class NearOrigin:
    """Rows zⱼ and their coefficients, laid out once. It never changes, so threads may share it."""

    def __init__(self, Z: Floats, coef: Floats, gamma: float) -> None:
        self._panels, self._rate, self._columns = panels_of(Z), gamma * LOG2_E, Z.shape[1]
        self._halves, self._coef = np.zeros((2, padded(len(Z))))
        self._halves[: len(Z)], self._coef[: len(Z)] = -0.5 * Z.sum(axis=1), coef

    def product(self, X: Floats, n_jobs: int | None) -> Floats:
        """Return Σⱼ coefⱼ (exp(−γ‖x − zⱼ‖₁) − 1)."""
        if X.shape[1] != self._columns:
            raise ValueError("The rows of a kernel product do not match in width.")
        X, out = np.ascontiguousarray(X), np.empty(len(X))

        def task(start: int, stop: int) -> None:
            _product(X[start:stop], self._panels, self._halves, self._coef, self._rate, out[start:stop])

        over_rows(task, len(X), len(self._coef) * (self._columns + 16.0), n_jobs)
        return out


@usual(Job.SCORING)
@compiled
def _product(X: Matrix[Floats], panels: Floats, halves: Floats, coef: Floats, rate: float, out: Out[Floats]) -> None:
    totals, shifts = empty(4 * LANES, np.float64), empty(4, np.float64)
    for top in range(0, len(X), 4):
        i0, i1, i2, i3 = top, min(top + 1, len(X) - 1), min(top + 2, len(X) - 1), min(top + 3, len(X) - 1)
        a = b = c = d = 0.0
        for column in range(X.shape[1]):
            a, b, c, d = a + X[i0, column], b + X[i1, column], c + X[i2, column], d + X[i3, column]
        shifts[0], shifts[1], shifts[2], shifts[3] = a, b, c, d
        fill(totals, 0.0)
        for left in range(0, len(coef), LANES):
            s0 = s1 = s2 = s3 = load(halves, left)
            for column in range(X.shape[1]):
                z = load(panels, left * X.shape[1] + column * LANES)
                s0, s1 = s0 + maximum(z, X[i0, column]), s1 + maximum(z, X[i1, column])
                s2, s3 = s2 + maximum(z, X[i2, column]), s3 + maximum(z, X[i3, column])
                not_unrolled()
            weights = load(coef, left)
            accumulate(totals, 0, _values(s0, shifts[0], rate), weights)
            accumulate(totals, LANES, _values(s1, shifts[1], rate), weights)
            accumulate(totals, 2 * LANES, _values(s2, shifts[2], rate), weights)
            accumulate(totals, 3 * LANES, _values(s3, shifts[3], rate), weights)
        for row in range(min(4, len(X) - top)):
            out[top + row] = total(load(totals, row * LANES))


@inlined
def _values(sums: Vector, shift: float, rate: float) -> Vector:
    return exp2_minus_one(minimum(fma(sums, -2 * rate, rate * shift), 0.0))
