"""Run a PyTensor graph as a list of NumPy calls, with nothing to compile.

A model's graph is hundreds of small steps around one kernel, and PyTensor's own interpreter spends
several times as long on checks as on those steps. Here the types are checked once, beforehand.
Nothing is kept between calls, so any thread may make them.
"""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from threading import Lock, RLock
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.conditional.op import IfElse
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor, unflatten_index_variables
from scipy import special

from ..priors.specs import INLINING, INTERPRETED

type Call = Callable[..., Any]

# PyTensor cannot rewrite graphs in two threads at once.
pytensor_turn = RLock()
_STABILISING = INTERPRETED.including("stabilize", "local_div_switch_sink").optimizer
# On NumPy's scalars, an operator takes a twentieth of the time of its function.
_OPERATORS: dict[np.ufunc, Call] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.negative: operator.neg,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.bitwise_and: operator.and_,
    np.bitwise_or: operator.or_,
}


class _Step(NamedTuple):
    call: Call
    arguments: Callable[[list[Any]], Sequence[Any]]  # picks them from the slots
    slot: int  # for the result


class Program:
    """The function from arrays of exactly the ``inputs``' types to a list of ``outputs``.

    These may share memory with the inputs, or with earlier results, so they must not be changed.
    ``stable`` applies PyTensor's rewrites against overflow and NaN, which take most of the time.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], stable: bool = True
    ) -> None:
        graph = FunctionGraph(inputs, outputs, clone=True)
        for rewriter in [_STABILISING] * stable + [INLINING, MergeOptimizer()]:
            rewriter.rewrite(graph)
        constants = [x for x in ancestors(graph.outputs) if isinstance(x, Constant)]
        slots: dict[object, int] = {x: i for i, x in enumerate([*graph.inputs, *constants])}
        self._constants = [_unwrapped(x.data) for x in constants]
        # A node with several outputs makes one list, from which each is then taken.
        work: list[tuple[Call, list[object], object]] = []
        for node in graph.toposort():
            if len(node.outputs) == 1:
                work.append((_shortcut(node) or _performer(node), node.inputs, node.outputs[0]))
            else:
                work.append((_performer(node), node.inputs, node))
                work += [(operator.itemgetter(i), [node], x) for i, x in enumerate(node.outputs)]
        moving = set(graph.inputs[:1])
        for _, arguments, result in work:
            if moving.intersection(arguments):
                moving.add(result)
        work.sort(key=lambda item: item[2] in moving)
        # A slot is used again once its value is spent, so that large arrays do not pile up.
        uses = Counter([*graph.outputs, *(x for _, arguments, _ in work for x in arguments)])
        self._size, spent, steps = len(slots), [], []
        for call, arguments, result in work:
            picker = _picker([slots[x] for x in arguments])
            uses.subtract(arguments)
            spent += sorted({slots[x] for x in arguments if not uses[x]})
            slots[result] = spent.pop() if spent else self._size
            self._size = max(self._size, slots[result] + 1)
            steps.append(_Step(call, picker, slots[result]))
        first = sum(result not in moving for *_, result in work)
        self._held, self._moving = steps[:first], steps[first:]
        self._outputs = _picker([slots[x] for x in graph.outputs])

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        slots = self._slots(arguments)
        return self._finish(slots, self._held + self._moving)

    def holding(self, *later: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function of the first input alone. What depends only on the others is done now."""
        slots = self._slots([None, *later])
        _run(slots, self._held)
        return lambda first: self._finish([first, *slots[1:]], self._moving)

    def _slots(self, arguments: Sequence[Any]) -> list[Any]:
        slots = [*map(_unwrapped, arguments), *self._constants]
        return slots + [None] * (self._size - len(slots))

    def _finish(self, slots: list[Any], steps: list[_Step]) -> list[np.ndarray]:
        _run(slots, steps)
        return [np.asarray(value) for value in self._outputs(slots)]


class GradientProgram:
    """For outputs that begin with a value and end with its gradient. The value must be stable.

    The gradient is made so too only if it fails where the value does not, as few ever do.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._quick = Program(inputs, outputs, stable=False)
        self._stable = cache(partial(Program, inputs, outputs))

    def __call__(self, first: np.ndarray, *later: Any) -> list[np.ndarray]:
        return self.holding(*later)(first)

    def holding(self, *later: Any) -> Callable[[np.ndarray], list[np.ndarray]]:
        quick = self._quick.holding(*later)

        def function(first: np.ndarray) -> list[np.ndarray]:
            results = quick(first)
            if np.isfinite(results[-1]).all() or not np.isfinite(results[0]):
                return results
            with pytensor_turn:
                stable = self._stable()
            return stable(first, *later)

        return function


def _run(slots: list[Any], steps: list[_Step]) -> None:
    with np.errstate(all="ignore"):
        for call, arguments, slot in steps:
            slots[slot] = call(*arguments(slots))


def _picker(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _unwrapped(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _performer(node: Apply) -> Call:
    """Any node, by its op's own code."""
    if isinstance(node.op, HasInnerGraph | Blockwise | IfElse):
        return _in_turn(node)
    node.op.prepare_node(node, None, None, "py")
    perform, count = node.op.perform, len(node.outputs)
    tensors = [isinstance(x.type, pt.TensorType) for x in node.inputs]

    def call(*values: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in range(count)]
        arrays = [np.asarray(x) if tensor else x for x, tensor in zip(values, tensors, strict=True)]
        perform(node, arrays, cells)
        return _unwrapped(cells[0][0]) if count == 1 else [_unwrapped(cell[0]) for cell in cells]

    return call


