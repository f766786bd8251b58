"""A saved model of any kind, or a scanner, ready to score typed frames."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import polars as pl

from csslm.detector.scoring.detector import Scored
from csslm.detector.scoring.false_discoveries import Selection
from csslm.detector.settings import checked_rate
from csslm.fitting import arguments
from csslm.model_file import files
from csslm.model_file.contents import SavedDetector, SavedMonitor, SavedSearch, SavedSphere
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.engine import Engine
from csslm.monitor.fitted import THRESHOLDS
from csslm.monitor.state import State
from csslm.partitions.workers import Workers
from csslm.tables.schema import Origin, Schema

if TYPE_CHECKING:
    from csslm.detector.scanning.scanner import Scanner
    from csslm.monitor.scanning import Scan


@dataclass(frozen=True)
class DetectorScorer:
    """The default detector, at the false alarm rate among its parameters, unless a `selection` of the rows is made."""

    saved: SavedDetector
    n_jobs: int | None = None
    selection: Selection | None = None

    @property
    def schema(self) -> Schema:
        return self.saved.detector.schema

    @property
    def needed(self) -> list[str]:
        return list(self.saved.detector.column_types)

    @property
    def origin(self) -> Origin | None:
        return self.saved.detector.origin

    @property
    def rate(self) -> float:
        return self.selection.cut if self.selection else checked_rate(self.saved.parameters["false_alarm_rate"])

    @property
    def threshold(self) -> float:
        return self.saved.detector.calibration.threshold(self.rate)

    def notes(self) -> list[str]:
        shortfall = self.selection.note if self.selection else self.saved.detector.shortfall(self.rate)
        return [shortfall] if shortfall else []

    def score(self, frame: pl.DataFrame, most_reasons: int | None) -> Scored:
        return self.saved.detector.alarms(frame, self.rate, self.n_jobs, most_reasons)


@dataclass(frozen=True)
class SphereScorer:
    """A plain sphere. Its score is d², and it has no p-values or reasons."""

    saved: SavedSphere
    n_jobs: int | None = None
    origin = None
    rate = None

    @property
    def schema(self) -> Schema:
        return Schema(self.needed, self.saved.columns.names is not None, dict.fromkeys(self.needed, "number"), [], {})

    @property
    def needed(self) -> list[str]:
        return self.saved.columns.names or [f"x{k}" for k in range(self.saved.columns.width)]

    @property
    def threshold(self) -> float:
        return self.saved.sphere.cut

    def notes(self) -> list[str]:
        return []

    def score(self, frame: pl.DataFrame, most_reasons: int | None) -> Scored:
        distances = self.saved.sphere.distances(frame.cast(pl.Float64).to_numpy(order="c"), self.n_jobs)
        nothing = pl.repeat("", frame.height, eager=True)
        return Scored(distances, np.full(frame.height, np.nan), distances > self.threshold, nothing)


@dataclass(frozen=True)
class ScanScorer:
    """A scanner, for the table that it was learnt from. It has no p-values, and `scan_file` runs it."""

    scanner: "Scanner | Scan"
    origin: Origin
    rate = None

    @property
    def schema(self) -> Schema:
        return self.scanner.schema

    @property
    def needed(self) -> list[str]:
        return self.scanner.needed

    @property
    def threshold(self) -> float:
        return self.scanner.threshold

    def notes(self) -> list[str]:
        return self.scanner.notes


@dataclass(frozen=True)
class MonitorScorer:
    """A monitor, under the policy that its parameters make. `monitor_file` runs it."""

    saved: SavedMonitor
    n_jobs: int | None = None

    @property
    def schema(self) -> Schema:
        return self.saved.fitted.schema

    @property
    def needed(self) -> list[str]:
        return self.saved.fitted.needed

    @property
    def origin(self) -> Origin | None:
        return self.saved.fitted.origin

    @property
    def rate(self) -> float:
        return checked_rate(self.saved.parameters["false_alarm_rate"])

    @property
    def keeps_labels(self) -> bool:
        return self.saved.fitted.label_delay is not None

    @cached_property
    def policy(self) -> Policy:
        return Policy.of(self.saved.fitted, self.saved.parameters)

    @property
    def threshold(self) -> float:
        return self.policy.limits.threshold

    def engine(self, state: State | None = None, client: Any = None) -> Engine:
        """Without a state, it starts from the model's."""
        return Engine(self.saved.fitted, state or self.saved.state, self.policy, Workers(self.n_jobs, client))

    def notes(self) -> list[str]:
        return self.policy.notes(self.saved.fitted)


Scorer: TypeAlias = DetectorScorer | SphereScorer | ScanScorer | MonitorScorer


def load_scorer(
    path: str | os.PathLike[str],
    false_alarm_rate: float | None,
    n_jobs: int | None,
    threshold: str | None = None,
    for_monitors: Mapping[str, object] | None = None,
    paging: Mapping[str, object] | None = None,
) -> DetectorScorer | SphereScorer | MonitorScorer:
    """Load a model, and apply the settings that may change after fitting. `for_monitors` are flags that need one."""
    arguments.check_jobs(n_jobs)
    saved = files.read(path)
    changed: dict[str, object] = (
        {} if false_alarm_rate is None else {"false_alarm_rate": checked_rate(false_alarm_rate)}
    )
    if isinstance(saved, SavedMonitor):
        arguments.check_word("--threshold", threshold or THRESHOLDS[0], THRESHOLDS)
        changed |= {"threshold": threshold} if threshold else {}
        return MonitorScorer(replace(saved, parameters=saved.parameters | changed | dict(paging or {})), n_jobs)
    flags = {"--threshold": threshold, **(for_monitors or {})} | {
        f"--{name.replace('_', '-')}": True for name in paging or ()
    }
    for flag in (flag for flag, given in flags.items() if given):
        raise ValueError(f"{flag} needs a monitor, and {path} judges each row by itself. Fit one with --time.")
    if isinstance(saved, SavedDetector):
        checked_rate((saved.parameters | changed)["false_alarm_rate"])
        return DetectorScorer(replace(saved, parameters=saved.parameters | changed), n_jobs)
    saved = saved.best if isinstance(saved, SavedSearch) else saved
    if saved.sphere.kernel.name == "precomputed":
        raise ValueError(f"{path} has a precomputed kernel, so it cannot score a table. Use it from Python.")
    if false_alarm_rate is not None:
        raise ValueError(f"{path} holds a {saved.kind}, which has no false alarm rate. Drop the flag.")
    return SphereScorer(saved, n_jobs)
