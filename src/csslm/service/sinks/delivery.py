"""Sinks that are sent the outbox. A message leaves it only once it has been accepted, so it comes at least once."""

import re
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

from csslm.service.calls import Caller, RefusalError
from csslm.service.config import ALERTMANAGER, SinkConfig
from csslm.service.store.incidents import Incidents, Record, in_utc

_SECONDS, _MESSAGES = 10.0, 200
# Alertmanager forgets its alerts when it restarts, and ends one that is not sent again in time. That time outlasts a
# restart of the service.
_RESEND_SECONDS, _VALID = 10.0, 900e6
# An incident that is over before Alertmanager has heard of it must outlast its usual group_wait, or nobody is told.
_HELD = 45e6


class Webhook:
    """One incident's messages keep their order. One that is refused holds up no other incident's."""

    def __init__(self, config: SinkConfig, incidents: Incidents, url: str) -> None:
        self._config, self._incidents, self._url = config, incidents, url
        self.caller = Caller(config.headers, _SECONDS)

    def deliver(self, beat: Callable[[], None]) -> None:
        refused, after = dict[int, OSError](), 0
        while waiting := self._incidents.waiting(self._config.name, after, _MESSAGES):
            for after, record in waiting.items():
                try:
                    if record.id not in refused:
                        self.caller.call("POST", self._config.address, json=record.message(self._url))
                        self._incidents.delivered([after])
                except RefusalError as error:
                    # Several refusals are the receiver's fault, and not a message's.
                    if len(refused := refused | {record.id: error}) > 8 or error.status in (429, 502, 503, 504):
                        raise
                beat()
        for refusal in refused.values():
            raise refusal


class Alertmanager:
    """It is sent each change, and all open incidents again and again."""

    def __init__(self, config: SinkConfig, incidents: Incidents, url: str, clock: Callable[[], float]) -> None:
        self._config, self._incidents, self._url, self._clock = config, incidents, url, clock
        self.caller, self._resent = Caller(config.headers, _SECONDS), float("-inf")

    def deliver(self, beat: Callable[[], None]) -> None:
        while waiting := self._incidents.waiting(self._config.name, 0, 25 * _MESSAGES):
            unheard = {record.id for record in waiting.values() if record.is_open}
            self._send(list({record.id: record for record in waiting.values()}.values()), unheard)
            self._incidents.delivered(list(waiting))
            beat()
        if time.monotonic() > self._resent + _RESEND_SECONDS:
            self._send(self._incidents.listed("is_open = 1 AND is_paged"), set())
            self._resent = time.monotonic()

    def _send(self, records: list[Record], unheard: set[int]) -> None:
        now, alerts = self._clock(), []
        for record in records:
            is_firing = record.is_open and record.facts.get("muted_until", 0.0) <= now
            is_fresh = record.id in unheard and not record.is_open and now - record.changed < _VALID
            alerts.append(self._alert(record, now + (_VALID if is_firing else _HELD * is_fresh), now))
        self.caller.call("POST", self._config.address, "api/v2/alerts", json=alerts)

    def _alert(self, record: Record, end: float, now: float) -> dict[str, Any]:
        message = record.message(self._url)
        fixed = {"alertname": "csslm", "monitor": record.monitor, "incident": record.id, "group": message["group"]}
        start = datetime.fromisoformat(message["start"]) if isinstance(message["start"], str) else None
        began = 1e6 * start.astimezone(UTC).timestamp() if start and start.tzinfo else record.facts["opened"]
        return {
            "labels": labelled({name: str(value) for name, value in fixed.items()}, message["entity"]),
            "annotations": {"summary": message["reason"], "columns": ", ".join(message["columns"])},
            "startsAt": in_utc(min(began, record.facts["opened"], now - 1e3)),
            "endsAt": in_utc(end),
            "generatorURL": message["url"],
        }


def labelled(fixed: Mapping[str, str], keys: Mapping[str, str]) -> dict[str, str]:
    """Add an entity's keys to some labels, under names that Prometheus allows and that are not taken."""
    labels = dict(fixed)
    for key, value in keys.items():
        name = re.sub(r"\W", "_", key, flags=re.ASCII)
        while name in labels or not re.match(r"(?!__)[A-Za-z_]", name):
            name = f"key_{name}"
        labels[name] = value
    return {name: value for name, value in labels.items() if value}


def sink_for(config: SinkConfig, incidents: Incidents, url: str, clock: Callable[[], float]) -> Webhook | Alertmanager:
    return (
        Alertmanager(config, incidents, url, clock) if config.kind == ALERTMANAGER else Webhook(config, incidents, url)
    )
