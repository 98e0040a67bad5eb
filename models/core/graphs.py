"""PyTensor graphs as functions that any thread may call, and that are prepared only once.

The data and the priors' scales are taken out of a graph and become arguments. What is left is the
same for every model of one kind and shape, so its function is reused: within a process from
memory, and compiled code from Numba's cache on disk too.

A graph is either compiled whole, or interpreted: run node by node in NumPy.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, reduce
from queue import Empty, SimpleQueue
from threading import Lock, RLock

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Function, SharedVariable, get_mode
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import applys_between, graph_inputs
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit
from pytensor.tensor.elemwise import Elemwise

from ..priors.specs import INTERPRETED

type Variables = Sequence[Variable]
type ArrayFunction = Callable[..., Sequence[np.ndarray]]

# Rewrites look for these constants, so they stay in the graph.
_STRUCTURAL = (0.0, 0.5, 1.0, 2.0, np.inf)
_REMEMBERED = 32
_WIDEST = 31  # the most inputs that an interpreted elementwise op takes
_changing_flags = RLock()


def graph_function(
    inputs: Variables, outputs: Variables, *, compiled: bool = False, gradient: bool = False
) -> ArrayFunction:
    """The function from arrays of exactly the ``inputs``' types to a sequence of ``outputs``.

    With ``compiled``, the whole graph is one Numba function that releases the GIL. Without, only
    the ops' kernels are compiled, which is quicker for up to a few thousand calls. ``gradient``
    adds that of the first output in the first input. Shared variables are read now.
    """
    data = [x for x in graph_inputs(outputs, blockers=inputs) if x not in inputs and _is_data(x)]
    values = [_value(x) for x in data]
    roots = [*inputs, *data]
    if all(_is_comparable(node.op) for node in applys_between(roots, outputs)):
        function = _remembered(FrozenFunctionGraph.from_io(roots, outputs), compiled, gradient)
    else:
        slots = [x.type() for x in roots]
        outputs = clone_replace(list(outputs), dict(zip(roots, slots, strict=True)))
        function = _prepare(slots, outputs, compiled, gradient)
    return lambda *arguments: function(*arguments, *values)


def _is_comparable(op: Op) -> bool:
    """Two of a user's ops may claim to be equal, and yet hold different data."""
    inner = getattr(op, "core_op", getattr(op, "scalar_op", op))
    return type(inner).__module__.partition(".")[0] in ("pytensor", "pymc", "terracal")


def _is_data(x: Variable) -> bool:
    if isinstance(x, SharedVariable):
        return True
    if not isinstance(x, Constant) or not isinstance(x.type, pt.TensorType):
        return False
    if x.data.size <= 16:
        return x.dtype.startswith("float") and not np.isin(abs(x.data), _STRUCTURAL).all()
    return True


def _value(x: Variable) -> object:
    value = x.get_value(borrow=True) if isinstance(x, SharedVariable) else x.data
    return np.require(value, requirements=["C", "W"]) if isinstance(value, np.ndarray) else value


@lru_cache(_REMEMBERED)
def _remembered(graph: FrozenFunctionGraph, compiled: bool, gradient: bool) -> ArrayFunction:
    slots = [x.type() for x in graph.inputs]
    return _prepare(slots, graph.bind(slots), compiled, gradient)


def _prepare(
    inputs: Variables, outputs: Variables, compiled: bool, gradient: bool
) -> ArrayFunction:
    if gradient:
        first = rewrite_pregrad(outputs[0])
        outputs = [first, *outputs[1:], pytensor.grad(first, inputs[0])]
    return (_compile if compiled else interpret)(inputs, outputs)


def _compile(inputs: Variables, outputs: Variables) -> ArrayFunction:
    graph = FunctionGraph(inputs, outputs, clone=True)
    unchanged = [pytensor.In(x, mutable=False) for x in graph.inputs]
    pytensor.compile.aliasing.add_supervisor_to_fgraph(graph, unchanged)
    with _strict_arithmetic():
        get_mode("NUMBA").optimizer.rewrite(graph)
        inner, key = numba_funcify_ensure_cache(graph)
        outer = numba_njit(inner.py_func, final_function=True, nogil=True, cache=key is not None)

    def function(*arguments: object) -> Sequence[np.ndarray]:
        if outer.overloads:
            return outer(*arguments)
        with _strict_arithmetic():  # Numba compiles at the first call
            return outer(*arguments)

    return function


@contextmanager
def _strict_arithmetic() -> Iterator[None]:
    """With fastmath, fresh code rounds otherwise than cached code, so a seed would not repeat."""
    with _changing_flags, pytensor.config.change_flags(numba__fastmath=False):
        yield


class _Bare(Op):
    """An elementwise NumPy call. PyTensor's checks around it take longer than a small array's."""

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        self.function = function

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]
    ) -> None:
        storage[0][0] = np.asarray(self.function(*inputs), node.outputs[0].type.dtype)


@node_rewriter([Elemwise])
def _strip_checks(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    name, count, results = node.op.nfunc_spec or ("", 0, 0)
    function, result = getattr(np, name, None), node.outputs[0]
    types = {x.dtype for x in node.inputs}
    # NumPy would take the logarithm of a small integer in half precision.
    promotes = result.dtype.startswith("float") and result.dtype not in types
    if function is None or results != 1 or promotes or _may_mismatch(node.inputs):
        return None
    bare = _Bare(function if len(node.inputs) == count else lambda *xs: reduce(function, xs))
    return Apply(bare, node.inputs, [result.type()]).outputs


def _may_mismatch(inputs: Variables) -> bool:
    """Whether an unknown length could be 1, which NumPy would stretch and gradients would miss."""
    axes = zip(*(x.type.shape for x in inputs), strict=True)
    return any(None in lengths and len(lengths) - lengths.count(1) > 1 for lengths in axes)


@node_rewriter([pt.add, pt.mul])
def _split_wide(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """With their Jacobians, sixteen variables already make a sum that is too wide."""
    if len(node.inputs) <= _WIDEST:
        return None
    return [node.op(node.op(*node.inputs[:_WIDEST]), *node.inputs[_WIDEST:])]


_MODE = INTERPRETED.including("stabilize", "merge").register(
    (in2out(_split_wide, ignore_newtrees=False), 98), (in2out(_strip_checks), 99)
)


def interpret(inputs: Variables, outputs: Variables) -> ArrayFunction:
    """A PyTensor function keeps its intermediate values, so calls that overlap need a copy each."""
    original = pytensor.function(inputs, outputs, mode=_MODE, on_unused_input="ignore")
    idle: SimpleQueue[Function] = SimpleQueue()
    copying = Lock()

    def function(*arguments: object) -> Sequence[np.ndarray]:
        try:
            copy = idle.get_nowait()
        except Empty:
            with copying:
                copy = original.copy()
            copy.trust_input = True
        try:
            with np.errstate(all="ignore"):
                return copy(*arguments)
        finally:
            idle.put(copy)

    return function
