"""The right-hand side of a built-in kernel, laid out once for any number of left-hand rows."""

import numpy as np

from csslm.kernels.arrays import Floats, Rows
from csslm.kernels.machine.memory import aligned_empty
from csslm.kernels.machine.simd import padded
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.sums import tile_skipping
from csslm.kernels.sums.dense import DenseColumns
from csslm.kernels.sums.formulas import POLY, Formula
from csslm.kernels.sums.sparse import SparseColumns

_NO_COEF = np.empty(0)


class Prepared:
    """Rows zⱼ and, for `product`, their coefficients. It never changes, so threads may share it."""

    def __init__(self, formula: Formula, Z: Rows, coef: Floats | None = None) -> None:
        self._formula, self._shape, self._coef = formula, Z.shape, _NO_COEF
        if coef is not None and len(coef) != Z.shape[0]:
            raise ValueError("The rows and the coefficients of a kernel product do not match in number.")
        self._sharp = None
        if coef is not None and tile_skipping.suits(formula, Z):
            self._sharp = tile_skipping.SharpProduct(formula, Z, coef)
            return
        self._columns = DenseColumns(Z) if isinstance(Z, np.ndarray) else SparseColumns(Z, formula.kind)
        if coef is not None:
            self._coef = aligned_empty(padded(len(coef)))
            self._coef[: len(coef)], self._coef[len(coef) :] = coef, 0.0

    @classmethod
    def for_dot(cls, Z: Floats) -> "Prepared":
        """Prepare X Zᵀ. Unlike in BLAS, a row's result never depends on its neighbours."""
        return cls(Formula(POLY, 1.0, 0.0, 1), Z)

    def matrix(self, X: Rows, n_jobs: int | None, buffer: Floats | None = None) -> Floats:
        """Return k(xᵢ, zⱼ), in `buffer` if there is one. It must hold whole vectors per row."""
        width = padded(self._shape[0])
        out = aligned_empty(X.shape[0] * width) if buffer is None else buffer[: X.shape[0] * width]
        return self._evaluate(X, _NO_COEF, out, n_jobs).reshape(X.shape[0], width)[:, : self._shape[0]]

    def product(self, X: Rows, n_jobs: int | None) -> Floats:
        """Return Σⱼ coefⱼ k(xᵢ, zⱼ)."""
        if self._sharp:
            self._check_width(X)
            return self._sharp(X, n_jobs)
        assert len(self._coef)
        return self._evaluate(X, self._coef, np.zeros(X.shape[0]), n_jobs)

    def _check_width(self, X: Rows) -> None:
        if X.shape[1] != self._shape[1]:
            raise ValueError("The rows of a kernel product do not match in width.")

    def _evaluate(self, X: Rows, coef: Floats, out: Floats, n_jobs: int | None) -> Floats:
        self._check_width(X)

        def task(start: int, stop: int) -> None:
            self._columns.evaluate(X, start, stop, self._formula, coef, out)

        over_rows(task, X.shape[0], self._columns.work_per_row, n_jobs)
        return out
