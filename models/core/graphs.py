"""PyTensor graphs as functions that any thread may call, and that are prepared only once.

The data and the priors' scales are taken out of a graph and become arguments. What is left is the
same for every model of one kind and shape, so its function is reused: within a process from
memory, and compiled code from Numba's cache on disk too.

A graph is either compiled whole, or run step by step in NumPy by `interpreter`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable, get_mode
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit

from .interpreter import GradientProgram, Program, pytensor_turn
from .user_code import BlackBoxOp, is_foreign, ops_behind, user_turn

type Variables = Sequence[Variable]
type ArrayFunction = Callable[..., Sequence[np.ndarray]]

# Rewrites look for these constants, so they stay in the graph.
_STRUCTURAL = (0.0, 0.5, 1.0, 2.0, np.inf)
_REMEMBERED = 32


@dataclass(frozen=True)
class GraphFunction:
    _prepared: ArrayFunction
    _data: list[object]
    _remake: Callable[[], "GraphFunction"]

    def __reduce__(self) -> tuple[Callable, tuple]:
        """As its graph, since what is prepared may hold locks and machine code."""
        return self._remake, ()

    def __call__(self, *arguments: object) -> Sequence[np.ndarray]:
        return self._prepared(*arguments, *self._data)

    def holding(self, *later: object) -> Callable[[np.ndarray], Sequence[np.ndarray]]:
        """For many calls in which only the first argument changes."""
        if isinstance(self._prepared, Program | GradientProgram):
            return self._prepared.holding(*later, *self._data)
        return lambda first: self._prepared(first, *later, *self._data)


def graph_function(
    inputs: Variables, outputs: Variables, *, compiled: bool = False, gradient: bool = False
) -> GraphFunction:
    """The function from arrays of exactly the ``inputs``' types to a sequence of ``outputs``.

    With ``compiled``, the whole graph is one Numba function that releases the GIL. Without, only
    the ops' kernels are compiled, which is quicker for up to a few thousand calls. ``gradient``
    adds that of the first output in the first input. Shared variables are read now. A graph that
    holds the user's own code is never compiled.
    """
    data = [x for x in graph_inputs(outputs, blockers=inputs) if x not in inputs and _is_data(x)]
    values = [_value(x) for x in data]
    roots = [*inputs, *data]
    remake = partial(graph_function, inputs, outputs, compiled=compiled, gradient=gradient)
    ops = ops_behind(outputs, roots)
    if not any(is_foreign(op) or isinstance(op, BlackBoxOp) for op in ops):
        graph = FrozenFunctionGraph.from_io(roots, outputs)
        return GraphFunction(_remembered(graph, compiled, gradient), values, remake)
    # Two of a user's ops may claim to be equal, and yet hold different data.
    slots = [x.type() for x in roots]
    outputs = clone_replace(list(outputs), dict(zip(roots, slots, strict=True)))
    function = _prepare(slots, outputs, False, gradient)
    guarded = partial(_in_turn, function) if any(map(is_foreign, ops)) else function
    return GraphFunction(guarded, values, remake)


def _in_turn(function: ArrayFunction, *arguments: object) -> Sequence[np.ndarray]:
    """For the whole graph, since a user's op may leave state for that of its gradient."""
    with user_turn:
        return [np.array(result) for result in function(*arguments)]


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
    return (_compile if compiled else GradientProgram if gradient else Program)(inputs, outputs)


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
    with pytensor_turn, pytensor.config.change_flags(numba__fastmath=False):
        yield
