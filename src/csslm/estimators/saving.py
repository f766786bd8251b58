"""Saving and loading fitted models. docs/files.md describes the format."""

import os
import warnings
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from csslm.estimators.auto import AutoCSSLM, Learnt
from csslm.estimators.classic import SSLM, SVDD
from csslm.estimators.classifier import CSSLMClassifier
from csslm.estimators.csslm import CSSLM
from csslm.estimators.search import CSSLMCV
from csslm.fitting.sphere import Fitted
from csslm.kernels import choice
from csslm.model_file import archive, records

_CLASSES = {kind.__name__: kind for kind in (AutoCSSLM, CSSLM, CSSLMClassifier, CSSLMCV, SSLM, SVDD)}


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file that `load` opens, in this and every later version.

    The file holds no pickle, and replaces an existing one only once it is complete. It contains the support
    vectors, which are training rows.
    """
    archive.write(_to_tree(model), path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` or ``csslm fit`` wrote. No code in the file can run.

    A file that is foreign, damaged, inconsistent or from a newer version raises ValueError.
    """
    tree = archive.read(path)
    try:
        return _from_tree(tree)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from None


def _to_tree(model: Any) -> dict[str, Any]:
    if _CLASSES.get(type(model).__name__) is not type(model):
        raise ValueError(f"A model file holds one of {', '.join(_CLASSES)}, not {type(model).__name__}. Use joblib.")
    check_is_fitted(model)
    parameters = model.get_params(deep=False)
    if callable(parameters["kernel"]) or callable(getattr(model, "_fitted", None) and model._fitted.kernel.name):
        raise ValueError("A model file holds no code, so it cannot hold a kernel function. Use joblib or pickle.")
    for name, stand_in in (("random_state", None), ("cv", getattr(model, "n_splits_", 0) or 5)):
        if not isinstance(parameters.get(name), Integral | None):
            warnings.warn(
                f"{name} is an object, so it is saved as {stand_in}. Only a new fit would differ.", stacklevel=3
            )
            parameters[name] = stand_in

    state: dict[str, Any] = {"columns": model.n_features_in_, "names": getattr(model, "feature_names_in_", None)}
    if isinstance(model, AutoCSSLM):
        state = {"learnt": model._learnt}
    elif isinstance(model, CSSLMCV):
        state |= {"best": model.best_estimator_, "index": model.best_index_, "results": model.cv_results_}
    else:
        state["fitted"] = model._fitted
    if isinstance(model, CSSLMClassifier):
        state |= {"classes": model.classes_.tolist(), "label_type": model.classes_.dtype.str}
    content = {"parameters": parameters} | state
    return {"class": type(model).__name__} | {name: records.to_tree(value, _to_tree) for name, value in content.items()}


def _from_tree(tree: dict[str, Any]) -> Any:
    def field(name: str, kind: Any) -> Any:
        return records.from_tree(tree[name], kind, _from_tree)

    model = _CLASSES[tree["class"]](**field("parameters", dict[str, Any]))
    if isinstance(model, AutoCSSLM):
        model._adopt(field("learnt", Learnt))
        _check_learnt(model)
        return model
    model.n_features_in_ = field("columns", int)
    if (names := field("names", list[str] | None)) is not None:
        _require(len(names) == model.n_features_in_, "the column names")
        model.feature_names_in_ = np.array(names, dtype=object)
    if isinstance(model, CSSLMCV):
        results = field("results", dict[str, Any])
        results |= {
            name: np.array(column, object)
            for name, column in results.items()
            if name != "params" and isinstance(column, list)
        }
        model._adopt(field("best", CSSLM), results, field("index", int))
        return model
    model._adopt(field("fitted", Fitted))
    _check_fitted(model._fitted, model.n_features_in_)
    if isinstance(model, CSSLMClassifier):
        model._adopt_classes(np.array(field("classes", list[Any]), field("label_type", str)))
    return model


def _require(consistent: Any, subject: str) -> None:
    if not consistent:
        raise ValueError(f"{subject} do not fit the rest")


def _check_fitted(fitted: Fitted, columns: int) -> None:
    """Check what compiled code takes on trust."""
    centre, kernel, solution = fitted.solution.centre, fitted.kernel, fitted.solution
    count = len(centre.coef)
    _require(kernel.name in choice.NAMES and kernel.degree >= 1, "the kernel's settings")
    _require(
        (kernel.gamma or 0) > 0 if kernel.name in choice.WITH_GAMMA else kernel.gamma is None, "the kernel's settings"
    )
    _require(centre.coef.ndim == 1 and fitted.support.shape == fitted.dual_coef.shape, "the coefficients")
    _require(np.isfinite([centre.constant, solution.radius_squared, solution.margin]).all(), "the radii")
    if kernel.name == "precomputed":
        inside = centre.rows.dtype.kind == "i" and ((centre.rows >= 0) & (centre.rows < columns)).all()
        _require(inside and centre.rows.shape == (count,), "the support vectors")
    else:
        values = centre.rows.data if sparse.issparse(centre.rows) else centre.rows
        finite = values.dtype.kind == "f" and np.isfinite(values).all()
        _require(finite and centre.rows.shape == (count, columns), "the support vectors")
    if (stream := fitted.stream) is not None:
        shapes = [array.shape for array in (stream.whitening, stream.origin, stream.current, stream.average)]
        _require(shapes == [(count, count), (count,), (count + 2,), (count + 2,)], "the stream's vectors")
        _require(
            [kept.rows.shape for kept in stream.kept] == [(len(kept.weights), columns) for kept in stream.kept],
            "the kept rows",
        )


def _check_learnt(model: AutoCSSLM) -> None:
    """Score a blank row, which takes every array through every step."""
    learnt = model._learnt
    _require(learnt.ensemble.members and all(member.spread > 0 for member in learnt.ensemble.members), "the spheres")
    _require((np.diff(learnt.calibration.scores) >= 0).all(), "the held-out scores")
    _require(learnt.ensemble.mean.shape == (len(learnt.encoder.owners) + 1,), "the features")
    blank = np.full((1, model.n_features_in_), None)
    _require(np.isfinite(model.score_samples(blank)).all(), "the scales")
