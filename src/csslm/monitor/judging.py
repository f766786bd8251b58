"""Fit a `Judge` to derived rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.guard import learning as guards
from csslm.detector.learning.detector_building import fit_detector
from csslm.detector.learning.recipe import NeighbourPlan, Recipe
from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import DetectorSettings
from csslm.history.tracks import Derived, Fact, View
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor import judge
from csslm.monitor.columns import Watched
from csslm.monitor.judge import Judge
from csslm.partitions.parts import LocalParts
from csslm.tables.labelled import Labelled
from csslm.tables.schema import Schema

_FITTED_ROWS, _STORED_ROWS, _MOST_PICKED, _NEAR = 2048, 2048, 512, 5
_GUARD_SHARE, _CATEGORY_WEIGHT = 0.03, 0.7


class Examples(NamedTuple):
    """Some of a history's rows, with their places in it."""

    places: Ints
    derived: Derived
    codes: Floats
    silences: Floats
    anomalous: Bools
    checked: Bools

    def take(self, rows: Ints | Bools) -> "Examples":
        derived = Derived(*(np.ascontiguousarray(own[:, :, rows]) for own in self.derived))
        marks = self.anomalous[rows], self.checked[rows]
        return Examples(self.places[rows], derived, self.codes[:, rows], self.silences[rows], *marks)


@dataclass(frozen=True)
class _InTime(Recipe):
    """A moment is usual if a few earlier ones were much like it. The guard is the judge's own."""

    rows: int = _STORED_ROWS

    def neighbours(self, anomalies: int, clean: bool) -> list[NeighbourPlan]:
        return (
            [] if anomalies else [NeighbourPlan("unlike any moment before", "crowd", self.rows, _NEAR / self.rows, 1.0)]
        )


def fit_judge(examples: Examples, watched: Watched, sides: Ints, settings: DetectorSettings) -> Judge:
    order = np.random.default_rng(0).permutation(len(examples.places))
    normal, anomalies = order[~examples.anomalous[order]], order[examples.anomalous[order]]
    # Where most rows are checked, they were not picked for looking odd.
    picked = examples.checked[normal] & (2 * examples.checked[normal].sum() <= len(normal))
    usual = np.concatenate([normal[~picked][:_FITTED_ROWS], normal[picked][:_MOST_PICKED]])
    detectors = [_detector(examples.take(usual), watched, settings)]
    if len(anomalies):
        detectors.append(_detector(examples.take(np.append(usual, anomalies)), watched, settings))

    numbers, categories = len(watched.numbers), len(watched.categories)
    roles = guards.Roles(list(range(numbers)), numbers + np.arange(categories))
    directions = np.concatenate([sides, np.zeros(categories, np.int64), sides])
    cells = judge.cells(examples.derived.facts[: Fact.SURPRISE + 1], examples.codes)[normal]
    rows = guards.Normal(cells, examples.checked[normal] | settings.clean, picked)
    guard = guards.learn(roles, rows, directions, _GUARD_SHARE, settings.n_jobs)
    return Judge(detectors, guard, directions, np.append(np.arange(numbers + categories), np.arange(numbers)))


def _detector(examples: Examples, watched: Watched, settings: DetectorSettings) -> Detector:
    """The views are scaled already. They are named by place, since a name made of a column's might be another's."""
    views = examples.derived.views.reshape(-1, len(examples.places))
    numbers = [f"{place} {view.name.lower()}" for place in range(len(watched.numbers)) for view in View]
    categories = [f"{place} code" for place in range(len(watched.numbers), len(watched.names))]
    codes = (pl.Series(own).cast(pl.Int64).cast(pl.String) for own in examples.codes)
    frame = pl.DataFrame(dict(zip([*numbers, *categories], [*views, *codes], strict=True)))
    kinds = dict.fromkeys(numbers, "number") | dict.fromkeys(categories, "category")
    weights = "auto" if examples.anomalous.any() else dict.fromkeys(categories, _CATEGORY_WEIGHT)
    own = replace(settings, scaling="none", calibration_rows=0, column_weights=weights, directions=None, verbose=0)
    rules = _InTime(trim=0.0, guard_share=0.0, rows=min(int((~examples.anomalous).sum()), _STORED_ROWS))
    parts = LocalParts([Labelled(frame, examples.anomalous, examples.checked)])
    return replace(fit_detector(parts, Schema(frame.columns, True, kinds, frame.columns, {}), own, [], rules), notes=[])
