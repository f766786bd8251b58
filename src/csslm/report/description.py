"""What a model was fitted to, its settings and its certificate, as data and in words."""

from dataclasses import asdict
from typing import Any

from csslm.estimators.auto import AutoCSSLM
from csslm.problem.certificate import Certificate

_PLURALS = {"number": "Numbers", "boolean": "Yes/no", "date": "Dates", "category": "Categories"}
_MOST_LISTED = 40


def spheres(model: Any) -> list[dict[str, Any]]:
    """Describe each fitted sphere of any model."""
    auto = isinstance(model, AutoCSSLM)
    found = model.estimators_ if auto else [getattr(model, "best_estimator_", model)]
    settings = model.settings_ if auto else [{"name": type(model).__name__, "share": 1.0} | found[0]._settings()]
    return [
        own
        | {
            "radius_squared": sphere.radius_squared_,
            "margin": sphere.margin_,
            "certificate": asdict(sphere.certificate_),
        }
        for own, sphere in zip(settings, found, strict=True)
    ]


def as_data(model: Any) -> dict[str, Any]:
    """Describe a model in JSON's types."""
    data = {"model": type(model).__name__, "certificate": asdict(model.certificate_), "spheres": spheres(model)}
    if not isinstance(model, AutoCSSLM):
        found = getattr(model, "best_estimator_", model)._fitted.parameters
        return data | {
            "rows": found.total,
            "normal_rows": found.m,
            "anomalies": found.n,
            "n_columns": model.n_features_in_,
        }
    learnt = model._learnt
    return data | {
        **{
            "rows": learnt.normal_rows + learnt.anomalies,
            "normal_rows": learnt.normal_rows,
            "anomalies": learnt.anomalies,
        },
        **{"n_columns": model.n_features_in_, "columns": model.column_types_, "left_out": model.left_out_},
        **{"column_weights": model.column_weights_, "label": learnt.origin.get("label"), "notes": learnt.notes},
        **{"false_alarm_rate": float(model.false_alarm_rate), "calibration_rows": model.n_calibration_},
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


def facts(model: Any) -> list[tuple[str, str]]:
    """Say what a model was fitted to, and how well."""
    data = as_data(model)
    anomalies = f"{data['anomalies']:,.0f} {'anomaly' if data['anomalies'] == 1 else 'anomalies'}"
    pairs = [("Rows", f"{data['rows']:,.0f}: {data['normal_rows']:,.0f} normal and {anomalies}")]
    if not isinstance(model, AutoCSSLM):
        pairs.append(("Columns", f"{data['n_columns']:,}"))
    else:
        if data["label"]:
            marked = _listed(model._learnt.origin["anomaly_labels"])
            pairs.append(("Label", data["label"] + (f" (anomalies: {marked})" if marked else "")))
        for kind, title in _PLURALS.items():
            if names := [name for name, own in data["columns"].items() if own == kind]:
                pairs.append((title, _listed(names)))
        if data["left_out"]:
            pairs.append(("Left out", _listed([f"{name} ({reason})" for name, reason in data["left_out"].items()])))
        rate = (
            f"{100 * data['false_alarm_rate']:g}% of normal rows, calibrated on {data['calibration_rows']:,} held out"
        )
        pairs.append(("False alarms", rate))
    return [*pairs, ("Solver", data["spheres"][0]["solver"]), ("Certificate", verdict(model.certificate_))]


def sphere_facts(model: Any) -> list[tuple[str, str]]:
    """Give each sphere's settings on a line."""
    lines = []
    for number, sphere in enumerate(spheres(model), start=1):
        values = ", ".join(
            f"{name} {sphere[name]:.4g}" for name in ("gamma", "nu", "mu", "b") if sphere[name] is not None
        )
        summary = f"{sphere['name']} ({sphere['share']:.0%}): {sphere['kernel']}, {values}"
        lines.append((f"Sphere {number}", f"{summary}, {sphere['support_vectors']:,} support vectors"))
    return lines
