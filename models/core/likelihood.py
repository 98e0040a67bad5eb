"""A structured likelihood as an observed variable of a PyMC model."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

# Random draws are made in NumPy on purpose, and are never on the sampler's path.
warnings.filterwarnings("ignore", message="Numba will use object mode to run marginal_normal_rv")


class MarginalNormalRV(RandomVariable):
    """A vector with a symbolic log-density and NumPy draws."""

    name = "marginal_normal"
    dtype = "float64"
    _print_name = ("MarginalNormal", "\\operatorname{MarginalNormal}")

    # Set by a subclass per model: PyTensor copies a random op from its class.
    length: int
    log_density: Callable[..., TensorVariable]
    draw: Callable[..., np.ndarray]

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[int]:
        return (self.length,)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *inputs, size = arguments
        cores = [x.shape[x.ndim - n :] for x, n in zip(inputs, self.ndims_params, strict=True)]
        batches = [x.shape[: x.ndim - len(core)] for x, core in zip(inputs, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        inputs = [np.broadcast_to(x, batch + core) for x, core in zip(inputs, cores, strict=True)]
        draws = [self.draw(rng, *(np.array(x[i]) for x in inputs)) for i in np.ndindex(batch)]
        return np.reshape(draws, (*batch, self.length))


@_logprob.register(MarginalNormalRV)
def _log_density(
    op: MarginalNormalRV, values: Sequence[Any], rng: Any, size: Any, *inputs: Any, **_: Any
) -> TensorVariable:
    return op.log_density(values[0], *inputs)


@_support_point.register(MarginalNormalRV)
def _zeros(op: MarginalNormalRV, variable: TensorVariable, *_: Any) -> TensorVariable:
    return pt.zeros_like(variable)


def marginal_normal(
    length: int,
    inputs: Sequence[Any],
    log_density: Callable[..., TensorVariable],
    draw: Callable[..., np.ndarray],
) -> TensorVariable:
    """A random vector with ``log_density(value, *inputs)`` and ``draw(rng, *inputs)``."""
    tensors = [pt.as_tensor(x) for x in inputs]
    cores = [",".join(f"i{i}_{axis}" for axis in range(x.ndim)) for i, x in enumerate(tensors)]
    attributes = {
        "signature": ",".join(f"({core})" for core in cores) + "->(n)",
        "length": length,
        "log_density": staticmethod(log_density),
        "draw": staticmethod(draw),
    }
    op = type("MarginalNormalRV", (MarginalNormalRV,), attributes)()
    return op(*tensors, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]
