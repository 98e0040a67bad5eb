"""PyTensor graphs as functions that any thread may call, and that are prepared only once.

The data and the priors' scales are taken out of a graph and become arguments. What is left is the
same for every model of one kind and shape, so its rewritten form is reused within a process.

No graph is compiled. It is run by `interpreter`, and if it is called often, partly from a `tape`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from .interpreter import InterpretedGraph
from .parallel import pytensor_lock
from .tape import TracedGraph
from .user_code import BlackBoxOp, ancestor_ops, is_user_op, user_lock

type Variables = Sequence[Variable]
type ArrayFunction = Callable[..., Sequence[np.ndarray]]
type Prepared = tuple[InterpretedGraph, Callable[[], InterpretedGraph]]

# Rewrites look for these constants, so they stay in the graph.
_STRUCTURAL = (0.0, 0.5, 1.0, 2.0, np.inf)
_CACHED_GRAPHS = 32


@dataclass(frozen=True)
class GraphFunction:
    """A function from arrays to a sequence of arrays, which is pickled as its graph."""

    _function: ArrayFunction
    _remake: Callable[[], "GraphFunction"]

    def __reduce__(self) -> tuple[Callable, tuple]:
        return self._remake, ()

    def __call__(self, *arguments: object) -> Sequence[np.ndarray]:
        return self._function(*arguments)


def graph_function(
    inputs: Variables, outputs: Variables, *, traced: bool = False, gradient: bool = False
) -> GraphFunction:
    """Return the function from arrays of exactly the ``inputs``' types to the ``outputs``.

    ``traced`` suits hundreds of calls or more, with arrays whose shapes do not change. ``gradient``
    adds the first output's gradient in the first input. Shared variables are read now.
    """
    data = [x for x in graph_inputs(outputs, blockers=inputs) if x not in inputs and _is_data(x)]
    values = [_value(x) for x in data]
    roots = [*inputs, *data]
    ops = ancestor_ops(outputs, roots)
    if any(is_user_op(op) or isinstance(op, BlackBoxOp) for op in ops):
        # Two of a user's ops may claim to be equal, and yet hold different data.
        symbols = [x.type() for x in roots]
        cloned = clone_replace(list(outputs), dict(zip(roots, symbols, strict=True)))
        graph, stabilised = _prepare(symbols, cloned, gradient)
    else:
        graph, stabilised = _prepare_cached(FrozenFunctionGraph.from_io(roots, outputs), gradient)

    def function(*arguments: object) -> Sequence[np.ndarray]:
        results = tape(*arguments) if tape else graph(*arguments, *values)
        if gradient and not np.isfinite(results[-1]).all() and np.isfinite(results[0]):
            with pytensor_lock:
                stable = stabilised()
            return stable(*arguments, *values)
        return results

    tape = TracedGraph(graph, values) if traced else None
    remake = partial(graph_function, inputs, outputs, traced=traced, gradient=gradient)
    is_users = any(map(is_user_op, ops))
    return GraphFunction(partial(_with_user_lock, function) if is_users else function, remake)


def _with_user_lock(function: ArrayFunction, *arguments: object) -> Sequence[np.ndarray]:
    """Lock the whole graph, since a user's op may leave state for the op of its gradient."""
    with user_lock:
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


@lru_cache(_CACHED_GRAPHS)
def _prepare_cached(graph: FrozenFunctionGraph, gradient: bool) -> Prepared:
    symbols = [x.type() for x in graph.inputs]
    return _prepare(symbols, graph.bind(symbols), gradient)


def _prepare(inputs: Variables, outputs: Variables, gradient: bool) -> Prepared:
    """Return the graph, and a maker of its stabilised form.

    A gradient is stabilised only once it has failed where the value did not, as few ever do.
    """
    if gradient:
        value = rewrite_pregrad(outputs[0])
        outputs = [value, *outputs[1:], pytensor.grad(value, inputs[0])]
    stabilised = cache(partial(InterpretedGraph, inputs, outputs))
    return InterpretedGraph(inputs, outputs, stable=not gradient), stabilised
