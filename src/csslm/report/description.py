"""What a model was fitted to, its settings and its certificate, as data and in words."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.ensemble import Ensemble
from csslm.detector.settings import SIDES, checked_rate
from csslm.features.encoder import Encoder
from csslm.features.forests import Forests
from csslm.fitting.sphere import Sphere
from csslm.history.entities.layout import RATIO
from csslm.model_file.contents import Saved, SavedDetector, SavedMonitor, SavedSearch, SavedSphere
from csslm.monitor.events import memory as event_memory
from csslm.monitor.events.model import EventModel
from csslm.monitor.fitted import Fitted
from csslm.monitor.legacy.series import LegacySeries
from csslm.monitor.series.model import SeriesModel
from csslm.problem.certificate import Certificate
from csslm.report import pools
from csslm.tables.schema import Origin, Schema

_PLURALS = {"number": "Numbers", "boolean": "Yes/no", "date": "Dates", "category": "Categories", "text": "Text"}
_MOST_LISTED = 40


def spheres(model: Saved) -> list[dict[str, Any]]:
    """Describe each fitted sphere of any model."""
    if isinstance(model, SavedMonitor) and isinstance(model.fitted, SeriesModel):
        return pools.described(model.fitted, model.state)
    if isinstance(model, SavedDetector | SavedMonitor):
        return [sphere for detector in _detectors(model) for sphere in _spheres_of(detector)]
    plain = _plain(model)
    settings = plain.sphere.summary(plain.parameters["kernel"], plain.parameters["solver"])
    return [{"name": model.kind, "share": 1.0} | settings | _outcome(plain.sphere)]


def _detectors(model: SavedDetector | SavedMonitor) -> list[Detector]:
    return [model.detector] if isinstance(model, SavedDetector) else model.fitted.detectors


def _spheres_of(detector: Detector) -> list[dict[str, Any]]:
    ensemble = detector.ensemble
    return [
        summary | _outcome(member.sphere) for summary, member in zip(ensemble.spheres(), ensemble.members, strict=True)
    ]


def _forests(ensemble: Ensemble) -> list[dict[str, Any]]:
    lenses = (member.feature_map.votes for member in ensemble.members)
    return [choice._asdict() for votes in lenses if isinstance(votes, Forests) for choice in votes.choices]


def _plain(model: SavedSphere | SavedSearch) -> SavedSphere:
    return model.best if isinstance(model, SavedSearch) else model


def _outcome(sphere: Sphere) -> dict[str, Any]:
    solution = sphere.solution
    return {
        "radius_squared": solution.radius_squared,
        "margin": solution.margin,
        "certificate": asdict(solution.certificate),
    }


def _certificate(model: Saved) -> Certificate:
    if isinstance(model, SavedMonitor):
        return model.fitted.certificate
    return model.detector.certificate if isinstance(model, SavedDetector) else _plain(model).sphere.certificate


def as_data(model: Saved) -> dict[str, Any]:
    """Describe a model in JSON's types."""
    data = {"model": model.kind, "certificate": asdict(_certificate(model)), "spheres": spheres(model)}
    if isinstance(model, SavedMonitor):
        return data | _monitor_data(model)
    if not isinstance(model, SavedDetector):
        found, width = _plain(model).sphere.parameters, _plain(model).columns.width
        return data | {"rows": found.total, "normal_rows": found.m, "anomalies": found.n, "n_columns": width}
    detector = model.detector
    return data | {
        "rows": detector.normal_rows + detector.anomalies,
        "normal_rows": detector.normal_rows,
        "anomalies": detector.anomalies,
        "n_columns": len(detector.schema.names),
        "columns": detector.column_types,
        "left_out": detector.left_out,
        "column_weights": detector.column_weights,
        "label": detector.origin.label if detector.origin else None,
        "notes": detector.notes,
        "false_alarm_rate": checked_rate(model.parameters["false_alarm_rate"]),
        "reduction_error": detector.reduction_error,
        "calibration_rows": detector.held_out,
        "clean": bool(model.parameters.get("clean")),
        "checked_rows": detector.checked,
        "directions": detector.directions,
        "forests": _forests(detector.ensemble),
        "isolation_share": detector.ensemble.isolation.share if detector.ensemble.isolation else 0.0,
        "neighbours": [
            {"name": member.name, "share": member.share, "stored_rows": len(member.rows)}
            for member in detector.ensemble.neighbours
        ],
    }


