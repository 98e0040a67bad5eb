"""Trace a graph's small operations onto a tape of scalar instructions (a Wengert list).

The priors, the transforms and their gradients are about a thousand operations on a few numbers
each, which NumPy spends ten times as long calling as doing. Numba would take half a minute to
compile them, and again for data of another shape. A tape needs no compiling: one loop runs any.

While tracing, a small array is represented by the addresses of its elements in one vector of
memory. Reshaping, indexing and broadcasting then act on the addresses, and leave no instruction.
Large arrays and other ops stay the interpreter's steps, between stretches of the tape.
"""

import math
from collections.abc import Hashable, Sequence
from enum import IntEnum
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numba import njit
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, subtensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from .interpreter import InterpretedGraph, Program, Step
from .numpy_calls import Call

_LARGEST_TRACED = 400  # elements, beyond which one NumPy call is the quicker
_MEMORY = "memory"
_REARRANGING = (
    DimShuffle, basic.Alloc, basic.Join, basic.MakeVector, basic.ScalarFromTensor, basic.Split,
    basic.TensorFromScalar, Reshape, SpecifyShape, subtensor.AdvancedSubtensor,
    subtensor.Subtensor,
)  # fmt: skip


class Code(IntEnum):
    """The instructions, by the names of PyTensor's scalar ops."""

    Mul, Add, Sub, TrueDiv, Neg, Switch, Identity, Sqr, Pow, Sqrt = range(10)
    Exp, Log, Expm1, Log1p, Sigmoid, Softplus, Sin, Cos, Floor, Abs = range(10, 20)
    LT, LE, GT, GE, EQ, NEQ, AND, OR, Assert = range(20, 29)


class OffTapeError(Exception):
    """An array's shape differs from the traced one, or an assertion has failed."""


@njit(cache=True, error_model="numpy")
def _run(tape: np.ndarray, memory: np.ndarray) -> None:
    """Run rows of a code, the result's address and three operands' addresses."""
    for row in range(len(tape)):
        code, a, b = tape[row, 0], memory[tape[row, 2]], memory[tape[row, 3]]
        if code == Code.Mul:
            result = a * b
        elif code == Code.Add:
            result = a + b
        elif code == Code.Sub:
            result = a - b
        elif code == Code.TrueDiv:
            result = a / b
        elif code == Code.Neg:
            result = -a
        elif code == Code.Switch:
            result = b if a else memory[tape[row, 4]]
        elif code == Code.Identity:
            result = a
        elif code == Code.Sqr:
            result = a * a
        elif code == Code.Pow:
            result = a * a if b == 2 else a if b == 1 else a**b
        elif code == Code.Sqrt:
            result = math.sqrt(a)
        elif code == Code.Exp:
            result = math.exp(a)
        elif code == Code.Log:
            result = math.log(a)
        elif code == Code.Expm1:
            result = math.expm1(a)
        elif code == Code.Log1p:
            result = math.log1p(a)
        elif code == Code.Sigmoid:
            result = 1 / (1 + math.exp(-a))
        elif code == Code.Softplus:
            result = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        elif code == Code.Sin:
            result = math.sin(a)
        elif code == Code.Cos:
            result = math.cos(a)
        elif code == Code.Floor:
            result = np.floor(a)
        elif code == Code.Abs:
            result = abs(a)
        elif code == Code.LT:
            result = a < b
        elif code == Code.LE:
            result = a <= b
        elif code == Code.GT:
            result = a > b
        elif code == Code.GE:
            result = a >= b
        elif code == Code.EQ:
            result = a == b
        elif code == Code.NEQ:
            result = a != b
        elif code == Code.AND:
            result = a != 0 and b != 0
        elif code == Code.OR:
            result = a != 0 or b != 0
        elif not (result := a):
            raise OffTapeError
        memory[tape[row, 1]] = result


class TracedGraph:
    """A graph as a function of its first inputs, with ``data`` for the rest. Its first call traces.

    A call that leaves the tape is interpreted instead, which raises any error as PyTensor would.
    """

    def __init__(self, graph: InterpretedGraph, data: Sequence[Any]) -> None:
        self._graph, self._data = graph, data
        self._program: Program | None = None

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        if self._program is None:
            self._program = _Tracer(self._graph, arguments, self._data).program()
        try:
            return self._program(*arguments)
        except OffTapeError:
            return self._graph(*arguments, *self._data)


