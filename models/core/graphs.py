"""PyTensor graphs as functions that any thread may call, and that are prepared only once.

The data and the priors' scales are taken out of a graph and become arguments. What is left is the
same for every model of one kind and shape, so its function is reused: within a process from
memory, and compiled code from Numba's cache on disk too.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from threading import RLock
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable, get_mode
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import applys_between, graph_inputs
from pytensor.link.numba.dispatch.basic import numba_funcify_ensure_cache, numba_njit

from .interpreter import interpret

# Rewrites look for these constants, so they stay in the graph.
_STRUCTURAL = (0.0, 0.5, 1.0, 2.0, np.inf)
_REMEMBERED = 32
_changing_flags = RLock()


def graph_function(
    inputs: Sequence[Any], outputs: Sequence[Any], *, compiled: bool = False, gradient: bool = False
) -> Callable[..., Any]:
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
        function = _prepare(slots, list(outputs), compiled, gradient)
    return lambda *arguments: function(*arguments, *values)


def _is_comparable(op: Any) -> bool:
    """Two of a user's ops may claim to be equal, and yet hold different data."""
    inner = getattr(op, "core_op", getattr(op, "scalar_op", op))
    return type(inner).__module__.partition(".")[0] in ("pytensor", "pymc", "terracal")


def _is_data(x: Any) -> bool:
    if isinstance(x, SharedVariable):
        return True
    if not isinstance(x, Constant) or not isinstance(x.type, pt.TensorType):
        return False
    if x.data.size <= 16:
        return x.dtype.startswith("float") and not np.isin(abs(x.data), _STRUCTURAL).all()
    return True


def _value(x: Any) -> Any:
    value = x.get_value(borrow=True) if isinstance(x, SharedVariable) else x.data
    return np.require(value, requirements=["C", "W"]) if isinstance(value, np.ndarray) else value


@lru_cache(_REMEMBERED)
def _remembered(graph: FrozenFunctionGraph, compiled: bool, gradient: bool) -> Callable[..., Any]:
    slots = [x.type() for x in graph.inputs]
    return _prepare(slots, graph.bind(slots), compiled, gradient)


def _prepare(
    inputs: list[Any], outputs: list[Any], compiled: bool, gradient: bool
) -> Callable[..., Any]:
    if gradient:
        first = rewrite_pregrad(outputs[0])
        outputs = [first, *outputs[1:], pytensor.grad(first, inputs[0])]
    return (_compile if compiled else interpret)(inputs, outputs)


def _compile(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    graph = FunctionGraph(inputs, outputs, clone=True)
    pytensor.compile.aliasing.add_supervisor_to_fgraph(
        graph, [pytensor.In(x, mutable=False) for x in graph.inputs]
    )
    with _strict_arithmetic():
        get_mode("NUMBA").optimizer.rewrite(graph)
        inner, key = numba_funcify_ensure_cache(graph)
        outer = numba_njit(inner.py_func, final_function=True, nogil=True, cache=key is not None)

    def function(*arguments: Any) -> Any:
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
