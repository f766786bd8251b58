"""From derived rows to evidence, in several channels on one scale.

A fault may be slow and spread over many columns, or sudden and in one cell. The first kind is for the default detector,
on all the features, and its score is smoothed over a few rows. The second is for its guard, on the levels and the
surprisals, and is not. With labels, a second detector looks for their like. A row's score is its highest channel, so
none can hide what another sees.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from csslm.detector.guard.checks import Guard
from csslm.detector.scoring.detector import Detector
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.monitor.legacy.feature_extraction import Derived
from csslm.monitor.legacy.layout import Feature, LegacyFact, LegacyTrait

#: The first channels. One for each column follows.
UNUSUAL, KNOWN, SILENCE, COLUMNS = range(4)
#: No channel is lower than this, so that one which has nothing to say stays finite.
NOTHING = -10.0
#: Each detector's channel is 0 for the middle held-out row, and this for the highest hundredth.
RARE = 2.5
# A detector's channel is the greater of its score's means over so many rows. The slow one bridges a fault's lulls.
_QUICK, _SLOW = 4.0, 32.0
# A cell's channel rises by so much for each e-fold of its surprisal, and the score by so much for a settled change.
_SLOPE, _SETTLED = 2.0, 1.0
# A run or a silence that is just too long is this many times as surprising as a cell that just alarms.
_TOO_LONG = 2.0
_RELATED = 0.5
# A row that only follows a fault loses this share of its score above `RARE`.
_FADES = 0.9


class DetectorScores(NamedTuple):
    """Each detector's score by row, and the guard's surprisal by row and column."""

    averages: Floats
    surprisals: Floats


class Scale(NamedTuple):
    """The centre and spread of each detector's smoothed score. A column's surprisal of `gross` scores `RARE`."""

    centres: Floats
    spreads: Floats
    gross: Floats
    #: The numbers that are given to bursts.
    bursty: Ints

    @classmethod
    def stacked(cls, scales: list["Scale"]) -> "Scale":
        """Give each array a first axis with a place for each scale. `bursty` then marks columns."""
        centres, spreads, gross = map(np.array, zip(*(scale[:3] for scale in scales), strict=True))
        return cls(
            centres, spreads, gross, np.array([np.isin(np.arange(gross.shape[1]), scale.bursty) for scale in scales])
        )


class Channels(NamedTuple):
    """By row and channel, and what settled changes add to all of a row's channels."""

    levels: Floats
    settled: Floats
    #: The rows in which the detectors see only the running means of something that is over.
    fading: Bools
    #: The highest channel, with settled changes added, and with most of what is fading taken off.
    scores: Floats


def features(detector: Detector, features: Floats, codes: Floats) -> Floats:
    """Return features and categories as a detector's encoder would read them."""
    flat = features.reshape(-1, features.shape[2])
    if not len(codes):
        return flat
    columns = detector.encoder.columns[len(flat) :]
    return np.concatenate(
        [flat, [column.coder.read(column_codes) for column, column_codes in zip(columns, codes, strict=True)]]
    )


def cells(facts: Floats, codes: Floats) -> Floats:
    """Return what the guard checks, by row: the levels, the categories, and those surprisals that are not slight."""
    surprisals = facts[LegacyFact.RESIDUAL]
    return np.concatenate([facts[LegacyFact.LEVEL], codes, surprisals * (np.abs(surprisals) > 1.0)]).T


@dataclass(frozen=True)
class ChannelScorer(KeepsLayouts):
    #: The one that knows no label, and then the one that does, if there are labels.
    detectors: list[Detector]
    guard: Guard
    #: The bad side of each of the guard's cells, and the column that each is about.
    directions: Ints
    columns: Ints

    @cached_property
    def _checks(self) -> tuple[Ints, Ints]:
        """The guard's checks in the order of the columns that they are about, and where each column's begin."""
        owners = self.columns[self.guard.readings.subjects()[:, 0]]
        return np.argsort(owners), np.searchsorted(np.sort(owners), np.arange(owners.max() + 1))

    def averages(self, derived: Derived, codes: Floats, n_jobs: int | None) -> Floats:
        """Return each detector's score by row."""
        return np.array([each.scores_of(features(each, derived.features, codes), n_jobs) for each in self.detectors])

    def surprisals(self, facts: Floats, codes: Floats, n_jobs: int | None) -> Floats:
        """Return each column's greatest surprisal to the guard by row, or zero."""
        # Held-out blocks say what surprisal is gross in each column, so none needs muting.
        found, _ = self.guard.tails.at(self.guard.readings.of(cells(facts, codes), self.directions, n_jobs))
        # A relation may never have been quite linear, so breaking it is less sure a sign.
        found[:, len(self.guard.sound_tails.places) :] *= _RELATED
        order, starts = self._checks
        return np.ascontiguousarray(np.fmax(np.fmax.reduceat(found[:, order], starts, axis=1), 0.0))

    def evidence(self, derived: Derived, codes: Floats, n_jobs: int | None) -> DetectorScores:
        return DetectorScores(self.averages(derived, codes, n_jobs), self.surprisals(derived.facts, codes, n_jobs))


