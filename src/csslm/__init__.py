"""Anomaly detection with Convex SSLM.

The names in ``__all__`` are the public interface. They are imported on first use, so that ``import csslm``
and ``csslm --help`` load neither Numba nor scikit-learn. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from csslm.estimators.csslm import CSSLM
    from csslm.io.model_file import load, save
    from csslm.problem.regimes import IllPosedError

__version__ = "0.1.0"
__all__ = ["CSSLM", "IllPosedError", "load", "save"]

_HOMES = {
    "CSSLM": "estimators.csslm",
    "IllPosedError": "problem.regimes",
    "load": "io.model_file",
    "save": "io.model_file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'csslm' has no attribute {name!r}")
    return getattr(import_module(f"csslm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
