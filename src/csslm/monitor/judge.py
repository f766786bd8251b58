"""From derived rows to evidence, in several channels on one scale.

A fault may be slow and spread over many columns, or sudden and in one cell. The first kind is for the default detector,
on all the views, and its score is smoothed over a few rows. The second is for its guard, on the levels and the
surprises, and is not. With labels, a second detector looks for their like. A row's score is its highest channel, so
none can hide what another sees.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.guard.checks import Guard
from csslm.detector.scoring.detector import Detector
from csslm.history.tracks import Derived, Fact, Trait
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Cube, Matrix, Out

#: The first channels. One for each column follows.
UNUSUAL, KNOWN, SILENCE, COLUMNS = range(4)
#: No channel is lower than this, so that one which has nothing to say stays finite.
NOTHING = -10.0
_SMOOTHING = 4.0
# A cell's channel rises by so much for each e-fold of its surprise, and the score by so much for a settled change.
_SLOPE, _SETTLED = 2.0, 1.0
# A run or a silence that is just too long is this many times as surprising as a cell that just alarms.
_TOO_LONG = 2.0


class Evidence(NamedTuple):
    """Each detector's score by row, and the guard's surprise by row and check."""

    averages: Floats
    surprises: Floats


class Scale(NamedTuple):
    """The centre and spread of each detector's smoothed score. A column's surprise of `gross` scores `anchor`."""

    centres: Floats
    spreads: Floats
    gross: Floats
    anchor: float


class Channels(NamedTuple):
    """By row and channel, and what settled changes add to all of a row's channels."""

    levels: Floats
    settled: Floats

    @property
    def scores(self) -> Floats:
        return self.levels.max(axis=1) + self.settled


def features(detector: Detector, views: Floats, codes: Floats) -> Floats:
    """Return views and categories as a detector's encoder would read them."""
    flat = views.reshape(-1, views.shape[2])
    if not len(codes):
        return flat
    columns = detector.encoder.columns[len(flat) :]
    return np.concatenate([flat, [column.coder.read(own) for column, own in zip(columns, codes, strict=True)]])


def cells(facts: Floats, codes: Floats) -> Floats:
    """Return what the guard checks, by row: the levels, the categories, and those surprises that are not slight."""
    surprises = facts[Fact.SURPRISE]
    return np.concatenate([facts[Fact.LEVEL], codes, surprises * (np.abs(surprises) > 1.0)]).T


@dataclass(frozen=True)
class Judge(KeepsLayouts):
    #: The one that knows no label, and then the one that does, if there are labels.
    detectors: list[Detector]
    guard: Guard
    #: The bad side of each of the guard's cells, and the column that each is about.
    directions: Ints
    columns: Ints

    @cached_property
    def owners(self) -> Ints:
        """The column that each of the guard's checks is about."""
        return self.columns[self.guard.readings.subjects()[:, 0]]

    def evidence(self, derived: Derived, codes: Floats, n_jobs: int | None) -> Evidence:
        averages = [own.scores_of(features(own, derived.views, codes), n_jobs) for own in self.detectors]
        found = self.guard.surprises(cells(derived.facts, codes), self.directions, n_jobs).found
        return Evidence(np.array(averages), found)

    def by_column(self, surprises: Floats) -> Floats:
        """Return each column's greatest surprise by row, or zero."""
        found = np.zeros((int(self.columns.max()) + 1, len(surprises)))
        np.maximum.at(found, self.owners, surprises.T)
        return found.T

    def channels(
        self, evidence: Evidence, facts: Floats, silences: Floats, traits: Floats, scale: Scale, smoothed: Floats
    ) -> Channels:
        """`smoothed` holds the detectors' scores so far, or NaN, and is carried on."""
        found = Channels(np.empty((len(silences), COLUMNS + int(self.columns.max()) + 1)), np.empty(len(silences)))
        _channels(*evidence, self.owners, facts, silences, traits, *scale, smoothed, *found)
        return found


@usual(Job.MONITORING)
@compiled
def _channels(
    averages: Matrix[Floats],
    surprises: Matrix[Floats],
    owners: Ints,
    facts: Cube[Floats],
    silences: Floats,
    traits: Matrix[Floats],
    centres: Floats,
    spreads: Floats,
    gross: Floats,
    anchor: float,
    smoothed: Out[Floats],
    levels: Out[Matrix[Floats]],
    settled: Out[Floats],
) -> None:
    for row in range(len(silences)):
        own, largest = levels[row], 0.0
        for channel in range(len(own)):
            own[channel] = 0.0
        for check in range(len(owners)):
            column = owners[check]
            own[COLUMNS + column] = max(own[COLUMNS + column], surprises[row, check] / gross[column])
        own[SILENCE] = _too_long(silences[row])
        for column in range(len(traits)):
            trait, level = traits[column], facts[Fact.LEVEL, column, row]
            if not trait[Trait.SIDE] * level < 0:
                allowed = trait[Trait.REPEATS] if level == level else trait[Trait.BLANKS]
                own[COLUMNS + column] = max(own[COLUMNS + column], _too_long(facts[Fact.RUN, column, row] / allowed))
            change = facts[Fact.SETTLED, column, row]
            largest = max(largest, 0.0 if trait[Trait.SIDE] * change < 0 else abs(change))
        for channel in range(len(own)):
            own[channel] = max(anchor + _SLOPE * math.log(min(own[channel], 1e9)), NOTHING) if own[channel] else NOTHING
        for k in range(len(averages)):
            before = smoothed[k] if smoothed[k] == smoothed[k] else averages[k, row]
            smoothed[k] = before + (averages[k, row] - before) / _SMOOTHING
            own[k] = max((smoothed[k] - centres[k]) / spreads[k], NOTHING)
        settled[row] = _SETTLED * math.log(1.0 + largest * largest)


@helper
def _too_long(share: float) -> float:
    return _TOO_LONG * min(share, 8.0) if share > 1.0 else 0.0
