"""terracal's ops under JAX, as for ``pm.sample(nuts_sampler="numpyro")``.

JAX calls back to the same kernels on the CPU, so it gives the same numbers, and no more speed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.jax.dispatch import jax_funcify

from ..core.graphs import graph_function
from ..priors.specs import INTERPRETED

type Arrays = Sequence[jax.Array]


def register_callbacks(*kinds: type[Op]) -> None:
    """Register JAX callbacks for ops whose first output is differentiable once in ``varying``."""
    for kind in kinds:
        jax_funcify.register(kind, _as_callback)


def _as_callback(op: Op, node: Apply, **_: object) -> Callable[..., Any]:
    inputs = [x.type() for x in node.inputs]
    outputs = op.make_node(*inputs).outputs
    values = graph_function(inputs, outputs)
    varying = list(getattr(op, "varying", [0]))

    def shapes_of(arrays: Arrays) -> list[jax.ShapeDtypeStruct]:
        shapes = [x.type.shape for x in outputs]
        if any(None in shape for shape in shapes):
            given = [tuple(map(pt.constant, np.shape(array))) for array in arrays]
            inferred = op.infer_shape(node, given)
            shapes = [[int(pt.as_tensor(n).eval(mode=INTERPRETED)) for n in s] for s in inferred]
        return [jax.ShapeDtypeStruct(s, x.dtype) for s, x in zip(shapes, outputs, strict=True)]

    @jax.custom_vjp
    def call(*arrays: jax.Array) -> Arrays:
        return _pure_callback(values, shapes_of(arrays), arrays)

    def forward(*arrays: jax.Array) -> tuple[Arrays, tuple[Arrays, Arrays]]:
        results = call(*arrays)
        return results, (arrays, results)

    def backward(saved: tuple[Arrays, Arrays], cotangents: Arrays) -> tuple[jax.Array | None, ...]:
        arrays, results = saved
        value_cotangent = outputs[0].type()
        slopes = pytensor.grad(
            None, [inputs[i] for i in varying], known_grads={outputs[0]: value_cotangent}
        )
        # The outputs are given too, so that the kernel is not run again.
        pullback = graph_function([*inputs, *outputs, value_cotangent], slopes)
        shapes = [jax.ShapeDtypeStruct(np.shape(arrays[i]), inputs[i].dtype) for i in varying]
        gradients = _pure_callback(pullback, shapes, [*arrays, *results, cotangents[0]])
        by_input = dict(zip(varying, gradients, strict=True))
        return tuple(by_input.get(i) for i in range(len(inputs)))

    call.defvjp(forward, backward)
    return lambda *arrays: call(*arrays) if len(outputs) > 1 else call(*arrays)[0]


def _pure_callback(
    function: Callable, shapes: list[jax.ShapeDtypeStruct], arrays: Arrays
) -> Arrays:
    def in_numpy(*given: jax.Array) -> list[np.ndarray]:
        results = function(*map(np.array, given))
        return [np.asarray(x, shape.dtype) for x, shape in zip(results, shapes, strict=True)]

    return jax.pure_callback(in_numpy, shapes, *arrays, vmap_method="sequential")
