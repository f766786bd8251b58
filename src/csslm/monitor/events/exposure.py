"""The money at stake in a row, and the score that weighs it.

A row's stake is its amount, or the total of the visit or the repeat that it is part of. With the p-value p, it scores

    log(1 + stake/small) − log(1 + p/0.01).

That is the logarithm of an expected loss, if a row with p = 0.01 is half as likely to be bad as the oddest of all. It
makes a weighted test (Genovese, Roeder and Wasserman, 2006), whose threshold normal rows pass at the usual rate.
"""

from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.calibration import Calibration
from csslm.history.entities.feature_extraction import Derived, FeatureExtractor
from csslm.history.entities.layout import PairFact, Visit
from csslm.history.entities.totals import ABSURD
from csslm.kernels.arrays import Floats
from csslm.monitor.columns import Rows

_EVEN_ODDS = 0.01


def sizes(amounts: Floats) -> Floats:
    """Money is at stake whichever way it goes. A blank has none."""
    return np.minimum(np.nan_to_num(np.abs(amounts)), ABSURD)


def stakes(rows: Rows, derived: list[Derived], extractor: FeatureExtractor) -> Floats:
    found = single = sizes(rows.numbers[extractor.amounts[0]])
    for features, facts in derived[len(extractor.keys) :]:
        found = np.maximum(found, np.maximum(facts[:, PairFact.TOTAL], 2 * single * (features[:, Visit.REPEAT] > 0)))
    return found


class Exposure(NamedTuple):
    """The stake that is too small to matter, and the weighted scores of some normal rows."""

    small: float
    calibration: Calibration

    @classmethod
    def learn(cls, scores: Floats, stakes: Floats) -> "Exposure":
        """The detector has seen these normal rows, so their p-values are their ranks among themselves."""
        blank = Calibration.of(scores)
        small = float(np.quantile(stakes[stakes > 0], 0.05)) if stakes.any() else 1.0
        return cls(small, Calibration.of(cls(small, blank).scores(blank.p_values(scores), stakes)))

    def scores(self, p_values: Floats, stakes: Floats) -> Floats:
        return np.log1p(stakes / self.small) - np.log1p(p_values / _EVEN_ODDS)
