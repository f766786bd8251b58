"""Anomaly detection with Convex SSLM.

The names in ``__all__`` are the public interface. They are imported on first use, so that ``import csslm``
and ``csslm --help`` load neither Numba nor scikit-learn. Every module but ``csslm.pyod`` is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from csslm.estimators.auto import AutoCSSLM
    from csslm.estimators.classic import SSLM, SVDD
    from csslm.estimators.classifier import CSSLMClassifier
    from csslm.estimators.csslm import CSSLM
    from csslm.estimators.exporting import to_onnx
    from csslm.estimators.metrics import anomaly_error, g_means, normal_error
    from csslm.estimators.monitor import Monitor
    from csslm.estimators.review import Review
    from csslm.estimators.saving import load, save
    from csslm.estimators.scan import scan
    from csslm.estimators.scorers import get_scorer
    from csslm.estimators.search import CSSLMCV
    from csslm.problem.regimes import IllPosedError
    from csslm.report.displays import DistanceDisplay, RegimeDisplay, SphereDisplay
    from csslm.tables.reading import read_table

__version__ = "0.1.0"
__all__ = [
    "CSSLM",
    "CSSLMCV",
    "SSLM",
    "SVDD",
    "AutoCSSLM",
    "CSSLMClassifier",
    "DistanceDisplay",
    "IllPosedError",
    "Monitor",
    "RegimeDisplay",
    "Review",
    "SphereDisplay",
    "anomaly_error",
    "g_means",
    "get_scorer",
    "load",
    "normal_error",
    "read_table",
    "save",
    "scan",
    "to_onnx",
]

_HOMES = {
    "AutoCSSLM": "estimators.auto",
    "CSSLM": "estimators.csslm",
    "CSSLMCV": "estimators.search",
    "CSSLMClassifier": "estimators.classifier",
    "DistanceDisplay": "report.displays",
    "IllPosedError": "problem.regimes",
    "Monitor": "estimators.monitor",
    "RegimeDisplay": "report.displays",
    "Review": "estimators.review",
    "SSLM": "estimators.classic",
    "SVDD": "estimators.classic",
    "SphereDisplay": "report.displays",
    "anomaly_error": "estimators.metrics",
    "g_means": "estimators.metrics",
    "get_scorer": "estimators.scorers",
    "load": "estimators.saving",
    "normal_error": "estimators.metrics",
    "read_table": "tables.reading",
    "save": "estimators.saving",
    "scan": "estimators.scan",
    "to_onnx": "estimators.exporting",
}


def __getattr__(name: str) -> Any:
    if name == "pyod":
        return import_module("csslm.pyod")
    if name not in _HOMES:
        raise AttributeError(f"module 'csslm' has no attribute {name!r}")
    return getattr(import_module(f"csslm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
