"""Fit the default detector, or a monitor, to a table that was read from a file."""

from dataclasses import replace
from typing import Any

from csslm.detector.learning.detector_building import fit_detector
from csslm.jobs import leaks
from csslm.jobs.training_table import TrainingTable
from csslm.model_file.contents import SavedDetector, SavedMonitor
from csslm.monitor import shapes
from csslm.monitor.fitted import PARAMETERS
from csslm.monitor.series.design import Extras


def fit(table: TrainingTable, show_progress: bool) -> SavedDetector:
    """Fit, and return the model as it is to be saved."""
    settings = table.settings
    verbose = replace(settings, verbose=int(show_progress))
    detector = fit_detector(table.parts, table.schema, verbose, table.notes, outsiders=table.outsiders)
    notes = [*detector.notes, *leaks.notes(table.parts, detector.column_types)]
    return SavedDetector(dict(sorted(vars(settings).items())), replace(detector, notes=notes, origin=table.origin))


def fit_in_time(
    table: TrainingTable,
    show_progress: bool,
    client: Any = None,
    **chosen: Any,
) -> SavedMonitor:
    """Like `fit`, for a table with a column of times. What is `chosen` are a monitor's other parameters."""
    columns = {"time": table.time, "by": list(table.by) or None, "metric": table.metric, "value": table.value}
    given: dict[str, Any] = (
        dict.fromkeys(PARAMETERS) | vars(table.settings) | {"threshold": "tracked", "adapt": True} | columns | chosen
    )
    settings, extras = replace(table.settings, verbose=int(show_progress)), Extras(given["context"], given["holidays"])
    model, state = shapes.fit(table.timed, given["label_delay"], settings, extras, client, given["exposure"])
    return SavedMonitor({name: given[name] for name in PARAMETERS}, replace(model, origin=table.origin), state)
