"""From the three kinds of state of formats 5 to 7 to the tables of format 8.

Like the steps in `migrations`, it works on plain trees, and spells out the layouts of both sides as they then were.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Tree: TypeAlias = dict[str, Any]
Array: TypeAlias = NDArray[Any]
_FEED, _QUIET_ROWS, _RUN = -1, 20, 16


def upgraded(old: Tree, first: float, roster: list[int] | None, ids: dict[str, int]) -> Tree:
    """Take a state whose history began at `first`. `ids` are those of the expected entities, by label.

    The `roster` lists them in the order of the model that the state belongs to, if that is at hand.
    """
    if old["$record"] == "EventState":
        now, (tables, incidents) = old["arrivals"]["marks"][0], _of_events(old, first)
    else:
        members = old.get("guests") or [
            {"hash": _FEED, "state": old, "incident": old["incident"], "shown": np.empty(0)}
        ]
        now = old["last"] if "guests" in old else old["arrivals"]["marks"][0]
        (tables, incidents) = _of_series(members, first)
    deadlines: dict[int, Any] = {}
    if "register" in old and roster is not None:
        columns = zip(roster, old["register"]["deadlines"], old["register"]["lasts"], strict=True)
        deadlines = {entity: [deadline, last] for entity, deadline, last in columns}
    if "guests" not in old:
        # When its next row is due is not on record, so the model works that out.
        deadlines[_FEED] = [-np.inf, now]
    tables["deadlines"] = _table(deadlines, 2)
    silent = (incident for incident in old.get("silent", []) if incident["entity"] in ids)
    incidents += [_incident(incident, ids[incident["entity"]], is_silence=True) for incident in silent]
    last_id = old["register"]["count_so_far"] if "register" in old else int(old["memory"]["alarms"]["counts"][2])
    state = {"tables": {"$pairs": [list(pair) for pair in tables.items()]}, "incidents": incidents, "last_id": last_id}
    return {"$record": "State", **state, "elapsed": float(now), "last_stream": 0}


def with_answers(state: Tree) -> Tree:
    """Take a state of format 8 to format 9, whose incidents have more to tell."""
    gained = {"is_open": True, "ending": "", "answer": "", "size": 0.0, "slack": 0.0}
    gained |= {"blame": {"$pairs": []}, "reach": {"$pairs": []}}
    incidents = [
        each | gained | {"group": each["id"], "severity": each["worst"], "idle": each["quiet"]}
        for each in state["incidents"]
    ]
    return state | {"incidents": incidents, "past": [], "mutes": []}


def _table(rows: dict[int, Any], width: int) -> Tree:
    keys = sorted(rows)
    return _sheet(np.array(keys, np.int64), np.array([rows[key] for key in keys], float).reshape(len(keys), width))


def _sheet(keys: Array, rows: Array) -> Tree:
    return {"$record": "Table", "keys": keys, "rows": rows}


def _incident(old: Tree, owner: int, quiet: int = 0, expires: float = np.inf, is_silence: bool = False) -> Tree:
    kept = {name: old[name] for name in ("entity", "start", "end", "rows", "peak", "worst", "reason")}
    gained = {"announced": old["worst"], "quiet": quiet, "expires": expires, "is_silence": is_silence}
    return {"$record": "Incident", "id": old["number"], "owner": owner, **kept, **gained}


def _clock(arrivals: Tree, budget_used: float, first: float) -> Array:
    """The sketch gets the rows of the ring, and is blind to those that have left it."""
    moments, (last, before_a_leap, count) = arrivals["moments"], arrivals["marks"]
    words = arrivals["prints"].view(np.uint64) + moments.view(np.uint64)
    for _ in range(2):
        words = (words ^ words >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    words ^= words >> np.uint64(32)
    ranks, sketch = (words >> np.uint64(11)).astype(float), np.full(len(moments), np.inf)
    np.minimum.at(sketch, (words % np.uint64(len(sketch))).astype(np.int64), ranks)
    forgotten = min(moments[int(count) % len(moments)], last)
    timelines = (
        [last, 1, last, before_a_leap, _RUN, 0] if before_a_leap < np.inf else [last, _RUN, np.inf, -np.inf, 0, 0]
    )
    latest = [last, max(last, moments.max()), -np.inf, 0, count, forgotten]
    head = [last, 0, budget_used, *timelines, 0, -np.inf, 0, *latest, first, forgotten, first, 1, 0]
    return np.concatenate([head, moments, ranks, sketch])


def _of_series(members: list[Tree], first: float) -> tuple[Tree, list[Tree]]:
    streams, series, incidents = {}, {}, []
    longest = max(len(member["state"]["memory"]["tracks"]["cycles"]) for member in members)
    for member in members:
        memory, stream = member["state"]["memory"], member["hash"]
        columns, cycles = memory["tracks"]["columns"], memory["tracks"]["cycles"]
        budget_used, incident, _, quiet, _, *counts = memory["alarms"]["counts"]
        shown = member["shown"] if len(member["shown"]) else np.zeros(2 + 3 * len(columns))
        counts.append(_QUIET_ROWS + 1 - quiet if incident else 0.0)
        parts = shown, columns, memory["smoothed"], memory["alarms"]["channels"], counts, cycles
        series[stream] = np.concatenate([*map(np.ravel, parts), np.zeros(longest - len(cycles))])
        streams[stream] = _clock(member["state"]["arrivals"], budget_used, first)
        if member["incident"] is not None:
            incidents.append(_incident(member["incident"], stream, int(quiet)))
    return {"streams": _table(streams, len(streams[stream])), "series": _table(series, len(series[stream]))}, incidents


def _of_events(old: Tree, first: float) -> tuple[Tree, list[Tree]]:
    memory, budgets_used = old["memory"], old["debts"]
    # The used budget was kept as it stood at the last alarm. It is run down at the default rate, since the state names
    # none.
    clock = _clock(old["arrivals"], max(budgets_used["debt"] - 0.01 * budgets_used["since"], 0.0), first)
    tables = {"streams": _table({_FEED: clock}, len(clock))}
    for key, store in enumerate(memory["stores"]):
        hashes, rows = (np.concatenate([store["recent"][name], store["settled"][name]]) for name in ("hashes", "rows"))
        hashes, newest = np.unique(hashes, return_index=True)
        tables[f"key {key}"] = _sheet(hashes, rows[newest])
    waiting, counted = memory["labels"]["waiting"], memory["labels"]["counted"]
    rows = np.column_stack([waiting["moments"], waiting["anomalies"], waiting["hashes"].T.view(np.float64)])
    tables["waiting"] = _sheet(np.arange(len(rows)), rows)
    words = np.zeros(len(counted["moments"]), np.uint64)
    for word in (*counted["hashes"], counted["moments"] + 0.0):
        words = (words ^ words >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15) + word.view(np.uint64)
    prints, firsts, back = np.unique(words.view(np.int64), return_index=True, return_inverse=True)
    totals = np.bincount(back, counted["anomalies"]).astype(float)
    tables["counted"] = _sheet(prints, np.column_stack([counted["moments"][firsts], totals]))
    tables["held"] = _table({0: [memory["last"], memory["idle"]]}, 2)
    cases = {case["hash"] ^ case["key"]: case for case in budgets_used["cases"]}
    bursts = {
        owner: [case["closes"], case["debt"], case["rows"], case["incident"]["peak"]] for owner, case in cases.items()
    }
    tables["bursts"] = _table(bursts, 4)
    return tables, [_incident(case["incident"], owner, expires=case["closes"]) for owner, case in cases.items()]
