"""Run an exported file in onnxruntime on made-up rows, and compare it with the model itself."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from csslm.detector.scoring.detector import Detector
from csslm.features.coders.categories import Category
from csslm.features.coders.dates import DAY, Date
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Column
from csslm.kernels.arrays import Floats
from csslm.model_file.contents import Saved, SavedDetector, SavedSearch, SavedSphere

try:
    import onnxruntime
except ImportError as error:
    raise ImportError(
        'Export checks its file with onnxruntime. Install it with: pip install "csslm[onnx]", or in a checkout: '
        'pip install ".[onnx]"'
    ) from error

ROWS, TOLERANCE = 400, 1e-5


class _Case(NamedTuple):
    inputs: dict[str, Any]
    scores: Floats
    #: The score above which a row is flagged.
    cut: float


def check(saved: Saved, content: bytes) -> float:
    """Return the largest difference in score, relative to those above 1. Raise ValueError if the file disagrees."""
    rng = np.random.default_rng(0)
    if isinstance(saved, SavedDetector):
        case = _for_detector(saved.detector, saved.parameters["false_alarm_rate"], rng)
    else:
        case = _for_sphere(saved.best if isinstance(saved, SavedSearch) else saved, rng)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    scores, alarms = session.run(["score", "anomaly"], case.inputs)
    sizes = np.maximum(np.abs(case.scores), 1.0)
    error = float(np.nan_to_num(np.abs(scores - case.scores) / sizes, nan=np.inf).max())
    clear = np.abs(case.scores - case.cut) > TOLERANCE * sizes
    if error > TOLERANCE or (alarms != (case.scores > case.cut))[clear].any():
        raise ValueError(
            f"The exported file does not score as the model does (a score differs by {error:.1e}), so it was not "
            "written. Score with csslm itself, or try a later onnxruntime."
        )
    return error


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
    inputs = {own.name: _made_up(own, rng.random(ROWS) < 0.3 / len(columns), schema.named, rng) for own in columns}
    typed = {own.name: _as_typed(own, inputs[own.name]) for own in columns}
    if not schema.named:
        inputs = {"X": np.column_stack([inputs.get(name, np.zeros(ROWS)) for name in schema.names])}
    return _Case(inputs, detector.scores(typed, None), detector.calibration.threshold(rate))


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
        return np.where(wild, rng.choice(np.array(["", "NA", "never seen"], object), ROWS), spelled)
    if isinstance(coder, Date):
        usual, unit = rng.uniform(coder.first, coder.last + DAY, ROWS).round(), 10 * coder.span
    elif column.kind == "boolean":
        usual, unit = rng.integers(2, size=ROWS).astype(float), 0.0
    else:
        assert isinstance(coder, Number)
        usual, unit = coder.centre + 0.7 * coder.scale * rng.normal(size=ROWS), 30 * (coder.scale or 1.0)
    return np.where(wild, usual + unit * rng.choice([np.nan, -1.0, 1.0], ROWS), usual)


def _as_typed(column: Column, values: Any) -> Any:
    if values.dtype == object:
        return pl.Series(values.tolist(), dtype=pl.String)
    return values * 1e6 if isinstance(column.coder, Date) else values
