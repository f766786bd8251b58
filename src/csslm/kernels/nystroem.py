"""A kernel seen through the span of a few landmarks."""

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.functions import Kernel, dot_kernel

_CHUNK_ROWS = 1 << 14


class NystroemKernel(Kernel):
    """⟨PΦ(x), PΦ(z)⟩ for the projection P onto the landmarks' span, with the true k(x, x) as `diagonal`.

    For a centre in the span, ⟨Φ(x), a⟩ = ⟨PΦ(x), a⟩. So distances under this kernel are the true ones, and the
    exact solver, run on it, solves the problem whose centre is restricted to the span.
    """

    proven = True
    condenses = True

    def __init__(self, base: Kernel, landmarks: Rows, whitening: Floats, n_jobs: int | None) -> None:
        """`whitening` maps a row's kernel values at the landmarks to orthonormal coordinates."""
        self.base, self.landmarks, self.whitening = base, landmarks, whitening
        self._dot = dot_kernel(n_jobs)

    def coordinates(self, X: Rows) -> Floats:
        """Return PΦ(x) in an orthonormal basis of the span."""
        values = self.base.matrix(X, self.landmarks) + self.base.offset
        return np.ascontiguousarray(self._dot.matrix(values, self.whitening))

    def diagonal(self, X: Rows) -> Floats:
        return self.base.diagonal(X) + self.base.offset

    def matrix(self, X: Rows, Z: Rows, buffer: Floats | None = None) -> Floats:
        left = self.coordinates(X)
        return self._dot.matrix(left, left if Z is X else self.coordinates(Z), buffer)

    def condense(self, Z: Rows, coef: Floats) -> Expansion:
        if Z is None:
            return Expansion(Z, coef)
        products = np.full(self.landmarks.shape[0], self.base.offset * coef.sum())
        for top in range(0, len(coef), _CHUNK_ROWS):
            part = slice(top, top + _CHUNK_ROWS)
            products += self.base.product(self.landmarks, Z[part], coef[part])
        return Expansion(None, np.einsum("i,ij", np.einsum("ij,j", self.whitening, products), self.whitening))

    def product(self, X: Rows, Z: Rows, coef: Floats) -> Floats:
        weights = self.condense(Z, coef).coef
        return self.base.product(X, self.landmarks, weights) + self.base.offset * weights.sum()

    def true_centre(self, coef: Floats, squared_norm: float) -> Centre:
        """Return a combination of the landmarks as a centre for the base kernel."""
        return Centre(self.landmarks, coef, squared_norm + self.base.offset * (1.0 - 2.0 * float(coef.sum())))
