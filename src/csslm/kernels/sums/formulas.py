"""The built-in kernels as compiled code sees them: a sum over columns, then a function of that sum.

Distances to a centre Σβⱼ Φ(xⱼ) with Σβⱼ = 1 do not change when k(x, z) loses a term c(x) + c(z). Three
kernels use that freedom to become −½‖Φ(x) − Φ(z)‖², a function of x − z alone. It is exact under a shift of
the data, is zero on the diagonal, and keeps its precision when γ is tiny.

    RBF         exp(−γ‖x − z‖²) − 1
    LAPLACIAN   exp(−γ‖x − z‖₁) − 1
    LINEAR      −½‖x − z‖²
    POLY        (γ x·z + coef0)^degree
"""

from typing import NamedTuple

from csslm.kernels.machine.elementary import LOG2_E, exp2_minus_one
from csslm.kernels.machine.jit import inlined
from csslm.kernels.machine.simd import Vector, fma, splat

RBF, LAPLACIAN, LINEAR, POLY = range(4)
KINDS = {"rbf": RBF, "laplacian": LAPLACIAN, "linear": LINEAR, "poly": POLY}


class Formula(NamedTuple):
    kind: int
    gamma: float
    coef0: float
    degree: int


@inlined
def kernel_values(sums: Vector, formula: Formula) -> Vector:
    """Turn sums over columns into kernel values."""
    if formula.kind <= LAPLACIAN:
        return exp2_minus_one(sums * (-formula.gamma * LOG2_E))
    if formula.kind == LINEAR:
        return sums * -0.5
    base = fma(sums, formula.gamma, formula.coef0)
    power = splat(1.0)
    remaining = formula.degree
    while remaining:
        if remaining & 1:
            power = power * base
        base = base * base
        remaining >>= 1
    return power
