"""A vector of `LANES` float64 values for compiled code, with the few operations that the hot loops need.

LLVM's loop vectoriser neither keeps a tile of sums in registers nor vectorises ``exp`` or an arg-max. With
this type a loop says so itself. The operations are plain LLVM instructions, which it maps onto whatever
registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from csslm.kernels.machine.jit import LANES

Vector: TypeAlias = Any


_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORD, _MASK = ir.IntType(64), ir.IntType(LANES)
_WORDS = ir.VectorType(_WORD, LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"csslm.float64x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_VECTOR = _VectorType()


def padded(count: int) -> int:
    """Round up to whole vectors."""
    return -(-count // LANES) * LANES


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def repeated(builder: Any, value: Any, kind: Any = _DOUBLES) -> Any:
    """Emit a vector of this kind with a scalar in every lane. A vector stays as it is."""
    if value.type == kind:
        return value
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, first, [0] * kind.count)


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = _VECTOR) -> Any:
    """Type and build an operation on vectors. A scalar operand stands for itself in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(repeated(builder, value) for value in values))

    return result(*(_VECTOR if kind == _VECTOR else types.float64 for kind in operands)), generate


def call(builder: Any, name: str, *values: Any) -> Any:
    """Emit a call to one of LLVM's functions of float32 or float64 vectors."""
    kind = values[0].type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(
        get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(values)), name), values
    )


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    """Combine the lanes pairwise, in an order that is always the same."""
    width = LANES
    while width > 1:
        width //= 2
        low, high = list(range(width)), list(range(width, 2 * width))
        value = combine(builder, _shuffle(builder, value, low), _shuffle(builder, value, high))
    return builder.extract_element(value, _INDEX(0))


def address(context: Any, builder: Any, kind: Any, place: Any, pointee: Any = _DOUBLES) -> Any:
    """Emit a pointer to a place, which is an array of this kind and a flat offset."""
    array, offset = place
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Read a vector from a C-ordered float64 array, at a flat offset. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, values), align=8, typ=_DOUBLES)

    return _VECTOR(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector into a C-ordered float64 array, at a flat offset. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, array, values[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _VECTOR), generate


@intrinsic
def not_unrolled(typing: Any) -> Any:
    """Keep the loop that calls this as it is written. Unrolled, a tile of sums no longer fits the registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Repeat a number in every lane."""
    return _lanewise(lambda builder, wide: wide, value)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """Return 0, 1, 2 and so on."""
    return _lanewise(lambda builder: ir.Constant(_DOUBLES, [float(lane) for lane in range(LANES)]))


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return left·right + addend, in one instruction where there is one."""
    return _lanewise(lambda builder, *values: call(builder, "fmuladd", *values), left, right, addend)


@intrinsic
def magnitude(typing: Any, value: Any) -> Any:
    """Return the absolute values."""
    return _lanewise(lambda builder, wide: call(builder, "fabs", wide), value)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """Return the larger value in each lane, or `right` where either is NaN."""
    return _lanewise(_larger, left, right)


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    """Return the smaller value in each lane, or `right` where either is NaN."""
    return _lanewise(_smaller, left, right)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """Return the square roots."""
    return _lanewise(lambda builder, wide: call(builder, "sqrt", wide), value)


@intrinsic
def bits_at_most(typing: Any, left: Any, right: Any) -> Any:
    """Return a word in which bit i says whether left ≤ right in lane i."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", a, b), _MASK), _WORD)

    return _lanewise(emit, left, right, result=types.int64)


#: A count for `count_greater` starts here, where the next float64 is always one more.
NO_COUNT = 2.0**52


@intrinsic
def count_greater(typing: Any, left: Any, right: Any, counts: Any) -> Any:
    """Add one in the lanes where left > right. It is done to the bits, which takes a third of the time."""

    def emit(builder: Any, a: Any, b: Any, before: Any) -> Any:
        minus_one = builder.sext(builder.fcmp_ordered(">", a, b), _WORDS)
        return builder.bitcast(builder.sub(builder.bitcast(before, _WORDS), minus_one), _DOUBLES)

    return _lanewise(emit, left, right, counts)


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    """Count a word's set bits."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the place of a word's lowest set bit."""
    defined = ir.IntType(1)(0)
    return types.int64(types.int64), lambda context, builder, signature, values: builder.cttz(values[0], defined)


@intrinsic
def if_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where left > right, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return _lanewise(emit, left, right, then, otherwise)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes."""
    return _lanewise(lambda builder, wide: _fold(builder, wide, ir.IRBuilder.fadd), value, result=types.float64)


@intrinsic
def largest(typing: Any, value: Any) -> Any:
    """Return the largest lane."""
    return _lanewise(lambda builder, wide: _fold(builder, wide, _larger), value, result=types.float64)


@intrinsic
def smallest(typing: Any, value: Any) -> Any:
    """Return the smallest lane."""
    return _lanewise(lambda builder, wide: _fold(builder, wide, _smaller), value, result=types.float64)


@intrinsic
def exponent_as_low_bits(typing: Any, value: Any) -> Any:
    """Return 2⁵² plus the biased exponents of positive values."""

    def emit(builder: Any, wide: Any) -> Any:
        shifted = builder.lshr(builder.bitcast(wide, _WORDS), ir.Constant(_WORDS, [52] * LANES))
        return builder.bitcast(builder.or_(shifted, ir.Constant(_WORDS, [1075 << 52] * LANES)), _DOUBLES)

    return _lanewise(emit, value)


@intrinsic
def low_bits_as_exponent(typing: Any, value: Any) -> Any:
    """Return the powers of two whose biased exponents are the values' lowest bits."""

    def emit(builder: Any, wide: Any) -> Any:
        shifted = builder.shl(builder.bitcast(wide, _WORDS), ir.Constant(_WORDS, [52] * LANES))
        return builder.bitcast(shifted, _DOUBLES)

    return _lanewise(emit, value)


def _define(symbol: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Give an operator its instruction. An `overload` would compile a function for it, for each pair of types."""

    @type_callable(symbol)
    def typing(context: Any) -> Any:
        def of_operands(left: Any, right: Any) -> Any:
            return _lanewise(instruction, left, right)[0] if _VECTOR in (left, right) else None

        return of_operands

    for operands in ((_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)):
        lower_builtin(symbol, *operands)(_lanewise(instruction, *operands)[1])


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