class _Tracer:
    """Each variable is a constant, or on the tape, or the result of a step, or two of these."""

    def __init__(self, graph: InterpretedGraph, arguments: Sequence[Any], data: Sequence[Any]):
        self._graph, self._inputs = graph, graph.inputs[: len(arguments)]
        self._shapes = _shapes(graph, [*arguments, *data])
        self._constants = graph.constants | dict(
            zip(graph.inputs[len(arguments) :], data, strict=True)
        )
        self._addresses: dict[Variable, np.ndarray] = {}
        self._computed = set(self._inputs)
        self._memory: list[float] = []
        self._tape: list[np.ndarray] = []  # since the last step
        self._steps: list[Step] = []

    def program(self) -> Program:
        for node, steps in self._graph.steps_by_node.items():
            if all(x in self._constants for x in node.inputs):
                self._fold(steps)
            elif isinstance(node.op, Shape | Shape_i):
                self._fold_shape(node, steps[0])
            elif (addresses := self._traced(node, steps[0].call)) is not None:
                self._addresses.update(zip(node.outputs, addresses, strict=True))
            else:
                self._fetch(node.inputs)
                self._steps += steps
                self._computed.update(node.outputs)
        self._fetch(self._graph.outputs)
        steps = [Step(np.array(self._memory).copy, [], _MEMORY), *self._steps]
        return Program(self._inputs, self._constants, steps, self._graph.outputs)

    def _fold(self, steps: Sequence[Step]) -> None:
        with np.errstate(all="ignore"):
            for call, arguments, result in steps:
                self._constants[result] = call(*(self._constants[x] for x in arguments))

    def _fold_shape(self, node: Apply, step: Step) -> None:
        (x,) = node.inputs
        self._constants[step.result] = step.call(np.broadcast_to(0.0, self._shapes[x]))
        if x not in self._addresses:
            self._steps.append(Step(partial(_check_shape, self._shapes[x]), [x], None))

    def _traced(self, node: Apply, call: Call) -> list[np.ndarray] | None:
        """Put a node on the tape and return its outputs' addresses, or None if it cannot be."""
        op, result = node.op, node.outputs[0]
        if not all(map(self._is_traceable, node.inputs + node.outputs)):
            return None
        if isinstance(op, CheckAndRaise):
            for condition in node.inputs[1:]:
                self._emit(Code.Assert, self._allocate(0.0), self._locate(condition))
            return [self._locate(node.inputs[0])]
        if isinstance(op, Elemwise | CAReduce):
            if isinstance(op.scalar_op, ps.Second):
                return [np.broadcast_to(self._locate(node.inputs[1]), self._shapes[result])]
            if (code := _code_of(op.scalar_op, result.dtype)) is None:
                return None
            operands = list(map(self._locate, node.inputs))
            if isinstance(op, CAReduce):
                return [self._reduction(code, op, *operands)]
            if code in (Code.Add, Code.Mul):  # which take any number of operands
                return [reduce(partial(self._elementwise, code), operands)]
            return [self._elementwise(code, *operands)]
        if isinstance(op, DimShuffle | basic.ScalarFromTensor):  # these keep any dtype
            return [np.asarray(call(self._locate(node.inputs[0])))]
        indices = [x for x in node.inputs if x.dtype != "float64"]
        if result.dtype != "float64" or not all(x in self._constants for x in indices):
            return None
        if isinstance(op, subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor):
            return None if getattr(op, "ignore_duplicates", False) else [self._update(node)]
        if isinstance(op, _REARRANGING):
            return self._rearrangement(node, call)
        return None

    def _elementwise(self, code: Code, *operands: np.ndarray) -> np.ndarray:
        result = self._allocate(np.zeros(np.broadcast_shapes(*(x.shape for x in operands))))
        self._emit(code, result, *operands)
        return result

    def _reduction(self, code: Code, op: CAReduce, operand: np.ndarray) -> np.ndarray:
        start = np.zeros(operand.shape).sum(op.axis, keepdims=True) + (code in (Code.Mul, Code.AND))
        total = self._allocate(start)
        self._emit(code, total, total, operand)
        return total.squeeze(op.axis)

    def _update(self, node: Apply) -> np.ndarray:
        """Trace ``x[index].set(y)`` or ``x[index].inc(y)``, in which repeated indices add up."""
        x, y, *indices = node.inputs
        values = [self._constants[i] for i in indices]
        index = tuple(subtensor.unflatten_index_variables(values, node.op.idx_list))
        result = self._elementwise(Code.Identity, self._locate(x))
        if node.op.set_instead_of_inc:
            self._emit(Code.Identity, result[index], self._locate(y))
        else:
            self._emit(Code.Add, result[index], result[index], self._locate(y))
        return result

    def _rearrangement(self, node: Apply, call: Call) -> list[np.ndarray]:
        """Apply the op itself to the addresses of its operands, as the floats that it expects."""
        # Join and MakeVector take arrays alone. The others take one, and then indices or sizes.
        count = len(node.inputs) if isinstance(node.op, basic.Join | basic.MakeVector) else 1
        operands = [self._locate(x).astype(float) for x in node.inputs[:count]]
        operands += [self._constants[x] for x in node.inputs[count:]]
        results = call(*operands) if len(node.outputs) > 1 else [call(*operands)]
        return [np.asarray(result).astype(int) for result in results]

    def _is_traceable(self, x: Variable) -> bool:
        """Return whether it is small, and is exact in a float64."""
        if not hasattr(x, "dtype") or math.prod(self._shapes[x]) > _LARGEST_TRACED:
            return False
        return np.can_cast(x.dtype, float)

    def _allocate(self, values: Any) -> np.ndarray:
        first = len(self._memory)
        self._memory += np.ravel(values).astype(float).tolist()
        return np.arange(first, len(self._memory)).reshape(np.shape(values))

    def _emit(self, code: Code, result: np.ndarray, *operands: np.ndarray) -> None:
        unused = [np.zeros((), int)] * (3 - len(operands))
        columns = np.broadcast_arrays(code.value, result, *operands, *unused)
        self._tape.append(np.stack(columns, axis=-1).reshape(-1, 5))

    def _locate(self, x: Variable) -> np.ndarray:
        """Return a variable's addresses, after a step that stores it in memory if need be."""
        if x not in self._addresses:
            if x in self._constants:
                self._addresses[x] = self._allocate(self._constants[x])
            else:
                self._addresses[x] = self._allocate(np.zeros(self._shapes[x]))
                self._steps.append(Step(partial(_store, self._addresses[x]), [_MEMORY, x], None))
        return self._addresses[x]

    def _fetch(self, variables: Sequence[Variable]) -> None:
        """Add the steps that run the tape so far, and that load these variables from memory."""
        for x in variables:
            if x in self._computed or x in self._constants:
                continue
            if self._tape:
                tape, self._tape = np.vstack(self._tape).astype(np.uint32), []
                self._steps.append(Step(partial(_run, tape), [_MEMORY], None))
            self._steps.append(Step(partial(_load, self._addresses[x], x.dtype), [_MEMORY], x))
            self._computed.add(x)


