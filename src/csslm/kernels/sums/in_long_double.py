"""A built-in kernel's product in the processor's extended precision, for coefficients that nearly cancel.

It is a hundred times as slow as the usual one. Where `np.longdouble` is only float64, it gains nothing.
"""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.sums.formulas import LAPLACIAN, LINEAR, POLY, Formula


def product(formula: Formula, X: Floats, Z: Floats, coef: Floats) -> Floats:
    """Return Σⱼ coefⱼ k(xᵢ, zⱼ), with the kernel as `formulas` stores it."""
    wide, out = Z.astype(np.longdouble), np.empty(len(X))
    for place, row in enumerate(X):
        if formula.kind == POLY:
            values = (formula.gamma * (wide @ row) + formula.coef0) ** formula.degree
        else:
            steps = wide - row
            sums = (np.abs(steps) if formula.kind == LAPLACIAN else steps * steps).sum(axis=1)
            values = -0.5 * sums if formula.kind == LINEAR else np.expm1(-formula.gamma * sums)
        out[place] = (values * coef).sum()
    return out
