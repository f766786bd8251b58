"""The service's TOML file, read and checked. Lengths of time become microseconds."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from csslm.detector.settings import checked_rate
from csslm.fitting import arguments
from csslm.history import lengths
from csslm.history.clock import DAY, MINUTE, Clock
from csslm.monitor.alerting.policy import SETTINGS, rate_of
from csslm.monitor.fitted import THRESHOLDS
from csslm.monitor.series.design import Extras
from csslm.service.secrets import Secrets
from csslm.tables.cells import zones

PROMETHEUS, SQL, PUSHED = "prometheus", "sql", "pushed"
ALERTMANAGER, WEBHOOK = "alertmanager", "webhook"
#: A first fit waits for so many rows of each series.
ENOUGH_ROWS = 200
DATES = Clock("date")

_TEXT, _NAMES, _TABLE = ((str,), "text in quotes"), ((str, list), "a list of names"), ((dict,), "a table of texts")
_LENGTH, _FLAG = ((str,), "a length such as '5m'"), ((bool,), "true or false")
_SECTIONS = ((list,), "a section in double brackets")
_OF_THE_FILE = dict.fromkeys(("state", "listen", "url"), _TEXT) | {"retention": _LENGTH}
_OF_A_FIT = (
    dict.fromkeys(("time", "metric", "value", "label", "holidays", "zone", "exposure"), _TEXT)
    | dict.fromkeys(("by", "context", "normal", "anomaly", "high", "low"), _NAMES)
    | dict.fromkeys(("ignore", "number", "category", "text", "date"), _NAMES)
    | {"label_delay": _LENGTH, "clean": _FLAG}
)
_OF_A_POLICY = {
    "false_alarm_rate": ((float,), "a share such as 0.01"),
    "threshold": _TEXT,
    "adapt": _FLAG,
    "false_incidents": ((str, bool), "a budget such as '1/week', or false"),
    "min_change": ((dict, str, int, float), "a size, or a table of columns and sizes"),
    "min_duration": ((str, int, float), "a length such as '5m'"),
}
_OF_A_SOURCE: dict[str, dict[str, Any]] = {
    PROMETHEUS: {PROMETHEUS: _TEXT, "queries": _TABLE, "headers": _TABLE, "every": _LENGTH, "delay": _LENGTH},
    SQL: dict.fromkeys((SQL, "table", "query"), _TEXT) | {"every": _LENGTH, "late": _LENGTH},
    PUSHED: {},
}
_OF_ANY_MONITOR = {"name": _TEXT, "model": _TEXT, "history": _LENGTH, "refit": ((str, bool), "a length, or false")}
_OF_A_SINK = {ALERTMANAGER: _TEXT, WEBHOOK: _TEXT, "headers": _TABLE}
# What other tools call some of the keys.
_SYNONYMS = {"interval": "every", "step": "every", "labels": "by", "keys": "by", "database": SQL, "port": "listen"}


@dataclass(frozen=True)
class MonitorConfig:
    name: str
    source: str = PUSHED
    address: str = field(default="", repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    queries: Mapping[str, str] = field(default_factory=dict)
    table: str | None = None
    query: str | None = None
    #: The time between reads, how long Prometheus gets to take in a sample, and how late an SQL row may be committed.
    every: float = MINUTE
    delay: float = 0.0
    late: float = DAY
    history: float = 14 * DAY
    refit: float = 7 * DAY
    model: Path | None = None
    #: What the file says of a fit, and those of `SETTINGS` that it names.
    fit: Mapping[str, Any] = field(default_factory=dict)
    policy: Mapping[str, Any] = field(default_factory=dict)
    #: Paths start from here.
    folder: Path = Path()

    @property
    def time(self) -> str:
        return str(self.fit.get("time", "time"))

    @property
    def by(self) -> list[str]:
        return list(self.fit.get("by", ()))

    @property
    def rows_mean(self) -> list[Any]:
        """What its rows mean. If that changes, those that were read before are of no use."""
        of_prometheus = [dict(self.queries), self.by, self.every] * (self.source == PROMETHEUS)
        return [self.source, self.table, self.query, *of_prometheus]


@dataclass(frozen=True)
class SinkConfig:
    kind: str
    #: Its kind, with a number from the second on. An address may be a secret.
    name: str
    address: str = field(repr=False)
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Config:
    state: Path
    monitors: list[MonitorConfig]
    sinks: list[SinkConfig] = field(default_factory=list)
    host: str = "127.0.0.1"
    port: int = 9180
    #: Where people reach the page, if not where it listens.
    url: str | None = None
    retention: float = 90 * DAY
    secrets: Secrets = field(default_factory=Secrets)


def read(path: Path) -> Config:
    """Paths in the file start from its folder."""
    secrets = Secrets()
    with _within(str(path)):
        try:
            given = tomllib.loads(path.read_text("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"It is not TOML in UTF-8: {error}. Mend that line.") from None
        _check_keys(given, _OF_THE_FILE | dict.fromkeys(("monitor", "notify"), _SECTIONS))
        monitors = list[MonitorConfig]()
        sinks = list[SinkConfig]()
        kinds = Counter[str]()
        for number, section in enumerate(given.get("monitor", ()), 1):
            with _within(f"monitor {section.get('name', number)!r}"):
                monitors.append(_monitor(section, path.parent, secrets))
        if not monitors:
            raise ValueError("It has no monitor. Add a section that begins with [[monitor]].")
        name, count = Counter(monitor.name.lower() for monitor in monitors).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} monitors are named {name!r}. Give each its own name.")
        for number, section in enumerate(given.get("notify", ()), 1):
            with _within(f"notify {number}"):
                sinks.append(_sink(section, kinds, secrets))
        host, port = _listening(secrets.expanded(given.get("listen", "127.0.0.1:9180"), is_secret=False))
        url = _web_address("url", secrets.expanded(given["url"], is_secret=False)) if "url" in given else None
        state = path.parent / secrets.expanded(given.get("state", "csslm.db"), is_secret=False)
        retention = length(given.get("retention", "90d"), "retention")
        return Config(state, monitors, sinks, host, port, url and url.rstrip("/"), retention, secrets)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _check_keys(section: Mapping[str, Any], allowed: Mapping[str, Any]) -> None:
    for key, value in section.items():
        if key not in allowed:
            raise ValueError(f"There is no key {key!r} here. {_hint(key, allowed)}")
        types, wanted = allowed[key]
        items = value.values() if allowed[key] is _TABLE and type(value) is dict else value
        item_type = dict if allowed[key] is _SECTIONS else str
        has_items = type(value) is list or allowed[key] is _TABLE
        if type(value) not in types or (has_items and not all(type(item) is item_type for item in items)):
            raise ValueError(f"{key} must be {wanted}.")


def _hint(key: str, allowed: Mapping[str, Any]) -> str:
    if key in _OF_THE_FILE:
        return "Move it to the top of the file, above the first section."
    if sources := [source for source, keys in _OF_A_SOURCE.items() if key in keys and "name" in allowed]:
        return f"It is for a monitor that has {' or '.join(sources)}."
    known = [*allowed, *(PROMETHEUS, SQL) * ("name" in allowed)]
    close = [_SYNONYMS[key]] if _SYNONYMS.get(key) in known else get_close_matches(key.lower(), known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(sorted(set(known)))}."


def length(text: str, key: str, may_be_zero: bool = False) -> float:
    if not (found := lengths.on_a_clock(text, DATES, key)) and not may_be_zero:
        raise ValueError(f"{key} must be longer than zero.")
    return found


def _monitor(section: Mapping[str, Any], folder: Path, secrets: Secrets) -> MonitorConfig:
    if PROMETHEUS in section and SQL in section:
        raise ValueError("It has both prometheus and sql. Make a monitor for each.")
    source = next((name for name in (PROMETHEUS, SQL) if name in section), PUSHED)
    allowed = _OF_ANY_MONITOR | _OF_A_FIT | _OF_A_POLICY | _OF_A_SOURCE[source]
    # A misspelt source is the fault, and not the keys that go with it.
    of_sources = _OF_A_SOURCE[PROMETHEUS] | _OF_A_SOURCE[SQL]
    _check_keys(dict(sorted(section.items(), key=lambda pair: pair[0] in of_sources)), allowed)
    if not re.fullmatch(r"[^/\x00-\x1f]{1,100}", section.get("name", "")) or not section["name"].strip("."):
        raise ValueError('It needs a name of up to 100 characters with no slash, as in name = "hosts".')
    fit = {key: value for key, value in section.items() if key in _OF_A_FIT}
    fit |= {key: [value] for key, value in fit.items() if _OF_A_FIT[key] is _NAMES and isinstance(value, str)}
    policy = {key: section[key] for key in SETTINGS if key in section}
    every = length(section.get("every", "10s" if source == SQL else "1m"), "every")
    refit = section.get("refit", "7d")
    if refit is True or policy.get("false_incidents") is True:
        raise ValueError("refit and false_incidents take text, such as '7d' and '1/week', or false.")
    monitor = MonitorConfig(
        section["name"],
        source,
        secrets.expanded(section.get(source, "")),
        _headers(section, secrets),
        section.get("queries", {}),
        section.get("table"),
        section.get("query"),
        every,
        length(section["delay"], "delay", may_be_zero=True) if "delay" in section else min(every, MINUTE / 2),
        length(section.get("late", "1d"), "late"),
        length(section.get("history", "14d"), "history"),
        length(refit, "refit") if refit else float("inf"),
        folder / secrets.expanded(section["model"], is_secret=False) if "model" in section else None,
        fit,
        policy,
        folder,
    )
    _check_source(monitor)
    _check_settings(monitor)
    return monitor


def _check_source(monitor: MonitorConfig) -> None:
    if monitor.source == SQL and (monitor.table is None) == (monitor.query is None):
        raise ValueError("sql needs either a table or a query. Give one of them.")
    if monitor.source != PROMETHEUS:
        return
    _web_address(PROMETHEUS, monitor.address)
    if not monitor.queries:
        raise ValueError('prometheus needs queries, as in queries = { load = "node_load1" }.')
    for key in sorted(monitor.fit.keys() & {"metric", "value", "label", "label_delay", "exposure"}):
        raise ValueError(f"{key} is for rows from a table. Each of Prometheus' queries is a column, so leave it out.")
    name, count = Counter([monitor.time, *monitor.by, *monitor.queries]).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name!r} names two columns, among the time, by and the queries. Rename one.")
    if monitor.every % 1e3:
        raise ValueError("every must be whole milliseconds, as Prometheus' times are.")
    if monitor.model is None and monitor.history < ENOUGH_ROWS * monitor.every:
        least = DATES.length(ENOUGH_ROWS * monitor.every)
        raise ValueError(f"A fit needs {ENOUGH_ROWS} steps, which is {least}. Raise history, or lower every.")


def _check_settings(monitor: MonitorConfig) -> None:
    """Refuse now what a fit would refuse only once there are rows."""
    fit, policy = monitor.fit, monitor.policy
    if monitor.model is not None:
        for key in sorted(fit.keys() - {"time", "by"}):
            raise ValueError(f"{key} is for a fit, and this monitor has its model. Pass it to csslm fit instead.")
        return
    if ("metric" in fit) != ("value" in fit):
        raise ValueError("Long form needs both metric and value. Name the two columns.")
    if "zone" in fit and not zones.is_known(fit["zone"]):
        raise ValueError(f"There is no zone {fit['zone']!r}. Name one such as 'Europe/Berlin'.")
    Extras(None, fit.get("holidays")).check()
    checked_rate(policy.get("false_alarm_rate", 0.01))
    arguments.check_word("threshold", policy.get("threshold", THRESHOLDS[0]), THRESHOLDS)
    if monitor.source != PUSHED:
        rate_of(policy.get("false_incidents") or "1/week", DATES)
        length(policy.get("min_duration", "0s"), "min_duration", may_be_zero=True)


def _sink(section: Mapping[str, Any], kinds: Counter[str], secrets: Secrets) -> SinkConfig:
    _check_keys(section, _OF_A_SINK)
    if (ALERTMANAGER in section) == (WEBHOOK in section):
        raise ValueError("It needs either alertmanager or webhook. Give each address its own [[notify]].")
    kinds[kind := ALERTMANAGER if ALERTMANAGER in section else WEBHOOK] += 1
    headers = _headers(section, secrets)
    name = kind if kinds[kind] == 1 else f"{kind} {kinds[kind]}"
    return SinkConfig(kind, name, _web_address(kind, secrets.expanded(section[kind])), headers)


def _headers(section: Mapping[str, Any], secrets: Secrets) -> dict[str, str]:
    headers = {name: secrets.expanded(value).strip() for name, value in section.get("headers", {}).items()}
    for name in (name for name, value in headers.items() if not re.fullmatch(r"[!-9;-~]+:[ -~]*", f"{name}:{value}")):
        raise ValueError(f"The header {name!r} must be one line of plain ASCII. Check its name and its value.")
    return headers


def _web_address(key: str, address: str) -> str:
    try:
        parts = urlsplit(address)
        is_sound = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_sound = False
    if not is_sound:
        raise ValueError(f"{key} must be an address that begins with http:// or https://, and has a host.")
    return address


def _listening(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and int(port) < 2**16):
        raise ValueError(f"listen must be a host and a port, such as '127.0.0.1:9180', not {text!r}.")
    return host.strip("[]") or "127.0.0.1", int(port)