def _monitor_data(saved: SavedMonitor) -> dict[str, Any]:
    model, training, clock = saved.fitted, saved.fitted.training, saved.fitted.watched.clock
    form = model.long_form
    return {
        "rows": training.normal_rows + training.anomalies,
        "normal_rows": training.normal_rows,
        "anomalies": training.anomalies,
        "checked_rows": training.checked,
        "n_columns": len(model.schema.names),
        "columns": model.watched.kinds,
        "left_out": model.left_out,
        "time": model.watched.time,
        "zone": clock.zone,
        "shape": model.shape,
        "by": model.watched.keys,
        **({"step": clock.length(model.cadence.step)} if model.shape != "events" else {}),
        **({"label_delay": _delay(model), "forgets_after": clock.length(model.forgets_after)} if model.keys else {}),
        "history_ends": clock.written(saved.state.last),
        "patterns": model.patterns,
        "label": model.origin.label if model.origin else None,
        "notes": model.notes,
        "false_alarm_rate": checked_rate(saved.parameters["false_alarm_rate"]),
        "threshold": saved.parameters["threshold"],
        "calibration_rows": len(model.calibration.scores),
        "clean": bool(saved.parameters.get("clean")),
        "directions": model.directions,
        "adapts": isinstance(model, SeriesModel) and bool(saved.parameters["adapt"]),
        **{name: saved.parameters[name] for name in ("holidays", "false_incidents", "min_change", "min_duration")},
        "metric": form and form.metric,
        "value": form and form.value,
        "exposure": model.money,
    }


def verdict(certificate: Certificate) -> str:
    """Put a certificate in words."""
    if certificate.problem == "stream":
        return "none: the model was learnt from a stream"
    scope = "the global optimum" if certificate.problem == "exact" else "optimal within the span of the landmarks"
    return f"{scope if certificate.converged else 'not certified'}, duality gap {certificate.gap:.1e}"


def _listed(names: list[str]) -> str:
    more = f", and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def facts(model: Saved) -> list[tuple[str, str]]:
    """Say what a model was fitted to, and how well."""
    data = as_data(model)
    anomalies = f"{data['anomalies']:,.0f} {'anomaly' if data['anomalies'] == 1 else 'anomalies'}"
    pairs = [("Rows", f"{data['rows']:,.0f}: {data['normal_rows']:,.0f} normal and {anomalies}")]
    if isinstance(model, SavedDetector):
        detector = model.detector
        pairs += [*_label_facts(data, detector.origin), *column_facts(detector.schema, detector.encoder)]
        pairs += [*_side_facts(data), ("False alarms", _rate_in_words(data) + " held out")]
    elif isinstance(model, SavedMonitor):
        pairs += [*_label_facts(data, model.fitted.origin), *monitor_facts(model.fitted), *_side_facts(data)]
        held_out = "held out" if isinstance(model.fitted, EventModel) else "in held-out blocks of time"
        pairs += [*_state_facts(model), *[("Holidays", data["holidays"])] * bool(data["holidays"])]
        if isinstance(model.fitted, SeriesModel):
            pairs.append(("Learning", "goes on from new rows" if data["adapts"] else "frozen"))
        pairs.append(("False alarms", f"{_rate_in_words(data)} {held_out}; the threshold is {data['threshold']}"))
        pairs += _paging_facts(data)
    else:
        pairs.append(("Columns", f"{data['n_columns']:,}"))
    pairs += [("Solver", data["spheres"][0]["solver"]), ("Certificate", verdict(_certificate(model)))]
    if reduced := [sphere for sphere in data["spheres"] if sphere["reduced_from"]]:
        rows, error = (max(sphere[name] for sphere in reduced) for name in ("support_vectors", "reduction_error"))
        pairs.append(
            ("Reduced", f"to {rows:,} rows a centre before calibration, which moved none by more than {error:.2g}")
        )
    return pairs


