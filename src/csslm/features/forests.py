"""Features that many labels shape: the votes of a few forests of deep trees."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.features.trees import Trees
from csslm.kernels.arrays import Floats

#: What is added to the share of normal rows, so that a pure leaf has finite odds.
SLACK = 1.05


class Choice(NamedTuple):
    """What the rows that a forest's trees had not seen made of it."""

    name: str
    #: Its average precision on them, its share among the forests, and the rows of prior that suited its leaves.
    precision: float
    share: float
    prior_rows: float


@dataclass(frozen=True)
class Forests:
    """Each of the trees' sums is a forest's estimate of the share of anomalies. Below `floor` it hardly counts."""

    trees: Trees
    floor: float
    choices: list[Choice]

    @property
    def width(self) -> int:
        return self.trees.width

    def apply(self, features: Floats, n_jobs: int | None) -> Floats:
        return votes_of(self.trees.apply(features, n_jobs), self.floor)


def votes_of(shares: Floats, floor: float) -> Floats:
    """Turn shares of anomalies into log odds."""
    return np.log((shares + floor) / (SLACK - shares))
