"""The types for which a function is compiled, read from its annotations.

An array is C-ordered, has one dimension and is only read, unless its annotation says otherwise. Knowing the types
without a call is what lets code be compiled ahead of need, and in another process.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types

_Array = TypeVar("_Array")
_WRITTEN = "written"

#: An array that the function writes to.
Out: TypeAlias = Annotated[_Array, _WRITTEN]
#: Arrays of two and of three dimensions.
Matrix: TypeAlias = Annotated[_Array, 2]
Cube: TypeAlias = Annotated[_Array, 3]

_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


def declared(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return Numba's type for each of a function's parameters, or of a named tuple's fields."""
    hints = get_type_hints(function, include_extras=True)
    return tuple(_type_of(hint) for name, hint in hints.items() if name != "return")


def returned(function: Callable[..., Any]) -> Any:
    """Return Numba's type for a function's result, in which arrays may be written to."""
    hint = get_type_hints(function, include_extras=True)["return"]
    return types.none if hint is type(None) else _writable(_type_of(hint))


def _writable(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types([_writable(item) for item in kind], getattr(kind, "instance_class", None))
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind


def _type_of(hint: Any) -> Any:
    hint, *marks = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_type_of(argument) for argument in get_args(hint)])
    if hasattr(hint, "_fields"):
        return types.BaseTuple.from_types(declared(hint), hint)
    if get_origin(hint) is None:
        return _SCALARS.get(hint) or numba.from_dtype(hint)
    # Some versions of NumPy spell NDArray[element] out as ndarray[shape, dtype[element]].
    element = get_args(hint)[-1]
    element = get_args(element)[0] if get_origin(element) is np.dtype else element
    dimensions = next((mark for mark in marks if mark != _WRITTEN), 1)
    dtype = numba.from_dtype(np.int64 if get_origin(element) is np.integer else element)
    return types.Array(dtype, dimensions, "C", readonly=_WRITTEN not in marks)


def fits(given: Any, wanted: Any) -> bool:
    """Tell whether code that is compiled for one type can take a value of another as it is."""
    given = types.unliteral(given)
    if isinstance(given, types.Array) and isinstance(wanted, types.Array):
        return wanted in (given, given.copy(readonly=True))
    if isinstance(given, types.BaseTuple) and isinstance(wanted, types.BaseTuple):
        return len(given) == len(wanted) and all(map(fits, given, wanted))
    if isinstance(given, types.Integer):
        return wanted in (types.int64, types.float64)
    return bool(given == wanted or (given, wanted) == (types.float32, types.float64))
