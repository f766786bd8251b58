"""A point in feature space, and distances to it."""

from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Floats, Rows, dot
from csslm.kernels.checks import ROUNDING, check_finite, not_semidefinite
from csslm.kernels.functions import Kernel


@dataclass(frozen=True)
class Centre:
    """The point a = Σⱼ coefⱼ Φ(rowsⱼ), for which d²(x) = k(x, x) − 2 Σⱼ coefⱼ k(x, rowsⱼ) + constant."""

    rows: Rows
    coef: Floats
    constant: float

    @classmethod
    def of(cls, kernel: Kernel, rows: Rows, coef: Floats) -> "Centre":
        """Build a centre from coefficients that sum to one."""
        return cls(rows, coef, dot(coef, kernel.product(rows, rows, coef)))

    def distances(self, kernel: Kernel, X: Rows) -> Floats:
        """Return the squared distance of each row."""
        with np.errstate(over="ignore", invalid="ignore"):
            raw = kernel.diagonal(X) - 2.0 * kernel.product(X, self.rows, self.coef) + self.constant
        return checked_distances(kernel, raw, self.constant, self.coef)


def checked_distances(kernel: Kernel, raw: Floats, constant: float, coef: Floats) -> Floats:
    """Clip squared distances at zero in place, after making sure that only rounding took any below it."""
    check_finite(raw)
    lowest = raw.min()
    if lowest < 0 and not kernel.proven:
        size = max(abs(constant), raw.max()) * np.abs(coef).sum() ** 2
        if lowest < -ROUNDING * size:
            raise not_semidefinite(f"it gives a row the squared distance {lowest:.3g} from the centre")
    return np.maximum(raw, 0.0, out=raw)
