"""Have the rows changed since training, and in which columns? `changes` judges each column."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from csslm.detector.scoring import changes
from csslm.detector.scoring.changes import ANOMALIES, Change
from csslm.detector.scoring.detector import Detector
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.labelled import Labelled

#: So many rows of a batch, at random, stand for it.
SAMPLE_ROWS = 20_000
# With every column as it was, the rows have still changed if this many more of them are among the most unusual.
_UNUSUAL, _LEAST_RISE = 0.1, 0.35
_MOST_NAMED = 4
NO_PROFILES = "This model is from an earlier version, so it sees drift only in its scores. Fit it again to get columns."


@dataclass(frozen=True)
class Drift:
    """Whether a batch has `drifted`, the share of it that alarms, and the `changes`, the greatest first."""

    drifted: bool
    alarm_rate: float
    changes: list[Change] = field(repr=False)
    #: The false alarm rate, if the alarms are far above it.
    exceeded: float | None = field(default=None, repr=False)

    @property
    def columns(self) -> list[str]:
        """The names of the columns that have changed, the most changed first."""
        return [change.column for change in self.changes]

    def __str__(self) -> str:
        named = [
            f"{change.column} was {change.before}, and is now {change.now}." for change in self.changes[:_MOST_NAMED]
        ]
        if others := self.columns[_MOST_NAMED:]:
            named.append(f"Also changed: {', '.join(others[:10])}{', ...' * (len(others) > 10)}.")
        if self.drifted:
            return (
                f"The data has moved since training, and {self.alarm_rate:.0%} of the rows alarm. "
                f"{' '.join(named) or 'No one column can be named.'} The false alarm rate no longer holds. Check for a "
                "new unit or a broken source. If the new values are normal, fit again on recent rows."
            )
        if not named and self.exceeded is None:
            return f"These rows are like the training rows, and {self.alarm_rate:.1%} of them alarm."
        above = "" if self.exceeded is None else f", far above the false alarm rate of {100 * self.exceeded:g}%"
        return (
            f"{self.alarm_rate:.1%} of the rows alarm{above}. {' '.join(named) or 'No one column can be named.'} "
            "Look at the alarms: they are either anomalies, or a new kind of normal row that calls for a new fit."
        )


def of_batch(detector: Detector, sample: Labelled, p_values: Floats, alarm_rate: float, rate: float) -> Drift:
    """Judge a batch by a sample of its rows and their p-values. Rows that are labelled as anomalies play no part."""
    if not len(normal := np.flatnonzero(~sample.anomalous)):
        return Drift(False, alarm_rate, [])
    rows, p_values, held_out = sample.frame[normal], p_values[normal], max(detector.held_out, 1)
    known = detector.anomalies / (detector.normal_rows + detector.anomalies)
    found, moved = changes.of_columns(detector, rows, ANOMALIES + known)
    rise, alarming = (float((p_values <= level).mean()) for level in (_UNUSUAL, rate))
    moved |= rise - _UNUSUAL > known + max(_LEAST_RISE, ANOMALIES + changes.by_chance(len(p_values), held_out, 1))

    def far_above(share: float) -> bool:
        return alarming > 2 * share and changes.chance_of_more(alarming, len(p_values), share, held_out) < 1e-3

    exceeded = rate if far_above(rate) or (alarming > 4 * rate and alarming * len(p_values) >= 10) else None
    return Drift(moved or far_above(rate + ANOMALIES + known), alarm_rate, found, exceeded)


class Watch:
    """Keeps a random sample of the rows that pass, and counts their alarms."""

    def __init__(self, detector: Detector) -> None:
        self._detector, self._rng = detector, np.random.default_rng(0)
        self._sample: pl.DataFrame | None = None
        self._priorities, self._p_values = np.empty(0), np.empty(0)
        self._positions = np.empty(0, np.int64)
        self._rows = self._alarms = 0

    def see(self, frame: pl.DataFrame, p_values: Floats, alarms: int) -> None:
        """Take in some typed rows."""
        priorities = np.append(self._priorities, self._rng.random(frame.height))
        kept = np.flatnonzero(
            priorities <= np.partition(priorities, last := min(len(priorities), SAMPLE_ROWS) - 1)[last]
        )
        rows = frame if self._sample is None else pl.concat([self._sample, frame], how="vertical_relaxed")
        self._sample, self._priorities = rows[kept], priorities[kept]
        self._p_values = np.append(self._p_values, p_values)[kept]
        self._positions = np.append(self._positions, self._rows + np.arange(frame.height))[kept]
        self._rows, self._alarms = self._rows + frame.height, self._alarms + alarms

    def verdict(self, rate: float, anomalous: Bools | None = None) -> Drift:
        """Judge the rows that were seen under a false alarm rate, less any that are marked."""
        assert self._sample is not None
        nobody = np.zeros(len(self._positions), bool)
        sample = Labelled(self._sample, nobody if anomalous is None else anomalous[self._positions], nobody)
        return of_batch(self._detector, sample, self._p_values, self._alarms / self._rows, rate)
