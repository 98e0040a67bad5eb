"""Turn one Numba kernel into a differentiable PyTensor op."""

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

# For a function that only strings kernels together, in the Python that Numba understands. It runs
# as it stands, and is compiled only with a graph that is. Numba optimises every kernel again in
# each caller, so compiling it would otherwise take most of a first fit.
glue = register_jitable(error_model="numpy")


class KernelOp(Op):
    """One call of a Numba kernel, which returns a value and then what its gradients need."""

    __props__ = ()
    default_output: int | None = 0
    kernel: ClassVar[Callable[..., Results]]

    @property
    def varying(self) -> Sequence[int]:
        """The inputs in which the value is differentiable."""
        return [0]

    @abstractmethod
    def gradients(self, inputs: Tensors, outputs: Tensors, by_value: TensorVariable) -> Tensors:
        """Those in the `varying` inputs, given that in the value."""

    def curvatures(self, inputs: Tensors, by_slopes: Tensors) -> Tensors:
        """The same given those in the other outputs, by differences: for a user's Hessian.

        This is for one vector that varies, and one other output.
        """
        theta, *rest = inputs
        if list(self.varying) != [0] or theta.type.shape[0] is None:
            raise NotImplementedError(f"{self} has first derivatives only.")

        def weighted(moved: Tensors) -> Tensors:
            return [(by_slopes[0] * self.make_node(*moved, *rest).outputs[1]).sum()]

        axes = np.eye(theta.type.shape[0])
        return [pt.stack([_derivative_along(weighted, [theta], [axis])[0] for axis in axes])]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Cells) -> None:
        for cell, result in zip(storage, self.evaluate(*inputs), strict=True):
            cell[0] = result

    @classmethod
    def evaluate(cls, *inputs: np.ndarray | float) -> tuple[np.ndarray, ...]:
        """The kernel's results, for numbers in any layout."""
        with np.errstate(all="ignore"):
            return tuple(map(np.asarray, cls.kernel(*map(_plain, inputs))))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i in self.varying] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        by_value, *by_slopes = (
            pt.zeros_like(x) if isinstance(c.type, DisconnectedType) else c
            for x, c in zip(outputs, cotangents, strict=True)
        )
        gradients = self.gradients(inputs, outputs, by_value)
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            curvatures = self.curvatures(inputs, by_slopes)
            gradients = [
                second + first for first, second in zip(gradients, curvatures, strict=True)
            ]
        known = dict(zip(self.varying, gradients, strict=True))
        return [known.get(i, DisconnectedType()()) for i in range(len(inputs))]


class DensityOp(KernelOp):
    """A log-density and its gradients from one call of a Numba kernel.

    A subclass sets ``kernel = staticmethod(...)``, which is `glue` or is compiled with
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

    def gradients(self, inputs: Tensors, outputs: Tensors, by_value: TensorVariable) -> Tensors:
        return [by_value * gradient for gradient in outputs[1:]]

    def curvatures(self, inputs: Tensors, by_slopes: Tensors) -> Tensors:
        """A Hessian is symmetric, so times a vector it is the gradient's change along that."""
        varying, rest = inputs[: self.differentiable], inputs[self.differentiable :]
        return _derivative_along(
            lambda moved: self.make_node(*moved, *rest).outputs[1:], varying, by_slopes
        )


class FactorOp(KernelOp):
    """A covariance's factors in a vector and a matrix, from seven parameters and what is fixed."""

    varying = ()
    default_output = None

    def make_node(self, *inputs: TensorLike) -> Apply:
        return Apply(self, _as_tensors(inputs, 7), [pt.dvector(), pt.dmatrix()])

    def gradients(self, inputs: Tensors, outputs: Tensors, by_value: TensorVariable) -> Tensors:
        return []


def _derivative_along(
    function: Callable[[Tensors], Tensors], at: Tensors, direction: Sequence[TensorLike]
) -> Tensors:
    """By a central difference, in which no number moves by more than a small share of itself."""
    pairs = list(zip(at, direction, strict=True))
    pace = pt.max([pt.max(abs(way) / pt.where(pt.eq(x, 0), 1, abs(x))) for x, way in pairs])
    step = _STEP / pt.where(pace > 0, pace, 1)
    ahead, behind = (function([x + sign * step * way for x, way in pairs]) for sign in (1, -1))
    return [(a - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]


def _as_tensors(inputs: Sequence[TensorLike], floats: int) -> list[TensorVariable]:
    """In 64 bits, and the first few as floats."""
    tensors = enumerate(map(pt.as_tensor, inputs))
    return [
        x.astype("float64" if i < floats or "float" in x.dtype else "int64") for i, x in tensors
    ]


def _plain(value: np.ndarray | float) -> np.ndarray | float:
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
    """Runs only when a graph is bound for JAX, so that JAX is imported only then."""

    def apply(self, graph: FunctionGraph) -> None:
        from .jax_dispatch import register_callbacks

        register_callbacks(KernelOp, BlackBoxOp)


optdb.register("terracal_jax_dispatch", _JaxDispatch(), "jax", use_db_name_as_tag=False, position=0)


@cache
def source_fingerprint(kernel: Dispatcher) -> str:
    """Hash the files of a kernel and of all it calls, so that an upgrade expires cached graphs."""
    compiled = Dispatcher, type(_drop_readonly)  # jitted functions, and intrinsics
    seen, waiting = set(), [kernel]
    while waiting:
        function = inspect.unwrap(waiting.pop())
        if function in seen:
            continue
        seen.add(function)
        names = function.__code__.co_names
        used = [function.__globals__.get(name) for name in names]
        used += [vars(m).get(name) for m in used if inspect.ismodule(m) for name in names]
        waiting += [each for each in used if isinstance(each, compiled) or _is_own(each)]
    files = sorted({function.__code__.co_filename for function in seen})
    homes = str(sorted({function.__module__ for function in seen})).encode()  # a cache imports them
    return hashlib.sha256(homes + b"".join(Path(file).read_bytes() for file in files)).hexdigest()


def _is_own(value: object) -> bool:
    return inspect.isfunction(value) and value.__module__.startswith("terracal.")
