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
from numba.extending import intrinsic
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorLike, TensorVariable

type Tensors = Sequence[TensorVariable]
# What a kernel returns.
type Results = tuple[float | np.ndarray, ...]
# Where an op's ``perform`` leaves its outputs: a cell for each.
type Cells = Sequence[list[np.ndarray | None]]


class KernelOp(Op):
    """One call of a Numba kernel, which returns a value and then what its gradients need."""

    __props__ = ()
    default_output = 0
    kernel: ClassVar[Callable[..., Results]]

    @property
    def varying(self) -> Sequence[int]:
        """The inputs in which the value is differentiable, once."""
        return [0]

    @abstractmethod
    def gradients(self, inputs: Tensors, outputs: Tensors, by_value: TensorVariable) -> Tensors:
        """Those in the `varying` inputs, given that in the value."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Cells) -> None:
        arguments = [np.require(x, requirements=["C", "W"]) if x.ndim else x.item() for x in inputs]
        for cell, result in zip(storage, self.kernel(*arguments), strict=True):
            cell[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i in self.varying] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        if all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            gradients = self.gradients(inputs, outputs, cotangents[0])
        else:
            cause = "It has first derivatives only."
            gradients = [grad_not_implemented(self, i, inputs[i], cause) for i in self.varying]
        known = dict(zip(self.varying, gradients, strict=True))
        return [known.get(i, DisconnectedType()()) for i in range(len(inputs))]


class DensityOp(KernelOp):
    """A log-density and its gradients from one call of a Numba kernel.

    A subclass sets ``kernel = staticmethod(...)``, compiled with ``cache=True, nogil=True``,
    and ``differentiable``. The kernel returns the log-density, then its gradient for each of
    the first ``differentiable`` inputs. It is handed C-contiguous float64 or int64 arrays,
    which it must not change, and plain numbers for scalars. Where the density does not exist,
    it returns −∞ and finite gradients.

    ``op(*inputs)`` is the log-density. Pass large data as ``pytensor.shared`` variables:
    Numba cannot cache a graph that holds a constant of more than a megabyte.
    """

    differentiable: ClassVar[int]

    @property
    def varying(self) -> Sequence[int]:
        return range(self.differentiable)

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        tensors = [
            x.astype("float64" if i < self.differentiable or "float" in x.dtype else "int64")
            for i, x in enumerate(tensors)
        ]
        gradients = [x.type() for x in tensors[: self.differentiable]]
        return Apply(self, tensors, [pt.dscalar(), *gradients])

    def infer_shape(self, *context: Sequence[Tensors]) -> list[Tensors]:
        return [(), *context[-1][: self.differentiable]]

    def gradients(self, inputs: Tensors, outputs: Tensors, by_value: TensorVariable) -> Tensors:
        return [by_value * gradient for gradient in outputs[1:]]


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
        waiting += [each for each in used if isinstance(each, compiled)]
    files = sorted({function.__code__.co_filename for function in seen})
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
