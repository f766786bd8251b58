"""The shapes that a value can have in a model file, from which `records` builds the format.

A codec writes a value as a tree of JSON values and arrays, and reads it back. Reading raises TypeError for a tree
of another shape. A file never names a class to be imported.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]
    #: What it holds in short, such as "[TEXT]?". A record goes by its name.
    shape: str
    #: The shapes of the fields of every record within it, as (record, key, shape).
    fields: frozenset[tuple[str, str, str]] = frozenset()


class Field(NamedTuple):
    """A record's field: its name in the file, its name in Python, and its codec."""

    key: str
    attribute: str
    codec: Codec


def _expect(holds: Any, tree: Any, wanted: str) -> Any:
    if not holds:
        raise TypeError(f"{type(tree).__name__} where {wanted} belongs")
    return tree


def _as_it_is(shape: str, wanted: str, holds: Callable[[Any], Any]) -> Codec:
    return Codec(lambda value: value, lambda tree: _expect(holds(tree), tree, wanted), shape)


def _is_array(tree: Any, kind: str, finite: bool = True) -> bool:
    return isinstance(tree, np.ndarray) and tree.dtype.kind == kind and (not finite or bool(np.isfinite(tree).all()))


TEXT = _as_it_is("TEXT", "text", lambda tree: type(tree) is str)
FLAG = _as_it_is("FLAG", "true or false", lambda tree: type(tree) is bool)
INTEGER = _as_it_is("INTEGER", "an integer", lambda tree: type(tree) is int)
NUMBER = _as_it_is("NUMBER", "a number", lambda tree: type(tree) in (int, float) and tree == tree)
#: Compiled code needs a float where one is declared, and no integer.
FLOAT = Codec(float, lambda tree: float(NUMBER.read(tree)), "FLOAT")
FLOATS = _as_it_is("FLOATS", "an array of finite numbers", lambda tree: _is_array(tree, "f"))
ANY_FLOATS = _as_it_is("ANY_FLOATS", "an array of numbers", lambda tree: _is_array(tree, "f", finite=False))
INTEGERS = _as_it_is("INTEGERS", "an array of integers", lambda tree: _is_array(tree, "i"))


def word(*allowed: str) -> Codec:
    """One of these words."""
    shape = f"word({','.join(allowed)})"
    return _as_it_is(shape, " or ".join(allowed), lambda tree: type(tree) is str and tree in allowed)


def optional(codec: Codec) -> Codec:
    """A value, or null."""
    return codec._replace(
        write=lambda value: None if value is None else codec.write(value),
        read=lambda tree: None if tree is None else codec.read(tree),
        shape=f"{codec.shape}?",
    )


def list_of(item: Codec) -> Codec:
    return item._replace(
        write=lambda values: [item.write(value) for value in values],
        read=lambda tree: [item.read(branch) for branch in _expect(isinstance(tree, list), tree, "a list")],
        shape=f"[{item.shape}]",
    )


def by_name(item: Codec) -> Codec:
    """A dictionary with text for keys. It is stored as pairs, so that no key can pass for one of the format's."""

    def write(values: Mapping[str, Any]) -> Any:
        return {"$pairs": [[name, item.write(value)] for name, value in values.items()]}

    def read(tree: Any) -> Any:
        pairs = _expect(isinstance(tree, dict), tree, "pairs")["$pairs"]
        return {TEXT.read(name): item.read(branch) for name, branch in pairs}

    return Codec(write, read, f"{{{item.shape}}}", item.fields)


def record(name: str, kind: Callable[..., Any], fields: Sequence[Field]) -> Codec:
    """A fixed set of fields. `kind` builds the object from its attributes."""

    def write(value: Any) -> dict[str, Any]:
        return {"$record": name} | {key: codec.write(getattr(value, attribute)) for key, attribute, codec in fields}

    def read(tree: Any) -> Any:
        _expect(isinstance(tree, dict) and tree.get("$record") == name, tree, name)
        return kind(**{attribute: codec.read(tree[key]) for key, attribute, codec in fields})

    shapes = frozenset((name, key, codec.shape) for key, _, codec in fields)
    return Codec(write, read, name, shapes.union(*(field.codec.fields for field in fields)))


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

    shape = "|".join(sorted(codec.shape for codec in records.values()))
    fields = frozenset().union(*(codec.fields for codec in records.values()))
    return Codec(lambda value: records[type(value)].write(value), read, shape, fields)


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
ANYTHING = Codec(_write_anything, _read_anything, "ANYTHING")
