"""``csslm.save`` and ``csslm.load``: between the estimators and the model file."""

import os
import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

from csslm.estimators.auto import AutoCSSLM
from csslm.estimators.classic import SSLM, SVDD
from csslm.estimators.classifier import CSSLMClassifier
from csslm.estimators.csslm import CSSLM
from csslm.estimators.monitor import Monitor
from csslm.estimators.search import CSSLMCV
from csslm.estimators.state import restored, state_of
from csslm.model_file import archive, files

_CLASSES = {kind.__name__: kind for kind in (AutoCSSLM, CSSLM, CSSLMClassifier, CSSLMCV, Monitor, SSLM, SVDD)}


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file that `load` opens, in this and every later version.

    The file holds no pickle, and replaces an existing one only once it is complete. It contains training rows,
    as support vectors and neighbours. A monitor is saved with its history.
    """
    if _CLASSES.get(type(model).__name__) is not type(model):
        raise ValueError(f"A model file holds one of {', '.join(_CLASSES)}, not {type(model).__name__}. Use joblib.")
    saved = state_of(model)
    parameters = dict(saved.parameters)
    for name, sentinel in (("random_state", None), ("cv", getattr(model, "n_splits_", 0) or 5)):
        if not isinstance(parameters.get(name), Integral | None):
            warnings.warn(
                f"{name} is an object, so it is saved as {sentinel}. Only a new fit would differ.", stacklevel=2
            )
            parameters[name] = sentinel
    files.write(replace(saved, parameters=parameters), path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` or ``csslm fit`` wrote. No code in the file can run.

    A file that is foreign, damaged, inconsistent or from a newer version raises ValueError.
    """
    saved = files.read(path)
    with archive.suspecting(path):
        return restored(_CLASSES[saved.kind], saved)