def _code_of(op: ps.ScalarOp, dtype: str) -> Code | None:
    """Return an op's instruction, if there is one, and it gives the same in float64."""
    if isinstance(op, ps.Cast):
        return Code.Identity if dtype == "float64" else None
    code = Code.__members__.get(type(op).__name__)
    if code is None or code == Code.Switch:
        return code
    return code if dtype == ("bool" if code >= Code.LT else "float64") else None


def _shapes(graph: InterpretedGraph, arguments: Sequence[Any]) -> dict[Hashable, tuple[int, ...]]:
    """Run the graph, and return the shape of each value."""
    given = dict(zip(graph.inputs, arguments, strict=True)) | graph.constants
    shapes = {x: getattr(value, "shape", ()) for x, value in given.items()}

    def watched(step: Step, *operands: Any) -> Any:
        value = step.call(*operands)
        shapes[step.result] = getattr(value, "shape", ())
        return value

    steps = [step._replace(call=partial(watched, step)) for step in graph.steps]
    Program(graph.inputs, graph.constants, steps, graph.outputs)(*arguments)
    return shapes


def _check_shape(expected: tuple[int, ...], value: np.ndarray) -> None:
    if value.shape != expected:
        raise OffTapeError


def _store(addresses: np.ndarray, memory: np.ndarray, value: np.ndarray) -> None:
    _check_shape(addresses.shape, value)
    memory[addresses] = value


def _load(addresses: np.ndarray, dtype: str, memory: np.ndarray) -> np.ndarray:
    return memory[addresses] if dtype == "float64" else memory[addresses].astype(dtype)
