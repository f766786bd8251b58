"""A fitted monitor: plain data that never changes, and the state that its rows move on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring import calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.settings import SIDES
from csslm.history import tracks
from csslm.history.cadence import Cadence
from csslm.history.layout import Trait
from csslm.history.tracks import Tracks
from csslm.kernels.arrays import Floats
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.monitor import alarms, arrivals
from csslm.monitor.columns import Watched
from csslm.monitor.incidents import Incident
from csslm.monitor.judge import COLUMNS, Judge, Scale
from csslm.problem.certificate import Certificate
from csslm.tables.intake.new_rows import Reader
from csslm.tables.schema import Origin, Schema

DEFAULT_RATE = 0.01
THRESHOLDS = ("tracked", "fixed")
#: What `csslm.Monitor` takes, and a model file holds.
PARAMETERS = (
    *("clean", "column_types", "directions", "false_alarm_rate", "n_jobs", "normal_label", "random_state"),
    *("threshold", "time", "verbose"),
)
_CHUNK_CELLS = 2_000_000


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


class Training(NamedTuple):
    """What the history held."""

    first: float
    last: float
    normal_rows: int
    anomalies: int
    checked: int
    #: Whether it often had two rows with the same time and cells.
    has_copies: bool


@dataclass(frozen=True)
class Watcher(KeepsLayouts):
    schema: Schema
    watched: Watched
    cadence: Cadence
    tracks: Tracks
    judge: Judge
    scale: Scale
    calibration: Calibration
    training: Training
    notes: list[str]
    origin: Origin | None = None

    @property
    def needed(self) -> list[str]:
        """The columns that new rows must have."""
        return [*filter(None, [self.watched.time]), *self.watched.names]

    @cached_property
    def needed_kinds(self) -> dict[str, str]:
        """How the cells of each are read."""
        return {name: self.schema.kinds[name] for name in self.needed}

    @property
    def left_out(self) -> dict[str, str]:
        return {own: self.watched.left_out.get(own, "ignored") for own in self.schema.names if own not in self.needed}

    @property
    def directions(self) -> dict[str, str]:
        """The bad side of each column that has only one."""
        words, signs = {sign: word for word, sign in SIDES.items()}, self.tracks.traits[:, Trait.SIDE].tolist()
        return {name: words[sign] for name, sign in zip(self.watched.numbers, signs, strict=True) if sign}

    @property
    def patterns(self) -> dict[str, list[str]]:
        """What was found in each number that has more than noise round one level."""
        found, seasons = {}, self.tracks.seasons
        for column, (name, trait) in enumerate(zip(self.watched.numbers, self.tracks.traits.tolist(), strict=True)):
            season = ""
            if seasons.places[column] >= 0:
                season = "weekly" if np.ptp(seasons.by_day(column), axis=0).max() > trait[Trait.SCALE] else "daily"
            moves = "trend" if trait[Trait.DRIFT] else "wanders" * bool(trait[Trait.FOLLOWS])
            period = f"period of {trait[Trait.PERIOD]:.4g} rows" * bool(trait[Trait.PERIOD])
            if words := list(filter(None, ["counter" * bool(trait[Trait.COUNTS]), season, moves, period])):
                found[name] = words
        return found

    @property
    def certificate(self) -> Certificate:
        """The certificate with the largest gap among the spheres."""
        return max((own.certificate for own in self.judge.detectors), key=lambda found: found.gap)

    @cached_property
    def reader(self) -> Reader:
        rows = max(_CHUNK_CELLS // len(self.needed), 64)
        return Reader(self.schema, set(self.needed), self.schema.conventions, {}, rows)

    def limits(self, rate: float, threshold: str) -> alarms.Limits:
        return alarms.Limits.of(self.calibration, self.scale, rate, threshold == "tracked")

    def uncertified(self) -> list[str]:
        """Describe each sphere that stopped short of its tolerance."""
        return [message for own in self.judge.detectors for message in own.uncertified()]

    def shortfall(self, rate: float) -> str | None:
        """Say so if the history was too short for any row to alarm at this rate."""
        if len(self.calibration.scores) >= calibration.rows_needed(rate):
            return None
        return (
            f"The history was too short for a false alarm rate of {rate:g}, so no row can alarm. Fit at that rate, or "
            f"use one of at least 1/{len(self.calibration.scores) + 1}. The scores still rank the rows."
        )

    def start(self, settled: Memory | None = None) -> Memory:
        """Return the memory of a series that has no rows yet, or has only what has settled in another."""
        return Memory(
            self.tracks.start(settled and settled.tracks),
            np.full((len(self.judge.detectors), 3), np.nan),
            alarms.Memory.start(COLUMNS + len(self.watched.names), settled and settled.alarms),
        )
