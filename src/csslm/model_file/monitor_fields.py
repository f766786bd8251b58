"""Any monitor and its state, field by field. `series_fields` has the parts that all of them share."""

from typing import Any

from csslm.history.entities import habits
from csslm.history.entities.labels import Labels, Marked
from csslm.history.entities.store import Sheet, Store
from csslm.history.entities.whose import Entity
from csslm.model_file import fields, series_fields
from csslm.model_file.codecs import (
    ANY_FLOATS,
    FLAG,
    FLOATS,
    INTEGER,
    INTEGERS,
    NUMBER,
    TEXT,
    Codec,
    list_of,
    one_of,
    optional,
    record,
)
from csslm.model_file.contents import SavedMonitor
from csslm.model_file.series_fields import ARRIVALS, CADENCE, FITTED, INCIDENT, OF_A_SERIES, TRACKS
from csslm.monitor.events.alarms import Case, Debts
from csslm.monitor.events.watcher import Events, EventState
from csslm.monitor.fleet.watcher import Fleet, FleetState, Guest, Member
from csslm.monitor.register import Expected, Register, Roster
from csslm.monitor.series.watcher import State, Watcher

_ENTITY = record("Entity", Entity, key=INTEGER, hash=INTEGER, name=TEXT, label=TEXT)
_ROSTER = record("Roster", Roster, expected=list_of(record("Expected", Expected, entity=_ENTITY, cadence=CADENCE)))
_REGISTER = record("Register", Register, count_so_far=INTEGER, lasts=FLOATS, deadlines=ANY_FLOATS, numbers=INTEGERS)
_OF_ENTITIES = {"register": _REGISTER, "silent": list_of(INCIDENT)}

_FLEET = record(
    "Fleet",
    Fleet,
    **OF_A_SERIES,
    roster=_ROSTER,
    members=list_of(
        record("FleetMember", Member, tracks=TRACKS, scale=OF_A_SERIES["scale"], guard=optional(fields.GUARD))
    ),
    horizon=NUMBER,
)
_GUESTS = list_of(
    record("Guest", Guest, hash=INTEGER, state=series_fields.STATE, incident=optional(INCIDENT), shown=ANY_FLOATS)
)
_FLEET_STATE = record(
    "FleetState",
    FleetState,
    last=NUMBER,
    guests=Codec(lambda own: _GUESTS.write(own.values()), lambda tree: {own.hash: own for own in _GUESTS.read(tree)}),
    **_OF_ENTITIES,
)

_HABIT = record("Habit", habits.Habit, span=NUMBER, wait=NUMBER, priors=FLOATS, novelties=FLOATS, repeats=FLAG)
_EVENTS = record(
    "Events",
    Events,
    **FITTED,
    habits=record("Habits", habits.Habits, keys=list_of(_HABIT), delay=optional(NUMBER), horizon=NUMBER, lull=NUMBER),
    detector=fields.DETECTOR,
    shapes=ANY_FLOATS,
    middles=ANY_FLOATS,
    usual=ANY_FLOATS,
    whole=INTEGERS,
    hours=FLOATS,
    roster=_ROSTER,
    rule=optional(fields.RULE),
)
_SHEET = record("Sheet", Sheet, hashes=INTEGERS, rows=ANY_FLOATS)
_MARKED = record("Marked", Marked, moments=FLOATS, hashes=INTEGERS, anomalies=FLOATS)
_CASE = record("Case", Case, key=INTEGER, hash=INTEGER, incident=INCIDENT, closes=NUMBER, debt=NUMBER, rows=NUMBER)
_EVENT_STATE = record(
    "EventState",
    EventState,
    memory=record(
        "EntityMemory",
        habits.Memory,
        stores=list_of(record("Store", Store, settled=_SHEET, recent=_SHEET)),
        labels=record("Labels", Labels, waiting=_MARKED, counted=_MARKED),
        last=NUMBER,
        idle=NUMBER,
    ),
    arrivals=ARRIVALS,
    debts=record("Debts", Debts, debt=NUMBER, since=INTEGER, cases=list_of(_CASE)),
    **_OF_ENTITIES,
)

_LEARNT = one_of({Watcher: series_fields.WATCHER, Fleet: _FLEET, Events: _EVENTS})
STATE = one_of({State: series_fields.STATE, FleetState: _FLEET_STATE, EventState: _EVENT_STATE})


def tree_of(saved: SavedMonitor) -> dict[str, Any]:
    tree = {"class": saved.kind, "parameters": fields.DICTIONARY.write(saved.parameters)}
    return tree | {"learnt": _LEARNT.write(saved.watcher), "state": STATE.write(saved.state)}


def model_of(tree: dict[str, Any]) -> SavedMonitor:
    parameters = fields.DICTIONARY.read(tree["parameters"])
    return SavedMonitor(parameters, _LEARNT.read(tree["learnt"]), STATE.read(tree["state"]))
