"""The Laplacian kernel's product with a centre that lies near the origin, as one fitted to scaled features does.

It uses |x − z| = 2·max(x, z) − x − z, which takes two operations for a column in place of three. That cancels where
x and z are both large, so `dense` is for all other rows.
"""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.elementary import LOG2_E, exp2_minus_one
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, fma, load, maximum, minimum, padded, splat, total
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums.dense import panels_of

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
    for first in range(0, len(X), 2):
        second, one, two = min(first + 1, len(X) - 1), splat(0.0), splat(0.0)
        shift_one = shift_two = 0.0
        for column in range(X.shape[1]):
            shift_one, shift_two = shift_one + X[first, column], shift_two + X[second, column]
        for left in range(0, len(coef), LANES):
            s0 = s1 = load(halves, left)
            for column in range(X.shape[1]):
                z = load(panels, left * X.shape[1] + column * LANES)
                s0, s1 = s0 + maximum(z, X[first, column]), s1 + maximum(z, X[second, column])
            one = fma(exp2_minus_one(minimum(fma(s0, -2 * rate, rate * shift_one), 0.0)), load(coef, left), one)
            two = fma(exp2_minus_one(minimum(fma(s1, -2 * rate, rate * shift_two), 0.0)), load(coef, left), two)
        out[first], out[second] = total(one), total(two)
