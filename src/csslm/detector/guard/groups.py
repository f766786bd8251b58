"""A number's usual level and spread within each category of another column."""

import math
from dataclasses import dataclass

import numpy as np

from csslm.kernels.arrays import Floats


@dataclass(frozen=True)
class Groups:
    """The positions of the two columns, and a centre and a scale for each category's code."""

    column: int
    by: int
    centres: Floats
    scales: Floats

    def deviations(self, cells: Floats) -> Floats:
        """Return how many scales each row's number is from its group's centre, or NaN if the group is unknown."""
        codes = np.nan_to_num(cells[:, self.by], nan=-1.0).astype(np.int64)
        return (cells[:, self.column] - np.append(self.centres, math.nan)[codes]) / np.append(self.scales, 1.0)[codes]
