"""The distributions that the papers use and PyMC lacks."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, bounded_cont_transform
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import Size, implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogTransform, Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.basic import UniformRV
from pytensor.tensor.random.utils import normalize_size_param


class JointlyRobustRV(SymbolicRandomVariable):
    name = "jointly_robust"
    extended_signature = "[rng],[size],(d),(),()->[rng],(d)"
    _print_name = ("JointlyRobust", "\\operatorname{JointlyRobust}")

    @classmethod
    def rv_op(
        cls,
        scale: TensorLike,
        a: TensorLike,
        b: TensorLike,
        *,
        size: Size = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        scale, a, b = map(pt.as_tensor, (scale, a, b))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(scale, a, b, ndims_params=cls.ndims_params)
        terms = scale.shape[-1]
        # The terms' sum is a gamma variable, and a flat Dirichlet shares it among them.
        next_rng, total = pt.random.gamma(
            a + terms, scale=1 / b, size=size, rng=rng, return_next_rng=True
        )
        next_rng, shares = pt.random.exponential(
            1.0, size=(*tuple(size), terms), rng=next_rng, return_next_rng=True
        )
        draws = scale * shares.sum(-1, keepdims=True) / (shares * total[..., None])
        inputs = [rng, size, scale, a, b]
        return cls(inputs=inputs, outputs=[next_rng, draws])(*inputs)


class JointlyRobust(Continuous):
    """The jointly robust prior, as a distribution of correlation ranges γ₁ … γ_d.

    With t = Σ Cᵢ/γᵢ, the inverse ranges have a density proportional to tᵃ·exp(−b·t). It keeps
    a Gaussian process away from both degenerate ends: uncorrelated, and constant. A nugget
    ratio η joins as one more term, with C = 1 and γ = 1/η.

    Parameters
    ----------
    scale : (..., d) array
        The Cᵢ, in the ranges' units. For n points in p dimensions the usual choice is their
        spacing, n^(−1/p) times their extent.
    a : float, optional
        Greater than −d. The default is 1/2 − d.
    b : float
        Positive.

    References
    ----------
    Gu (2019), Bayesian Analysis 14(3), 857–885.

    Gu and Anderson, "Calibration of imperfect mathematical models by multiple sources of data
    with measurement bias", section 4.

    Examples
    --------
    >>> import terracal as tc
    >>> prior = tc.priors.JointlyRobust.dist([900, 900])  # the points' spacing on each axis, in m
    >>> model = tc.multi_source_model(tc.simulated_images().sources, discrepancy_kernel="matern52")
    >>> model = model.with_priors({"discrepancy_range": prior})
    >>> model.priors.loc["discrepancy_range", "distribution"]
    'JointlyRobust(900, -1.5, 1)'
    """

    rv_type = JointlyRobustRV
    rv_op = JointlyRobustRV.rv_op

    @classmethod
    def dist(
        cls, scale: TensorLike, a: TensorLike | None = None, b: TensorLike = 1.0, **kwargs: object
    ) -> TensorVariable:
        if not isinstance(scale, TensorVariable):
            scale = pt.as_tensor(np.atleast_1d(np.asarray(scale, float)))
        if a is None:
            a = 0.5 - (scale.type.shape[-1] or scale.shape[-1])
        return super().dist([scale, pt.as_tensor(a), pt.as_tensor(b)], **kwargs)

    def support_point(rv: TensorVariable, size: Size, *operands: TensorVariable) -> TensorVariable:
        scale, a, b = operands
        terms = scale.shape[-1]
        return pt.full_like(rv, scale * (terms * b / (a + terms))[..., None])

    def logp(
        value: TensorVariable, scale: TensorVariable, a: TensorVariable, b: TensorVariable
    ) -> TensorVariable:
        terms = value.type.shape[-1] or value.shape[-1]
        a, b = a.astype("float64"), b.astype("float64")
        total = (scale / value).sum(-1)
        constant = (a + terms) * pt.log(b) - pt.gammaln(a + terms)
        constant += pt.gammaln(pt.cast(terms, "float64"))
        log_density = a * pt.log(total) - b * total + (pt.log(scale) - 2 * pt.log(value)).sum(-1)
        log_density = pt.switch(pt.all(value > 0, axis=-1), constant + log_density, -np.inf)
        return check_parameters(
            log_density, scale > 0, a + terms > 0, b > 0, msg="scale > 0, a > -d, b > 0"
        )


class _VectorLog(LogTransform):
    """A log transform with one Jacobian for each vector, as a multivariate distribution needs."""

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return value.sum(-1)


@_default_transform.register(JointlyRobustRV)
def _log_transform(op: JointlyRobustRV, rv: TensorVariable) -> LogTransform:
    return _VectorLog()


class LogUniformRV(SymbolicRandomVariable):
    name = "log_uniform"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("LogUniform", "\\operatorname{LogUniform}")

    @classmethod
    def rv_op(
        cls, lower: TensorLike, upper: TensorLike, *, size: Size = None, rng: Variable | None = None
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
    """The scale-invariant prior 1/σ, made proper by bounds."""

    rv_type = LogUniformRV
    rv_op = LogUniformRV.rv_op
    bound_args_indices = (2, 3)

    @classmethod
    def dist(cls, lower: TensorLike, upper: TensorLike, **kwargs: object) -> TensorVariable:
        return super().dist([lower, upper], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, lower: TensorVariable, upper: TensorVariable
    ) -> TensorVariable:
        return pt.full_like(rv, pt.sqrt(lower * upper))

    def logp(value: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
        inside = (value >= lower) & (value <= upper)
        return pt.switch(inside, -pt.log(value) - pt.log(pt.log(upper / lower)), -np.inf)

    def icdf(value: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
        return lower * (upper / lower) ** value


@_default_transform.register(LogUniformRV)
def _interval(op: LogUniformRV, rv: TensorVariable) -> Transform:
    return bounded_cont_transform(op, rv, LogUniform.bound_args_indices)


class UniformAngleRV(UniformRV):
    _print_name = ("UniformAngle", "\\operatorname{UniformAngle}")


class UniformAngle(Continuous):
    """Any direction, as likely as any other. Its ends are joined, so it has no bounds.

    ``tc.fit`` keeps the draws together: about north they run from −5° to 5°, and not from 355° to
    360° and then from 0°. So their mean, quantiles and R-hat are right.

    Parameters
    ----------
    lower, upper : float
        One whole turn, in which the draws' middle is given. Degrees by default; for radians, give
        0 and 2π.

    Examples
    --------
    A strike that is reported between −180° and 180°:

    >>> import terracal as tc
    >>> priors = {"strike": tc.priors.UniformAngle.dist(-180, 180)}
    >>> model = tc.multi_source_model(tc.simulated_images().sources, tc.okada, priors=priors)
    >>> model.priors.loc["strike", "95% range"]
    '-171 to 171'
    """

    rv_op = UniformAngleRV()

    @classmethod
    def dist(cls, lower: float = 0.0, upper: float = 360.0, **kwargs: object) -> TensorVariable:
        return super().dist([np.float64(lower), np.float64(upper)], **kwargs)

    def support_point(
        rv: TensorVariable, size: TensorVariable, lower: TensorVariable, upper: TensorVariable
    ) -> TensorVariable:
        return pt.full_like(rv, (lower + upper) / 2)

    def logp(value: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
        return pt.zeros_like(value) - pt.log(upper - lower)

    def icdf(value: TensorVariable, lower: TensorVariable, upper: TensorVariable) -> TensorVariable:
        return lower + (upper - lower) * value


class PeriodicTransform(Transform):
    """A periodic transform: an angle as radians from its lower end, of any number of turns."""

    name = "radians"

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        lower, upper = inputs[-2:]
        return (value - lower) / (upper - lower) * np.float64(2 * np.pi)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        lower, upper = inputs[-2:]
        turns = value / np.float64(2 * np.pi)
        return lower + (upper - lower) * (turns - pt.floor(turns))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        lower, upper = inputs[-2:]
        return pt.zeros_like(value) + pt.log((upper - lower) / np.float64(2 * np.pi))


@_default_transform.register(UniformAngleRV)
def _turns(op: UniformAngleRV, rv: TensorVariable) -> Transform:
    return PeriodicTransform()


def opposite_widest_gap(angles: np.ndarray, turn: float) -> np.ndarray:
    """Return the centre of the period in which some angles (n, ...) lie closest together."""
    ordered = np.sort(angles % turn, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + turn)
    return np.take_along_axis(ordered + (gaps - turn) / 2, gaps.argmax(0)[None], 0)[0]
