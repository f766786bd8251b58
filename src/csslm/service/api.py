"""What the routes do, in plain values. A request that cannot be met raises ValueError, or LookupError for a name."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from csslm.history import lengths
from csslm.history.clock import Clock
from csslm.kernels.arrays import Floats
from csslm.monitor.alerting import mutes
from csslm.monitor.ingest import intake
from csslm.monitor.state import ANOMALY, NORMAL, Mute
from csslm.service.config import PUSHED
from csslm.service.loop import Service, Watch
from csslm.service.runner import Runner
from csslm.service.sources import pushed
from csslm.service.store import journal
from csslm.service.store.incidents import Record, written
from csslm.service.store.journal import Entry

_ANSWERS = {NORMAL: NORMAL, "false": NORMAL, ANOMALY: ANOMALY, "real": ANOMALY}
_MOST_LISTED, _MOST_SUGGESTED = 1000, 50


class MissingError(LookupError):
    pass


def watch_named(service: Service, name: Any) -> Watch:
    if not isinstance(name, str) or name not in service.watches:
        raise MissingError(f"There is no monitor {name!r}. The monitors are {', '.join(map(repr, service.watches))}.")
    return service.watches[name]


def _record(service: Service, number: int) -> Record:
    for record in service.incidents.listed("id = ?", min(number, 2**62)):
        return record
    raise MissingError(f"There is no incident {number}. It may be older than the retention.")


def _shown(record: Record, service: Service) -> dict[str, Any]:
    facts = record.facts
    more = {name: facts[name] for name in ("peak", "rows", "ending", "answer", "moments")}
    is_muted = record.is_open and facts.get("muted_until", 0.0) > service.clock()
    marks = {"open": record.is_open, "paged": record.is_paged, "muted": is_muted, "trouble": record.number is None}
    return record.message(service.url) | more | marks


def incident(service: Service, number: int) -> dict[str, Any]:
    return _shown(_record(service, number), service)


def incidents(service: Service, query: Mapping[str, str]) -> list[dict[str, Any]]:
    """The open ones come first, and then the latest."""
    conditions, values = ["1"], list[Any]()
    tests = {"monitor": "monitor = ?", "before": "id < ?", "group": "coalesce(json_extract(facts, '$.group'), id) = ?"}
    for name in (name for name in tests if name in query):
        conditions.append(tests[name])
        values.append(query[name] if name == "monitor" else _whole(query, name))
    for key, value in _keys(json.loads(query.get("entity", "{}"))).items():
        conditions.append(
            "EXISTS (SELECT * FROM json_each(facts, '$.entity') WHERE key = ? AND value = ? COLLATE NOCASE)"
        )
        values += [key, value]
    if (status := query.get("status")) not in (None, "firing", "resolved"):
        raise ValueError("status must be firing or resolved.")
    most, found = min(_whole(query, "limit") if "limit" in query else _MOST_LISTED, _MOST_LISTED), list[Record]()
    for is_open in {"firing": [1], "resolved": [0]}.get(status or "", [1, 0]):
        found += service.incidents.listed(
            " AND ".join(["is_open = ?", *conditions]), is_open, *values, most=most - len(found)
        )
    return [_shown(record, service) for record in found]


def _whole(query: Mapping[str, str], name: str) -> int:
    if not (query[name].isascii() and query[name].isdecimal() and len(query[name]) < 19):
        raise ValueError(f"{name} must be a whole number.")
    return int(query[name])


def _keys(given: Any) -> dict[str, str]:
    if not isinstance(given, dict) or not all(type(value) in (str, int) for value in given.values()):
        raise ValueError('entity must give the values of keys, as in {"host": "web-2"}.')
    return {key: str(value) for key, value in given.items()}


def answer(service: Service, number: int, given: Any) -> dict[str, Any]:
    word = given.get("answer") if isinstance(given, dict) else None
    if not isinstance(word, str) or word not in _ANSWERS:
        raise ValueError('Send {"answer": "anomaly"} for a real one, or {"answer": "normal"}.')
    if (record := _record(service, number)).number is None:
        raise ValueError("That is a trouble of the service's own, which takes no answer. It ends once it is mended.")
    watch_named(service, record.monitor).runner.answer(record, _ANSWERS[word])
    return incident(service, number)


def _meant(service: Service, given: Any, allowed: tuple[str, ...]) -> tuple[list[Runner], dict[str, str]]:
    """Without a monitor, a mute is for all that have its keys."""
    if not isinstance(given, dict) or given.keys() - set(allowed):
        raise ValueError(f"Send an object with some of {', '.join(allowed)}.")
    keys = _keys(given.get("entity") or {})
    if "monitor" in given:
        return [watch_named(service, given["monitor"]).runner], keys
    watching = [watch.runner for watch in service.watches.values() if watch.runner.running]
    if not (runners := [each for each in watching if keys.keys() <= set(each.model().model.watched.keys)]):
        raise ValueError(f"No monitor that is watching has the keys {list(keys)}. Name a monitor, or check the keys.")
    return runners, keys


def mute(service: Service, given: Any) -> dict[str, Any]:
    runners, keys = _meant(service, given, ("monitor", "entity", "start", "end", "for"))
    if ("end" in given) == ("for" in given):
        raise ValueError('Say when the mute ends, either as "end", a time, or as "for", a length such as "2h".')
    wanted, notes = list[Mute](), list[str]()
    for runner in runners:
        model = runner.model().model
        start = intake.moment(given["start"], model) if "start" in given else runner.present()
        length = lengths.on_a_clock(given["for"], model.watched.clock, '"for"') if "for" in given else None
        wanted.append(
            mutes.checked(model, start, intake.moment(given["end"], model) if length is None else start + length, keys)
        )
        written(wanted[-1].end, model.watched.clock)
    for runner, each in zip(runners, wanted, strict=True):
        notes += runner.steer(Entry(journal.MUTE, list(each), runner.age))
    return {"mutes": [each for runner in runners for each in _mutes(runner)], "notes": notes}


def unmute(service: Service, given: Any) -> dict[str, Any]:
    runners, keys = _meant(service, given, ("monitor", "entity"))
    for runner in runners:
        runner.steer(Entry(journal.UNMUTE, [runner.present() - 1.0, keys], runner.age))
    return {"mutes": [each for runner in runners for each in _mutes(runner)], "notes": []}


def _mutes(runner: Runner) -> list[dict[str, Any]]:
    if (running := runner.running) is None:
        return []
    clock, now = running.model.watched.clock, runner.present()
    return [
        {"monitor": runner.config.name, "entity": keys, "start": written(start, clock), "end": written(end, clock)}
        for start, end, keys in running.engine.state.mutes
        if end > now
    ]


def push(watch: Watch, body: bytes) -> tuple[list[dict[str, Any]], bool]:
    """Return a verdict for each row, and whether they were judged or only gathered."""
    config, runner = watch.config, watch.runner
    if config.source != PUSHED:
        raise ValueError(f"The monitor {config.name!r} reads its rows from {config.source}, and takes none here.")
    entry = pushed.entry_of(body, runner.clock())
    if runner.running is None:
        pushed.check_for_a_fit(entry, config)
    if (taken := runner.take(entry)) is None:
        blank = {"score": None, "p_value": None, "anomaly": 0, "incident": None}
        return [blank | {"reason": f"kept, but not judged. {watch.upkeep.waiting}"}] * entry.frame.height, False
    verdicts, ids, notes = taken
    fields = _plain(verdicts.scores), _plain(verdicts.p_values), verdicts.flagged.tolist(), verdicts.incidents.tolist()
    answers = [
        {"score": score, "p_value": p_value, "anomaly": int(alarms), "incident": ids.get(number), "reason": reason}
        for score, p_value, alarms, number, reason in zip(*fields, verdicts.reasons.tolist(), strict=True)
    ]
    if notes:
        answers[0]["notes"] = notes
        watch.of_source.note(notes)
    return answers, True


def _plain(values: Floats) -> list[float | None]:
    return [value if abs(value) < np.inf else None for value in values.tolist()]


def status(service: Service) -> dict[str, Any]:
    queued = service.incidents.queued()
    monitors = []
    for name, watch in service.watches.items():
        model, (state, words) = watch.runner.running and watch.runner.running.model, watch.state
        faults = [fault for fault in (watch.of_source.fault, watch.of_model.fault) if fault]
        monitors.append(
            {"name": name, "source": watch.config.source, "state": state, "detail": words, "faults": faults}
            | {"warnings": list(map(service.config.secrets.hidden, watch.warnings)), "lag_seconds": watch.lag}
            | {"notes": [*watch.of_model.notes, *watch.of_source.notes], "mutes": _mutes(watch.runner)}
            | {"shape": model and model.shape, "keys": model.watched.keys if model else []}
        )
    sinks = [
        {"name": name, "fault": each.fault, "queue": queued.get(name, 0)} for name, each in service.of_sinks.items()
    ]
    return {"monitors": monitors, "sinks": sinks, "fault": service.database.fault}


def entities(watch: Watch, query: Mapping[str, str]) -> list[dict[str, str]]:
    """Suggest some of those whose keys hold a text."""
    with watch.runner.lock:
        known, wanted = list(watch.runner.model().entities.values()), query.get("like", "").casefold()
    found = (keys for keys in known if any(wanted in value.casefold() for value in keys.values()))
    return sorted(found, key=lambda keys: [(len(value), value) for value in keys.values()])[:_MOST_SUGGESTED]


def plot(watch: Watch, query: Mapping[str, str]) -> dict[str, Any]:
    """Return an entity's points between two moments, or round a fault, or its latest."""
    runner = watch.runner
    with runner.lock:
        running, now = runner.model(), runner.present()
        waiting = list(running.points)
    model, entity = running.model, running.id_of(_keys(json.loads(query.get("entity", "{}"))))
    usual = model.forgets_after if model.shape == "events" else 240 * model.cadence.step
    start, end = (float(query.get(name, default)) for name, default in (("start", now - usual), ("end", now)))
    if not abs(start) + abs(end) < 1e18:
        raise ValueError("start and end must be moments, in microseconds since 1970.")
    if "around" in query:
        margin = max(end - start, usual / 4)
        start, end = start - 1.5 * margin, min(end + margin, max(now, end))
    trace, clock = runner.plots.trace(entity, running.columns, start, end, waiting), model.watched.clock
    if len(trace.moments) and ("around" in query or "start" not in query):
        start = max(start, float(trace.moments[0]) - (end - trace.moments[0]) / 20)
    bands = (
        dict(zip(("least", "most", "low", "high"), map(_short, ends), strict=True))
        for ends in zip(*trace[3:], strict=True)
    )
    return {
        "start": start,
        "end": end,
        "now": now,
        "step": model.cadence.step,
        "shape": model.shape,
        "offset": _offset(clock, end),
        "moments": trace.moments.tolist(),
        "score": _short(trace.scores),
        "threshold": _short(trace.thresholds),
        "columns": [
            {"name": name, "title": title, **ends}
            for name, title, ends in zip(running.columns, model.titles, bands, strict=True)
        ],
    }


def _offset(clock: Clock, moment: float) -> float | None:
    """How far the rows' wall clock is ahead of UTC. Times that are no dates have none."""
    return clock.local(np.array([moment])).item() - moment if clock.kind == "date" else None


def _short(values: Floats) -> list[float | None]:
    return [None if value is None else float(f"{value:.7g}") for value in _plain(values)]
