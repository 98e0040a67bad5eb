"""Wrappers that turn one Numba kernel into a differentiable PyTensor op."""

import hashlib
import inspect
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, register_jitable
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable

from ..core.user_code import BlackBoxOp

type Tensors = Sequence[TensorVariable]
# What a kernel returns.
type Results = tuple[float | np.ndarray, ...]
# Where an op's ``perform`` leaves its outputs: a cell for each.
type Cells = Sequence[list[np.ndarray | None]]

_STEP = 1e-4

# Marks a function that only chains kernels, in the subset of Python that Numba supports. It runs
# as Python, and is compiled only as part of a compiled graph. Numba optimises every kernel again
# in each caller, so compiling it would otherwise take most of a first fit.
jitable = register_jitable(error_model="numpy")


class KernelOp(Op):
    """One call of a Numba kernel, which returns a value and then what its gradients need."""

    __props__ = ()
    default_output: int | None = 0
    kernel: ClassVar[Callable[..., Results]]

    @property
    def varying(self) -> Sequence[int]:
        """The indices of the inputs in which the value is differentiable."""
        return [0]

    @abstractmethod
    def gradients(
        self, inputs: Tensors, outputs: Tensors, value_cotangent: TensorVariable
    ) -> Tensors:
        """Return the gradients in the `varying` inputs, given the value's cotangent."""

    def curvatures(self, inputs: Tensors, slope_cotangents: Tensors) -> Tensors:
        """Return the second-order terms of the gradients, given the other outputs' cotangents.

        They use finite differences, and serve a user's Hessian. This default handles one
        differentiable vector, and one further output.
        """
        theta, *rest = inputs
        if list(self.varying) != [0] or theta.type.shape[0] is None:
            raise NotImplementedError(f"{self} has first derivatives only.")

        def weighted(moved: Tensors) -> Tensors:
            return [(slope_cotangents[0] * self.make_node(*moved, *rest).outputs[1]).sum()]

        axes = np.eye(theta.type.shape[0])
        return [pt.stack([_directional_derivative(weighted, [theta], [axis])[0] for axis in axes])]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Cells) -> None:
        for cell, result in zip(storage, self.evaluate(*inputs), strict=True):
            cell[0] = result

    @classmethod
    def evaluate(cls, *inputs: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """Run the kernel on NumPy arrays of any memory layout."""
        with np.errstate(all="ignore"):
            return tuple(map(np.asarray, cls.kernel(*map(_as_kernel_input, inputs))))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i in self.varying] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        value_cotangent, *slope_cotangents = (
            pt.zeros_like(x) if isinstance(c.type, DisconnectedType) else c
            for x, c in zip(outputs, cotangents, strict=True)
        )
        gradients = self.gradients(inputs, outputs, value_cotangent)
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            curvatures = self.curvatures(inputs, slope_cotangents)
            gradients = [
                second + first for first, second in zip(gradients, curvatures, strict=True)
            ]
        by_input = dict(zip(self.varying, gradients, strict=True))
        return [by_input.get(i, DisconnectedType()()) for i in range(len(inputs))]


class DensityOp(KernelOp):
    """A log-density and its gradients from one call of a Numba kernel.

    A subclass sets ``kernel = staticmethod(...)``, which is `jitable` or is compiled with
    ``cache=True, nogil=True``, and ``differentiable``. The kernel returns the log-density, then
    its gradient for each of the first ``differentiable`` inputs. It is handed C-contiguous float64
    or int64 arrays, which it must not change, and plain numbers for scalars. Where the density
    does not exist, it returns −∞ and finite gradients.

    ``op(*inputs)`` is the log-density. Pass large data as ``pytensor.shared`` variables:
    Numba cannot cache a graph that holds a constant of more than a megabyte.
    """

    differentiable: ClassVar[int]

    @property
    def varying(self) -> Sequence[int]:
        return range(self.differentiable)

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = _as_tensors(inputs, self.differentiable)
        gradients = [x.type() for x in tensors[: self.differentiable]]
        return Apply(self, tensors, [pt.dscalar(), *gradients])

    def infer_shape(self, *context: Sequence[Tensors]) -> list[Tensors]:
        return [(), *context[-1][: self.differentiable]]

    def gradients(
        self, inputs: Tensors, outputs: Tensors, value_cotangent: TensorVariable
    ) -> Tensors:
        return [value_cotangent * gradient for gradient in outputs[1:]]

    def curvatures(self, inputs: Tensors, slope_cotangents: Tensors) -> Tensors:
        """Return the Hessian-vector product, as a directional derivative of the gradient."""
        varying, rest = inputs[: self.differentiable], inputs[self.differentiable :]
        return _directional_derivative(
            lambda moved: self.make_node(*moved, *rest).outputs[1:], varying, slope_cotangents
        )