def _in_turn(node: Apply) -> Call:
    """These ops need PyTensor's interpreter, and keep values in it while they run."""
    inputs, turn = [x if isinstance(x, Constant) else x.type() for x in node.inputs], Lock()
    free = [i for i, x in enumerate(inputs) if not isinstance(x, Constant)]
    outputs = node.clone_with_new_inputs(inputs).outputs
    function = pytensor.function(
        [inputs[i] for i in free],
        outputs if len(outputs) > 1 else outputs[0],
        mode=INTERPRETED,
        on_unused_input="ignore",
    )

    def call(*values: Any) -> Any:
        with turn:
            return function(*(values[i] for i in free))

    return call


def _shortcut(node: Apply) -> Call | None:
    """The commonest ops as bare NumPy calls, where those give the same values and type."""
    op, result = node.op, node.outputs[0]
    if isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle):
        if op.drop:
            return partial(np.squeeze, axis=tuple(op.drop)) if not op.augment else None
        return operator.itemgetter(tuple(None if x == "x" else slice(None) for x in op.new_order))
    if isinstance(op, Subtensor) and all(isinstance(x, Constant) for x in node.inputs[1:]):
        index = unflatten_index_variables([int(x.data) for x in node.inputs[1:]], op.idx_list)
        return partial(_indexed, tuple(index))
    if isinstance(op, CAReduce) and node.inputs[0].dtype == result.dtype in ("float64", "bool"):
        return partial(op.ufunc.reduce, axis=op.axis)
    if isinstance(op, Elemwise) and not _may_mismatch(node.inputs):
        return _elementwise(op, [np.dtype(x.dtype) for x in node.inputs], result)
    if isinstance(op, Elemwise) and len(node.inputs) > 2 and op.scalar_op in (ps.add, ps.mul):
        pair = op.make_node(*node.inputs[:2])  # PyTensor's own code takes at most 31
        if {x.type for x in node.inputs} == {result.type}:
            return partial(_folded, _performer(pair))
    return None


def _elementwise(op: Elemwise, types: list[np.dtype], result: Variable) -> Call | None:
    scalar, kind = op.scalar_op, np.dtype(result.dtype)
    if isinstance(scalar, ps.Switch):
        if not result.ndim:
            return lambda test, yes, no: kind.type(yes if test else no)
        return np.where if np.result_type(*types[1:]) == kind else None
    if isinstance(scalar, ps.Second):
        return (lambda _, value: value) if not result.ndim else _filled
    if isinstance(scalar, ps.Cast):
        return kind.type  # of an array, this makes an array
    if isinstance(scalar, ps.Softplus) and kind == types[0]:
        return partial(np.logaddexp, kind.type(0))
    name, count, _ = op.nfunc_spec or ("", 0, 0)
    function = special.expit if isinstance(scalar, ps.Sigmoid) else getattr(np, name, None)
    if not isinstance(function, np.ufunc):
        return None
    if len(types) > count:  # a long sum or product, which must not begin in a narrower type
        call = _OPERATORS.get(function, function)
        return partial(_folded, call) if types[0] == kind else _widened(call, kind)
    try:
        natural = function.resolve_dtypes((*types, None))[-1]
    except TypeError:
        return None
    return _OPERATORS.get(function, function) if natural == kind else None


def _indexed(index: tuple[int | slice, ...], array: np.ndarray, *_: object) -> Any:
    return array[index]


def _filled(model: np.ndarray, value: np.ndarray) -> np.ndarray:
    filled = np.empty(np.broadcast(model, value).shape, value.dtype)
    filled[...] = value
    return filled


def _folded(call: Call, *values: Any) -> Any:
    return reduce(call, values)


def _widened(call: Call, kind: np.dtype) -> Call:
    return lambda first, *rest: reduce(call, rest, kind.type(first))


def _may_mismatch(inputs: Sequence[Variable]) -> bool:
    """Whether an unknown length could be 1, which NumPy would stretch and gradients would miss."""
    axes = zip(*(x.type.shape for x in inputs), strict=True)
    return any(None in lengths and len(lengths) - lengths.count(1) > 1 for lengths in axes)
