"""Which parts of a model the export knows, field by field. Any other is refused by name.

So a new member, coder or check, or a new field in an old one, stops every export until a function here `mirrors` it.
A change in how a known part scores is caught by `trial`, which compares each `Part`.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

from csslm.export.graph import Value
from csslm.features.encoder import Features
from csslm.kernels.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])


class Part(NamedTuple):
    """A step of scoring: its result in the graph, and how csslm computes the same from encoded rows."""

    #: What each of the result's columns is called, or one name for all.
    names: list[str]
    value: Value
    expected: Callable[[Features], Floats]


class _Known(NamedTuple):
    used: list[str]
    unused: list[str]


_KNOWN: dict[type, _Known] = {}


def mirrors(kind: type, used: str, *, unused: str = "") -> Callable[[Function], Function]:
    """Say that a function does the work of a record's `used` fields, and that the `unused` ones sway no output."""
    _KNOWN[kind] = _Known(used.split(), unused.split())
    return lambda function: function


def unknown(what: str) -> ValueError:
    """Build the refusal."""
    return ValueError(f"This model has {what}, which the ONNX export cannot carry. Score it with csslm itself.")


def require_mirrored(value: Any) -> None:
    """Refuse unless every record that the value's scores rest on, and every field of those, is known."""
    kind = type(value)
    if is_dataclass(value) or hasattr(value, "_fields"):
        if kind not in _KNOWN:
            raise unknown(f"a part of the kind {kind.__name__}")
        used, unused = _KNOWN[kind]
        for name in [field.name for field in fields(value)] if is_dataclass(value) else value._fields:
            if name in used:
                require_mirrored(getattr(value, name))
            elif name not in unused:
                raise unknown(f"the field {kind.__name__}.{name}")
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            require_mirrored(item)
    elif kind.__module__.startswith("csslm."):
        raise unknown(f"a part of the kind {kind.__name__}")
