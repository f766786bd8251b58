"""Any monitor and its state, field by field. `fitted_fields` has the parts that all of them share."""

from typing import Any

from csslm.history.entities import habits, pairs
from csslm.history.table import Sheet, Table
from csslm.model_file import fields, legacy_fields, series_fields
from csslm.model_file.archive import Blocks
from csslm.model_file.codecs import (
    ANY_FLOATS,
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
from csslm.model_file.contents import SavedMonitor
from csslm.model_file.fitted_fields import EXPECTED, FITTED
from csslm.monitor.events.exposure import Exposure
from csslm.monitor.events.watcher import Events
from csslm.monitor.legacy.fleet import Fleet
from csslm.monitor.legacy.watcher import Watcher
from csslm.monitor.series.model import FleetModel, SeriesModel
from csslm.monitor.state import ANSWERS, ENDINGS, Incident, Mute, State

_HABIT = record(
    "Habit", habits.Habit, span=NUMBER, wait=NUMBER, priors=FLOATS, novelties=FLOATS, repeats=FLAG, poolings=FLOATS
)
_PAIR = record("Pair", pairs.Pair, keys=list_of(INTEGER), horizon=NUMBER, priors=FLOATS, repeats=FLOATS)
_HABITS = record(
    "Habits",
    habits.Habits,
    keys=list_of(_HABIT),
    delay=optional(NUMBER),
    amounts=INTEGERS,
    pairs=list_of(_PAIR),
    **dict.fromkeys(("horizon", "lull", "window", "first"), NUMBER),
)
_EVENTS = record(
    "Events",
    Events,
    **FITTED,
    habits=_HABITS,
    exposure=optional(record("Exposure", Exposure, small=NUMBER, calibration=fields.CALIBRATION)),
    detector=fields.DETECTOR,
    shapes=ANY_FLOATS,
    middles=ANY_FLOATS,
    usual=ANY_FLOATS,
    whole=INTEGERS,
    hours=FLOATS,
    expected=EXPECTED,
    rule=optional(fields.RULE),
)

_LEARNT = one_of(
    {
        SeriesModel: series_fields.SERIES,
        FleetModel: series_fields.FLEET,
        Events: _EVENTS,
        Watcher: legacy_fields.WATCHER,
        Fleet: legacy_fields.FLEET,
    }
)

_SHEET = record("Table", Sheet, keys=INTEGERS, rows=ANY_FLOATS)


def _tree_of_a_table(table: Table) -> Any:
    keys, blocks = table.in_blocks()
    return _SHEET.write(Sheet(keys, blocks[0])) | {"rows": Blocks(blocks)}


INCIDENT = record(
    "Incident",
    Incident,
    **dict.fromkeys(("id", "owner", "rows", "quiet", "group", "idle"), INTEGER),
    **dict.fromkeys(("start", "end", "peak", "worst", "announced", "expires", "severity", "size", "slack"), NUMBER),
    **dict.fromkeys(("entity", "reason"), TEXT),
    **dict.fromkeys(("is_silence", "is_open"), FLAG),
    **dict.fromkeys(("blame", "reach"), by_name(NUMBER)),
    ending=word("", *ENDINGS),
    answer=word("", *ANSWERS),
)
MUTE = record("Mute", Mute, start=NUMBER, end=NUMBER, keys=by_name(TEXT))
STATE = record(
    "State",
    State,
    tables=by_name(Codec(_tree_of_a_table, lambda tree: Table.of(*_SHEET.read(tree)))),
    incidents=list_of(INCIDENT),
    last_id=INTEGER,
    elapsed=NUMBER,
    last_stream=INTEGER,
    past=list_of(INCIDENT),
    mutes=list_of(MUTE),
)


def tree_of(saved: SavedMonitor) -> dict[str, Any]:
    tree = {"class": saved.kind, "parameters": fields.DICTIONARY.write(saved.parameters)}
    return tree | {"learnt": _LEARNT.write(saved.watcher), "state": STATE.write(saved.state)}


def model_of(tree: dict[str, Any]) -> SavedMonitor:
    parameters = fields.DICTIONARY.read(tree["parameters"])
    return SavedMonitor(parameters, _LEARNT.read(tree["learnt"]), STATE.read(tree["state"]))
