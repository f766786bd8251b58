"""New arrays that start on a cache line, so that no vector load straddles two.

Compiled code uses `empty`, `zeros` and `fill` in place of NumPy's functions and of ``array[:] = value``. Numba compiles
those anew for each type and caller, which would add a sixth to the first run.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.jit import LANES

_LINE_BYTES = 64


def aligned_empty(size: int) -> Floats:
    """Allocate float64 values from Python."""
    if size <= 2 * LANES:
        return np.empty(size)  # Finding the address would cost more than it saves.
    raw = np.empty(size + _LINE_BYTES // 8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % _LINE_BYTES // 8
    return raw[start : start + size]


def _allocation(shape: Any, dtype: Any, clears: bool) -> Any:
    """Type and build a C-ordered array. The shape is a count or a tuple of them, and none may be negative."""
    is_flat = isinstance(shape, types.Integer)
    kind = types.Array(dtype.instance_type, 1 if is_flat else len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        lengths = [given[0]] if is_flat else cgutils.unpack_tuple(builder, given[0])
        element = context.get_data_type(kind.dtype)
        strides = [cgutils.intp_t(context.get_abi_sizeof(element))]
        for length in reversed(lengths):
            strides.insert(0, builder.mul(strides[0], length))
        owner = context.nrt.meminfo_alloc_aligned(builder, strides[0], _LINE_BYTES)
        data, array = context.nrt.meminfo_data(builder, owner), context.make_array(kind)(context, builder)
        if clears:
            cgutils.memset(builder, data, strides[0], 0)
        populate_array(array, builder.bitcast(data, element.as_pointer()), lengths, strides[1:], strides[-1], owner)
        return array._getvalue()  # noqa: SLF001  It is how Numba's manual has an extension return a structure.

    return kind(types.intp if is_flat else types.UniTuple(types.intp, len(shape)), dtype), generate


@intrinsic
def empty(typing: Any, shape: Any, dtype: Any) -> Any:
    """Return a new array."""
    return _allocation(shape, dtype, clears=False)


@intrinsic
def zeros(typing: Any, shape: Any, dtype: Any) -> Any:
    """Return a new array of zeros."""
    return _allocation(shape, dtype, clears=True)


@intrinsic
def floats_at(typing: Any, address: Any, count: Any) -> Any:
    """View so many float64 values of an array that the caller keeps alive."""
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), cgutils.intp_t(8)
        populate_array(array, builder.inttoptr(given[0], array.data.type), [given[1]], [size], size, None)
        return array._getvalue()  # noqa: SLF001

    return kind(types.int64, types.intp), generate


@intrinsic
def read_only(typing: Any, array: Any) -> Any:
    """Give an array the type that a named tuple's field declares. Numba converts only bare arguments."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, given[0])

    return array.copy(readonly=True)(array), generate


@intrinsic
def fill(typing: Any, array: Any, value: Any) -> Any:
    """Set every value of a C-ordered array."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        struct = context.make_array(array)(context, builder, given[0])
        with cgutils.for_range(builder, struct.nitems) as loop:
            context.pack_value(builder, array.dtype, given[1], builder.gep(struct.data, [loop.index]))
        return context.get_dummy_value()

    return (types.void(array, array.dtype), generate) if array.layout == "C" and array.mutable else None


@intrinsic
def reserve(typing: Any, used: Any, amount: Any) -> Any:
    """Add to a count that threads share, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        count = context.make_array(used)(context, builder, given[0]).data
        return builder.atomic_rmw("add", count, given[1], "monotonic")

    return types.int64(used, types.int64), generate
