"""The labels, weights and rows of a caller's partitions, which are (X, y, sample_weight)."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from csslm.estimators.inputs import as_rows, as_weights
from csslm.estimators.labels import as_labels, find_normal_label, tally
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.training import Training
from csslm.kernels.arrays import Bools, Floats
from csslm.partitions.parts import Parts


def normal_label_of(parts: Parts, normal_label: Any) -> Any:
    """Decide which label is normal, for parts that are (X, y, sample_weight)."""
    totals: Counter[Any] = Counter()
    for found in parts.gather(_tally):
        totals.update(found)
    return find_normal_label(dict(sorted(totals.items())), normal_label) if totals else None


def from_blocks(parts: Parts, normal: Any) -> PartitionedTraining:
    """Prepare parts that are (X, y, sample_weight)."""
    return PartitionedTraining(parts.map(_prepare, normal))


def _weights(block: tuple[Any, ...]) -> Floats:
    return as_weights(block[2], block[0].shape[0], may_all_be_zero=True)


def _tally(block: tuple[Any, ...]) -> dict[Any, float]:
    return {} if block[1] is None else tally(as_labels(block[1], block[0].shape[0]), _weights(block))


def anomalies_in(block: tuple[Any, ...], normal: Any) -> Bools:
    """Mark the anomalies of a part that is (X, y, sample_weight)."""
    count = block[0].shape[0]
    return np.zeros(count, bool) if block[1] is None else np.asarray(as_labels(block[1], count) != normal)


def _prepare(block: tuple[Any, ...], normal: Any) -> Training:
    X = block[0]
    rows = as_rows(X) if X.shape[0] else sparse.csr_array(X.shape) if sparse.issparse(X) else np.empty(X.shape)
    # Sparse rows stay sparse, since every part must be stored alike.
    return Training.merged(rows, anomalies_in(block, normal), _weights(block))
