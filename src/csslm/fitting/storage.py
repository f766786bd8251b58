"""Whether rows are held dense or sparse."""

from scipy import sparse

from csslm.kernels.arrays import Rows


def denser_if_cheap(rows: Rows) -> Rows:
    """Make sparse rows dense where that is faster and costs little memory. Wide ones stay sparse."""
    if sparse.issparse(rows) and rows.shape[1] <= max(32, 8 * rows.nnz / rows.shape[0]):
        return rows.toarray()
    return rows


def stored_like(rows: Rows, model: Rows) -> Rows:
    """Return rows that are sparse or dense as `model` is."""
    if sparse.issparse(rows) == sparse.issparse(model):
        return rows
    return rows.toarray() if sparse.issparse(rows) else sparse.csr_array(rows)
