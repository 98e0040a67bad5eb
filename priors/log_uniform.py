"""The scale-invariant prior 1/σ, made proper by bounds."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, bounded_cont_transform
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param


class LogUniformRV(SymbolicRandomVariable):
    name = "log_uniform"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LogUniform", "\\operatorname{LogUniform}")

    @classmethod
    def rv_op(cls, lower: Any, upper: Any, *, size: Any = None, rng: Any = None) -> Any:
        lower, upper = (pt.as_tensor(bound).astype("float64") for bound in (lower, upper))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(lower, upper, ndims_params=cls.ndims_params)
        next_rng, logs = pt.random.uniform(
            pt.log(lower), pt.log(upper), size=size, rng=rng, return_next_rng=True
        )
        inputs = [rng, size, lower, upper]
        return cls(inputs=inputs, outputs=[next_rng, pt.exp(logs)])(*inputs)


class LogUniform(BoundedContinuous):
    rv_type = LogUniformRV
    rv_op = LogUniformRV.rv_op
    bound_args_indices = (2, 3)

    @classmethod
    def dist(cls, lower: Any, upper: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([lower, upper], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> TensorVariable:
        return pt.full_like(rv, pt.sqrt(lower * upper))

    def logp(value: Any, lower: Any, upper: Any) -> TensorVariable:
        inside = (value >= lower) & (value <= upper)
        return pt.switch(inside, -pt.log(value) - pt.log(pt.log(upper / lower)), -np.inf)


@_default_transform.register(LogUniformRV)
def _interval(op: LogUniformRV, rv: TensorVariable) -> Any:
    return bounded_cont_transform(op, rv, LogUniform.bound_args_indices)
