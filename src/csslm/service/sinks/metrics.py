"""What /metrics shows: the latest verdict and bands of each series, and the service's own figures."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from csslm.service.loop import Service, Watch
from csslm.service.sinks.delivery import labelled

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_HELP = {
    "score": "An entity's latest score, which is high for an odd row.",
    "threshold": "The score above which that row would have alarmed.",
    "value": "A column's latest reading as it is judged, so a counter's is its increase.",
    "expected_low": "The low end of what was expected of that reading.",
    "expected_high": "The high end of what was expected of that reading.",
    "open_incidents": "The open incidents of an entity, or of all a monitor's events.",
    "watching": "1 if a monitor has a model.",
    "rows_total": "The rows that a monitor has judged since the service started.",
    "lag_seconds": "How far a source's position is behind the clock. For pushed rows, the time since one came.",
    "up": "1 if a source, a model, a sink or the store worked at its latest try.",
    "errors_total": "Its failed tries since the service started.",
    "warnings": "What a source's latest read warned of.",
    "queue": "The messages that a sink has yet to accept.",
    "store_bytes": "The size of the store and its checkpoints.",
}


class _Figures(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        families = {
            name: Metric(f"csslm_{name.removesuffix('_total')}", words, "counter" if "_total" in name else "gauge")
            for name, words in _HELP.items()
        }
        for name, labels, value in self._samples():
            families[name].add_sample(f"csslm_{name}", labels, value)
        return iter(families.values())

    def _samples(self) -> Iterator[tuple[str, dict[str, str], Any]]:
        service, queued = self._service, self._service.incidents.queued()
        for name, watch in service.watches.items():
            figures = {"watching": watch.runner.running is not None, "rows_total": watch.runner.rows}
            for figure, value in (figures | {"lag_seconds": watch.lag, "warnings": len(watch.warnings)}).items():
                yield figure, {"monitor": name}, value
            yield from _of_entities(watch)
        for condition in service.conditions:
            labels = {"kind": condition.kind, "name": condition.name}
            yield from (("up", labels, not condition.fault), ("errors_total", labels, condition.errors))
        yield from (("queue", {"sink": name}, queued.get(name, 0)) for name in service.of_sinks)
        yield "store_bytes", {}, service.database.size()


def _of_entities(watch: Watch) -> Iterator[tuple[str, dict[str, str], Any]]:
    """Events may have any number of entities, so they get no series each. A silent entity has no latest point."""
    with watch.runner.lock:
        if (running := watch.runner.running) is None:
            return
        (columns, points) = running.latest()
        entities = dict(running.entities)
        incidents = running.engine.state.open_incidents
    monitor, counts = {"monitor": watch.config.name}, Counter(each.owner for each in incidents)
    if not running.model.has_members:
        yield "open_incidents", monitor, len(incidents)
    labels = {}
    for entity, keys in entities.items() if running.model.has_members else ():
        labels[entity] = labelled(monitor | {"entity": ", ".join(keys.values()), "column": ""}, keys)
        yield "open_incidents", labels[entity], counts[entity]
    silent = {each.owner for each in incidents if each.is_silence}
    fields = (points[name].tolist() for name in ("entity", "score", "threshold", "bands"))
    for entity, score, threshold, bands in (point for point in zip(*fields, strict=True) if point[0] not in silent):
        entity_keys = labels.get(entity, monitor)
        yield from (("score", entity_keys, score), ("threshold", entity_keys, threshold))
        for column, *ends in zip(columns, *bands, strict=True):
            of_a_column = entity_keys | {"column": column}
            yield from zip(("value", "expected_low", "expected_high"), [of_a_column] * 3, ends, strict=True)


def exposition(service: Service) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Figures(service))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
