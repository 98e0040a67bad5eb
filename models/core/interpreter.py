"""An interpreter that runs a PyTensor graph as a list of NumPy calls, with nothing to compile.

A model's graph is hundreds of small steps around one kernel, and PyTensor's interpreter spends
several times as long on checks as on those steps. Here the types are checked once, beforehand.
Nothing is kept between calls, so any thread may make them.
"""

import operator
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors

from ..priors.specs import INLINING, INTERPRETED
from .numpy_calls import Call, numpy_call, unwrapped

_STABILISING = INTERPRETED.including("stabilize", "local_div_switch_sink").optimizer


class Step(NamedTuple):
    """The assignment ``result = call(*arguments)``, among values that have any hashable names."""

    call: Call
    arguments: Sequence[Hashable]
    result: Hashable


class Program:
    """A list of steps, as a function from its inputs to a list of its outputs.

    The outputs may share memory with the inputs or the constants, so they must not be changed.
    """

    def __init__(
        self,
        inputs: Sequence[Hashable],
        constants: Mapping[Hashable, Any],
        steps: Sequence[Step],
        outputs: Sequence[Hashable],
    ) -> None:
        uses = Counter([*outputs, *(name for step in steps for name in step.arguments)])
        constants = {name: value for name, value in constants.items() if uses[name]}
        slot_of = {name: slot for slot, name in enumerate([*inputs, *constants])}
        self._initial = list(map(unwrapped, constants.values()))
        self._code = []
        # A slot is reused after its value's last use, so that large arrays do not pile up.
        free_slots: list[int] = []
        for call, arguments, result in steps:
            getter = _getter([slot_of[name] for name in arguments])
            uses.subtract(arguments)
            free_slots += sorted({slot_of[name] for name in arguments if not uses[name]})
            if not free_slots:
                free_slots.append(len(inputs) + len(self._initial))
                self._initial.append(None)
            slot_of[result] = free_slots.pop()
            self._code.append((call, getter, slot_of[result]))
        self._outputs = _getter([slot_of[name] for name in outputs])

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        slots = [*map(unwrapped, arguments), *self._initial]
        with np.errstate(all="ignore"):
            for call, getter, slot in self._code:
                slots[slot] = call(*getter(slots))
        return [np.asarray(value) for value in self._outputs(slots)]


class InterpretedGraph:
    """A graph as a function of arrays that have exactly its inputs' types.

    ``stable`` applies PyTensor's rewrites against overflow and NaN, which are slow to make.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], stable: bool = True
    ) -> None:
        graph = FunctionGraph(inputs, outputs, clone=True)
        if stable:
            _STABILISING.rewrite(graph)
        INLINING.rewrite(graph)
        MergeOptimizer().rewrite(graph)
        self.inputs, self.outputs = graph.inputs, graph.outputs
        self.constants = {x: x.data for x in ancestors(graph.outputs) if isinstance(x, Constant)}
        self.steps_by_node = {node: _steps(node) for node in graph.toposort()}
        self.steps = [step for steps in self.steps_by_node.values() for step in steps]
        self._program = Program(self.inputs, self.constants, self.steps, self.outputs)

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        return self._program(*arguments)


def _steps(node: Apply) -> list[Step]:
    """Return a node's steps. If it has several outputs, each is then taken from one list."""
    if len(node.outputs) == 1:
        return [Step(numpy_call(node), node.inputs, node.outputs[0])]
    unpacking = [Step(operator.itemgetter(i), [node], x) for i, x in enumerate(node.outputs)]
    return [Step(numpy_call(node), node.inputs, node), *unpacking]


def _getter(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Return `operator.itemgetter`, but one that gives a sequence for any number of slots."""
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))
