"""The current format. A record holds a class's annotated fields, under the class's name, but as `_EXCEPTIONS` says.

So a change to a stored class changes the format, and a test then fails. Either name the old spelling here, or add a
step to `migrations`. The places within arrays belong to the format too.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from numbers import Integral
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

from csslm.detector.guard.calibration_map import CalibrationMap
from csslm.detector.guard.checks import Guard, Readings
from csslm.detector.guard.sentinels import Sentinels
from csslm.detector.guard.tails import Tails
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.imputation import Context, Imputer
from csslm.detector.scoring.members import FeatureMap, Member
from csslm.detector.scoring.neighbours import MEASURES, Neighbours
from csslm.features.coders.categories import Category
from csslm.features.coders.texts import Templates, Text
from csslm.features.language.labelled_terms import LabelledTerms
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import THRESHOLDS, Sphere
from csslm.history.clock import KINDS, Clock
from csslm.history.entities.feature_extraction import FeatureExtractor, Population
from csslm.history.table import Sheet, Table
from csslm.kernels.arrays import Floats, Ints
from csslm.model_file import codecs
from csslm.model_file.archive import Blocks
from csslm.model_file.codecs import ANY_FLOATS, ANYTHING, FLOAT, Codec, word
from csslm.monitor.baseline.expecting import Baseline
from csslm.monitor.baseline.seasons import Seasons
from csslm.monitor.columns import Watched
from csslm.monitor.events.model import EventModel
from csslm.monitor.features.windows import Describer
from csslm.monitor.legacy.channel_scoring import ChannelScorer
from csslm.monitor.legacy.feature_extraction import NoisySeasons, SeriesFeatures
from csslm.monitor.legacy.fleet import LegacyFleet, LegacyMember
from csslm.monitor.legacy.series import LegacySeries
from csslm.monitor.long_form.model import LongForm
from csslm.monitor.recipe import Recipe
from csslm.monitor.series.model import Design, FleetModel, SeriesModel
from csslm.monitor.state import ANSWERS, ENDINGS, Incident
from csslm.tables.schema import Origin


class _Stored(NamedTuple):
    """How a class is stored, where that differs from its name and its annotations."""

    name: str = ""
    #: By attribute: an annotation or a codec that takes the place of its own, and its name in the file.
    types: Mapping[str, Any] = {}
    keys: Mapping[str, str] = {}
    left_out: Sequence[str] = ()


class _Lender:
    """Marks the `FleetModel` within a `LongForm`, which can have no long form itself."""


# A generator cannot be stored, and only a new fit would differ without it.
_SEED = Codec(lambda seed: seed if isinstance(seed, Integral) else None, codecs.optional(codecs.INTEGER).read, "SEED")
_OF_A_LEGACY_MODEL = {"features": "tracks", "channel_scorer": "judge"}
_EXCEPTIONS: dict[type, _Stored] = {
    Sphere: _Stored("Fitted", {"threshold": word(*THRESHOLDS)}),
    SphereSettings: _Stored(types={"gamma": Any, "random_state": _SEED}),
    Detector: _Stored("Learnt"),
    Neighbours: _Stored(types={"measure": word(*MEASURES)}),
    Imputer: _Stored("Disarming", {"context": Context}),
    Member: _Stored(keys={"feature_map": "lens"}),
    FeatureMap: _Stored("Lens"),
    Text: _Stored(keys={"labelled_terms": "lessons"}),
    LabelledTerms: _Stored("Lessons"),
    Guard: _Stored(keys={"calibration_map": "ladder"}),
    CalibrationMap: _Stored("Ladder", keys={"surprisals": "surprises"}),
    Tails: _Stored(keys={"surprisals": "surprises"}),
    Readings: _Stored(keys={"sentinels": "stand_ins"}),
    Sentinels: _Stored("StandIns"),
    Origin: _Stored(keys={"has_header": "header"}),
    # All monitors, and their states.
    Clock: _Stored(types={"kind": word(*KINDS)}, left_out=["changes"]),
    Watched: _Stored(
        types={"numbers": dict[str, Literal["number", "boolean"]], "categories": dict[str, Category | Templates]}
    ),
    Incident: _Stored(types={"ending": word("", *ENDINGS), "answer": word("", *ANSWERS)}),
    Sheet: _Stored("Table", {"rows": ANY_FLOATS}),
    # Series and fleets.
    SeriesModel: _Stored(left_out=["expected", "rule"]),
    FleetModel: _Stored(left_out=["rule"]),
    _Lender: _Stored("Lender", left_out=["rule", "long_form"]),
    LongForm: _Stored(types={"steps": ANY_FLOATS, "of_new_metrics": _Lender}),
    Design: _Stored(types={"day_rows": FLOAT}),
    Recipe: _Stored(types={name: FLOAT for name, hint in get_type_hints(Recipe).items() if hint is float}),
    Baseline: _Stored(types={"traits": ANY_FLOATS}),
    Seasons: _Stored("Patterns"),
    Describer: _Stored(keys={"window_traits": "habits"}),
    # Events.
    EventModel: _Stored(
        "Events", dict.fromkeys(["shapes", "middles", "usual"], ANY_FLOATS), {"extractor": "habits"}, ["long_form"]
    ),
    FeatureExtractor: _Stored("Habits"),
    Population: _Stored("Habit"),
    # The series and fleets of formats 5 to 8.
    LegacySeries: _Stored("Watcher", keys=_OF_A_LEGACY_MODEL, left_out=["expected", "rule", "long_form"]),
    LegacyFleet: _Stored("Fleet", keys=_OF_A_LEGACY_MODEL, left_out=["rule", "long_form"]),
    LegacyMember: _Stored("FleetMember", keys=_OF_A_LEGACY_MODEL),
    ChannelScorer: _Stored("Judge"),
    SeriesFeatures: _Stored("Tracks", {"traits": ANY_FLOATS}),
    NoisySeasons: _Stored("Seasons"),
}
_PLAIN = {str: codecs.TEXT, bool: codecs.FLAG, int: codecs.INTEGER, float: codecs.NUMBER, Any: ANYTHING}
_PLAIN |= {Floats: codecs.FLOATS, Ints: codecs.INTEGERS}


@cache
def codec_of(hint: Any) -> Codec:
    """Return the codec for an annotation."""
    origin, arguments = get_origin(hint), get_args(hint)
    if isinstance(hint, Codec):
        return hint
    if hint in _PLAIN:
        return _PLAIN[hint]
    if origin is Literal:
        return word(*arguments)
    if origin in (list, Sequence):
        return codecs.list_of(codec_of(arguments[0]))
    if origin in (dict, Mapping):
        return codecs.by_name(codec_of(arguments[1]))
    if origin in (Union, UnionType):
        return _union([kind for kind in arguments if kind is not NoneType], NoneType in arguments)
    return _table() if hint is Table else _record(hint)


def _union(kinds: list[Any], is_optional: bool) -> Codec:
    if any(get_origin(kind) is Callable for kind in kinds):
        return ANYTHING  # It refuses a function, and says what to do instead.
    codec = codec_of(kinds[0]) if len(kinds) == 1 else codecs.one_of({kind: codec_of(kind) for kind in kinds})
    return codecs.optional(codec) if is_optional else codec


def _record(kind: Any) -> Codec:
    stored = _EXCEPTIONS.get(kind, _Stored())
    kind = FleetModel if kind is _Lender else kind
    hints = get_type_hints(kind, localns={"FleetModel": FleetModel}) | dict(stored.types)
    attributes = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    fields = [
        codecs.Field(stored.keys.get(attribute, attribute), attribute, codec_of(hints[attribute]))
        for attribute in attributes
        if attribute not in stored.left_out
    ]
    return codecs.record(stored.name or kind.__name__, kind, fields)


def _table() -> Codec:
    """A state's table is written from its blocks, without joining them."""
    sheet = codec_of(Sheet)

    def write(table: Table) -> Any:
        keys, blocks = table.in_blocks()
        return sheet.write(Sheet(keys, blocks[0])) | {"rows": Blocks(blocks)}

    return sheet._replace(write=write, read=lambda tree: Table.of(*sheet.read(tree)))
