"""What every fitted monitor has, whether it watches one series, a fleet or events. It is plain data."""

import hashlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from csslm.detector.scoring import calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import SIDES
from csslm.history.cadence import Cadence
from csslm.history.entities.keys import FEED, EntityKeys
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.columns import Rows, Watched
from csslm.monitor.ingest import clocks
from csslm.monitor.ingest.roster import Expected, Roster
from csslm.monitor.long_form.model import LongForm
from csslm.problem.certificate import Certificate
from csslm.tables.intake.new_rows import Reader
from csslm.tables.label_words import Rule
from csslm.tables.schema import Origin, Schema

DEFAULT_RATE = 0.01
THRESHOLDS = ("tracked", "fixed")
#: What `csslm.Monitor` takes, and a model file holds.
PARAMETERS = (
    "adapt",
    "context",
    "false_incidents",
    "holidays",
    "metric",
    "min_change",
    "min_duration",
    "value",
    "exposure",
    "by",
    "clean",
    "column_types",
    "directions",
    "false_alarm_rate",
    "label_delay",
    "n_jobs",
    "normal_label",
    "random_state",
    "threshold",
    "time",
    "verbose",
)
NO_LABELS = (
    "This monitor keeps no history of labels, so nothing has changed. For that, fit it with keys, labelled anomalies "
    "and a label delay."
)
_CHUNK_CELLS = 2_000_000


class Feed(NamedTuple):
    """The kind of a monitor's times, its keys, and its columns."""

    clock: str
    keys: list[str]
    columns: list[str]

    def goes_on_as(self, other: "Feed") -> bool:
        """Tell whether a model of the other's rows can take over a state of these."""
        shares_a_column = not (self.columns and other.columns) or not set(self.columns).isdisjoint(other.columns)
        return self.clock == other.clock and self.keys == other.keys and shares_a_column

    def __str__(self) -> str:
        times = {"date": "dates", "number": "plain numbers", "order": "their order"}[self.clock]
        columns, keys = ", ".join(map(repr, self.columns[:3])) or "rows", "".join(f", by {key!r}" for key in self.keys)
        return f"{columns} timed by {times}{keys}"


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
    #: Whether each entity is a stream of its own, and how many of a stream's latest rows are known again for certain.
    has_members: ClassVar[bool] = False
    kept_rows: ClassVar[int] = 1024
    #: Whether each reading has an expected value that adapts.
    has_baselines: ClassVar[bool] = False
    schema: Schema
    watched: Watched
    calibration: Calibration
    training: Training
    notes: list[str]
    #: How the rows of a stream come, unless it is one of the entities that are `expected`.
    cadence: Cadence
    expected: list[Expected] = field(default_factory=list)
    origin: Origin | None = None
    #: How training's labels were written, if it had any and later ones may come.
    rule: Rule | None = None
    #: If it is given one reading a line, how those become the rows of the columns that are `watched`.
    long_form: LongForm | None = None

    @property
    def given(self) -> Watched:
        """How a table's lines are read."""
        return self.watched if self.long_form is None else self.long_form.given

    @property
    def detectors(self) -> list[Detector]:
        """Those that it scores with, if any."""
        return []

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

    @property
    def label_delay(self) -> float | None:
        """None unless it keeps a history of labels."""
        return None

    @property
    def money(self) -> str | None:
        """The column of the exposure, if it has one."""
        return None

    @cached_property
    def finder(self) -> "Fitted":
        """The same monitor, reading only what tells one row from another: its time and its keys."""
        if self.watched.time is None:
            raise ValueError(
                "Without a column of times, a row cannot be found again. Give its label to update instead."
            )
        return replace(self, watched=replace(self.watched, numbers={}, categories={}))

    def entity_keys(self, rows: Rows) -> EntityKeys:
        """Return the entities of some rows, with a row of hashes for each of `keys`."""
        assert rows.entity_keys is not None
        return rows.entity_keys

    def streams(self, rows: Rows) -> Ints:
        """Return the id of each row's stream."""
        return self.entity_keys(rows).hashes[0] if self.has_members else np.full(len(rows.times.moments), FEED.id)

    def entities(self, rows: Rows) -> Ints:
        """Return the ids of all that each row is a sign of life from, with a column for each row."""
        streams = self.streams(rows)[None]
        return np.vstack([self.entity_keys(rows).ids, streams]) if self.expected and not self.has_members else streams

    @cached_property
    def roster(self) -> Roster:
        return Roster([*self.expected, *[Expected(FEED, self.cadence)] * (not self.has_members)], self.cadence)

    @cached_property
    def unused_clock(self) -> Floats:
        return clocks.unused(self.kept_rows)

    @cached_property
    def digest(self) -> str:
        """Names this fit, by what no later format will change."""
        return hashlib.sha256(self.calibration.scores.astype("<f8").tobytes()).hexdigest()

    @property
    def feed(self) -> Feed:
        return Feed(self.watched.clock.kind, self.watched.keys, self.watched.names)

    @property
    def needed(self) -> list[str]:
        """The columns that new rows must have."""
        return [*filter(None, [self.watched.time, self.given.other_time]), *self.given.names, *self.watched.keys]

    @cached_property
    def needed_kinds(self) -> dict[str, str]:
        """How the cells of each are read."""
        return {name: self.schema.kinds[name] for name in self.needed}

    @property
    def left_out(self) -> dict[str, str]:
        return {
            name: self.watched.left_out.get(name, "ignored") for name in self.schema.names if name not in self.needed
        }

    @property
    def directions(self) -> dict[str, str]:
        """The bad side of each column that has only one."""
        words, signs = {sign: word for word, sign in SIDES.items()}, self.sides.tolist()
        return {name: words[sign] for name, sign in zip(self.watched.numbers, signs, strict=True) if sign}

    @property
    def certificate(self) -> Certificate:
        """The certificate with the largest gap among the spheres."""
        return max((detector.certificate for detector in self.detectors), key=lambda found: found.gap)

    @cached_property
    def reader(self) -> Reader:
        rows = max(_CHUNK_CELLS // len(self.needed), 64)
        return Reader(self.schema, set(self.needed), self.schema.conventions, {}, rows)

    def limits(self, rate: float, threshold: str) -> Limits:
        return Limits.of(self.calibration, rate, threshold == "tracked")

    def incident_threshold(self, rate: float) -> float:
        """Return the severity that false incidents are expected to pass at this rate, if the model can tell."""
        return -math.inf

    def uncertified(self) -> list[str]:
        """Describe each sphere that stopped short of its tolerance."""
        return [message for detector in self.detectors for message in detector.uncertified()]

    def shortfall(self, rate: float) -> str | None:
        """Say so if the history was too short for any row to alarm at this rate."""
        if len(self.calibration.scores) >= calibration.rows_needed(rate):
            return None
        return (
            f"The history was too short for a false alarm rate of {rate:g}, so no row can alarm. Fit at that rate, or "
            f"use one of at least 1/{len(self.calibration.scores) + 1}. The scores still rank the rows."
        )
