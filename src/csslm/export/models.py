"""A whole model as a graph, from raw columns to score, p-value and alarm."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

import csslm
from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import checked_rate
from csslm.export import columns, guard, members
from csslm.export.graph import DOUBLE, INTEGER, Graph, side_by_side
from csslm.model_file.contents import Saved, SavedDetector, SavedSearch, SavedSphere


def graph_of(saved: Saved) -> Any:
    """Return an ``onnx.ModelProto``, or raise ValueError naming whatever cannot be exported."""
    if isinstance(saved, SavedDetector):
        return _of_detector(saved.detector, checked_rate(saved.parameters["false_alarm_rate"]))
    return _of_sphere(saved.best if isinstance(saved, SavedSearch) else saved)


def _of_detector(detector: Detector, rate: float) -> Any:
    graph, ensemble, held_out = Graph(), detector.ensemble, detector.calibration.scores
    matrix, cells = columns.encoded(graph, detector.schema, detector.encoder)
    matrix = members.disarmed(ensemble.disarming, matrix)
    terms = [members.of_member(own, matrix) for own in ensemble.members]
    score = reduce(add, terms + [members.of_neighbours(own, matrix) for own in ensemble.neighbours])
    if ensemble.guard is not None:
        score = score.maximum(guard.least_scores(ensemble.guard, ensemble.directions, cells))
    # A runtime may divide by a constant through its reciprocal, so the p-values and alarms are looked up.
    levels = (len(held_out) + 1 - np.arange(len(held_out) + 1)) / (len(held_out) + 1)
    rank = score.count_below(held_out)
    outputs = {
        "score": (score, DOUBLE),
        "p_value": (rank.looks_up(levels), DOUBLE),
        "anomaly": (rank.looks_up((levels <= rate).astype(np.int64)), INTEGER),
    }
    return graph.model("AutoCSSLM", outputs, {"written_by": csslm.__version__, "false_alarm_rate": repr(rate)})


def _of_sphere(saved: SavedSphere) -> Any:
    graph, names = Graph(), saved.columns.names
    if names is None:
        rows = graph.input("X", DOUBLE, ["rows", saved.columns.width])
    else:
        rows = side_by_side([graph.input(name, DOUBLE, ["rows"]).expanded() for name in names])
    score = members.distances(saved.sphere, rows)
    # A graph cannot refuse a row with a blank, as the sphere itself does, so it flags it.
    flagged = (score > saved.sphere.cut) | score.is_nan()
    outputs = {"score": (score, DOUBLE), "anomaly": (flagged.integers(), INTEGER)}
    return graph.model(saved.kind, outputs, {"written_by": csslm.__version__})