def column_facts(schema: Schema, encoder: Encoder) -> list[tuple[str, str]]:
    """List the columns of each kind, and those that are left out."""
    left_out = {name: encoder.left_out.get(name, "ignored") for name in schema.names}
    return _columns_in_words({column.name: column.kind for column in encoder.columns}, left_out)


def _columns_in_words(kinds: dict[str, str], left_out: dict[str, str]) -> list[tuple[str, str]]:
    groups = {
        title: [name for name, column_kind in kinds.items() if column_kind == kind] for kind, title in _PLURALS.items()
    }
    groups["Left out"] = [f"{name} ({why})" for name, why in left_out.items() if name not in kinds]
    return [(title, _listed(names)) for title, names in groups.items() if names]


def monitor_facts(model: Fitted) -> list[tuple[str, str]]:
    """Say what a monitor's history was, and what it found in the columns."""
    watched, clock, training = model.watched, model.watched.clock, model.training
    span = f"{clock.written(training.first)} to {clock.written(training.last)}" + f" in {clock.zone}" * bool(clock.zone)
    time, patterns = f"{' and '.join(filter(None, [watched.time, model.given.other_time]))}, from {span}", []
    if model.shape != "events":
        time += f", {'every' if model.cadence.regular else 'about every'} {clock.length(model.cadence.step)}"
        found = _listed([f"{name} ({', '.join(words)})" for name, words in model.patterns.items()])
        patterns = [("Patterns", found or "none")]
    pairs = [("Time", "the rows' order" if watched.time is None else time), *_entity_facts(model)]
    pairs += [("Long form", f"{form.value}, for each {form.metric}") for form in filter(None, [model.long_form])]
    return [*pairs, *_columns_in_words(watched.kinds, model.left_out), *patterns]


def _delay(model: Fitted) -> str | None:
    delay = model.label_delay
    return None if delay is None else model.watched.clock.length(delay)


def _entity_facts(model: Fitted) -> Iterator[tuple[str, str]]:
    if model.has_members:
        yield "Entities", f"a fleet of {len(model.expected):,}, by {model.keys[0]}, each with a series of its own"
    if isinstance(model, EventModel):
        length, extractor = model.watched.clock.length, zip(model.keys, model.extractor.keys, strict=True)
        spans = (
            f"{name}, over {length(population.span)} to {length(population.span * RATIO**2)}"
            for name, population in extractor
        )
        yield "Entities", f"events by {'; by '.join(spans)}"
    if delay := _delay(model):
        yield "Label delay", delay
    if model.money is not None:
        yield "Exposure", f"{model.money}, so scores and alarms favour the larger sums"


def _state_facts(saved: SavedMonitor) -> Iterator[tuple[str, str]]:
    if isinstance(model := saved.fitted, EventModel):
        extractor, length = model.extractor, model.watched.clock.length
        memory, kinds = event_memory.unpacked(saved.state.tables, extractor), []
        horizons = extractor.horizon, *(pair.horizon for pair in extractor.pairs[:1])
        for title, stores, horizon in zip(("entities", "pairs"), (memory.stores, memory.pairs), horizons, strict=False):
            count, size = sum(len(store.select().keys) for store in stores), 8 * (stores[0].width + 1)
            kinds.append(f"{count:,} {title} of {size:,} bytes, forgotten when idle for {length(horizon)}")
        yield "State", "; ".join(kinds)


def _label_facts(data: dict[str, Any], origin: Origin | None) -> Iterator[tuple[str, str]]:
    if data["clean"]:
        yield "Clean", "the normal rows are taken to hide no anomalies"
    if checked := data["checked_rows"]:
        yield "Checked", f"{checked:,} row{'s' * (checked > 1)} confirmed by a person"
    if origin and origin.label:
        marked = _listed(origin.anomaly_labels)
        yield "Label", origin.label + (f" (anomalies: {marked})" if marked else "")


