"""The forms that a prior may take, and how each becomes a variable of a PyMC model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile import Mode
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from .distributions import UniformAngleRV

# A fixed value, a distribution, a formula in other parameters, an object with `create_variable`, or
# one of these per label.
type Spec = Any


@node_rewriter([OpFromGraph])
def _inline(graph: FunctionGraph, node: Apply) -> list[Variable]:
    """Inline an inner graph, which would be compiled as C into one function for all threads."""
    return inline_ofg_node(node)


INLINING = in2out(_inline, ignore_newtrees=False)
# For graphs that run too seldom to repay compiling.
INTERPRETED = Mode(linker="py", optimizer="fast_compile").register((INLINING, 97))


def is_distribution(spec: Spec) -> bool:
    op = getattr(getattr(spec, "owner", None), "op", None)
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def is_angle(spec: Spec) -> bool:
    return is_distribution(spec) and isinstance(spec.owner.op, UniformAngleRV)


def is_categorical(spec: Spec) -> bool:
    return is_distribution(spec) and isinstance(spec.owner.op, pm.Categorical.rv_type)


def period_of(angle: TensorVariable) -> tuple[float, float]:
    """Return where an angle's period begins, and how long it is."""
    lower, upper = (np.ravel(x.eval(mode=INTERPRETED))[0] for x in angle.owner.inputs[-2:])
    return lower, upper - lower


def is_fixed(spec: Spec) -> bool:
    if isinstance(spec, Mapping):
        return all(map(is_fixed, spec.values()))
    return isinstance(spec, np.ndarray)


def operands(distribution: TensorVariable) -> list[TensorVariable]:
    """Return a distribution's parameters, which may be distributions, without its size and RNG."""
    op, inputs = distribution.owner.op, distribution.owner.inputs
    if hasattr(op, "base_rv_op"):  # pm.Truncated
        return [op.base_rv_op.make_node(*inputs[:-2]).default_output(), *inputs[-2:]]
    if getattr(op, "extended_signature", "") is None:
        return [x for x in inputs if isinstance(x, TensorVariable)]
    return list(op.dist_params(distribution.owner))


def normalise(name: str, spec: Spec, coords: Mapping[str, Sequence[Hashable]]) -> Spec:
    """Reduce a prior to an array (fixed), a distribution, a formula or a hierarchical ``Prior``."""
    if is_distribution(spec):
        if not spec.dtype.startswith("float"):
            raise ValueError(f"The prior of {name!r} is discrete. Give a continuous one.")
        return spec
    if isinstance(spec, TensorVariable):
        return spec
    if hasattr(spec, "to_pymc") or hasattr(spec, "create_variable"):
        make = spec.to_pymc if hasattr(spec, "to_pymc") else spec.create_variable
        with pm.Model(coords=coords, model=None) as scratch:
            variable = make("scratch")
        plain = len(scratch.named_vars) == 1 and is_distribution(variable)
        return normalise(name, variable, coords) if plain else spec
    try:
        value = None if isinstance(spec, str | bool | None) else np.array(spec, float)
    except (TypeError, ValueError):
        value = None
    if value is None or not np.isfinite(value).all():
        raise ValueError(
            f"The prior of {name!r} is {spec!r}. Give a finite number to fix it, or a "
            "distribution: pm.Normal.dist(0, 1), a PreliZ one, or a pymc-extras Prior."
        )
    return value


def create_variable(
    model: pm.Model, name: str, spec: Spec, dims: tuple[str, ...]
) -> TensorVariable:
    """Add a normalised prior to ``model``. A fixed value stays a constant, with no name."""
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if isinstance(spec, Mapping):
        pieces = [
            create_variable(model, piece_name(name, list(spec), label), piece, dims[1:])
            for label, piece in spec.items()
        ]
        stacked = pt.stack(pieces)
        return stacked if is_fixed(spec) else pm.Deterministic(name, stacked, dims=dims)
    if is_fixed(spec):
        _check_shape(name, spec.shape, shape, dims)
        return pt.constant(np.broadcast_to(spec, shape).copy())
    if isinstance(spec, TensorVariable) and not is_distribution(spec):
        _check_shape(name, tuple(length or 1 for length in spec.type.shape), shape, dims)
        return pm.Deterministic(name, spec * np.ones(shape), model=model, dims=dims or None)
    if not is_distribution(spec):
        variable = spec.create_variable(name)
        if static_shape(variable) != shape:
            raise ValueError(
                f"The prior of {name!r} must have the shape {shape}: give it dims={dims}."
            )
        return variable
    prior_shape = static_shape(spec)
    _check_shape(name, prior_shape, shape, dims)
    batch = len(shape) - spec.owner.op.ndim_supp
    if spec.owner.op.ndim_supp == 1 and prior_shape[-1] == 1 < shape[-1]:  # one value serves all
        common = model.register_rv(change_dist_size(spec, shape[:batch]), f"{name}_common")
        return pm.Deterministic(name, common * np.ones(shape), dims=dims)
    if prior_shape[len(prior_shape) - spec.owner.op.ndim_supp :] != shape[batch:]:
        raise ValueError(
            f"The prior of {name!r} is over {prior_shape} values, not {shape[batch:]}."
        )
    # Resizing copies, so that one distribution can serve many variables and models.
    return model.register_rv(change_dist_size(spec, shape[:batch]), name, dims=dims or None)


def prior_draws(
    variables: Sequence[TensorVariable], count: int, seed: int | np.random.Generator = 0
) -> list[np.ndarray] | None:
    """Return ``count`` joint draws, as an array for each variable. None if a prior is improper."""
    try:
        return pm.draw(list(variables), count, random_seed=seed, mode=INTERPRETED)
    except NotImplementedError:
        return None


def static_shape(variable: TensorVariable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(map(int, variable.shape.eval(mode=INTERPRETED)))


def _check_shape(
    name: str, given: tuple[int, ...], wanted: tuple[int, ...], dims: tuple[str, ...]
) -> None:
    pairs = zip(given[::-1], wanted[::-1], strict=False)
    if len(given) > len(wanted) or any(length not in (1, goal) for length, goal in pairs):
        need = f"has shape {wanted}, over {', '.join(dims)}" if dims else "is one number"
        raise ValueError(f"The prior of {name!r} has shape {given}, but {name!r} {need}.")


def piece_name(name: str, labels: list[Hashable], label: Hashable) -> str:
    """Name one label's variable: by the label if PyMC and NetCDF allow them all, else by index."""
    are_valid = all(f"_{text}".isidentifier() and str(text).isascii() for text in labels)
    return f"{name}_{label if are_valid else labels.index(label)}"
