"""What every coder learns from, and how it treats a blank."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools

#: The novelty of a first blank, and of the first change in a column that was constant.
FIRST_BLANK, FIRST_CHANGE = 2.0, 6.0


class Scaling(NamedTuple):
    """How numbers are scaled. "robust" leaves `tail` of the rows out on each side, and bends at `knee` units.

    It takes the share `ranks` of a feature from the value's rank, which spreads out the dense end of a skewed column.
    """

    method: str = "robust"
    tail: float = 0.1
    knee: float = 2.0
    ranks: float = 0.0


class Marks(NamedTuple):
    """Which of the rows that a coder learns from are anomalies, and which a person has confirmed."""

    anomalous: Bools
    checked: Bools


@dataclass(frozen=True)
class Blanks:
    """Missing cells: a feature if training had some, and a novelty if not."""

    height: float

    @classmethod
    def fit(cls, blank: Bools) -> "Blanks":
        share = float(blank.mean())
        return cls(float(np.arcsinh(0.5 / math.sqrt(share * (1 - share)))) if 0 < share < 1 else 0.0)
