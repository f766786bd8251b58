"""Which of a monitor's incidents the sinks hear of.

All do, but while the monitor catches up they are held. Those that are then still open, or only just over, are let go.
A gap in the rows that nobody saw until it was over, such as the service's own downtime, pages only if a fault follows.
"""

import sqlite3
from collections.abc import Iterable

from csslm.history.clock import MINUTE
from csslm.monitor.alerting.budget import QUIET_ROWS
from csslm.monitor.explain.signs import STUCK, Sign
from csslm.monitor.state import RETIRED, Incident
from csslm.service.running_model import RunningModel
from csslm.service.store.incidents import Incidents, Record, facts_of

_JUST_OVER = 15 * MINUTE
_OF_A_GAP = Sign("", STUCK, 0.0, 0.0, 0.0).key
_OPEN = "is_open = 1 AND monitor = ? AND number NOT NULL"


class Pager:
    def __init__(self, monitor: str, incidents: Incidents) -> None:
        self._monitor, self._incidents = monitor, incidents
        self.is_holding = True

    def record(
        self, connection: sqlite3.Connection, touched: Iterable[Incident], running: RunningModel, now: float
    ) -> dict[int, int]:
        """Store some incidents as they stand, and return the service's id for each. To do so twice changes nothing."""
        ids, store, monitor = dict[int, int](), self._incidents, self._monitor
        for incident in sorted(touched, key=lambda each: each.id):
            is_a_past_gap = not incident.is_silence and list(incident.reach) == [_OF_A_GAP]
            facts = facts_of(incident, running.model.watched.clock) | {"is_a_past_gap": is_a_past_gap}
            pages = not (self.is_holding or is_a_past_gap)
            if (old := store.find(connection, monitor, incident.id)) is None:
                first = store.find(connection, monitor, incident.group)
                facts |= {"entity": running.keys_of(incident), "group": first and first.id, "opened": now}
                new = Record(0, monitor, incident.id, incident.is_open, pages, now, facts)
            elif old.is_open:
                new = Record(*old[:3], incident.is_open, old.is_paged or pages, now, old.facts | facts)
            else:
                new = old._replace(facts=old.facts | {"answer": facts["answer"] or old.facts["answer"]})
            ids[incident.id] = store.put(connection, new, old).id
        return ids

    def release(self, connection: sqlite3.Connection, running: RunningModel, now: float) -> None:
        model = running.model
        just_over = _JUST_OVER if model.watched.clock.kind == "date" else QUIET_ROWS * model.cadence.step
        earliest = running.engine.now - just_over
        held = "monitor = ? AND NOT is_paged AND (is_open OR json_extract(facts, '$.moments[1]') >= ?)"
        for old in reversed(self._incidents.listed(held, self._monitor, earliest, connection=connection)):
            if not old.facts["is_a_past_gap"]:
                self._incidents.put(connection, old._replace(is_paged=True, changed=now), old)

    def mark_muted(self, connection: sqlite3.Connection, running: RunningModel, present: float, now: float) -> None:
        """An open incident stays open under a mute, but Alertmanager stops paging. `present` is the rows' now."""
        mutes = [mute for mute in running.engine.state.mutes if mute.start <= present < mute.end]
        for old in self._incidents.listed(_OPEN, self._monitor, connection=connection):
            keys = {(key, value.casefold()) for key, value in old.facts["entity"].items()}
            ends = (mute.end for mute in mutes if {(key, value.casefold()) for key, value in mute.keys.items()} <= keys)
            until = now + max(ends, default=present) - present
            self._incidents.put(connection, old._replace(facts=old.facts | {"muted_until": until}), old)

    def retire_all_but(self, connection: sqlite3.Connection, kept: Iterable[Incident], now: float) -> None:
        """End the stored incidents that the engine does not have."""
        numbers = {each.id for each in kept}
        for old in self._incidents.listed(_OPEN, self._monitor, connection=connection):
            if old.number not in numbers:
                self._incidents.close(connection, old, RETIRED, now)
