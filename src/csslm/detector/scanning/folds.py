"""Default detectors that score each row without having seen it or any copy of it."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from csslm.detector.learning import recipe, row_order
from csslm.detector.learning.detector_building import fit_detector
from csslm.detector.scanning.gaps import MOST_ERRORS
from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import DetectorSettings
from csslm.kernels.arrays import Floats, Ints
from csslm.partitions.parts import LocalParts
from csslm.tables.labelled import Labelled
from csslm.tables.schema import Schema

# A table with more rows than this has two folds, and each detector is fitted to at most as many.
_MOST_ROWS, _FOLDS_OF_FEW = 1500, 4
_LEAST_ROWS = 4


@dataclass(frozen=True)
class Folds:
    """A detector for each fold, or None where the other folds hold next to nothing."""

    detectors: list[Detector | None]
    #: The columns that tell rows apart, with their sizes.
    sizes: dict[str, float]

    @classmethod
    def fit(cls, rows: Labelled, schema: Schema, kinds: dict[str, str], settings: DetectorSettings) -> "Folds":
        """Fit to rows in random order. `kinds` are the columns in use, which no fold may choose anew."""
        if not kinds:
            return cls([None], {})
        rows = rows._replace(frame=rows.frame[:, list(kinds)])
        count = 2 if len(rows.checked) > _MOST_ROWS else _FOLDS_OF_FEW
        folds = cls([None] * count, row_order.column_sizes(LocalParts([rows])))
        schema, fold_of_row = replace(schema, kinds=kinds, pinned=list(kinds)), folds.of(rows.frame)
        trim = MOST_ERRORS if settings.trim == "auto" and not rows.anomalous.any() else settings.trim
        settings = replace(settings, calibration_rows=0, trim=trim, clean=False, verbose=0)

        def detector(fold: int) -> Detector | None:
            normal, anomalies = (
                np.flatnonzero((fold_of_row != fold) & (rows.anomalous == k))[:_MOST_ROWS] for k in (0, 1)
            )
            others = rows.take(np.concatenate([normal, anomalies]))
            useful = [column.name for column in others.frame if column.n_unique() > 1]
            if len(normal) < _LEAST_ROWS or not useful:
                return None
            sides = {
                key: side for key, side in (settings.directions or {}).items() if schema.name_of(key, "") in useful
            }
            return fit_detector(LocalParts([others]), schema, replace(settings, directions=sides), [], recipe.PLAIN)

        return replace(folds, detectors=[detector(fold) for fold in range(count)])

    def of(self, frame: pl.DataFrame) -> Ints:
        """Return each row's fold, which its content decides."""
        nobody = np.zeros(frame.height, bool)
        keys = row_order.fingerprints(Labelled(frame, nobody, nobody), self.sizes, self.sizes)
        return ((keys >> np.uint64(32)) % np.uint64(len(self.detectors))).astype(np.int64)

    @property
    def usual_distance(self) -> float:
        """The distance between features that `scores` takes as its unit."""
        levels = [member.usual for detector in self.detectors if detector for member in detector.ensemble.neighbours]
        return float(np.exp(np.mean(levels))) if levels else 1.0

    def scores(self, frame: pl.DataFrame, n_jobs: int | None) -> tuple[Floats, Floats]:
        """Return each row's score without the guard, and the distance from the others that it stands for."""
        folds = self.of(frame)
        scores = np.zeros(frame.height)
        spreads = np.zeros(frame.height)
        for fold, detector in enumerate(self.detectors):
            if detector is not None and len(rows := np.flatnonzero(folds == fold)):
                unguarded = replace(detector, ensemble=replace(detector.ensemble, guard=None))
                scores[rows] = unguarded.scores(frame[rows], n_jobs)
                spreads[rows] = min((member.spread for member in detector.ensemble.neighbours), default=0.25)
        return scores, np.exp(np.minimum(scores * spreads, 100.0))

    def reasons(self, frame: pl.DataFrame, n_jobs: int | None) -> list[str]:
        """Name the cells that set each row apart."""
        folds, found = self.of(frame), np.full(frame.height, "", object)
        for fold, detector in enumerate(self.detectors):
            if detector is not None and len(rows := np.flatnonzero(folds == fold)):
                found[rows] = detector.alarms(frame[rows], 1.0, n_jobs).reasons.to_list()
        return found.tolist()
