"""Fit the default detector to a table that was read from a file."""

from dataclasses import replace

from csslm.detector.learning.detector_building import fit_detector
from csslm.jobs import leaks
from csslm.jobs.training_table import TrainingTable
from csslm.model_file.contents import SavedDetector


def fit(table: TrainingTable, show_progress: bool) -> SavedDetector:
    """Fit, and return the model as it is to be saved."""
    settings = table.settings
    detector = fit_detector(table.parts, table.schema, replace(settings, verbose=int(show_progress)), table.notes)
    notes = [*detector.notes, *leaks.notes(table.parts, detector.column_types)]
    return SavedDetector(dict(sorted(vars(settings).items())), replace(detector, notes=notes, origin=table.origin))
