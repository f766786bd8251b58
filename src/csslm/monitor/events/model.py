"""A monitor that is fitted to events."""

from dataclasses import dataclass
from functools import cached_property

from csslm.detector.scoring.detector import Detector
from csslm.history.entities.feature_extraction import Derived, FeatureExtractor
from csslm.history.entities.layout import Prior
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.columns import Rows
from csslm.monitor.events import inputs
from csslm.monitor.events.exposure import Exposure, stakes
from csslm.monitor.events.inputs import Input
from csslm.monitor.fitted import Fitted


@dataclass(frozen=True, kw_only=True)
class EventModel(Fitted):
    shape = "events"
    extractor: FeatureExtractor
    detector: Detector
    #: For each of the detector's columns, what `inputs.shaped` takes, and the middle value as the detector reads it.
    shapes: Floats
    middles: Floats
    #: The low end, the middle and the high end of what is usual for each number among all rows, and its floor.
    usual: Floats
    #: Marks the columns of whole numbers.
    whole: Ints
    #: How busy each hour of a weekday, and then of a weekend day, is beside the mean.
    hours: Floats
    #: If there is one, it is of the first of the extractor's amounts.
    exposure: Exposure | None

    @property
    def detectors(self) -> list[Detector]:
        return [self.detector]

    @property
    def sides(self) -> Floats:
        return self.extractor.keys[0].priors[:, Prior.SIDE]

    @property
    def forgets_after(self) -> float:
        return self.extractor.horizon

    @property
    def label_delay(self) -> float | None:
        return self.extractor.delay

    @property
    def money(self) -> str | None:
        return None if self.exposure is None else list(self.watched.numbers)[self.extractor.amounts[0]]

    def limits(self, rate: float, threshold: str) -> Limits:
        if self.exposure is None or self.shortfall(rate):
            return super().limits(rate, threshold)
        return Limits.of(self.exposure.calibration, rate, threshold == "tracked")

    def judged(
        self, rows: Rows, derived: list[Derived], columns: list[Floats], n_jobs: int | None
    ) -> tuple[Floats, Floats]:
        """Return the scores and the p-values."""
        p_values = self.calibration.p_values(scores := self.detector.scores_of(columns, n_jobs))
        if self.exposure is not None:
            scores = self.exposure.scores(p_values, stakes(rows, derived, self.extractor))
        return scores, p_values

    @cached_property
    def inputs(self) -> list[Input]:
        """What each of the detector's columns is."""
        named = {feature.name: feature for feature in inputs.every_input(self.watched, self.extractor)}
        return [named[column.name] for column in self.detector.encoder.columns]

    def columns(self, rows: Rows, derived: list[Derived]) -> list[Floats]:
        """Return the detector's columns as its encoder would read them."""
        shaped = inputs.shaped((inputs.values(each, rows, derived) for each in self.inputs), self.shapes)
        pairs = zip(self.detector.encoder.columns, shaped, strict=True)
        return [column.coder.read(values) if column.kind == "category" else values for column, values in pairs]
