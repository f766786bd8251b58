"""What a model was fitted to, its settings and its certificate, as data and in words."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from csslm.detector.scoring.detector import Detector
from csslm.detector.settings import SIDES, checked_rate
from csslm.features.encoder import Encoder
from csslm.fitting.sphere import Sphere
from csslm.model_file.contents import Saved, SavedDetector, SavedSearch, SavedSphere
from csslm.problem.certificate import Certificate
from csslm.tables.schema import Schema

_PLURALS = {"number": "Numbers", "boolean": "Yes/no", "date": "Dates", "category": "Categories"}
_MOST_LISTED = 40


def spheres(model: Saved) -> list[dict[str, Any]]:
    """Describe each fitted sphere of any model."""
    if isinstance(model, SavedDetector):
        ensemble = model.detector.ensemble
        return [own | _outcome(member.sphere) for own, member in zip(ensemble.spheres(), ensemble.members, strict=True)]
    plain = _plain(model)
    settings = plain.sphere.summary(plain.parameters["kernel"], plain.parameters["solver"])
    return [{"name": model.kind, "share": 1.0} | settings | _outcome(plain.sphere)]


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
    return model.detector.certificate if isinstance(model, SavedDetector) else _plain(model).sphere.certificate


def as_data(model: Saved) -> dict[str, Any]:
    """Describe a model in JSON's types."""
    data = {"model": model.kind, "certificate": asdict(_certificate(model)), "spheres": spheres(model)}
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
        "neighbours": [
            {"name": own.name, "share": own.share, "stored_rows": len(own.rows)} for own in detector.ensemble.neighbours
        ],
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
        pairs += _detector_facts(model.detector, data["false_alarm_rate"], data["clean"])
    else:
        pairs.append(("Columns", f"{data['n_columns']:,}"))
    pairs += [("Solver", data["spheres"][0]["solver"]), ("Certificate", verdict(_certificate(model)))]
    if reduced := [own for own in data["spheres"] if own["reduced_from"]]:
        rows, error = (max(own[name] for own in reduced) for name in ("support_vectors", "reduction_error"))
        pairs.append(
            ("Reduced", f"to {rows:,} rows a centre before calibration, which moved none by more than {error:.2g}")
        )
    return pairs


def column_facts(schema: Schema, encoder: Encoder) -> list[tuple[str, str]]:
    """List the columns of each kind, and those that are left out."""
    kinds = {column.name: column.kind for column in encoder.columns}
    groups = {title: [name for name, own in kinds.items() if own == kind] for kind, title in _PLURALS.items()}
    others = (name for name in schema.names if name not in kinds)
    groups["Left out"] = [f"{name} ({encoder.left_out.get(name, 'ignored')})" for name in others]
    return [(title, _listed(names)) for title, names in groups.items() if names]


def _detector_facts(detector: Detector, rate: float, clean: bool) -> Iterator[tuple[str, str]]:
    if clean:
        yield "Clean", "the normal rows are taken to hide no anomalies"
    if detector.checked:
        yield "Checked", f"{detector.checked:,} row{'s' * (detector.checked > 1)} confirmed by a person"
    if (origin := detector.origin) and origin.label:
        marked = _listed(origin.anomaly_labels)
        yield "Label", origin.label + (f" (anomalies: {marked})" if marked else "")
    yield from column_facts(detector.schema, detector.encoder)
    for side in SIDES:
        if names := [name for name, own in detector.directions.items() if own == side]:
            yield f"Bad if {side}", _listed(names)
    yield "False alarms", f"{100 * rate:g}% of normal rows, calibrated on {detector.held_out:,} held out"


def member_facts(model: Saved) -> list[tuple[str, str]]:
    """Give each sphere's settings on a line, and then the other parts of the score, with their shares of it."""
    others = list(other_members(model))
    neighbours = model.detector.ensemble.neighbours if isinstance(model, SavedDetector) else []
    lines, rest = [], 1.0 - sum(own.share for own in neighbours)
    for number, sphere in enumerate(spheres(model), start=1):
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
    if not isinstance(model, SavedDetector):
        return
    ensemble = model.detector.ensemble
    for own in ensemble.neighbours:
        yield "Neighbours", f"{own.name} ({own.share:.0%}): the nearest {own.near:,} of {len(own.rows):,} stored rows"
    if ensemble.guard is not None:
        names, readings = list(model.detector.column_types), ensemble.guard.readings
        checks = ["every cell by itself"]
        if readings.groups:
            checks.append(_listed([f"{names[own.column]} within {names[own.by]}" for own in readings.groups]))
        if readings.relations:
            checks.append(f"{len(readings.relations.checked):,} of the numbers against the others")
        yield "Guard", "; ".join(checks)
