"""Run a PyTensor graph as a list of NumPy calls, with nothing to compile.

A model's graph is hundreds of small steps around one kernel, and PyTensor's own interpreter spends
several times as long on checks as on those steps. Here the types are checked once, beforehand.
Nothing is kept between calls, so any thread may make them.
"""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from threading import RLock
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors

from ..priors.specs import INLINING, INTERPRETED
from .numpy_calls import Call, numpy_call, unwrapped

# PyTensor cannot rewrite graphs in two threads at once.
pytensor_turn = RLock()
_STABILISING = INTERPRETED.including("stabilize", "local_div_switch_sink").optimizer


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
        self._constants = [unwrapped(x.data) for x in constants]
        # A node with several outputs makes one list, from which each is then taken.
        work: list[tuple[Call, list[object], object]] = []
        for node in graph.toposort():
            if len(node.outputs) == 1:
                work.append((numpy_call(node), node.inputs, node.outputs[0]))
            else:
                work.append((numpy_call(node), node.inputs, node))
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
        slots = [*map(unwrapped, arguments), *self._constants]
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
