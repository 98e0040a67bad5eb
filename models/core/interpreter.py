"""PyTensor graphs run node by node in NumPy, which needs no compiling."""

from collections.abc import Callable, Sequence
from functools import reduce
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.elemwise import Elemwise

from ..priors.specs import INTERPRETED

_WIDEST = 31  # the most inputs that an interpreted elementwise op takes


class _Bare(Op):
    """An elementwise NumPy call. PyTensor's checks around it take longer than a small array's."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = np.asarray(self.function(*inputs), node.outputs[0].type.dtype)


@node_rewriter([Elemwise])
def _strip_checks(graph: FunctionGraph, node: Apply) -> list[Any] | None:
    name, count, results = node.op.nfunc_spec or ("", 0, 0)
    function, result = getattr(np, name, None), node.outputs[0]
    # NumPy would take the logarithm of a small integer in half precision.
    promotes = result.dtype.startswith("float") and all(
        x.dtype != result.dtype for x in node.inputs
    )
    if function is None or results != 1 or promotes or _may_mismatch(node.inputs):
        return None
    bare = _Bare(function if len(node.inputs) == count else lambda *xs: reduce(function, xs))
    return Apply(bare, node.inputs, [result.type()]).outputs


def _may_mismatch(inputs: Sequence[Any]) -> bool:
    """Whether an unknown length could be 1, which NumPy would stretch and gradients would miss."""
    axes = zip(*(x.type.shape for x in inputs), strict=True)
    return any(None in lengths and len(lengths) - lengths.count(1) > 1 for lengths in axes)


@node_rewriter([pt.add, pt.mul])
def _split_wide(graph: FunctionGraph, node: Apply) -> list[Any] | None:
    """With their Jacobians, sixteen variables already make a sum that is too wide."""
    if len(node.inputs) <= _WIDEST:
        return None
    return [node.op(node.op(*node.inputs[:_WIDEST]), *node.inputs[_WIDEST:])]


_MODE = INTERPRETED.including("stabilize", "merge").register(
    (in2out(_split_wide, ignore_newtrees=False), 98), (in2out(_strip_checks), 99)
)


def interpret(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """A PyTensor function keeps its intermediate values, so calls that overlap need a copy each."""
    original = pytensor.function(inputs, outputs, mode=_MODE, on_unused_input="ignore")
    idle: SimpleQueue[Any] = SimpleQueue()
    copying = Lock()

    def function(*arguments: Any) -> Any:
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
