"""A number's usual level and spread within each group of rows that share a value in another column."""

import math
from dataclasses import dataclass, field

import numpy as np

from csslm.kernels.arrays import Floats, Ints


@dataclass(frozen=True)
class Groups:
    """The positions of the two columns, the groups' values in the second, ascending, and their centres and scales."""

    column: int
    by: int
    keys: Floats
    centres: Floats
    scales: Floats
    #: The places of the groups in which the number never varied.
    constant: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def places(self, cells: Floats) -> Ints:
        """Return each row's group, or −1 if it is unknown."""
        places = np.minimum(self.keys.searchsorted(cells[:, self.by]), len(self.keys) - 1)
        return np.where(self.keys[places] == cells[:, self.by], places, -1)

    def deviations(self, cells: Floats) -> Floats:
        """Return how many scales each row's number is from its group's centre, or NaN if the group is unknown."""
        places = self.places(cells)
        return np.where(places >= 0, (cells[:, self.column] - self.centres[places]) / self.scales[places], math.nan)
