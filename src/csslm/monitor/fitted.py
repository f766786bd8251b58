"""What every fitted monitor has, whether it watches one series, a fleet or events. It is plain data."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

from csslm.detector.scoring import calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import SIDES
from csslm.history.entities.whose import Whose
from csslm.kernels.arrays import Floats
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.monitor.columns import Rows, Watched
from csslm.monitor.incidents import Incident
from csslm.monitor.limits import Limits
from csslm.problem.certificate import Certificate
from csslm.tables.intake.new_rows import Reader
from csslm.tables.schema import Origin, Schema

DEFAULT_RATE = 0.01
THRESHOLDS = ("tracked", "fixed")
#: What `csslm.Monitor` takes, and a model file holds.
PARAMETERS = (
    *("by", "clean", "column_types", "directions", "false_alarm_rate", "label_delay", "n_jobs", "normal_label"),
    *("random_state", "threshold", "time", "verbose"),
)
_CHUNK_CELLS = 2_000_000


class Remembered(Protocol):
    """The state that a monitor's rows move on."""

    @property
    def last(self) -> float:
        """The moment at which the history ends."""

    @property
    def incidents(self) -> list[Incident]:
        """What is known so far of those that are open."""


class Training(NamedTuple):
    """What the history held."""

    first: float
    last: float
    normal_rows: int
    anomalies: int
    checked: int
    #: Whether it often had two rows with the same time and cells.
    has_copies: bool


@dataclass(frozen=True, kw_only=True)
class Fitted(KeepsLayouts, ABC):
    shape: ClassVar[str]
    schema: Schema
    watched: Watched
    calibration: Calibration
    training: Training
    notes: list[str]
    origin: Origin | None = None

    @property
    @abstractmethod
    def detectors(self) -> list[Detector]: ...

    @property
    @abstractmethod
    def sides(self) -> Floats:
        """For each number, 1 if only high values are bad, −1 if only low ones are, and otherwise 0."""

    @property
    def patterns(self) -> dict[str, list[str]]:
        """What was found in each number that has more than noise round one level."""
        return {}

    @property
    def titles(self) -> list[str]:
        """What a plot of each number shows."""
        return list(self.watched.numbers)

    @property
    def keys(self) -> list[str]:
        """The title of each kind of entity."""
        return self.watched.keys

    @property
    def forgets_after(self) -> float:
        """How long an entity may be idle before its history is dropped."""
        return math.inf

    def whose(self, rows: Rows) -> Whose:
        """Return the entities of some rows, with a row of hashes for each of `keys`."""
        assert rows.whose is not None
        return rows.whose

    @property
    def needed(self) -> list[str]:
        """The columns that new rows must have."""
        return [*filter(None, [self.watched.time]), *self.watched.names, *self.watched.keys]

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
        words, signs = {sign: word for word, sign in SIDES.items()}, self.sides.tolist()
        return {name: words[sign] for name, sign in zip(self.watched.numbers, signs, strict=True) if sign}

    @property
    def certificate(self) -> Certificate:
        """The certificate with the largest gap among the spheres."""
        return max((own.certificate for own in self.detectors), key=lambda found: found.gap)

    @cached_property
    def reader(self) -> Reader:
        rows = max(_CHUNK_CELLS // len(self.needed), 64)
        return Reader(self.schema, set(self.needed), self.schema.conventions, {}, rows)

    def limits(self, rate: float, threshold: str) -> Limits:
        return Limits.of(self.calibration, rate, threshold == "tracked")

    def uncertified(self) -> list[str]:
        """Describe each sphere that stopped short of its tolerance."""
        return [message for own in self.detectors for message in own.uncertified()]

    def shortfall(self, rate: float) -> str | None:
        """Say so if the history was too short for any row to alarm at this rate."""
        if len(self.calibration.scores) >= calibration.rows_needed(rate):
            return None
        return (
            f"The history was too short for a false alarm rate of {rate:g}, so no row can alarm. Fit at that rate, or "
            f"use one of at least 1/{len(self.calibration.scores) + 1}. The scores still rank the rows."
        )