class FactorOp(KernelOp):
    """An op that factorises a covariance, from seven parameters, into a vector and a matrix."""

    varying = ()
    default_output = None

    def make_node(self, *inputs: TensorLike) -> Apply:
        return Apply(self, _as_tensors(inputs, 7), [pt.dvector(), pt.dmatrix()])

    def gradients(
        self, inputs: Tensors, outputs: Tensors, value_cotangent: TensorVariable
    ) -> Tensors:
        return []


def _directional_derivative(
    function: Callable[[Tensors], Tensors], at: Tensors, direction: Sequence[TensorLike]
) -> Tensors:
    """Differentiate by a central difference, whose step is small relative to every input."""
    pairs = list(zip(at, direction, strict=True))
    relative_rate = pt.max(
        [pt.max(abs(tangent) / pt.where(pt.eq(x, 0), 1, abs(x))) for x, tangent in pairs]
    )
    step = _STEP / pt.where(relative_rate > 0, relative_rate, 1)
    ahead, behind = (
        function([x + sign * step * tangent for x, tangent in pairs]) for sign in (1, -1)
    )
    return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]


def _as_tensors(inputs: Sequence[TensorLike], floats: int) -> list[TensorVariable]:
    """Convert the inputs to 64-bit tensors, and the first ``floats`` of them to floats."""
    tensors = enumerate(map(pt.as_tensor, inputs))
    return [
        x.astype("float64" if i < floats or "float" in x.dtype else "int64") for i, x in tensors
    ]


def _as_kernel_input(value: np.ndarray | float) -> np.ndarray | float:
    """Return a scalar, or a writeable C-contiguous array."""
    array = np.asarray(value)
    if not array.ndim:
        return array[()]
    return array if array.flags.carray else array.copy()


@intrinsic
def _drop_readonly(_: Context, array: types.Array) -> tuple[Signature, Callable[..., ir.Value]]:
    """Give constants the type of ordinary arrays, so that a kernel compiles only once."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        context.nrt.incref(builder, signature.return_type, values[0])
        return values[0]

    return types.Array(array.dtype, array.ndim, "C")(array), generate


@register_funcify_and_cache_key(KernelOp)
def _compile_kernel(op: KernelOp, node: Apply, **_: object) -> tuple[Dispatcher, str]:
    names = [f"x{i}" for i in range(len(node.inputs))]
    arguments = [
        f"plain(np.ascontiguousarray({name}))" if x.ndim else f"{name}.item()"
        for name, x in zip(names, node.inputs, strict=True)
    ]
    results = [f"out[{i}]" if x.ndim else f"np.array(out[{i}])" for i, x in enumerate(node.outputs)]
    source = (
        f"def density({', '.join(names)}):\n"
        f"    out = kernel({', '.join(arguments)})\n"
        f"    return {', '.join(results)}"
    )
    scope = {"np": np, "plain": _drop_readonly, "kernel": op.kernel}
    key = f"{type(op).__name__}{source}{source_fingerprint(op.kernel)}"
    function = numba_njit(compile_numba_function_src(source, "density", scope))
    return function, hashlib.sha256(key.encode()).hexdigest()


class _JaxDispatch(GraphRewriter):
    """A rewrite that registers the ops with JAX, so that only a JAX graph imports JAX."""

    def apply(self, graph: FunctionGraph) -> None:
        from .jax_dispatch import register_callbacks

        register_callbacks(KernelOp, BlackBoxOp)


optdb.register("terracal_jax_dispatch", _JaxDispatch(), "jax", use_db_name_as_tag=False, position=0)


@cache
def source_fingerprint(kernel: Dispatcher) -> str:
    """Hash the files of a kernel and of all it calls, so that an upgrade expires cached graphs."""
    compiled = Dispatcher, type(_drop_readonly)  # jitted functions, and intrinsics
    seen, pending = set(), [kernel]
    while pending:
        function = inspect.unwrap(pending.pop())
        if function in seen:
            continue
        seen.add(function)
        names = function.__code__.co_names
        used = [function.__globals__.get(name) for name in names]
        used += [vars(m).get(name) for m in used if inspect.ismodule(m) for name in names]
        pending += [
            value for value in used if isinstance(value, compiled) or _is_terracal_function(value)
        ]
    files = sorted({function.__code__.co_filename for function in seen})
    # Cached code imports its modules by name, so the names count too.
    modules = str(sorted({function.__module__ for function in seen})).encode()
    return hashlib.sha256(modules + b"".join(Path(file).read_bytes() for file in files)).hexdigest()


def _is_terracal_function(value: object) -> bool:
    return inspect.isfunction(value) and value.__module__.startswith("terracal.")
