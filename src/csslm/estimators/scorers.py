"""Scorers for scikit-learn's searches that have the right sign for whatever detector they are given."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier, is_outlier_detector
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.utils.metadata_routing import MetadataRequest

from csslm.estimators.metrics import anomaly_error, g_means, normal_error, truth
from csslm.tables.intake.companions import computed

_ON_SCORES = {"average_precision": average_precision_score, "roc_auc": roc_auc_score}
_ON_FLAGS = {"g_means": g_means, "neg_normal_error": normal_error, "neg_anomaly_error": anomaly_error}


class _Convention(NamedTuple):
    """What ``predict`` gives a normal row, and the sign that makes ``decision_function`` high for an anomaly."""

    normal: Any
    sign: int


_SCIKIT_LEARN, _PYOD = _Convention(1, -1), _Convention(0, 1)


def _layers(estimator: Any) -> Iterator[Any]:
    """Yield an estimator, and then whatever it wraps, from the outside in."""
    for _ in range(50):
        yield estimator
        if isinstance(getattr(estimator, "steps", None), list):
            estimator = estimator.steps[-1][1]
            continue
        held = getattr(estimator, "__dict__", {})
        inside = (held.get(name) for name in ("best_estimator_", "estimator_", "estimator"))
        estimator = next((step for step in inside if hasattr(step, "fit")), None)
        if estimator is None:
            return


def _comes_from(estimator: Any, package: str) -> bool:
    """Tell whether an estimator predicts with that package's own code."""
    owner = next((base for base in type(estimator).__mro__ if "predict" in vars(base)), type(estimator))
    return owner.__module__.partition(".")[0] == package


def _convention(estimator: Any, X: Any, normal: Any) -> _Convention:
    for layer in _layers(estimator):
        if _comes_from(layer, "pyod"):
            return _PYOD
        # Only scikit-learn's own wrappers are known to pass on the answers of what they wrap unchanged.
        if not _comes_from(layer, "sklearn") or (hasattr(layer, "offset_") and is_outlier_detector(layer)):
            break
    tagged = hasattr(layer, "__sklearn_tags__")
    if tagged and (is_classifier(layer) or is_classifier(estimator)):
        classes = np.asarray(estimator.classes_).tolist()
        if len(classes) != 2 or normal not in classes:
            raise ValueError(f"A classifier must have two classes, {normal!r} among them, but it has {classes}.")
        return _Convention(normal, 1 if classes[0] == normal else -1)
    return _SCIKIT_LEARN if tagged and is_outlier_detector(layer) else _observed(estimator, X)


def _observed(estimator: Any, X: Any) -> _Convention:
    """Read the convention of an estimator that declares none from its answers, or refuse."""
    if hasattr(estimator, "predict") and hasattr(estimator, "decision_function"):
        predicted, scores = np.asarray(estimator.predict(X)), np.asarray(estimator.decision_function(X))
        for normal, anomaly in ((1, -1), (0, 1)):
            if set(predicted.tolist()) == {normal, anomaly}:
                passed, flagged = scores[predicted == normal], scores[predicted == anomaly]
                if flagged.min() >= passed.max() or flagged.max() <= passed.min():
                    return _Convention(normal, 1 if flagged.mean() > passed.mean() else -1)
    raise ValueError(
        f"It cannot be told which of {type(estimator).__name__}'s answers mean an anomaly. Score a scikit-learn "
        "outlier detector or binary classifier, or a PyOD detector, alone or in a pipeline or a search."
    )


class _Scorer:
    def __init__(self, name: str, normal_label: Any) -> None:
        self.name, self.normal_label = name, normal_label
        self._weights_request: bool | str | None = True

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        X, y, sample_weight = computed(X, y=y, sample_weight=sample_weight)
        names = ("normal_label_", "normal_label")
        known = (self.normal_label, *(getattr(layer, name, None) for layer in _layers(estimator) for name in names))
        anomalous, weights, normal = truth(
            y, sample_weight, next((label for label in known if label is not None), None)
        )
        convention = _convention(estimator, X, normal)
        if self.name in _ON_FLAGS:
            flagged = estimator.predict(X) != convention.normal
            value = _ON_FLAGS[self.name](anomalous, flagged, normal_label=False, sample_weight=weights)
            return -value if self.name.startswith("neg_") else value
        has_margin = hasattr(estimator, "decision_function")
        scores = estimator.decision_function(X) if has_margin else estimator.predict_proba(X)[:, 1]
        return float(_ON_SCORES[self.name](anomalous, convention.sign * scores, sample_weight=weights))

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing is to pass the weights, or under which name. By default it does."""
        self._weights_request = sample_weight
        return self

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weights_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Answer the question that a search puts to each scorer of a dict."""
        return True

    def __repr__(self) -> str:
        return f"get_scorer({self.name!r})"


def get_scorer(name: str, *, normal_label: Any = None) -> Callable[..., float]:
    """Return a ``scoring`` argument for scikit-learn's searches, with anomalies as the positive class.

    `name` is "average_precision", "roc_auc", "g_means", "neg_normal_error" or "neg_anomaly_error". Higher is
    better for all. It suits any scikit-learn outlier detector or binary classifier and any PyOD detector, also
    inside a pipeline or a search, and refuses an estimator whose sign it cannot tell. `normal_label` defaults to
    the estimator's.
    """
    if name not in _ON_SCORES | _ON_FLAGS:
        raise ValueError(f"There is no scorer {name!r}. Choose from {', '.join(_ON_SCORES | _ON_FLAGS)}.")
    return _Scorer(name, normal_label)
