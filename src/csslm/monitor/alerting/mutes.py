"""Maintenance. A muted row keeps its stream's clock going, and otherwise leaves no trace, like a repeat."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from csslm.history.entities.keys import Entity, EntityKeys
from csslm.kernels.arrays import Bools
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import Arrival
from csslm.monitor.state import Mute
from csslm.tables.source import find_column

MUTED = "muted"
MOST_MUTES = 1000


def checked(model: Fitted, start: float, end: float, keys: Mapping[str, Any]) -> Mute:
    written, known = model.watched.clock.written, model.watched.keys
    if end < start:
        raise ValueError(f"A mute cannot end, at {written(end)}, before it starts, at {written(start)}.")
    for name in (name for name in keys if not known or find_column(known, name) is None):
        has = f"its keys are {', '.join(map(repr, known))}" if known else "it has none. Leave it out"
        raise ValueError(f"{name!r} is no key of this monitor: {has}.")
    return Mute(start, end, {str(find_column(known, name)): str(value) for name, value in keys.items()})


def is_of_a_stranger(model: Fitted, mute: Mute) -> bool:
    return model.has_members and not any(covers(mute, entity) for entity in model.roster.entities)


def _entity_keys(mute: Mute) -> EntityKeys:
    return EntityKeys.of({name: pl.Series([value]) for name, value in mute.keys.items()}, None)


def covers(mute: Mute, entity: Entity) -> bool:
    """A mute without keys covers all. An entity of several keys is known only by its name."""
    if len(mute.keys) == 1 and entity.hash == _entity_keys(mute).hashes[0, 0]:
        return True
    name = f", {entity.name}, ".casefold()
    return all(f", {key} {value.strip()}, ".casefold() in name for key, value in mute.keys.items())


def applied(model: Fitted, mutes: Sequence[Mute], rows: Rows, arrivals: Arrivals) -> tuple[Arrivals, Bools]:
    """Also mark the muted rows. The row after them starts afresh, and no muted time counts as a silence."""
    moments, is_new = rows.times.moments, arrivals.kinds == Arrival.NEW
    waits = arrivals.waits * is_new
    is_muted = np.zeros(len(moments), bool)
    follows = np.zeros(len(moments), bool)
    gaps = arrivals.gaps.copy()
    earliest, latest = (moments - waits).min(), moments.max()
    for mute in (mute for mute in mutes if mute.end >= earliest and mute.start <= latest):
        is_meant = np.ones(len(moments), bool)
        if mute.keys and rows.entity_keys is not None:
            places = [model.watched.keys.index(name) for name in mute.keys]
            is_meant = (rows.entity_keys.hashes[places] == _entity_keys(mute).hashes).all(axis=0)
        is_muted |= is_meant & (mute.start <= moments) & (moments <= mute.end)
        is_after = is_meant & is_new & (moments - waits <= mute.end) & (mute.end < moments)
        follows |= is_after
        unmuted = moments - mute.end + np.maximum(mute.start - (moments - waits), 0.0)
        gaps[is_after] *= np.maximum(unmuted[is_after] - _steps(model, arrivals)[is_after], 0.0) / waits[is_after]
    kinds = np.where(is_muted, Arrival.AGAIN.value, np.where(follows, Arrival.FOLLOWED.value, arrivals.kinds))
    return arrivals._replace(kinds=kinds, gaps=gaps), is_muted


def _steps(model: Fitted, arrivals: Arrivals) -> Any:
    return model.roster.steps[arrivals.places[arrivals.slots]]
