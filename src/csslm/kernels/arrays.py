"""Names for the array types that the package passes around."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Singles: TypeAlias = NDArray[np.float32]
Words: TypeAlias = NDArray[np.int32]
#: Hashes, and the state of a random generator.
Keys: TypeAlias = NDArray[np.uint64]

#: Rows as a kernel reads them: a C-ordered float64 matrix, a CSR array with sorted indices, or, for a
#: precomputed kernel, row numbers. All three have ``shape[0]`` and can be indexed by row.
Rows: TypeAlias = Any

_DOT_CHUNK = 1 << 16
EPSILON = float(np.finfo(np.float64).eps)


class Expansion(NamedTuple):
    """The vector Σⱼ coefⱼ Φ(rowsⱼ). Under a Nyström kernel, `rows` may be None, for its landmarks."""

    rows: Rows
    coef: Floats


def dot(left: Floats, right: Floats) -> float:
    """Return Σ left·right without waking BLAS, whose idle threads spin and would slow ours."""
    if len(left) <= _DOT_CHUNK:
        return float(np.add.reduce(left * right))
    parts = (slice(top, top + _DOT_CHUNK) for top in range(0, len(left), _DOT_CHUNK))
    return sum((float((left[part] * right[part]).sum()) for part in parts), 0.0)


def stacked(blocks: Sequence[Rows]) -> Rows:
    """Join blocks of dense or sparse rows."""
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.concatenate(blocks)


def take_rows(rows: Rows, index: Ints) -> Rows:
    """Return ``rows[index]``, which for narrow dense rows takes several times as long."""
    return rows.take(index, axis=0) if isinstance(rows, np.ndarray) else rows[index]
