"""A whole model as the tree that the archive stores, and back."""

from typing import Any

import numpy as np

from csslm.detector.scoring.detector import Detector
from csslm.fitting.sphere import Sphere
from csslm.model_file.codecs import ANYTHING, INTEGER, TEXT, by_name, list_of, optional, word
from csslm.model_file.contents import Columns, Saved, SavedDetector, SavedMonitor, SavedSearch, SavedSphere
from csslm.model_file.records import codec_of
from csslm.monitor.events.model import EventModel
from csslm.monitor.legacy.fleet import LegacyFleet
from csslm.monitor.legacy.series import LegacySeries
from csslm.monitor.series.model import FleetModel, SeriesModel
from csslm.monitor.state import State

SPHERE, DETECTOR, STATE = codec_of(Sphere), codec_of(Detector), codec_of(State)
MONITOR = codec_of(SeriesModel | FleetModel | EventModel | LegacySeries | LegacyFleet)
_DICTIONARY = by_name(ANYTHING)


def tree_of(saved: Saved) -> dict[str, Any]:
    tree = {"class": saved.kind, "parameters": _DICTIONARY.write(saved.parameters)}
    if isinstance(saved, SavedMonitor):
        return tree | {"learnt": MONITOR.write(saved.fitted), "state": STATE.write(saved.state)}
    if isinstance(saved, SavedDetector):
        return tree | {"learnt": DETECTOR.write(saved.detector)}
    columns = saved.best.columns if isinstance(saved, SavedSearch) else saved.columns
    tree |= {"columns": columns.width, "names": columns.names}
    if isinstance(saved, SavedSearch):
        return tree | {"best": tree_of(saved.best), "index": saved.index, "results": _DICTIONARY.write(saved.results)}
    tree["fitted"] = SPHERE.write(saved.sphere)
    if saved.classes is not None:
        tree |= {"classes": ANYTHING.write(saved.classes.tolist()), "label_type": saved.classes.dtype.str}
    return tree


def model_of(tree: dict[str, Any]) -> Saved:
    """Read a tree of the current format."""
    if tree["class"] == SavedMonitor.kind:
        parameters = _DICTIONARY.read(tree["parameters"])
        return SavedMonitor(parameters, MONITOR.read(tree["learnt"]), STATE.read(tree["state"]))
    if tree["class"] == SavedDetector.kind:
        return SavedDetector(_DICTIONARY.read(tree["parameters"]), DETECTOR.read(tree["learnt"]))
    return _read_search(tree) if tree["class"] == SavedSearch.kind else _read_sphere(tree)


def _read_search(tree: dict[str, Any]) -> SavedSearch:
    results = {
        name: np.array(column, object) if name != "params" and isinstance(column, list) else column
        for name, column in _DICTIONARY.read(tree["results"]).items()
    }
    return SavedSearch(
        _DICTIONARY.read(tree["parameters"]), _read_sphere(tree["best"]), INTEGER.read(tree["index"]), results
    )


def _read_sphere(tree: dict[str, Any]) -> SavedSphere:
    kind = word("CSSLM", "CSSLMClassifier", "SSLM", "SVDD").read(tree["class"])
    columns = Columns(INTEGER.read(tree["columns"]), optional(list_of(TEXT)).read(tree["names"]))
    classes = None
    if kind == "CSSLMClassifier":
        classes = np.array(list_of(ANYTHING).read(tree["classes"]), TEXT.read(tree["label_type"]))
    return SavedSphere(kind, _DICTIONARY.read(tree["parameters"]), columns, SPHERE.read(tree["fitted"]), classes)
