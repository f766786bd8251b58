"""A monitor that is fitted to one series, and the state that its rows move on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.detector import Detector
from csslm.history import tracks
from csslm.history.cadence import Cadence
from csslm.history.layout import Trait
from csslm.history.tracks import Tracks
from csslm.kernels.arrays import Floats
from csslm.monitor import arrivals
from csslm.monitor.fitted import Fitted
from csslm.monitor.incidents import Incident
from csslm.monitor.limits import Limits
from csslm.monitor.series import alarms
from csslm.monitor.series.judge import COLUMNS, Judge, Scale


class Memory(NamedTuple):
    """What one series of rows leaves behind."""

    tracks: tracks.Memory
    smoothed: Floats
    alarms: alarms.Memory

    def copy(self) -> "Memory":
        return Memory(self.tracks.copy(), self.smoothed.copy(), self.alarms.copy())


class State(NamedTuple):
    """All that a monitor remembers. Its size is fixed by the fit."""

    memory: Memory
    arrivals: arrivals.Memory
    #: What is known so far of the incident that is open, if one is.
    incident: Incident | None = None

    @property
    def last(self) -> float:
        return self.arrivals.last

    @property
    def incidents(self) -> list[Incident]:
        return [self.incident] if self.incident else []


@dataclass(frozen=True, kw_only=True)
class Watcher(Fitted):
    shape = "series"
    cadence: Cadence
    tracks: Tracks
    judge: Judge
    scale: Scale

    @property
    def detectors(self) -> list[Detector]:
        return self.judge.detectors

    @property
    def sides(self) -> Floats:
        return self.tracks.traits[:, Trait.SIDE]

    @property
    def titles(self) -> list[str]:
        counts = self.tracks.traits[:, Trait.COUNTS].tolist()
        return [name + ", its rise" * bool(own) for name, own in zip(self.watched.numbers, counts, strict=True)]

    @property
    def patterns(self) -> dict[str, list[str]]:
        return patterns_of(self.tracks, list(self.watched.numbers))

    def limits(self, rate: float, threshold: str) -> Limits:
        return super().limits(rate, threshold)._replace(bursty=COLUMNS + self.scale.bursty)

    def start(self, settled: Memory | None = None) -> Memory:
        """Return the memory of a series that has no rows yet, or has only what has settled in another."""
        return Memory(
            self.tracks.start(settled and settled.tracks),
            np.full((len(self.judge.detectors), 3), np.nan),
            alarms.Memory.start(COLUMNS + len(self.watched.names), settled and settled.alarms),
        )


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
