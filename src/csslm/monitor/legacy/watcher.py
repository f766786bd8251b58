"""A monitor that is fitted to one series."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.detector import Detector
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.fitted import Fitted
from csslm.monitor.legacy.judge import Judge, Scale
from csslm.monitor.legacy.layout import Trait
from csslm.monitor.legacy.memory import Memory
from csslm.monitor.legacy.tracks import Stack, Tracks

_DOUBT = 300.0


class Panel(NamedTuple):
    """Each member's watcher and then a newcomer's, and their arrays stacked in that order."""

    watchers: list["Watcher"]
    stack: Stack
    scale: Scale
    #: The place of a watcher that has each one's guard.
    guards: Ints
    #: The memory of a series that has had no row, and that as a row of the table.
    fresh: Memory
    unused: Floats


@dataclass(frozen=True, kw_only=True)
class Watcher(Fitted):
    shape = "series"
    tracks: Tracks
    judge: Judge
    scale: Scale

    def limits(self, rate: float, threshold: str) -> Limits:
        """A short history tells the threshold poorly, so tracking starts higher."""
        found = super().limits(rate, threshold)
        raised = found.threshold + found.tracks * _DOUBT / len(self.calibration.scores)
        return found._replace(threshold=raised, active=min(self.calibration.threshold(0.1), raised))

    @property
    def detectors(self) -> list[Detector]:
        return self.judge.detectors

    @property
    def sides(self) -> Floats:
        return self.tracks.traits[:, Trait.SIDE]

    @property
    def titles(self) -> list[str]:
        counts = self.tracks.traits[:, Trait.COUNTS].tolist()
        return [
            name + ", its rise" * bool(is_counter)
            for name, is_counter in zip(self.watched.numbers, counts, strict=True)
        ]

    @property
    def patterns(self) -> dict[str, list[str]]:
        return patterns_of(self.tracks, list(self.watched.numbers))

    def each_series(self) -> list["Watcher"]:
        return [self]

    @cached_property
    def panel(self) -> Panel:
        watchers = self.each_series()
        guards = [len(watchers) - 1 if each.judge is self.judge else place for place, each in enumerate(watchers)]
        stack, scale = Stack.of([each.tracks for each in watchers]), Scale.stacked([each.scale for each in watchers])
        fresh = Memory.fresh(stack.traits, len(self.watched.names), len(self.judge.detectors))
        return Panel(watchers, stack, scale, np.array(guards), fresh, fresh.packed()[0])


def patterns_of(tracks: Tracks, names: list[str]) -> dict[str, list[str]]:
    found, seasons = {}, tracks.seasons
    for column, (name, trait) in enumerate(zip(names, tracks.traits.tolist(), strict=True)):
        season = ""
        if seasons.places[column] >= 0:
            season = "weekly" if np.ptp(seasons.by_day(column), axis=0).max() > trait[Trait.SCALE] else "daily"
        moves = "trend" if trait[Trait.DRIFT] else "wanders" * bool(trait[Trait.FOLLOWS])
        period = f"period of {trait[Trait.PERIOD]:.4g} rows" * bool(trait[Trait.PERIOD])
        if words := list(filter(None, ["counter" * bool(trait[Trait.COUNTS]), season, moves, period])):
            found[name] = words
    return found
