"""The current format, field by field. Nothing else decides what a model file holds.

Each keyword is a name in the file. If an attribute is renamed, say so here with `Renamed`, and the format stays as
it is. Any other change to this module needs a step in `migrations`.
"""

from numbers import Integral
from typing import Any

import numpy as np

from csslm.detector.calibration import Calibration
from csslm.detector.ensemble import Ensemble, Member
from csslm.detector.fitted import Detector
from csslm.features.coders import Blanks, Category, Date, Number
from csslm.features.encoder import Column, Encoder
from csslm.features.views import View
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import THRESHOLDS, Sphere
from csslm.kernels.centre import Centre
from csslm.kernels.choice import KernelChoice
from csslm.model_file.codecs import (
    ANYTHING,
    FLAG,
    FLOATS,
    INTEGER,
    INTEGERS,
    NUMBER,
    TEXT,
    Codec,
    by_name,
    list_of,
    one_of,
    optional,
    record,
    word,
)
from csslm.model_file.contents import Columns, Saved, SavedDetector, SavedSearch, SavedSphere
from csslm.problem.certificate import Certificate
from csslm.problem.nu_property import ClassCounts, NuProperty
from csslm.problem.radii import Interval, OptimalSet
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Solution
from csslm.solvers.stream import Reservoir, Stream
from csslm.tables.label_words import Rule
from csslm.tables.schema import Origin, Schema

_TEXTS = list_of(TEXT)
_DICTIONARY = by_name(ANYTHING)

# A sphere.

_INTERVAL = record("Interval", Interval, low=NUMBER, high=NUMBER)
_OPTIMAL_SET = record(
    "OptimalSet",
    OptimalSet,
    radius_squared=_INTERVAL,
    margin=_INTERVAL,
    outer_radius_squared=_INTERVAL,
    radius_unique=FLAG,
    margin_unique=FLAG,
)
_COUNTS = record(
    "ClassCounts",
    ClassCounts,
    margin_errors=NUMBER,
    support_vectors=NUMBER,
    max_margin_errors=NUMBER,
    min_support_vectors=NUMBER,
)
_SOLUTION = record(
    "Solution",
    Solution,
    centre=record("Centre", Centre, rows=ANYTHING, coef=FLOATS, constant=NUMBER),
    support=INTEGERS,
    radius_squared=NUMBER,
    margin=NUMBER,
    boundary_width=NUMBER,
    certificate=record(
        "Certificate", Certificate, primal=NUMBER, dual=NUMBER, gap=NUMBER, converged=FLAG, problem=TEXT
    ),
    optimal_set=optional(_OPTIMAL_SET),
    nu_property=optional(record("NuProperty", NuProperty, normal=_COUNTS, anomaly=_COUNTS)),
    iterations=INTEGER,
)
_STREAM = record(
    "Stream",
    Stream,
    whitening=FLOATS,
    origin=FLOATS,
    spread=NUMBER,
    current=FLOATS,
    average=FLOATS,
    kept=list_of(record("Reservoir", Reservoir, rows=ANYTHING, weights=FLOATS, priorities=FLOATS, threshold=NUMBER)),
)
_REGIME = word("sphere", "point", "mean", "linear")
_SPHERE = record(
    "Fitted",
    Sphere,
    kernel=record("KernelChoice", KernelChoice, name=ANYTHING, gamma=optional(NUMBER), degree=INTEGER, coef0=NUMBER),
    parameters=record("Parameters", Parameters, nu=NUMBER, mu=NUMBER, b=NUMBER, m=NUMBER, n=NUMBER, regime=_REGIME),
    solution=_SOLUTION,
    threshold=word(*THRESHOLDS),
    support=INTEGERS,
    dual_coef=FLOATS,
    shared_diagonal=optional(NUMBER),
    normal_label=ANYTHING,
    stream=optional(_STREAM),
)

# The default detector.

_BLANKS = record("Blanks", Blanks, height=NUMBER)
_NUMBER_CODER = record("Number", Number, centre=NUMBER, scale=NUMBER, squash=FLAG, blanks=_BLANKS)
_CODER = one_of(
    {
        Number: _NUMBER_CODER,
        Category: record("Category", Category, names=_TEXTS, rarities=FLOATS, unseen_rarity=NUMBER, indicators=_TEXTS),
        Date: record(
            "Date", Date, first=NUMBER, last=NUMBER, has_clock=FLAG, weekend=optional(_NUMBER_CODER), blanks=_BLANKS
        ),
    }
)
_ENCODER = record(
    "Encoder",
    Encoder,
    columns=list_of(record("Column", Column, name=TEXT, kind=TEXT, coder=_CODER, width=INTEGER)),
    left_out=by_name(TEXT),
)
_VIEW = record("View", View, weights=FLOATS, axes=FLOATS, stretches=FLOATS)
_LEVELS = {"share": NUMBER, "floor": NUMBER, "usual": NUMBER, "spread": NUMBER}
_SETTINGS = (
    "kernel",
    "gamma",
    "degree",
    "coef0",
    "threshold",
    "solver",
    "n_components",
    "tol",
    "max_iter",
    "n_jobs",
    "verbose",
    "random_state",
)


