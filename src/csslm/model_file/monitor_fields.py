"""A monitor and its state, field by field, as in `fields`. The places within their arrays belong to the format too."""

from typing import Any

from csslm.history import tracks
from csslm.history.cadence import Cadence
from csslm.history.clock import KINDS, Clock
from csslm.history.seasons import Seasons
from csslm.model_file import fields
from csslm.model_file.codecs import (
    ANY_FLOATS,
    FLAG,
    FLOATS,
    INTEGER,
    INTEGERS,
    NUMBER,
    TEXT,
    by_name,
    list_of,
    optional,
    record,
    word,
)
from csslm.model_file.contents import SavedMonitor
from csslm.monitor import alarms, arrivals
from csslm.monitor.columns import Watched
from csslm.monitor.incidents import Incident
from csslm.monitor.judge import Judge, Scale
from csslm.monitor.watcher import Memory, State, Training, Watcher

_WATCHED = record(
    "Watched",
    Watched,
    time=optional(TEXT),
    clock=record("Clock", Clock, kind=word(*KINDS), zone=optional(TEXT), offset=optional(NUMBER), unit=NUMBER),
    numbers=by_name(word("number", "boolean")),
    categories=by_name(fields.CATEGORY),
    left_out=by_name(TEXT),
)
_TRACKS = record(
    "Tracks",
    tracks.Tracks,
    traits=ANY_FLOATS,
    seasons=record("Seasons", Seasons, places=INTEGERS, slot=NUMBER, origin=NUMBER, effects=FLOATS, spreads=FLOATS),
    forecasts=FLOATS,
    scales=FLOATS,
)
_WATCHER = record(
    "Watcher",
    Watcher,
    schema=fields.SCHEMA,
    watched=_WATCHED,
    cadence=record("Cadence", Cadence, step=NUMBER, regular=FLAG, due=FLOATS, allowed=NUMBER),
    tracks=_TRACKS,
    judge=record(
        "Judge", Judge, detectors=list_of(fields.DETECTOR), guard=fields.GUARD, directions=INTEGERS, columns=INTEGERS
    ),
    scale=record("Scale", Scale, centres=FLOATS, spreads=FLOATS, gross=FLOATS, bursty=INTEGERS),
    calibration=fields.CALIBRATION,
    training=record(
        "Training",
        Training,
        first=NUMBER,
        last=NUMBER,
        normal_rows=INTEGER,
        anomalies=INTEGER,
        checked=INTEGER,
        has_copies=FLAG,
    ),
    notes=list_of(TEXT),
    origin=optional(fields.ORIGIN),
)
_INCIDENT = record(
    "Incident", Incident, number=INTEGER, start=NUMBER, end=NUMBER, rows=INTEGER, peak=NUMBER, worst=NUMBER, reason=TEXT
)
STATE = record(
    "State",
    State,
    memory=record(
        "Memory",
        Memory,
        tracks=record("TrackMemory", tracks.Memory, columns=ANY_FLOATS, cycles=FLOATS),
        smoothed=ANY_FLOATS,
        alarms=record("AlarmMemory", alarms.Memory, channels=FLOATS, counts=FLOATS),
    ),
    arrivals=record("Arrivals", arrivals.Memory, moments=ANY_FLOATS, prints=INTEGERS, marks=ANY_FLOATS),
    incident=optional(_INCIDENT),
)


def tree_of(saved: SavedMonitor) -> dict[str, Any]:
    tree = {"class": saved.kind, "parameters": fields.DICTIONARY.write(saved.parameters)}
    return tree | {"learnt": _WATCHER.write(saved.watcher), "state": STATE.write(saved.state)}


def model_of(tree: dict[str, Any]) -> SavedMonitor:
    parameters = fields.DICTIONARY.read(tree["parameters"])
    return SavedMonitor(parameters, _WATCHER.read(tree["learnt"]), STATE.read(tree["state"]))
