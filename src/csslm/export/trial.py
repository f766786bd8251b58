"""Run an exported graph in onnxruntime on made-up rows, and compare it with the model itself."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from csslm.detector.scoring.detector import Detector
from csslm.export.graph import opened_up
from csslm.export.models import Exported
from csslm.features.coders.categories import Category
from csslm.features.coders.dates import DAY, Date
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Column, Features
from csslm.kernels.arrays import Floats
from csslm.model_file.contents import Saved, SavedDetector, SavedMonitor, SavedSearch, SavedSphere
from csslm.tables.cells import zones
from csslm.tables.cells.forms import Form

try:
    import onnxruntime
except ImportError as error:
    raise ImportError(
        'Export checks its file with onnxruntime. Install it with: pip install "csslm[onnx]", or in a checkout: '
        'pip install ".[onnx]"'
    ) from error

ROWS, TOLERANCE = 400, 1e-5
_MOST_SPELLINGS = 2000


class _Case(NamedTuple):
    inputs: dict[str, Any]
    scores: Floats
    #: The score above which a row is flagged.
    cut: float
    features: Features | None = None


def check(saved: Saved, exported: Exported) -> float:
    """Return the largest difference in score, relative to those above 1. Raise ValueError if the graph disagrees."""
    rng = np.random.default_rng(0)
    if isinstance(saved, SavedDetector):
        case = _for_detector(saved.detector, saved.parameters["false_alarm_rate"], rng)
        _check_parts(exported, case)
    else:
        assert not isinstance(saved, SavedMonitor)
        case = _for_sphere(saved.best if isinstance(saved, SavedSearch) else saved, rng)
    scores, alarms = _run(exported.model, ["score", "anomaly"], case.inputs)
    error = float(_differences(scores, case.scores).max())
    clear = np.abs(case.scores - case.cut) > TOLERANCE * np.maximum(np.abs(case.scores), 1.0)
    if error > TOLERANCE or (alarms != (case.scores > case.cut))[clear].any():
        raise _disagreement(
            "the guard's tails and calibration map, or the alarm" if exported.parts else "the sphere", error
        )
    return error


def _check_parts(exported: Exported, case: _Case) -> None:
    """A part that has changed may hardly show in the score, so each is compared by itself."""
    assert case.features is not None
    names = [part.value.name for part in exported.parts]
    found = dict(zip(dict.fromkeys(names), _run(opened_up(exported.model, names), None, case.inputs), strict=True))
    for part in exported.parts:
        computed, expected = found[part.value.name], part.expected(case.features)
        if computed.shape != expected.shape:
            raise _disagreement(" or ".join(list(dict.fromkeys(part.names))[:5]), np.inf)
        errors = _differences(computed, expected).reshape(len(computed), -1).max(axis=0)
        if len(wrong := np.flatnonzero(errors > TOLERANCE)):
            raise _disagreement(part.names[wrong[0] % len(part.names)], errors[wrong[0]])


def _run(model: Any, outputs: list[str] | None, inputs: dict[str, Any]) -> list[Any]:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    return session.run(outputs, inputs)


def _differences(found: Floats, expected: Floats) -> Floats:
    """Return each difference, relative where the value is above 1. A blank agrees only with a blank."""
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(np.abs(found - expected) / np.maximum(np.abs(expected), 1.0), nan=np.inf)
    return np.where((found == expected) | (np.isnan(found) & np.isnan(expected)), 0.0, errors)


def _disagreement(what: str, error: float) -> ValueError:
    return ValueError(
        f"The exported graph does not score as the model does: it differs by {error:.1e} in {what}. So nothing was "
        "exported. Score with csslm itself, or try a later onnxruntime."
    )


def _for_sphere(saved: SavedSphere, rng: np.random.Generator) -> _Case:
    stored = saved.sphere.solution.centre.rows
    stored = stored[rng.integers(stored.shape[0], size=2 * ROWS)]
    first, second = np.split(stored.toarray() if sparse.issparse(stored) else stored, 2)
    rows, names = first + rng.uniform(-0.5, 1.0, (ROWS, 1)) * (second - first), saved.columns.names
    inputs = {"X": rows} if names is None else dict(zip(names, np.ascontiguousarray(rows.T), strict=True))
    return _Case(inputs, saved.sphere.distances(rows, None), saved.sphere.cut)


def _for_detector(detector: Detector, rate: float, rng: np.random.Generator) -> _Case:
    schema, columns = detector.schema, detector.encoder.columns
    # Most rows have nothing wild in them, since one wild cell would hide what the members make of the others.
    inputs = {
        column.name: _made_up(column, rng.random(ROWS) < 0.3 / len(columns), schema.named, rng) for column in columns
    }
    inputs = _with_spellings(inputs, columns) if schema.named else inputs
    typed = {
        column.name: _as_typed(column, inputs[column.name], schema.forms.get(column.name, Form()).zone)
        for column in columns
    }
    if not schema.named:
        inputs = {"X": np.column_stack([inputs.get(name, np.zeros(ROWS)) for name in schema.names])}
    return _Case(
        inputs, detector.scores(typed, None), detector.calibration.threshold(rate), detector.encoder.encode(typed)
    )


def _with_spellings(inputs: dict[str, Any], columns: list[Column]) -> dict[str, Any]:
    """Add rows with the categories as training wrote them, those with unusual letters first."""
    written = {
        column.name: sorted(
            (cell for name in coder.names for cell in coder.spellings.get(name, [name])), key=str.isascii
        )
        for column in columns
        if isinstance(coder := column.coder, Category) and coder.names
    }
    more = min(max(map(len, written.values()), default=0), _MOST_SPELLINGS)
    return {
        name: np.append(values, np.resize(np.array(written[name], object) if name in written else values, more))
        for name, values in inputs.items()
    }


def _made_up(column: Column, wild: Any, as_text: bool, rng: np.random.Generator) -> Any:
    """Make a column of usual cells, with blank, unseen or far ones where it is to be `wild`."""
    coder = column.coder
    if isinstance(coder, Category):
        known = np.array(coder.names or [""], object)[rng.integers(max(len(coder.names), 1), size=ROWS)]
        if not as_text:
            return np.where(wild, rng.choice([np.nan, -0.125], ROWS), [float(name or "nan") for name in known])
        spelled = np.array(
            [f" {name.title()}" if name.isascii() and rng.random() < 0.3 else name for name in known], object
        )
        return np.where(
            wild, rng.choice(np.array(["", "NA", "never seen", f"{coder.spelled(known[0])}7"], object), ROWS), spelled
        )
    if isinstance(coder, Date):
        usual, unit = rng.uniform(coder.first, coder.last + DAY, ROWS).round(), 10 * coder.span
    elif column.kind == "boolean":
        usual, unit = rng.integers(2, size=ROWS).astype(float), 0.0
    else:
        assert isinstance(coder, Number)
        usual, unit = coder.centre + 0.7 * coder.scale * rng.normal(size=ROWS), 30 * (coder.scale or 1.0)
        usual = np.where(rng.random(ROWS) < 0.01, rng.choice([-1.0, 999.0], ROWS), usual)
    return np.where(wild, usual + unit * rng.choice([np.nan, -1.0, 1.0], ROWS), usual)


def _as_typed(column: Column, values: Any, zone: str) -> Any:
    if values.dtype == object:
        return pl.Series(values.tolist(), dtype=pl.String)
    if zone:
        return zones.on_the_wall(values * 1e6, np.zeros(len(values)), zone)
    return values * 1e6 if isinstance(column.coder, Date) else values
