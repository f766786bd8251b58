"""Build an ONNX graph by writing arithmetic, with the functions of doubles that runtimes lack."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np

from csslm.kernels.arrays import Floats

try:
    import onnx
    from onnx import TensorProto, helper, numpy_helper
except ImportError as error:
    raise ImportError(
        'Export needs ONNX. Install it with: pip install "csslm[onnx]", or in a checkout: pip install ".[onnx]"'
    ) from error

OPSET, _IR_VERSION = 20, 9
DOUBLE, INTEGER, STRING = TensorProto.DOUBLE, TensorProto.INT64, TensorProto.STRING
#: Stands for infinity, which would turn to NaN in a product with zero.
HUGE = 1e300
# A shorter list is searched by comparing with all of it.
_SHORT_LIST = 128
#: Protocol Buffers hold under 2 GB in all. The rest is left for the nodes.
MOST_BYTES = 2_000_000_000


class Value:
    """A tensor in a graph. Numbers and arrays beside it become constants, and integers stay integers."""

    __array_ufunc__ = None

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph, self.name = graph, name

    def op(self, kind: str, *others: Any, **attributes: Any) -> "Value":
        return self.graph.op(kind, self, *others, **attributes)

    def __add__(self, other: Any) -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.op("Sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self.graph.op("Sub", other, self)

    def __mul__(self, other: Any) -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self.op("Div", other)

    def __matmul__(self, other: Any) -> "Value":
        return self.op("MatMul", other)

    def __neg__(self) -> "Value":
        return self.op("Neg")

    def __abs__(self) -> "Value":
        return self.op("Abs")

    def __lt__(self, other: Any) -> "Value":
        return self.op("Less", other)

    def __gt__(self, other: Any) -> "Value":
        return self.op("Greater", other)

    def __ge__(self, other: Any) -> "Value":
        return self.op("GreaterOrEqual", other)

    def __and__(self, other: Any) -> "Value":
        return self.op("And", other)

    def __or__(self, other: Any) -> "Value":
        return self.op("Or", other)

    def __invert__(self) -> "Value":
        return self.op("Not")

    __radd__, __rmul__ = __add__, __mul__

    def choose(self, then: Any, otherwise: Any) -> "Value":
        """Take `then` where this condition holds."""
        return self.op("Where", then, otherwise)

    def is_nan(self) -> "Value":
        return ~self.op("Equal", self)

    def doubles(self) -> "Value":
        return self.op("Cast", to=DOUBLE)

    def integers(self) -> "Value":
        return self.op("Cast", to=INTEGER)

    def clip(self, low: float, high: float) -> "Value":
        """NaN stays NaN."""
        return (self < low).choose(low, (self > high).choose(high, self))

    def maximum(self, other: Any) -> "Value":
        return self.op("Max", other)

    def log(self) -> "Value":
        return self.op("Log")

    def sqrt(self) -> "Value":
        return self.op("Sqrt")

    def sum(self, axis: int = -1, keep: bool = False) -> "Value":
        return self.op("ReduceSum", [axis], keepdims=int(keep))

    def max(self) -> "Value":
        return self.op("ReduceMax", [-1], keepdims=0)

    def take(self, places: Any, axis: int = -1) -> "Value":
        return self.op("Gather", places, axis=axis)

    def expanded(self, axis: int = -1) -> "Value":
        return self.op("Unsqueeze", [axis])

    def looks_up(self, table: Any) -> "Value":
        """Use these integers as row numbers of a table."""
        return self.graph.op("Gather", table, self, axis=0)

    def count_below(self, ascending: Floats) -> "Value":
        """Count the entries that are less than each value, as ``np.searchsorted`` does."""
        if 0 < len(ascending) <= _SHORT_LIST:
            return (self.expanded() > ascending).integers().sum()
        steps = len(ascending).bit_length()
        padded = self.graph.constant(np.append(ascending, np.full(2**steps - len(ascending), np.inf)))
        found = (self < -np.inf).integers()
        for step in (2**power for power in reversed(range(steps))):
            found = found + (self > (found + (step - 1)).looks_up(padded)).integers() * step
        return found

    def interpolated(self, places: Floats, values: Floats) -> "Value":
        """Like ``np.interp``, for places that rise."""
        inside = self.clip(float(places[0]), float(places[-1]))
        slopes = np.append(np.diff(values) / np.diff(places), 0.0)
        piece = inside.count_below(places[1:])
        return piece.looks_up(values) + piece.looks_up(slopes) * (inside - piece.looks_up(places))


class Graph:
    """Nodes and constants. The body of a loop is a graph too, and can use its parent's values."""

    def __init__(self, parent: "Graph | None" = None) -> None:
        self._root: Graph = self if parent is None else parent
        self._numbers, self._bytes = count(), 0
        self._nodes: list[Any] = []
        self._inputs: list[Any] = []
        self._constants: dict[tuple[Any, ...], Any] = {}

    def _fresh(self) -> str:
        return f"csslm/{self._root.number()}"

    def number(self) -> int:
        return next(self._numbers)

    def reserve(self, size: float) -> None:
        """Count so many more bytes towards what a file may hold."""
        self._bytes += int(size)
        require_room(self._bytes)

    def input(self, name: str, kind: int, shape: Sequence[Any]) -> Value:
        self._inputs.append(helper.make_tensor_value_info(name, kind, shape))
        if self._root is not self:
            return Value(self, name)
        # Some operators fail on no rows, so an empty batch gets one, whose result is dropped.
        given, filler = Value(self, name), np.full([1, *shape[1:]], "" if kind == STRING else 0.0)
        return given.op("Concat", self.op("Slice", filler, [0], _length(given).op("Equal", 0).integers()), axis=0)

    def optional_input(self, name: str, default: Floats) -> Value:
        """Declare a vector of doubles that need not be given."""
        self._constants[(name,)] = numpy_helper.from_array(default, name)
        return self.input(name, DOUBLE, [None])

    def constant(self, values: Any) -> Value:
        array = np.asarray(values)
        array = array.astype({"f": np.float64, "b": bool, "U": str}.get(array.dtype.kind, np.int64))
        require_room(array.nbytes)
        key = array.dtype.kind, array.shape, array.tobytes()
        if key not in self._constants:
            self._root.reserve(array.nbytes)
            self._constants[key] = numpy_helper.from_array(array, self._fresh())
        return Value(self, self._constants[key].name)

    def ops(self, kind: str, operands: Sequence[Any], results: int, **attributes: Any) -> list[Value]:
        names = [(operand if isinstance(operand, Value) else self.constant(operand)).name for operand in operands]
        self._root.reserve(len(attributes.get("pattern", "")))
        outputs = [self._fresh() for _ in range(results)]
        self._nodes.append(helper.make_node(kind, names, outputs, **attributes))
        return [Value(self, name) for name in outputs]

    def op(self, kind: str, *operands: Any, **attributes: Any) -> Value:
        return self.ops(kind, operands, 1, **attributes)[0]

    def row_by_row(
        self, rows: Value, function: Callable[[Value], Sequence[Value]], kinds: Sequence[int], shape: Sequence[int]
    ) -> list[Value]:
        """Apply a function to each row in turn, so that memory does not grow with rows times support vectors.

        Its results have these `kinds`, and all have one `shape`.
        """
        body = Graph(self._root)
        results = zip(function(body.input(self._fresh(), DOUBLE, [None])), kinds, strict=True)
        outputs = [helper.make_tensor_value_info(value.name, kind, shape) for value, kind in results]
        return self.ops("Scan", [rows], len(kinds), body=body.finished("row", outputs), num_scan_inputs=1)

    def finished(self, name: str, outputs: Sequence[Any]) -> Any:
        """Return the graph without whatever its outputs do not need."""
        needed, nodes = {output.name for output in outputs}, []
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                needed.update(node.input)
                nodes.append(node)
        constants = [constant for constant in self._constants.values() if constant.name in needed]
        return helper.make_graph(nodes[::-1], name, self._inputs, outputs, constants)

    def model(self, name: str, outputs: dict[str, tuple[Value, int]], about: dict[str, str]) -> onnx.ModelProto:
        """Name the outputs, each of which has one value a row, and return the whole model."""
        if clashes := [port.name for port in self._inputs if port.name in outputs or port.name.startswith("csslm/")]:
            raise ValueError(
                f"Column {clashes[0]!r} has the name of one of the graph's outputs. Rename it, and fit again."
            )
        rows = _length(Value(self, self._inputs[0].name))
        for output_name, (value, _) in outputs.items():
            cut = value.op("Slice", [0], rows)
            self._nodes.append(helper.make_node("Identity", [cut.name], [output_name]))
        described = [helper.make_tensor_value_info(column, kind, ["rows"]) for column, (_, kind) in outputs.items()]
        model = helper.make_model(self.finished(name, described), opset_imports=[helper.make_opsetid("", OPSET)])
        model.ir_version, model.producer_name = _IR_VERSION, "csslm"
        helper.set_model_props(model, about)
        return model


def _length(value: Value) -> Value:
    return value.op("Shape", end=1)


def require_room(size: float) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            "The model's arrays are more than the 2 GB that an ONNX file holds. Fit with solver='nystroem', or to "
            "fewer columns."
        )


def side_by_side(columns: Sequence[Value]) -> Value:
    """Join matrices that have the same rows."""
    return columns[0].op("Concat", *columns[1:], axis=1)


def opened_up(model: onnx.ModelProto, names: Sequence[str]) -> onnx.ModelProto:
    """Return a copy whose outputs are these tensors of doubles, each once."""
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    del copy.graph.output[:]
    copy.graph.output.extend(helper.make_tensor_value_info(name, DOUBLE, None) for name in dict.fromkeys(names))
    return copy