def _write_member(member: Member) -> dict[str, Any]:
    """A member's sphere is stored as a whole `CSSLM`."""
    found = member.sphere.parameters
    parameters = {name: getattr(member.settings, name) for name in _SETTINGS}
    parameters |= {"nu": found.nu, "mu": found.mu, "b": found.b, "normal_label": None, "warm_start": False}
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    sphere = SavedSphere(
        "CSSLM", dict(sorted(parameters.items())), Columns(len(member.view.weights), None), member.sphere
    )
    own = {"$record": "Member", "name": member.name, "view": _VIEW.write(member.view), "sphere": tree_of(sphere)}
    return own | {name: getattr(member, name) for name in _LEVELS}


def _read_member(tree: dict[str, Any]) -> Member:
    saved = _read_sphere(tree["sphere"])
    settings = SphereSettings(**{name: saved.parameters[name] for name in _SETTINGS})
    levels = {name: codec.read(tree[name]) for name, codec in _LEVELS.items()}
    return Member(TEXT.read(tree["name"]), _VIEW.read(tree["view"]), saved.sphere, settings, **levels)


def _write_origin(origin: Origin | None) -> Any:
    if origin is None:
        return _DICTIONARY.write({})
    rule = {"values": origin.rule.values, "mark_anomalies": origin.rule.mark_anomalies, "given": origin.rule.given}
    own = {"names": origin.names, "header": origin.has_header, "label": origin.label, "rule": rule}
    return _DICTIONARY.write(own | {"anomaly_labels": origin.anomaly_labels, "missing": origin.missing})


def _read_origin(tree: Any) -> Origin | None:
    if not (own := _DICTIONARY.read(tree)):
        return None
    rule = Rule(
        _TEXTS.read(own["rule"]["values"]), FLAG.read(own["rule"]["mark_anomalies"]), FLAG.read(own["rule"]["given"])
    )
    names, marked, missing = (_TEXTS.read(own[name]) for name in ("names", "anomaly_labels", "missing"))
    return Origin(names, FLAG.read(own["header"]), optional(TEXT).read(own["label"]), rule, marked, missing)


_DETECTOR = record(
    "Learnt",
    Detector,
    schema=record(
        "Schema", Schema, names=_TEXTS, named=FLAG, kinds=by_name(TEXT), pinned=_TEXTS, conventions=by_name(TEXT)
    ),
    encoder=_ENCODER,
    ensemble=record(
        "Ensemble",
        Ensemble,
        members=list_of(Codec(_write_member, _read_member)),
        weights=FLOATS,
        trim=NUMBER,
        mean=FLOATS,
        whitening=_VIEW,
    ),
    calibration=record("Calibration", Calibration, scores=FLOATS),
    normal_rows=INTEGER,
    anomalies=INTEGER,
    notes=_TEXTS,
    origin=Codec(_write_origin, _read_origin),
)

# A whole model.


def tree_of(saved: Saved) -> dict[str, Any]:
    """Write a model as the tree that the archive stores."""
    tree = {"class": saved.kind, "parameters": _DICTIONARY.write(saved.parameters)}
    if isinstance(saved, SavedDetector):
        return tree | {"learnt": _DETECTOR.write(saved.detector)}
    columns = saved.best.columns if isinstance(saved, SavedSearch) else saved.columns
    tree |= {"columns": columns.width, "names": columns.names}
    if isinstance(saved, SavedSearch):
        return tree | {"best": tree_of(saved.best), "index": saved.index, "results": _DICTIONARY.write(saved.results)}
    tree["fitted"] = _SPHERE.write(saved.sphere)
    if saved.classes is not None:
        tree |= {"classes": ANYTHING.write(saved.classes.tolist()), "label_type": saved.classes.dtype.str}
    return tree


def model_of(tree: dict[str, Any]) -> Saved:
    """Read a tree of the current format."""
    if tree["class"] == SavedDetector.kind:
        return SavedDetector(_DICTIONARY.read(tree["parameters"]), _DETECTOR.read(tree["learnt"]))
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
    columns = Columns(INTEGER.read(tree["columns"]), optional(_TEXTS).read(tree["names"]))
    classes = None
    if kind == "CSSLMClassifier":
        classes = np.array(list_of(ANYTHING).read(tree["classes"]), TEXT.read(tree["label_type"]))
    return SavedSphere(kind, _DICTIONARY.read(tree["parameters"]), columns, _SPHERE.read(tree["fitted"]), classes)
