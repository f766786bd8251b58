"""A kernel that is read from a stored matrix."""

import numpy as np

from csslm.kernels.arrays import Floats, Ints, Rows
from csslm.kernels.functions import Kernel
from csslm.kernels.machine.jit import compiled, compiled_sums
from csslm.kernels.machine.memory import empty, zeros
from csslm.kernels.machine.signatures import Matrix, Out


class GramKernel(Kernel):
    """A precomputed matrix. Its "rows" are row numbers on the left and column numbers on the right."""

    def __init__(self, gram: Floats, diagonal: Floats, *, symmetric: bool = False) -> None:
        self._gram = np.ascontiguousarray(gram)
        self._diagonal = diagonal
        self._symmetric = symmetric

    @classmethod
    def of(cls, kernel: Kernel, rows: Rows) -> "GramKernel":
        """Compute a kernel's matrix once, to be read many times."""
        gram = np.ascontiguousarray(kernel.matrix(rows, rows))
        stored = cls(gram, gram.diagonal(), symmetric=True)
        stored.proven, stored.strictly_definite = kernel.proven, kernel.strictly_definite
        return stored

    def diagonal(self, X: Rows) -> Floats:
        return self._diagonal[X]

    def shared_diagonal(self) -> float | None:
        """Return the k(x, x) that all rows have, if they do and are more than one."""
        values = self._diagonal
        return float(values[0]) if len(values) > 1 and np.ptp(values) <= 1e-12 * abs(values[0]) else None

    def matrix(self, X: Rows, Z: Rows, buffer: Floats | None = None) -> Floats:
        out = np.empty((len(X), len(Z))) if buffer is None else buffer[: len(X) * len(Z)].reshape(len(X), -1)
        _gather(self._gram, np.ascontiguousarray(X), np.ascontiguousarray(Z), out)
        return out

    def product(self, X: Rows, Z: Rows, coef: Floats) -> Floats:
        if self._symmetric and 8 * len(X) > len(self._gram):
            return _sum_rows(self._gram, np.ascontiguousarray(Z), coef)[X]
        return _gather_products(self._gram, np.ascontiguousarray(X), np.ascontiguousarray(Z), coef)


@compiled
def _gather(gram: Matrix[Floats], rows: Ints, columns: Ints, out: Out[Matrix[Floats]]) -> None:
    for i in range(len(rows)):
        source, target = gram[rows[i]], out[i]
        for j in range(len(columns)):
            target[j] = source[np.uintp(columns[j])]


@compiled_sums
def _gather_products(gram: Matrix[Floats], rows: Ints, columns: Ints, coef: Floats) -> Floats:
    out = empty(len(rows), np.float64)
    for i in range(len(rows)):
        source, running = gram[rows[i]], 0.0
        for j in range(len(columns)):
            running += coef[j] * source[np.uintp(columns[j])]
        out[i] = running
    return out


@compiled_sums
def _sum_rows(gram: Matrix[Floats], rows: Ints, coef: Floats) -> Floats:
    """Read the columns as rows, whole and in order, which is several times as fast as gathering."""
    out = zeros(gram.shape[1], np.float64)
    for j in range(len(rows)):
        source, weight = gram[rows[j]], coef[j]
        for i in range(len(out)):
            out[i] += weight * source[i]
    return out
