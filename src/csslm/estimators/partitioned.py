"""A caller's partitions as the rows of a plain sphere."""

from typing import Any

import numpy as np
from scipy import sparse

from csslm.estimators.inputs import as_rows
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.training import Training
from csslm.partitions.parts import Parts
from csslm.tables.intake.companions import anomalies_in, weights_in


def from_blocks(parts: Parts, normal: Any) -> PartitionedTraining:
    """Prepare parts that are (X, y, sample_weight)."""
    return PartitionedTraining(parts.map(_prepare, normal))


def _prepare(block: tuple[Any, ...], normal: Any) -> Training:
    X = block[0]
    rows = as_rows(X) if X.shape[0] else sparse.csr_array(X.shape) if sparse.issparse(X) else np.empty(X.shape)
    # Sparse rows stay sparse, since every part must be stored alike.
    return Training.merged(rows, anomalies_in(block, normal), weights_in(block))
