"""The exact checks beside the spheres: a gross cell, a value that is stuck or blank, and a silence."""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.baseline.layout import Fact
from csslm.monitor.features.windows import WindowFact
from csslm.monitor.scoring.spheres import RARE, Plan

#: A row's channels: the spheres' score, the wait before it, and then each column's checks.
SPHERES, SILENCE, COLUMNS = range(3)
#: A check that just fails scores this, and so much more for each e-fold beyond. One that passes scores the last.
FAILED, _SLOPE, PASSED = RARE + 1.5, 2.0, -10.0
_CLEAR = FAILED - RARE
# A run or a silence grows by itself, and must not seem to get ever worse.
_LONGEST = 8.0
# A row whose reading is no higher has its like among the members.
_KNOWN = 1.0
# A cell at this multiple of what is allowed is worth a page, and a run or a silence at the second.
_GROSS, _LASTING = 10.0, 3.0


class Failures(NamedTuple):
    """By row and column, as shares of what is allowed: how far a cell is from what is expected, and its run."""

    gross: Floats
    stuck: Floats

    @property
    def any_failed(self) -> Bools:
        return np.maximum(self.gross, self.stuck).max(axis=1) > 1.0

    def channels(self, plan: Plan, scores: Floats, readings: Floats, silences: Floats) -> Floats:
        """Return them by row. A gross cell passes once the spheres have learnt its like."""
        found = np.empty((len(scores), COLUMNS + self.gross.shape[1]))
        is_unknown = np.maximum(plan.by_column(readings), readings[:, :1]) > _KNOWN
        found[:, COLUMNS:] = np.maximum(self.gross * is_unknown, np.minimum(self.stuck, _LONGEST))
        found[:, SPHERES], found[:, SILENCE] = 0.0, np.minimum(silences, _LONGEST)
        found = np.where(found > 1.0, FAILED + _SLOPE * np.log(np.maximum(found, 1.0)), PASSED)
        found[:, SPHERES] = scores
        return found

    def severities(self, channels: Floats, silences: Floats, bar: float) -> Floats:
        """Return what each row's checks are worth as a page. However high the bar is, they pass it in the end."""
        gross = np.where(channels[:, COLUMNS:] >= FAILED, self.gross, 0.0).max(axis=1)
        worst = np.maximum(gross / _GROSS, np.maximum(self.stuck.max(axis=1), silences) / _LASTING)
        return max(bar, FAILED) * np.where(worst > 1.0, 1.0 + np.log(np.maximum(worst, 1.0)), worst)


def failures(facts: Floats, findings: Floats) -> Failures:
    return Failures(np.fmax.reduce(findings[WindowFact.FAR :]).T, facts[Fact.STUCK].T)


def with_failures(scores: Floats, channels: Floats) -> Floats:
    """Raise the scores of the rows that fail a check. Among those, the spheres rank better than the checks."""
    has_failed = channels[:, SILENCE:].max(axis=1) >= FAILED
    return np.where(has_failed, FAILED + np.logaddexp(0.0, scores - FAILED), scores)


def lifted(channels: Floats, limits: Limits) -> Floats:
    """However high the held-out rows put a tracked threshold, a check that fails is above it."""
    lift = max(limits.threshold + _CLEAR - FAILED, 0.0) if limits.is_tracked and limits.threshold < np.inf else 0.0
    is_check = np.arange(channels.shape[1]) > SPHERES
    return channels + lift * (is_check & (channels >= FAILED)) if lift else channels
