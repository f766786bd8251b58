"""Features that the labels shape: the votes of some groups of trees, and of a plane."""

from dataclasses import dataclass

import numpy as np

from csslm.features.trees import Trees
from csslm.features.views import View
from csslm.kernels.arrays import Floats, Ints


@dataclass(frozen=True)
class Votes:
    """The trees read the `varying` features, those features whitened, or both. The plane reads them as they are."""

    varying: Ints
    plain: bool
    whitening: View | None
    trees: Trees
    plane: Floats

    @property
    def width(self) -> int:
        return self.trees.width + 1

    def apply(self, features: Floats, n_jobs: int | None) -> Floats:
        """Return each row's votes, the plane's last. Higher is more like the labelled anomalies."""
        features = features.take(self.varying, axis=1)
        sums = self.trees.apply(tree_inputs(features, self.plain, self.whitening, n_jobs), n_jobs)
        return np.column_stack([sums, (features * self.plane).sum(axis=1)])


def tree_inputs(features: Floats, plain: bool, whitening: View | None, n_jobs: int | None) -> Floats:
    """Return what the trees read. A cut across a whitened feature is oblique to the columns."""
    parts = [features] * plain + ([whitening.apply(features, n_jobs)] if whitening else [])
    return np.hstack(parts) if len(parts) > 1 else parts[0]
