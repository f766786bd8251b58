"""A monitor that is fitted to one series."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.detector import Detector
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.fitted import Fitted
from csslm.monitor.legacy.channel_scoring import ChannelScorer, Scale
from csslm.monitor.legacy.feature_extraction import SeriesFeatures, Stack
from csslm.monitor.legacy.layout import LegacyTrait
from csslm.monitor.legacy.memory import SeriesHistories

_DOUBT = 300.0


class LegacyPanel(NamedTuple):
    """Each member's model and then a newcomer's, and their arrays stacked in that order."""

    models: list["LegacySeries"]
    stack: Stack
    scale: Scale
    #: The place of a model that has each one's guard.
    guards: Ints
    #: The memory of a series that has had no row, and that as a row of the table.
    fresh: SeriesHistories
    unused: Floats


@dataclass(frozen=True, kw_only=True)
class LegacySeries(Fitted):
    shape = "series"
    features: SeriesFeatures
    channel_scorer: ChannelScorer
    scale: Scale

    def limits(self, rate: float, threshold: str) -> Limits:
        """A short history tells the threshold poorly, so tracking starts higher."""
        found = super().limits(rate, threshold)
        raised = found.threshold + found.is_tracked * _DOUBT / len(self.calibration.scores)
        return found._replace(threshold=raised, active=min(self.calibration.threshold(0.1), raised))

    @property
    def detectors(self) -> list[Detector]:
        return self.channel_scorer.detectors

    @property
    def sides(self) -> Floats:
        return self.features.traits[:, LegacyTrait.SIDE]

    @property
    def titles(self) -> list[str]:
        counts = self.features.traits[:, LegacyTrait.COUNTS].tolist()
        return [
            name + ", its rise" * bool(is_counter)
            for name, is_counter in zip(self.watched.numbers, counts, strict=True)
        ]

    @property
    def patterns(self) -> dict[str, list[str]]:
        return patterns_of(self.features, list(self.watched.numbers))

    def each_series(self) -> list["LegacySeries"]:
        return [self]

    @cached_property
    def panel(self) -> LegacyPanel:
        models = self.each_series()
        guards = [
            len(models) - 1 if each.channel_scorer is self.channel_scorer else place
            for place, each in enumerate(models)
        ]
        stack, scale = Stack.of([each.features for each in models]), Scale.stacked([each.scale for each in models])
        fresh = SeriesHistories.fresh(stack.traits, len(self.watched.names), len(self.channel_scorer.detectors))
        return LegacyPanel(models, stack, scale, np.array(guards), fresh, fresh.packed()[0])


def patterns_of(features: SeriesFeatures, names: list[str]) -> dict[str, list[str]]:
    found, seasons = {}, features.seasons
    for column, (name, trait) in enumerate(zip(names, features.traits.tolist(), strict=True)):
        season = ""
        if seasons.places[column] >= 0:
            season = "weekly" if np.ptp(seasons.by_day(column), axis=0).max() > trait[LegacyTrait.SCALE] else "daily"
        moves = "trend" if trait[LegacyTrait.DRIFT] else "wanders" * bool(trait[LegacyTrait.FOLLOWS])
        period = f"period of {trait[LegacyTrait.PERIOD]:.4g} rows" * bool(trait[LegacyTrait.PERIOD])
        if words := list(filter(None, ["counter" * bool(trait[LegacyTrait.COUNTS]), season, moves, period])):
            found[name] = words
    return found
