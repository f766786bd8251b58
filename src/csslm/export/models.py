"""A whole model as a graph, from raw columns to score, p-value and alarm."""

from functools import reduce
from operator import add, attrgetter
from typing import Any, NamedTuple

import numpy as np

import csslm
from csslm.detector.guard.checks import ALONE, OTHERS
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.ensemble import Ensemble
from csslm.detector.scoring.isolation import Isolation
from csslm.detector.scoring.members import Member
from csslm.detector.scoring.neighbours import Neighbours
from csslm.detector.settings import checked_rate
from csslm.export import columns, guard, members
from csslm.export.graph import DOUBLE, INTEGER, Graph, Value, side_by_side
from csslm.export.mirroring import Part, mirrors, require_mirrored
from csslm.features.encoder import Features
from csslm.kernels.arrays import Floats
from csslm.model_file.contents import Columns, Saved, SavedDetector, SavedMonitor, SavedSearch, SavedSphere

_CHECKS = {ALONE: "the guard's check of single cells", OTHERS: "the guard's check of relations"}


class Exported(NamedTuple):
    """An ``onnx.ModelProto``, and its parts in the order in which a row passes them."""

    model: Any
    parts: list[Part]


def graph_of(saved: Saved) -> Exported:
    """Build the graph, or raise ValueError naming whatever cannot be exported."""
    if isinstance(saved, SavedMonitor):
        raise ValueError(
            "A monitor cannot be exported: its verdict on a row rests on the rows before, and an ONNX graph has no "
            "memory of those. Stream the rows through csslm watch, or fit a model without a time to export."
        )
    saved = saved.best if isinstance(saved, SavedSearch) else saved
    for name, kind in saved.detector.column_types.items() if isinstance(saved, SavedDetector) else ():
        if kind == "text":
            raise ValueError(
                f"Column {name!r} is free text, which the ONNX export cannot carry. Score with csslm itself, or fit "
                "again with that column ignored or pinned as categories."
            )
    require_mirrored(saved)
    return _of_detector(saved) if isinstance(saved, SavedDetector) else Exported(_of_sphere(saved), [])


@mirrors(SavedDetector, "detector", unused="parameters")
@mirrors(Detector, "schema encoder ensemble calibration", unused="normal_rows anomalies checked notes profiles origin")
@mirrors(Calibration, "scores")
def _of_detector(saved: SavedDetector) -> Exported:
    graph = Graph()
    detector = saved.detector
    rate = checked_rate(saved.parameters["false_alarm_rate"])
    encoded, held_out = columns.encoded(graph, detector.schema, detector.encoder), detector.calibration.scores
    score, parts = _score(detector.ensemble, encoded)
    # A runtime may divide by a constant through its reciprocal, so the p-values and alarms are looked up.
    levels = (len(held_out) + 1 - np.arange(len(held_out) + 1)) / (len(held_out) + 1)
    rank = score.count_below(held_out)
    outputs = {
        "score": (score, DOUBLE),
        "p_value": (rank.looks_up(levels), DOUBLE),
        "anomaly": (rank.looks_up((levels <= rate).astype(np.int64)), INTEGER),
    }
    model = graph.model("AutoCSSLM", outputs, {"written_by": csslm.__version__, "false_alarm_rate": repr(rate)})
    names = [f"the coder of column {column.name!r}" for column in detector.encoder.columns]
    owners = [*(names[owner] for owner in detector.encoder.owners), "the columns' novelty"]
    coders = [Part(owners, encoded.matrix, attrgetter("matrix"))]
    if detector.ensemble.guard is not None:
        coders.append(Part(names, encoded.cells, attrgetter("cells")))
    return Exported(model, coders + parts)


@mirrors(Ensemble, "members neighbours guard suggestions directions usual isolation", unused="weights trim")
def _score(ensemble: Ensemble, encoded: columns.Encoded) -> tuple[Value, list[Part]]:
    """Mirror `Ensemble.scores`."""

    def imputed(rows: Features) -> Floats:
        return ensemble.imputer.apply(rows.matrix, None)

    def term(member: Member | Neighbours | Isolation, value: Value) -> Part:
        return Part([f"the member {member.name!r}"], value, lambda rows: member.scores(imputed(rows), None))

    matrix = members.imputed(ensemble.imputer, encoded.matrix)
    terms = [term(member, members.of_member(member, matrix)) for member in ensemble.members]
    terms += [term(member, members.of_neighbours(member, matrix)) for member in ensemble.neighbours]
    terms += [term(member, members.of_isolation(member, matrix)) for member in filter(None, [ensemble.isolation])]
    score, parts = reduce(add, (addend.value for addend in terms)), [Part(["the directions"], matrix, imputed), *terms]
    if ensemble.guard is None:
        return score, parts
    checks, directions = ensemble.guard, ensemble.directions
    values = guard.values_of(checks.readings, directions, encoded.cells)
    names = [_CHECKS.get(by, "the guard's check within groups") for by in checks.readings.subjects()[:, 1].tolist()]
    parts.append(Part(names, values, lambda rows: checks.readings.of(rows.cells, directions, None)))
    return score.maximum(guard.least_scores(checks, values)), parts


@mirrors(SavedSphere, "kind columns sphere", unused="parameters classes")
@mirrors(Columns, "width names")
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
