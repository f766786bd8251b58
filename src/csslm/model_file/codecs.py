"""The shapes that a value can have in a model file, from which `fields` builds the format.

A codec writes a value as a tree of JSON values and arrays, and reads it back. Reading raises TypeError for a tree
of another shape. A file never names a class to be imported.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


class Renamed(NamedTuple):
    """A field whose attribute in Python has another name than the one in the file."""

    attribute: str
    codec: Codec


def _expect(holds: Any, tree: Any, wanted: str) -> Any:
    if not holds:
        raise TypeError(f"{type(tree).__name__} where {wanted} belongs")
    return tree


def _as_it_is(wanted: str, holds: Callable[[Any], Any]) -> Codec:
    return Codec(lambda value: value, lambda tree: _expect(holds(tree), tree, wanted))


def _is_array(tree: Any, kind: str) -> bool:
    return isinstance(tree, np.ndarray) and tree.dtype.kind == kind and bool(np.isfinite(tree).all())


TEXT = _as_it_is("text", lambda tree: type(tree) is str)
FLAG = _as_it_is("true or false", lambda tree: type(tree) is bool)
INTEGER = _as_it_is("an integer", lambda tree: type(tree) is int)
NUMBER = _as_it_is("a number", lambda tree: type(tree) in (int, float) and tree == tree)
FLOATS = _as_it_is("an array of finite numbers", lambda tree: _is_array(tree, "f"))
ANY_FLOATS = _as_it_is("an array of numbers", lambda tree: isinstance(tree, np.ndarray) and tree.dtype.kind == "f")
INTEGERS = _as_it_is("an array of integers", lambda tree: _is_array(tree, "i"))


def word(*allowed: str) -> Codec:
    """One of these words."""
    return _as_it_is(" or ".join(allowed), lambda tree: type(tree) is str and tree in allowed)


def optional(codec: Codec) -> Codec:
    """A value, or null."""
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda tree: None if tree is None else codec.read(tree),
    )


def list_of(item: Codec) -> Codec:
    return Codec(
        lambda values: [item.write(value) for value in values],
        lambda tree: [item.read(branch) for branch in _expect(isinstance(tree, list), tree, "a list")],
    )


def by_name(item: Codec) -> Codec:
    """A dictionary with text for keys. It is stored as pairs, so that no key can pass for one of the format's."""
    return Codec(
        lambda values: {"$pairs": [[name, item.write(value)] for name, value in values.items()]},
        lambda tree: {
            TEXT.read(name): item.read(branch)
            for name, branch in _expect(isinstance(tree, dict), tree, "pairs")["$pairs"]
        },
    )


def record(name: str, kind: Callable[..., Any], /, **fields: Codec | Renamed) -> Codec:
    """A fixed set of fields under their names in the file. `kind` builds the object from its attributes."""
    named = {key: field if isinstance(field, Renamed) else Renamed(key, field) for key, field in fields.items()}

    def write(value: Any) -> dict[str, Any]:
        return {"$record": name} | {
            key: field.codec.write(getattr(value, field.attribute)) for key, field in named.items()
        }

    def read(tree: Any) -> Any:
        _expect(isinstance(tree, dict) and tree.get("$record") == name, tree, name)
        return kind(**{field.attribute: field.codec.read(tree[key]) for key, field in named.items()})

    return Codec(write, read)


def one_of(records: Mapping[type, Codec]) -> Codec:
    """Any of these records, each listed under its class."""

    def read(tree: Any) -> Any:
        failure = TypeError()
        for codec in records.values():
            try:
                return codec.read(tree)
            except TypeError as error:
                failure = error
        raise failure

    return Codec(lambda value: records[type(value)].write(value), read)


def _write_anything(value: Any) -> Any:
    if sparse.issparse(value):
        return {"$csr": [value.data, value.indices, value.indptr, list(value.shape)]}
    if isinstance(value, Mapping):
        return {"$pairs": [_write_anything(pair) for pair in value.items()]}
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        return [_write_anything(item) for item in value]
    if callable(value):
        raise ValueError("A model file holds no code, so it cannot hold a kernel function. Use joblib or pickle.")
    return value


def _read_anything(tree: Any) -> Any:
    if isinstance(tree, list):
        return [_read_anything(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "$csr" not in tree:
        return {key: _read_anything(item) for key, item in tree["$pairs"]}
    data, indices, pointers, shape = tree["$csr"]
    matrix = sparse.csr_array((data, indices, pointers), shape=tuple(shape), dtype=np.float64)
    matrix.check_format(full_check=True)
    return matrix


#: Numbers, text, arrays, sparse matrices, and lists and dictionaries of them.
ANYTHING = Codec(_write_anything, _read_anything)
