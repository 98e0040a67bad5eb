"""Priors that depend on other parameters: finding their parents, and joining them to a model's."""

import inspect
from collections.abc import Callable, Iterable, Mapping

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from .specs import Spec, is_distribution


def parents_of(spec: Spec) -> list[TensorVariable]:
    """Return the nearest variables on which a prior, or an expression, depends."""
    if isinstance(spec, Mapping):
        return [parent for piece in spec.values() for parent in parents_of(piece)]
    if not isinstance(spec, TensorVariable):
        return []
    if not is_distribution(spec):
        return nearest_variables([spec])
    parents = nearest_variables(spec.owner.inputs)
    if parents and isinstance(spec.owner.op, SymbolicRandomVariable):
        # A mixture's components are among its inputs, but only parents remain in its density.
        value = pt.tensor(shape=spec.type.shape, dtype=spec.dtype)
        log_density = pm.logp(spec, value, warn_rvs=False)
        return [parent for parent in nearest_variables([log_density]) if parent is not value]
    return parents


def nearest_variables(expressions: Iterable[Variable]) -> list[TensorVariable]:
    """Return the first distributions, deterministics and placeholders among the ancestors."""

    def expand(x: Variable) -> list[Variable]:
        is_leaf = _is_variable(x) or x.owner is None or isinstance(x.owner.op, Shape | Shape_i)
        return [] if is_leaf else x.owner.inputs

    return [x for x in walk(list(expressions), expand) if _is_variable(x)]


def linked(spec: Spec, counterpart: Callable[[TensorVariable], TensorVariable]) -> Spec:
    """Return the prior with each parent replaced by its counterpart."""
    if isinstance(spec, Mapping):
        return {label: linked(piece, counterpart) for label, piece in spec.items()}
    swaps = {old: old.type.filter_variable(counterpart(old)) for old in parents_of(spec)}
    if not swaps:
        return spec
    # The sum keeps a plain tie to another parameter from being read as a copy of its prior.
    return graph_replace(spec if is_distribution(spec) else spec + 0, swaps)


def traced(spec: Spec, placeholder: Callable[[str], TensorVariable]) -> Spec:
    """Return the prior. If it is a function of other parameters, call it on their placeholders."""
    if isinstance(spec, Mapping):
        return {label: traced(piece, placeholder) for label, piece in spec.items()}
    if not inspect.isfunction(spec):
        return spec
    arguments = inspect.signature(spec).parameters.values()
    return spec(**{a.name: placeholder(a.name) for a in arguments if a.default is a.empty})


def _is_variable(x: Variable) -> bool:
    if not isinstance(x, TensorVariable) or isinstance(x, Constant | SharedVariable):
        return False
    deterministic = x.owner and x.name and isinstance(x.owner.op, ViewOp)
    return x.owner is None or bool(deterministic) or is_distribution(x)
