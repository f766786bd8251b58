"""``csslm.to_onnx``."""

import warnings
from typing import Any

from csslm.estimators.state import state_of


def to_onnx(model: Any) -> Any:
    """Return a fitted model as an ``onnx.ModelProto`` of standard operators. It needs the extra ``onnx``.

    A model that was fitted to a frame has one 1-D input for each column in use, under its name: strings for
    categories, and doubles for the rest, with dates as Unix seconds and NaN for a blank. One fitted to an array has
    the one input ``X``. The outputs are ``score``, ``p_value`` and ``anomaly``, as in ``csslm score``; a plain sphere
    has no ``p_value``. The graph is tried in onnxruntime, part by part. Whatever cannot be exported, or scores
    otherwise there, raises ValueError and is named.
    """
    if not hasattr(model, "__csslm_state__"):
        inner = " Pass its detector_." if hasattr(model, "detector_") else ""
        raise ValueError(f"to_onnx takes AutoCSSLM or one of csslm's spheres, not {type(model).__name__}.{inner}")
    from csslm.export.models import graph_of

    saved = state_of(model)
    exported = graph_of(saved)
    try:
        from csslm.export import trial
    except ImportError:
        warnings.warn("onnxruntime is not installed, so the graph was not checked against the model.", stacklevel=2)
    else:
        trial.check(saved, exported)
    return exported.model
