"""Between the package's immutable records and the tree in a model file.

A record's fields are stored under their names, so renaming one changes the file format and needs a migration in
`model_file`. On reading, the annotations say what may stand where: a file never names a class to be imported.
"""

import dataclasses
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator

from csslm.kernels.arrays import Floats, Ints


def _fields(kind: Any) -> dict[str, Any] | None:
    is_record = dataclasses.is_dataclass(kind) or (isinstance(kind, type) and hasattr(kind, "_fields"))
    return typing.get_type_hints(kind) if is_record else None


def to_tree(value: Any, estimator: Callable[[Any], Any]) -> Any:
    """Turn records into dicts. `estimator` does the same for a model found among them."""
    if isinstance(value, BaseEstimator):
        return estimator(value)
    if (fields := _fields(type(value))) is not None:
        return {"$record": type(value).__name__} | {name: to_tree(getattr(value, name), estimator) for name in fields}
    if sparse.issparse(value):
        return {"$csr": [value.data, value.indices, value.indptr, list(value.shape)]}
    if isinstance(value, Mapping):
        return {"$pairs": [to_tree(pair, estimator) for pair in value.items()]}
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        return [to_tree(item, estimator) for item in value]
    return value


def from_tree(tree: Any, kind: Any, estimator: Callable[[Any], Any]) -> Any:
    """Rebuild a value of the annotated `kind`, or raise TypeError."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return _plain(tree)
    if origin in (types.UnionType, typing.Union):
        for option in inner:
            try:
                return from_tree(tree, option, estimator)
            except TypeError:
                continue
    elif (fields := _fields(kind)) is not None:
        if isinstance(tree, dict) and tree.get("$record") == kind.__name__:
            return kind(**{name: from_tree(tree[name], own, estimator) for name, own in fields.items()})
    elif origin is list and isinstance(tree, list):
        return [from_tree(item, inner[0], estimator) for item in tree]
    elif origin is dict and isinstance(tree, dict):
        return {
            from_tree(key, inner[0], estimator): from_tree(item, inner[1], estimator) for key, item in tree["$pairs"]
        }
    elif kind in (Floats, Ints):
        if (
            isinstance(tree, np.ndarray)
            and tree.dtype.kind == ("f" if kind == Floats else "i")
            and np.isfinite(tree).all()
        ):
            return tree
    elif origin is Literal:
        if isinstance(tree, str) and tree in inner:
            return tree
    elif isinstance(kind, type) and issubclass(kind, BaseEstimator):
        if isinstance(model := estimator(tree), kind):
            return model
    elif (type(tree) is kind or (kind is float and type(tree) is int)) and tree == tree:
        return tree
    raise TypeError(f"{type(tree).__name__} where {getattr(kind, '__name__', kind)} belongs")


def _plain(tree: Any) -> Any:
    if isinstance(tree, list):
        return [_plain(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "$csr" not in tree:
        return {key: _plain(item) for key, item in tree["$pairs"]}
    data, indices, pointers, shape = tree["$csr"]
    matrix = sparse.csr_array((data, indices, pointers), shape=tuple(shape), dtype=np.float64)
    matrix.check_format(full_check=True)
    return matrix
