"""What every monitor has, field by field, as in `fields`."""

from csslm.features.coders.categories import Category
from csslm.features.coders.texts import Templates
from csslm.history.cadence import Cadence
from csslm.history.clock import KINDS, Clock
from csslm.history.entities.whose import Entity
from csslm.model_file import fields
from csslm.model_file.codecs import (
    FLAG,
    FLOATS,
    INTEGER,
    NUMBER,
    TEXT,
    by_name,
    list_of,
    one_of,
    optional,
    record,
    word,
)
from csslm.monitor.columns import Watched
from csslm.monitor.fitted import Training
from csslm.monitor.ingest.roster import Expected

WATCHED = record(
    "Watched",
    Watched,
    time=optional(TEXT),
    clock=record("Clock", Clock, kind=word(*KINDS), zone=optional(TEXT), offset=optional(NUMBER), unit=NUMBER),
    numbers=by_name(word("number", "boolean")),
    categories=by_name(one_of({Category: fields.CATEGORY, Templates: fields.TEMPLATES})),
    left_out=by_name(TEXT),
    keys=list_of(TEXT),
    other_time=optional(TEXT),
    other_unit=NUMBER,
)
CADENCE = record("Cadence", Cadence, step=NUMBER, regular=FLAG, due=FLOATS, allowed=NUMBER)
#: The fields of every monitor.
FITTED = {
    "schema": fields.SCHEMA,
    "watched": WATCHED,
    "calibration": fields.CALIBRATION,
    "training": record(
        "Training",
        Training,
        first=NUMBER,
        last=NUMBER,
        normal_rows=INTEGER,
        anomalies=INTEGER,
        checked=INTEGER,
        has_copies=FLAG,
    ),
    "notes": list_of(TEXT),
    "origin": optional(fields.ORIGIN),
    "cadence": CADENCE,
}
_ENTITY = record("Entity", Entity, key=INTEGER, hash=INTEGER, name=TEXT, label=TEXT)
EXPECTED = list_of(record("Expected", Expected, entity=_ENTITY, cadence=CADENCE))
