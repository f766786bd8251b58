"""Fit the default detector, or a monitor, to a table that was read from a file."""

from dataclasses import replace

from csslm.detector.learning.detector_building import fit_detector
from csslm.jobs import leaks
from csslm.jobs.training_table import TrainingTable
from csslm.model_file.contents import SavedDetector, SavedMonitor
from csslm.monitor.learning import fit_monitor
from csslm.monitor.timeline import Timeline
from csslm.monitor.watcher import PARAMETERS


def fit(table: TrainingTable, show_progress: bool) -> SavedDetector:
    """Fit, and return the model as it is to be saved."""
    settings = table.settings
    verbose = replace(settings, verbose=int(show_progress))
    detector = fit_detector(table.parts, table.schema, verbose, table.notes, outsiders=table.outsiders)
    notes = [*detector.notes, *leaks.notes(table.parts, detector.column_types)]
    return SavedDetector(dict(sorted(vars(settings).items())), replace(detector, notes=notes, origin=table.origin))


def fit_in_time(table: TrainingTable, threshold: str, show_progress: bool) -> SavedMonitor:
    """Like `fit`, for a table with a column of times."""
    found = fit_monitor(Timeline.of(table.timed), replace(table.settings, verbose=int(show_progress)))
    given = vars(table.settings) | {"time": table.time, "threshold": threshold}
    watcher = replace(found.watcher, origin=table.origin)
    return SavedMonitor({name: given[name] for name in PARAMETERS}, watcher, found.state)
