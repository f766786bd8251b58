"""Tests that what was given as a kernel is one. Without that the problem is not convex."""

import numpy as np

from csslm.kernels.arrays import Floats, Rows
from csslm.kernels.functions import Kernel

#: Relative departures below this are taken for rounding. It admits matrices computed in float32.
ROUNDING = 1e-5
SAMPLE_ROWS = 768


def not_semidefinite(evidence: str) -> ValueError:
    """Build the error for a kernel that has shown itself indefinite."""
    return ValueError(
        f"The kernel is not positive semidefinite: {evidence}. Use a true kernel: similarities rather than "
        "distances, coef0 >= 0 with 'poly', or a matrix whose negative eigenvalues are clipped to zero."
    )


def check_finite(values: Floats) -> None:
    """Refuse kernel values that overflowed."""
    if not np.isfinite(values).all():
        raise ValueError(
            "The kernel gave NaN or infinity, usually because its values overflow. Scale the columns, for "
            "example with StandardScaler, or lower gamma or degree."
        )


def check_symmetric(matrix: Floats) -> None:
    """Refuse a square matrix that differs from its transpose by more than rounding."""
    limit = ROUNDING * max(matrix.max(), -matrix.min())
    for top in range(0, len(matrix), 256):
        difference = np.abs(matrix[top : top + 256, top:] - matrix[top:, top : top + 256].T)
        if difference.max() > limit:
            raise not_semidefinite(f"it is not symmetric, as k(x, z) and k(z, x) differ by {difference.max():.3g}")


def check_semidefinite(kernel: Kernel, rows: Rows) -> None:
    """Test the eigenvalues on an even sample of the rows, unless the kernel is known to be sound."""
    if kernel.proven or rows.shape[0] == 0:
        return
    sample = rows[:: -(-rows.shape[0] // SAMPLE_ROWS)]
    matrix = kernel.matrix(sample, sample)
    check_finite(matrix)
    check_symmetric(matrix)
    allowance = ROUNDING * np.abs(matrix).max() * np.sqrt(len(matrix)) + np.finfo(np.float64).tiny
    try:
        np.linalg.cholesky(matrix + allowance * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise not_semidefinite(f"on {len(matrix)} of the rows it has the eigenvalue {lowest:.3g}") from None
