"""The scale-invariant prior 1/σ, made proper by bounds."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, bounded_cont_transform
from pymc.distributions.distribution import DIST_PARAMETER_TYPES as Operand
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import Size, implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param


class LogUniformRV(SymbolicRandomVariable):
    name = "log_uniform"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LogUniform", "\\operatorname{LogUniform}")

    @classmethod
    def rv_op(
        cls, lower: Operand, upper: Operand, *, size: Size = None, rng: Variable | None = None
    ) -> TensorVariable:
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
    def dist(cls, lower: Operand, upper: Operand, **kwargs: object) -> TensorVariable:
        return super().dist([lower, upper], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, lower: TensorVariable, upper: TensorVariable
    ) -> TensorVariable:
        return pt.full_like(rv, pt.sqrt(lower * upper))

    def logp(value: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
        inside = (value >= lower) & (value <= upper)
        return pt.switch(inside, -pt.log(value) - pt.log(pt.log(upper / lower)), -np.inf)


@_default_transform.register(LogUniformRV)
def _interval(op: LogUniformRV, rv: TensorVariable) -> Transform:
    return bounded_cont_transform(op, rv, LogUniform.bound_args_indices)
