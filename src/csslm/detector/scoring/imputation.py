"""Move a number that is on its harmless side to what is usual for the rest of its row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from csslm.features.trees import Trees
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.sums.prepared import Prepared


@dataclass(frozen=True)
class Context(KeepsLayouts):
    """For each directed feature, a plane and a tree in the other features. Their sum is its usual value."""

    planes: Floats
    trees: Trees

    @cached_property
    def _planes(self) -> Prepared:
        return Prepared.for_dot(self.planes)

    def usual(self, matrix: Floats, n_jobs: int | None) -> Floats:
        return self._planes.matrix(matrix, n_jobs) + self.trees.apply(matrix, n_jobs)


@dataclass(frozen=True)
class Imputer(KeepsLayouts):
    """The directed features' places and signs, and the `slopes` that take centred features to their corrections."""

    mean: Floats
    places: Ints
    signs: Ints
    slopes: Floats
    #: Without one, as before format 6, a feature is centred on its mean.
    context: Context | None = None

    @cached_property
    def _slopes(self) -> Prepared:
        return Prepared.for_dot(self.slopes)

    def apply(self, matrix: Floats, n_jobs: int | None) -> Floats:
        """Put each number that is on the harmless side of its suggestion at that suggestion."""
        places, signs = self.places, self.signs
        if not len(places):
            return matrix
        values = matrix[:, places]
        centred = matrix - self.mean
        result = matrix.copy()
        usual = self.mean[places] if self.context is None else self.context.usual(matrix, n_jobs)
        # Two columns that are both far on their harmless sides must not vouch for each other.
        harmless = np.where(signs * (values - usual) < 0, usual, values)
        centred[:, places] = harmless - usual
        suggested = harmless + self._slopes.matrix(centred, n_jobs)
        result[:, places] = np.where(signs * (values - suggested) < 0, suggested, values)
        return result