def _side_facts(data: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for side in SIDES:
        if names := [name for name, direction in data["directions"].items() if direction == side]:
            yield f"Bad if {side}", _listed(names)


def _paging_facts(data: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if data["false_incidents"]:
        yield "False incidents", data["false_incidents"] + " for each entity" * bool(data["by"])
    if isinstance(sizes := data["min_change"], dict):
        sizes = _listed([f"{name} by {size}" for name, size in sizes.items()])
    if sizes:
        yield "Least change", str(sizes)
    if data["min_duration"]:
        yield "Least duration", str(data["min_duration"])


def _rate_in_words(data: dict[str, Any]) -> str:
    return f"{100 * data['false_alarm_rate']:g}% of normal rows, calibrated on {data['calibration_rows']:,}"


def member_facts(model: Saved) -> list[tuple[str, str]]:
    """Give each sphere's settings on a line, and then the other parts of the score, with their shares of it."""
    others = list(other_members(model))
    if isinstance(model, SavedMonitor) and isinstance(model.fitted, SeriesModel):
        return pools.facts(model.fitted, spheres(model)) + others
    lines, rests = [], [1.0]
    if isinstance(model, SavedDetector | SavedMonitor):
        ensembles = [detector.ensemble for detector in _detectors(model)]
        rests = [sum(each.share for each in ensemble.members) for ensemble in ensembles for _ in ensemble.members]
    for number, (sphere, rest) in enumerate(zip(spheres(model), rests, strict=True), start=1):
        values = ", ".join(
            f"{name} {sphere[name]:.4g}" for name in ("gamma", "nu", "mu", "b") if sphere[name] is not None
        )
        summary = f"{sphere['name']} ({rest * sphere['share']:.0%}): {sphere['kernel']}, {values}"
        summary += f", {sphere['reduced_from'] or sphere['support_vectors']:,} support vectors"
        if sphere["reduced_from"]:
            summary += f", reduced to {sphere['support_vectors']:,} with an error of {sphere['reduction_error']:.2g}"
        lines.append((f"Sphere {number}", summary))
    return lines + others


def other_members(model: Saved) -> Iterator[tuple[str, str]]:
    """Describe the parts of the score that are no spheres."""
    if not isinstance(model, SavedDetector | SavedMonitor):
        return
    if not _detectors(model):
        yield "Checks", "every cell against its time, its forecast and its partner; stuck values, blanks and silences"
        return
    ensemble = _detectors(model)[0].ensemble
    for forest in _forests(ensemble):
        text = (
            "{name} ({share:.0%} of its sphere), for an average precision of {precision:.3f} on rows that its trees "
            "had not seen; those chose to smooth its leaves by {prior_rows:.2g} rows"
        )
        yield "Forest", text.format_map(forest)
    if (cuts := ensemble.isolation) is not None:
        yield "Random cuts", f"{cuts.name} ({cuts.share:.0%}): {len(cuts.trees.roots)} trees"
    for member in ensemble.neighbours:
        yield (
            "Neighbours",
            f"{member.name} ({member.share:.0%}): the nearest {member.near:,} of {len(member.rows):,} stored rows",
        )
    if isinstance(model, SavedMonitor) and not isinstance(model.fitted, LegacySeries):
        yield "Guard", "every view by itself"
        return
    if isinstance(model, SavedMonitor) and isinstance(model.fitted, LegacySeries):
        guard, names = model.fitted.channel_scorer.guard, model.fitted.watched.names
        checks = ["every cell against its time and its forecast", "stuck values, blanks and silences"]
    elif isinstance(model, SavedDetector) and ensemble.guard is not None:
        guard, names, checks = ensemble.guard, list(model.detector.column_types), ["every cell by itself"]
    else:
        return
    readings = guard.readings
    if readings.groups:
        checks.append(_listed([f"{names[groups.column]} within {names[groups.by]}" for groups in readings.groups]))
    if readings.implications:
        checks.append(
            _listed([f"{names[rule.column]} as {names[rule.by]} implies it" for rule in readings.implications])
        )
    if readings.relations:
        checks.append(f"{len(readings.relations.checked):,} of the numbers against the others")
    yield "Guard", "; ".join(checks)