def channels_of(
    evidence: DetectorScores,
    derived: Derived,
    silences: Floats,
    starts: Ints,
    traits: Floats,
    scale: Scale,
    smoothed: Floats,
) -> Channels:
    """Take runs of rows, which begin at `starts`. The last three arguments have a place for each.

    `smoothed` holds each detector's two mean scores and its share of fading rows, or NaN, and is carried on.
    """
    rows = len(silences)
    found = Channels(
        np.empty((rows, COLUMNS + scale.gross.shape[1])), np.empty(rows), np.empty(rows, bool), np.empty(rows)
    )
    arguments: tuple[Any, ...] = (*evidence, *derived, silences, starts, traits, *scale[:3], smoothed, *found)
    _channels(*arguments)
    return found


@compiled
def _channels(
    averages: Matrix[Floats],
    surprisals: Matrix[Floats],
    features: Cube[Floats],
    facts: Cube[Floats],
    silences: Floats,
    starts: Ints,
    every_traits: Cube[Floats],
    every_centres: Matrix[Floats],
    every_spreads: Matrix[Floats],
    every_gross: Matrix[Floats],
    every_smoothed: Out[Cube[Floats]],
    levels: Out[Matrix[Floats]],
    settled: Out[Floats],
    fading: Out[Bools],
    scores: Out[Floats],
) -> None:
    run = 0
    for row in range(len(silences)):
        run += row == starts[run + 1]
        traits = every_traits[run]
        centres = every_centres[run]
        spreads = every_spreads[run]
        smoothed = every_smoothed[run]
        found, largest = levels[row], 0.0
        found[UNUSUAL] = found[KNOWN] = 0.0
        for column in range(surprisals.shape[1]):
            found[COLUMNS + column] = surprisals[row, column] / every_gross[run, column]
        found[SILENCE] = _too_long(silences[row])
        for column in range(len(traits)):
            trait, level = traits[column], facts[LegacyFact.LEVEL, column, row]
            if not trait[LegacyTrait.SIDE] * level < 0:
                allowed = trait[LegacyTrait.REPEATS] if level == level else trait[LegacyTrait.BLANKS]
                found[COLUMNS + column] = max(
                    found[COLUMNS + column], _too_long(facts[LegacyFact.RUN, column, row] / allowed)
                )
            change = facts[LegacyFact.SETTLED, column, row]
            change = 0.0 if trait[LegacyTrait.SIDE] * change < 0 else abs(change)
            largest = max(largest, change, facts[LegacyFact.GAIN, column, row] - 1.0)
        for channel in range(len(found)):
            found[channel] = (
                max(RARE + _SLOPE * math.log(min(found[channel], 1e9)), NOTHING) if found[channel] else NOTHING
            )
        quickest = -np.inf
        for k in range(len(averages)):
            means, score = smoothed[k], max((averages[k, row] - centres[k]) / spreads[k], NOTHING)
            if means[0] != means[0]:
                means[0] = min(score, 0.0)
                means[1] = min(score, 0.0)
                means[2] = 0.0
            means[0], means[1] = means[0] + (score - means[0]) / _QUICK, means[1] + (score - means[1]) / _SLOW
            found[k], quickest = max(means[0], means[1]), max(quickest, means[0])
        fading[row] = quickest < RARE / 2 or _is_over(features, facts, traits, row)
        settled[row] = _SETTLED * math.log(1.0 + largest * largest)

        highest = NOTHING
        for channel in range(len(found)):
            faded = 0.0
            if channel < len(averages):
                smoothed[channel, 2] += ((fading[row] and found[channel] > RARE) - smoothed[channel, 2]) / _QUICK
                faded = _FADES * smoothed[channel, 2] * max(found[channel] - RARE, 0.0)
            highest = max(highest, found[channel] - faded)
        scores[row] = highest + settled[row]


@helper
def _is_over(features: Floats, facts: Floats, traits: Floats, row: int) -> bool:
    """Tell whether the long means that are far out are so only for rows gone by: their short means have come back."""
    over = going_on = 0.0
    for column in range(len(traits)):
        calm = max(traits[column, LegacyTrait.VOLATILITY], 1e-3)
        # First the level's means, and then the volatility's, which lie two places on.
        for shift in range(0, 4, 2):
            size, centre = abs(features[column, Feature.LONG_MEAN + shift, row]), calm if shift else 0.0
            short = facts[LegacyFact.SHORT_MEAN + shift, column, row] - centre
            long = facts[LegacyFact.LONG_MEAN + shift, column, row] - centre
            if short * long < 0.5 * long * long:
                over = max(over, size)
            else:
                going_on = max(going_on, size)
    return going_on < 0.1 or (over > max(going_on, 2.0) and going_on < 4.0)


@helper
def _too_long(share: float) -> float:
    return _TOO_LONG * min(share, 8.0) if share > 1.0 else 0.0
